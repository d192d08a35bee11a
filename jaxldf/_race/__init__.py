"""A quick test of whether plain cloning forgets its start: small populations race from others.

It is pure JAX, so it also runs inside a caller's ``jit``, where no search is possible.
"""
