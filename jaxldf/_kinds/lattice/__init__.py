"""One-dimensional lattices of two-valued sites with local rules."""
