"""The cloning algorithm, in pure JAX. Start at `step.step`, which every call of the package runs."""
