"""Refusals of the options of `learn_guide` that belong to another kind of process."""

from typing import Any

from jaxldf._contract import Wishes


def refuse_features(wishes: Wishes) -> None:
    if wishes.features is not None:
        raise ValueError("features are for a JumpProcess or Diffusion; this model gets tables")


def refuse_windows(model: Any, wishes: Wishes) -> None:
    if wishes.window is not None or wishes.pairs:
        raise ValueError(f"window and pairs are for a Lattice or a SiteProcess; got {model!r}")
