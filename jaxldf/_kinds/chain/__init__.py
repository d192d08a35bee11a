"""Markov chains given by a matrix."""
