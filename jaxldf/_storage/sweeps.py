"""A sweep's whole state in a file, from which the same call goes on with the same bits."""

from typing import Any

import jax
import numpy as np

from jaxldf._contract.process import Process
from jaxldf._population.kernel import Clock
from jaxldf._population.lag import Lagged
from jaxldf._storage import files, migrations
from jaxldf._storage.format import GUIDE, SWEEP_CHECKPOINT, Fields, Stored
from jaxldf._storage.saved_call import ELSEWHERE, SavedCall
from jaxldf._sweep.running_sums import RunningSums
from jaxldf._sweep.settings import Settings
from jaxldf._sweep.sweep import Sweep
from jaxldf._sweep.tiles import Allocation

_GUIDE = "guide."
_PROGRESS = Fields("done fault fault_step")
_ALLOCATION = Fields("capacity n_parts")
#: How ``guide="auto"`` stands.
CHOICE = Fields("guided stretch references is_final")


class Checkpoint(SavedCall):
    """The checkpoint of `run`: populations, running sums and any learned guide."""

    kind = SWEEP_CHECKPOINT

    def scheme_of(self, model: Process) -> str | None:
        """The integration scheme in which a saved diffusion was begun, or None."""
        if self.stored is None or not model._has_step:
            return None
        known = self.earlier("about").get("scheme")
        return known or migrations.scheme_before_version_3(model, self.identity("model"))

    def learned_guide(self) -> Stored | None:
        if self.stored is None or not self.earlier("learned_guide"):
            return None
        return Stored(GUIDE, self.earlier("learned_guide"), self.stored.part(_GUIDE))

    def attach(
        self, sweep: Sweep, learned_guide: Stored | None, about: dict[str, Any], choice: Any
    ) -> None:
        """Load what was saved into ``sweep``, and save it from now on.

        ``about`` is what its result says of itself, and ``choice`` how ``guide="auto"`` stands.
        """
        settings = sweep.settings
        self._sweep, self._guide = sweep, learned_guide
        self.require_same({"dt": settings.dt, "lag": settings.lag_steps * settings.dt})
        self._metadata |= {"t_max": settings.n_steps * settings.dt, "about": about}
        self._metadata |= {"burn_in": settings.burn_steps * settings.dt, "choice": choice}
        if self.stored is not None:
            with files.reading(self.path):
                self._restore(self.stored)
            self.stored = None
        else:
            sweep.keep_populations()
            self.save()
        if sweep.hosts.rank == 0:
            files.remove_leftovers(self.path)

    def keep_choice(self, choice: Any, learned_guide: Stored | None) -> None:
        self._metadata["choice"], self._guide = choice, learned_guide
        self.save()

    def save(self) -> None:
        sweep, sums, guide = self._sweep, self._sweep.sums, self._guide
        sweep.gather_populations()
        if sweep.hosts.rank:
            return
        arrays = _PROGRESS.of(sums) | sums.steps.values | sums.blocks.values
        arrays["clocks"] = np.array([kernel.clock for kernel in sweep.kernels], float)
        arrays |= {"step_marks": sums.steps.marks, "block_marks": sums.blocks.marks}
        for i, group in enumerate(sweep.groups):
            leaves = _stored_leaves(sweep.resting(group))
            arrays |= {f"population.{i}.{k}": leaf for k, leaf in enumerate(leaves)}
        if guide is not None:
            arrays |= {_GUIDE + name: array for name, array in guide.arrays.items()}
        groups = [{"pairs": x.pairs, **_ALLOCATION.of(x.allocation)} for x in sweep.groups]
        metadata = self._metadata | {
            "groups": groups,
            "learned_guide": guide and guide.metadata,
            "versions": files.versions(),
        }
        files.write(self.path, Stored(self.kind, metadata, arrays))

    def _restore(self, stored: Stored) -> None:
        sweep, sums, arrays = self._sweep, self._sweep.sums, stored.arrays
        settings, reached = sweep.settings, int(arrays["done"].max())
        if settings.n_steps < reached:
            raise ValueError(
                f"the checkpoint {self.path} has reached t = {reached * settings.dt:g}, so t_max "
                f"must be at least that; or {ELSEWHERE}"
            )
        vars(sums).update(_PROGRESS.read(arrays))
        sums.steps.take_over(arrays["step_marks"], arrays, reached)
        sums.blocks.take_over(arrays["block_marks"], arrays, reached // settings.lag_steps - 1)
        each = np.arange(len(sums.done)).reshape(len(sweep.kernels), -1)
        clocks = arrays.get("clocks", ())
        for triples, old, kernel in zip(each, clocks, sweep.kernels, strict=False):
            if tuple(old) != tuple(map(float, kernel.clock)):
                sums.reclock(triples, Clock(*old), kernel.clock)
        self._restore_populations(stored)

    def _restore_populations(self, stored: Stored) -> None:
        """Load the populations. They keep their slots, but may be grouped otherwise than before."""
        sweep, settings = self._sweep, self._sweep.settings
        groups = stored.metadata.get("groups") or migrations.groups_of_version_1(sweep, stored)
        sizes, allocations, rested = settings.n_clones.ravel().tolist(), {}, {}
        for i, group in enumerate(groups):
            whole = stored.part(f"population.{i}.").values()
            leaves = [np.split(x, len(group["pairs"])) for x in whole]
            for pair, *own in zip(group["pairs"], *leaves, strict=True):
                allocations[sizes[pair % len(sizes)]] = Allocation(**_ALLOCATION.read(group))
                rested[pair] = own
        sweep.arrange(allocations, {})
        sweep.keep_populations()
        for group in sweep.groups:
            parts = zip(*(rested[pair] for pair in group.pairs), strict=True)
            saved, resting = list(map(np.concatenate, parts)), sweep.resting(group)
            if list(map(np.shape, saved)) != list(map(np.shape, _stored_leaves(resting))):
                self._refuse("form of state", "its populations have other shapes")
            for place, leaf in zip(_stored_leaves(resting), saved, strict=True):
                place[...] = leaf
            resting.population.n_steps[...] = sweep.sums.done[group.triples]


def _stored_leaves(lagged: Lagged) -> list[np.ndarray]:
    """The populations' arrays in the order of a file. The count of steps is stored as ``done``."""
    own = lagged.population
    parts = own.clones, own.tally, lagged.last_tally, own.ancestors, lagged.older_tally
    return jax.tree.leaves(parts)


def read_unfinished(stored: Stored, path: files.Path) -> tuple[Settings, RunningSums]:
    """What a checkpoint holds of its sweep, without the model."""
    about, arrays = stored.metadata, stored.arrays
    if "clocks" not in arrays:
        raise ValueError(
            f"{path} is a checkpoint of an early release, whose sums cannot be read without the "
            "model: repeat the call that made it, with checkpoint= set to this path"
        )
    settings = Settings(
        np.array(about["s"], float),
        np.array(about["n_clones"]),
        *(about[name] for name in ("n_realizations", "seed", "method", "selection", "dt")),
        *(round(about[name] / about["dt"]) for name in ("t_max", "burn_in", "lag")),
    )
    sums = RunningSums(settings, dict.fromkeys(stored.part("watched."), ()))
    vars(sums).update(_PROGRESS.read(arrays))
    for own, marks in [(sums.steps, "step_marks"), (sums.blocks, "block_marks")]:
        own.marks, own.values = arrays[marks], {name: arrays[name] for name in own.values}
    return settings, sums
