"""Jumps in continuous time, given by the user's functions."""
