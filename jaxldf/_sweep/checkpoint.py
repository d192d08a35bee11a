"""A sweep's whole state in a file, from which the same call goes on with the same bits."""

from typing import Any

import numpy as np

from jaxldf import _files
from jaxldf._files import Stored
from jaxldf._population.layout import Clock, round_up
from jaxldf._sweep.saved_call import ELSEWHERE, SavedCall
from jaxldf._sweep.sweep import Sweep
from jaxldf._sweep.tiles import Room, sorts_of

_GUIDE = "guide."


class Checkpoint(SavedCall):
    kind = "checkpoint"

    def learned_guide(self) -> Stored | None:
        if self.stored is None or not self.earlier("learned_guide"):
            return None
        return Stored("guide", self.earlier("learned_guide"), self.stored.part(_GUIDE))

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
            with _files.reading(self.path):
                self._restore(self.stored)
            self.stored = None
        else:
            sweep.keep_populations()
            self.save()
        if sweep.team.rank == 0:
            _files.remove_leftovers(self.path)

    def keep_choice(self, choice: Any, learned_guide: Stored | None) -> None:
        self._metadata["choice"], self._guide = choice, learned_guide
        self.save()

    def save(self) -> None:
        sweep, ledger, guide = self._sweep, self._sweep.ledger, self._guide
        sweep.gather_populations()
        if sweep.team.rank:
            return
        arrays = dict(ledger.columns())
        arrays["clocks"] = np.array([layout.clock for layout in sweep.layouts], float)
        arrays |= {"step_marks": ledger.steps.marks, "block_marks": ledger.blocks.marks}
        for i, group in enumerate(sweep.groups):
            arrays |= {f"population.{i}.{k}": leaf for k, leaf in enumerate(group.rested)}
        if guide is not None:
            arrays |= {_GUIDE + name: array for name, array in guide.arrays.items()}
        metadata = self._metadata | {
            "groups": [{"pairs": group.pairs, **group.room._asdict()} for group in sweep.groups],
            "learned_guide": guide and guide.metadata,
            "versions": _files.versions(),
        }
        _files.write(self.path, Stored("checkpoint", metadata, arrays))

    def _restore(self, stored: Stored) -> None:
        sweep, ledger, arrays = self._sweep, self._sweep.ledger, stored.arrays
        settings, reached = sweep.settings, int(arrays["done"].max())
        if settings.n_steps < reached:
            raise ValueError(
                f"the checkpoint {self.path} has reached t = {reached * settings.dt:g}, so t_max "
                f"must be at least that; or {ELSEWHERE}"
            )
        ledger.done, ledger.fault, ledger.fault_step = (
            arrays[name] for name in ("done", "fault", "fault_step")
        )
        ledger.steps.take_over(arrays["step_marks"], arrays, reached)
        ledger.blocks.take_over(arrays["block_marks"], arrays, reached // settings.lag_steps - 1)
        each = np.arange(len(ledger.done)).reshape(len(sweep.layouts), -1)
        for triples, old, layout in zip(
            each, arrays.get("clocks", ()), sweep.layouts, strict=False
        ):
            if tuple(old) != tuple(map(float, layout.clock)):
                ledger.reclock(triples, Clock(*old), layout.clock)
        groups = (
            stored.metadata["groups"] if stored.version > 1 else _groups_of_version_1(sweep, stored)
        )
        sizes, rooms, rested = settings.n_clones.ravel().tolist(), {}, {}
        for i, group in enumerate(groups):
            leaves = [
                np.split(x, len(group["pairs"])) for x in stored.part(f"population.{i}.").values()
            ]
            for pair, *own in zip(group["pairs"], *leaves, strict=True):
                rooms[sizes[pair % len(sizes)]] = Room(group["capacity"], group["n_parts"])
                rested[pair] = own
        sweep.arrange(rooms, {})
        sweep.keep_populations()
        for group in sweep.groups:
            parts = zip(*(rested[pair] for pair in group.pairs), strict=True)
            saved = list(map(np.concatenate, parts))
            if list(map(np.shape, saved)) != list(map(np.shape, group.rested)):
                self._refuse("form of state", "its populations have other shapes")
            group.rested = [x.astype(y.dtype) for x, y in zip(saved, group.rested, strict=True)]


def _groups_of_version_1(sweep: Sweep, stored: Stored) -> list[dict[str, Any]]:
    """It had a group for each run of falling sizes and each sort of layout, in that order."""
    sizes, width = sweep.settings.n_clones.ravel(), sweep.settings.n_realizations
    left, sorts = np.argsort(sizes, kind="stable")[::-1].tolist(), sorts_of(sweep.layouts)
    groups: list[dict[str, Any]] = []
    while left:
        n_triples, capacity = stored.arrays[f"population.{len(groups)}.0"].shape[:2]
        count = n_triples // width // len(sorts[0])
        own, left = left[:count], left[count:]
        least, most = (round_up(max(int(sizes[j]), 16)) for j in (own[-1], own[0]))
        room = Room(capacity, 4 if least < most and not sweep.layouts[0].grouped else 1)
        pairs = ([i * len(sizes) + j for j in own for i in sort] for sort in sorts)
        groups += [{"pairs": x, **room._asdict()} for x in pairs]
    return groups
