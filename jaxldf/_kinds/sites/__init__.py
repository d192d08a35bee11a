"""Sites in any dimension, on any graph, with any number of values.

A *term* is one `Move`, or ``b``. It has a table of sites, each row of which is a *place*. The site
after the last stands for *outside*, and always holds 0. `kernels` chooses among three ways to
simulate: `attempts`, `jumps` and `local_jumps`.
"""
