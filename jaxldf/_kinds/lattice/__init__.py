"""One-dimensional lattices of two-valued sites. `kernels` tells how they are simulated."""
