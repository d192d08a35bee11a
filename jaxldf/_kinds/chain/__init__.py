"""Markov chains given by a matrix. `kernels` tells how they are simulated."""
