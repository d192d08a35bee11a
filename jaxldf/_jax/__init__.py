"""All that rests on the insides of JAX and XLA: traced functions, fast loops, random numbers."""
