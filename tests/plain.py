"""The calls as the paper has them. Most tests check one kernel, which nothing should steer."""

import functools

import jaxldf as ldf

run = functools.partial(ldf.run, guide=None)
scgf = functools.partial(ldf.scgf, guide=None)
trajectories = functools.partial(ldf.trajectories, guide=None)
