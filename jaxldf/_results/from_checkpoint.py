"""The result so far that the checkpoint of a sweep holds."""

import numpy as np

from jaxldf._contract import Identity
from jaxldf._files import Path, Stored
from jaxldf._results.collect import Records, result_so_far
from jaxldf._results.result import Result
from jaxldf._sweep.ledger import Ledger
from jaxldf._sweep.settings import Settings
from jaxldf._tree import digest


def result_in(stored: Stored, path: Path) -> Result:
    about, arrays = stored.metadata, stored.arrays
    if "clocks" not in arrays:
        raise ValueError(
            f"{path} is a checkpoint of an early release, whose sums cannot be read without the "
            "model: repeat the call that made it, with checkpoint= set to this path"
        )
    times = about["t_max"], about.get("burn_in", about["t_max"] / 5), about["lag"]
    settings = Settings(
        np.array(about["s"], float),
        np.array(about["n_clones"]),
        *(about[name] for name in ("n_realizations", "seed", "method", "selection", "dt")),
        *(round(time / about["dt"]) for time in times),
    )
    is_guided = about["guide"] != digest()
    described = {"model": about["description"], "guide": "given" if is_guided else "none"}
    identities = {
        name: Identity(about[name], about["versions"]["jax"], about[f"{name}_behaviour"])
        for name in ("model", "guide", "observe")
    }
    records = Records(settings, Ledger.from_columns(settings, arrays), arrays["clocks"], is_guided)
    described = about.get("about", described) | {"versions": about["versions"]}
    if (result := result_so_far(records, described, identities)) is None:
        raise ValueError(f"the checkpoint {path} holds no step yet, and so no result")
    return result
