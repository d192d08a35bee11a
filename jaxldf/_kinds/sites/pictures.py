"""Paths of sites: space against time in one dimension, and a strip of frames in more."""

from typing import Any

import numpy as np

from jaxldf._frames import strip

_N_FRAMES = 6


def draw_path(ax: Any, times: np.ndarray, path: np.ndarray) -> None:
    style = {"cmap": "Greys", "vmin": 0, "vmax": max(path.max(), 1), "rasterized": True}
    shape = [n for n in path.shape[1:] if n > 1] or [1]
    if len(shape) == 1:
        ax.pcolormesh(times, np.arange(shape[0]), path.reshape(len(times), -1).T, **style)
        ax.set_ylabel("site")
        return
    shown = np.unique(np.linspace(0, len(times) - 1, _N_FRAMES).round().astype(int))
    frames = path[shown].reshape(len(shown), *shape[:2], -1).mean(-1)
    strip(ax, frames, [f"{time:.3g}" for time in times[shown]], **style)
    ax.set_ylabel("mean over\nfurther axes" if len(shape) > 2 else "")
