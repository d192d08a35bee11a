"""Pictures side by side in one pair of axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def places(ax: Any, width: float, height: float, labels: Sequence[str]) -> np.ndarray:
    """Draw and label a row of empty frames, and return their left edges."""
    lefts = np.arange(len(labels)) * 1.15 * width
    for left in lefts:
        corners = left + np.array([0, 1, 1, 0, 0]) * width, np.array([0, 0, 1, 1, 0]) * height
        ax.plot(*corners, color="grey", linewidth=0.8, clip_on=False)
    ax.set_xticks(lefts + width / 2, labels)
    ax.set(xlim=(0, lefts[-1] + width), ylim=(0, height), aspect="equal", ylabel="")
    ax.set(yticks=[], frame_on=False)
    return lefts


def strip(ax: Any, frames: np.ndarray, labels: Sequence[str], **style: Any) -> Any:
    """Draw ``(frames, rows, columns)`` values as a row of images, and return the last image."""
    height, width = frames.shape[1:]
    for left, frame in zip(places(ax, width, height, labels), frames, strict=True):
        image = ax.imshow(frame, extent=(left, left + width, 0, height), **style)
    ax.set_xlim(0, left + width)
    return image
