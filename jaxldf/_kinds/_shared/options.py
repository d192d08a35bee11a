"""Refusals of the options of `learn_guide` that belong to another kind of process."""

from typing import Any

from jaxldf._contract import AnsatzOptions


def refuse_features(options: AnsatzOptions) -> None:
    if options.features is not None:
        raise ValueError("features are for a JumpProcess or Diffusion; this model gets tables")


def refuse_windows(model: Any, options: AnsatzOptions) -> None:
    if options.window is not None or options.pairs:
        raise ValueError(f"window and pairs are for a Lattice or a SiteProcess; got {model!r}")
