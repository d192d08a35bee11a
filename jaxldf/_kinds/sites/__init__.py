"""Sites in any dimension, on any graph, with any number of values."""
