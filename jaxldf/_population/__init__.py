"""The cloning algorithm, in pure JAX. Start at `step.step`, which every simulation runs."""
