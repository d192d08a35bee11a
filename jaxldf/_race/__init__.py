"""A quick test of whether plain cloning forgets its start.

psi is the growth rate from any start, once that start is forgotten. So in a *race*, small
populations run side by side from several starts. Those that begin where the real run does are the
*control*. If another start still grows faster after the usual burn-in, there is a higher phase, or
a relaxation that outlasts the run.

`race` runs the populations, `verdict` compares them with the control, and `lengths` repeats that
with ever longer races to find how long a run must be. It is pure JAX, so it also runs inside a
caller's ``jit``, where no search is possible.
"""
