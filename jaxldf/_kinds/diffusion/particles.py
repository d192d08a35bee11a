"""Identical particles: which numbers of a state are positions and headings, and their pictures."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxldf import _arguments
from jaxldf._frames import places
from jaxldf._tree import Node

#: The guide couples each pair of coordinates, so its size grows as their number squared.
_MOST_COORDINATES = 8
#: The frames in a picture of a path.
_N_FRAMES = 4


class Particles(Node):
    """The layout of a state in which each array has a row for each particle.

    The columns of all arrays, in order, are a particle's *coordinates*, such as x, y and an angle.
    """

    _static = ("shapes",)

    def __init__(self, state: Any, periods: list[Any]) -> None:
        """``periods`` has an entry for each array, which is None if it has no period."""
        self.shapes, self.periods = tuple(jnp.shape(x) for x in jax.tree.leaves(state)), periods

    @classmethod
    def checked(cls, state: Any, period: Any) -> "Particles":
        """The layout of ``state``, with the user's ``period``: one number, a dict, or None."""
        shapes = [x.shape for x in jax.tree.leaves(state)]
        has_rows = all(len(x) in (1, 2) and 0 not in x for x in shapes)
        if not has_rows or len({x[0] for x in shapes}) > 1:
            raise ValueError(
                "with particles=True, each array of the state must have shape (N,) or (N, k) for "
                f"the same N; got {shapes}"
            )
        periods = [period] * len(shapes)
        if isinstance(period, Mapping):
            is_flat = isinstance(state, Mapping) and len(state) == len(shapes)
            if not is_flat or set(period) - set(state):
                raise ValueError(
                    f"period must name arrays of a state that is a dict; got {list(period)}"
                )
            periods = [period.get(name) for name in sorted(state)]
        periods = [None if x is None else _arguments.positive("period", x) for x in periods]
        particles = cls(state, periods)
        if (count := len(particles.owners)) > _MOST_COORDINATES:
            raise ValueError(f"a particle has {count} numbers; the limit is {_MOST_COORDINATES}")
        return particles

    @property
    def n_particles(self) -> int:
        return self.shapes[0][0]

    @property
    def owners(self) -> list[int]:
        """For each coordinate, the array that it is in."""
        return [k for k, shape in enumerate(self.shapes) for _ in range((*shape, 1)[1])]

    @property
    def speeds(self) -> list[Any]:
        """For each coordinate: ``2 pi`` over its period, or None."""
        return [None if (x := self.periods[k]) is None else 2 * np.pi / x for k in self.owners]

    @property
    def place(self) -> list[int]:
        """The coordinates of the position: the first array with columns, preferably in a box."""
        found = [k for k, shape in enumerate(self.shapes) if len(shape) == 2]
        array = min(found, key=lambda k: self.periods[k] is None, default=None)
        return [c for c, k in enumerate(self.owners) if k == array]

    @property
    def side(self) -> Any:
        """The side of the periodic box, or None if the positions have none."""
        return self.periods[self.owners[self.place[0]]] if self.place else None

    @property
    def angle(self) -> int | None:
        """The coordinate of the heading: the first periodic array without columns."""
        for c, k in enumerate(self.owners):
            if len(self.shapes[k]) == 1 and self.periods[k] is not None:
                return c
        return None

    def coordinates(self, state: Any) -> list[Any]:
        """An array ``(..., N)`` for each coordinate, from one state or from stacked ones."""
        found = []
        for x, shape in zip(jax.tree.leaves(state), self.shapes, strict=True):
            found += [x] if len(shape) == 1 else [x[..., k] for k in range(shape[1])]
        return found

    def flat(self, coordinates: list[Any]) -> jax.Array:
        """The inverse of `coordinates`, as one vector in the order of a flattened state."""
        each = [jnp.broadcast_to(x, (self.n_particles,)) for x in coordinates]
        arrays = [
            [x for x, own in zip(each, self.owners, strict=True) if own == k]
            for k in range(len(self.shapes))
        ]
        return jnp.concatenate([x[0] if len(x) == 1 else jnp.stack(x, 1).ravel() for x in arrays])

    def apart(self, coordinates: list[Any]) -> list[Any]:
        """The separations ``x_i - x_j`` of nearest images: ``(..., N, N)`` for each axis."""
        found, side = [], self.side
        for c in self.place:
            gap = coordinates[c][..., :, None] - coordinates[c][..., None, :]
            found.append(gap if side is None else gap - side * (gap * (1 / side)).round())
        return found

    @property
    def can_be_drawn(self) -> bool:
        return len(self.place) > 1 or (self.angle is not None and not self.place)

    def draw(self, ax: Any, times: np.ndarray, path: Any) -> None:
        """Draw a strip of frames: unit discs or, without positions, a dial of headings."""
        from matplotlib.collections import EllipseCollection
        from matplotlib.patches import Rectangle

        shown = np.unique(np.linspace(0, len(times) - 1, _N_FRAMES).round().astype(int))
        own = np.array(self.coordinates(path))[:, shown]
        turn = None if self.angle is None else own[self.angle] * self.speeds[self.angle]
        if not self.place:
            side, xy = 2.2, 1.1 + np.zeros((2, *own.shape[1:]))
        elif (side := self.side) is None:
            xy = own[self.place[:2]] - own[self.place[:2]].min((1, 2), keepdims=True) + 0.5
            side = xy.max() + 0.5
        else:
            xy = own[self.place[:2]] % side
        # A disc at the edge of a box shows on both sides, so the eight images are drawn too.
        is_boxed = self.side is not None
        images = side * (np.indices((3, 3)).reshape(2, -1) - 1) if is_boxed else np.zeros((2, 1))
        for k, left in enumerate(places(ax, side, side, [f"{x:.3g}" for x in times[shown]])):
            x, y = (xy[:, k, None] + images[..., None]).reshape(2, -1) + np.array([[left], [0]])
            box, drawn = Rectangle((left, 0), side, side, transform=ax.transData), []
            if self.place:
                style = {"facecolors": "#c6dbef", "edgecolors": "#4a7fb5", "linewidths": 0.6}
                discs = EllipseCollection(
                    1, 1, 0, units="xy", offsets=np.c_[x, y], offset_transform=ax.transData, **style
                )
                drawn.append(ax.add_collection(discs, autolim=False))
            if turn is not None:
                arrow = np.tile([np.cos(turn[k]), np.sin(turn[k])], images.shape[1])
                pivot, scale, width = ("mid", 1.4, 0.05) if self.place else ("tail", 1, 0.015)
                style = {"angles": "xy", "scale_units": "xy", "units": "xy", "pivot": pivot}
                drawn.append(ax.quiver(x, y, *arrow, scale=scale, width=width, **style))
            for artist in drawn:
                artist.set_clip_path(box)
