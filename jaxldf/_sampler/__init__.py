"""The runs and fits that the controller asks for. Start at `sampler.Sampler.perform`."""
