"""The host's side of a sweep, which runs a population for each (s, N_c, realization) *triple*.

The (s, N_c) pairs that can share a compiled program form a *group*. A group is cut into *tiles*,
stacks of populations that advance together, one chunk of time per call. The host adds up what each
chunk recorded, in 64 bits.
"""
