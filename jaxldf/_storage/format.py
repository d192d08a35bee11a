"""What a file holds, and the tables that tie its names to attributes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 4
#: The kinds of file.
RESULT, ESTIMATE, GUIDE = "result", "estimate", "guide"
SWEEP_CHECKPOINT, SEARCH_CHECKPOINT = "checkpoint", "checkpoint of estimate or curve"


class Stored(NamedTuple):
    """The content of a file: its kind, what is stored as JSON, and its arrays by name."""

    kind: str
    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def part(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays whose names begin with ``prefix``, under the rest of their names."""
        return {k.removeprefix(prefix): x for k, x in self.arrays.items() if k.startswith(prefix)}


class Fields:
    """A table from the names in a file to the attributes that they are taken from.

    ``Fields("psi stderr", floor="resting_bound")`` stores ``psi`` and ``stderr`` under their own
    names, and the attribute ``resting_bound`` as ``floor``. The names in a file are fixed for good,
    so an attribute that is renamed becomes such a keyword.
    """

    def __init__(self, *alike: str, **attributes: str) -> None:
        self.attributes = {name: name for name in " ".join(alike).split()} | attributes

    def of(self, thing: Any, prefix: str = "") -> dict[str, Any]:
        """The entries for a file."""
        return {prefix + name: getattr(thing, x) for name, x in self.attributes.items()}

    def read(self, entries: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """The attributes, as keyword arguments."""
        return {x: entries[prefix + name] for name, x in self.attributes.items()}


def without_arrays(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Nested lists and dicts for JSON. Arrays are moved to ``arrays``, and leave their names."""
    if isinstance(value, dict):
        return {name: without_arrays(x, arrays) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [without_arrays(x, arrays) for x in value]
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "shape"):
        arrays[name := f"array.{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    return value


def with_arrays(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `without_arrays`."""
    if isinstance(value, list):
        return [with_arrays(x, arrays) for x in value]
    if isinstance(value, dict) and list(value) == ["array"]:
        return arrays[value["array"]]
    if isinstance(value, dict):
        return {name: with_arrays(x, arrays) for name, x in value.items()}
    return value
