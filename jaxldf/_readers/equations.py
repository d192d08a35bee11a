"""Chemical equations as people type them, and files of them."""

import collections
import re
from typing import Any, NamedTuple

from jaxldf._readers import numerals
from jaxldf._readers.file import File

_BOTH_WAYS, _FORWARD, _BACK = (
    "<[-=]+>|[\u21cc\u21c4\u21c6\u2194\u27f7]",
    "[-=]+>|[\u2192\u27f6]",
    "<-+|[\u2190\u27f5]",
)
ARROW = re.compile(f"({_BOTH_WAYS})|({_FORWARD})|({_BACK})")
_NAME = r"[^\W\d][\w*']*"
_TERM = re.compile(rf"(?:([1-9][0-9]{{0,8}})\s*\*?\s*)?({_NAME})")
_NOTHING = ("", "0", "\u2205", "\u00d8")
_SETTING = re.compile(rf"({_NAME})\s*=\s*([^>]*)")


class Reaction(NamedTuple):
    """Species with their numbers, by name."""

    reactants: tuple[tuple[str, int], ...]
    products: tuple[tuple[str, int], ...]


def reactions_in(equation: Any) -> list[Reaction]:
    """One, or for a double arrow the forward and the backward one."""
    if not isinstance(equation, str):
        raise TypeError(f"a reaction is a text such as '2 A + B -> C'; got {equation!r:.80}")
    if len(arrows := list(ARROW.finditer(equation))) != 1:
        raise ValueError(f"the reaction {equation!r:.200} must have one arrow, -> or <->")
    arrow = arrows[0]
    left, right = (_side(x, equation) for x in (equation[: arrow.start()], equation[arrow.end() :]))
    if not left + right:
        raise ValueError(f"the reaction {equation!r:.200} has no species")
    forward, back = Reaction(left, right), Reaction(right, left)
    return [forward, back] if arrow[1] else [forward] if arrow[2] else [back]


def _side(text: str, equation: str) -> tuple[tuple[str, int], ...]:
    numbers = collections.Counter[str]()
    for term in [] if text.strip() in _NOTHING else text.split("+"):
        if not (found := _TERM.fullmatch(term.strip())):
            raise ValueError(
                f"in the reaction {equation!r:.200}, {term.strip()!r:.40} is not a species with an "
                "optional whole number before it, such as 2 A"
            )
        numbers[found[2]] += int(found[1] or 1)
    return tuple(sorted(numbers.items()))


def holds_reactions(path: Any) -> bool:
    """Whether most lines of a file look like reactions or first counts."""
    try:
        lines = [x for _, x in _lines(File(path, None))[:1000]]
    except ValueError:
        return False
    first = next((x for x in lines if not _SETTING.fullmatch(x)), "")
    # A chain's file may have arrows too: in a title, or in the names of its states.
    return (
        bool(ARROW.search(first))
        and sum(bool(ARROW.search(x) or _SETTING.fullmatch(x)) for x in lines) > len(lines) / 2
    )


def read_reactions(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constants by equation, from lines such as ``2 P <-> P2 : 1e-3, 1e-2``; and the start,
    from lines such as ``P = 100``."""
    file, constants, start = File(path, None), dict[str, Any](), dict[str, Any]()
    for number, line in _lines(file):
        try:
            if setting := _SETTING.fullmatch(line):
                _put(start, setting[1], _number(setting[2]))
                continue
            equation, *rest = re.split(r"\s*[:;,@\t]\s*(?=[^>]*$)", line, maxsplit=1)
            if re.search(r"\d,\d", "".join(rest)) and not re.search("[.eE]", "".join(rest)):
                raise ValueError(
                    f"in {line!r:.200}, write decimal points, and a space after a comma"
                )
            values = [_number(x) for x in re.split(r"[\s;,]+", "".join(rest).strip(" ;,")) if x]
            if len(values) != (wanted := len(reactions_in(equation))):
                noun = "constants" if wanted > 1 else "constant"
                raise ValueError(
                    f"{line!r:.200} needs {wanted} {noun} after a colon, "
                    "with decimal points, as in '2 P <-> P2 : 0.001, 0.01'"
                )
            _put(constants, equation, tuple(values) if wanted > 1 else values[0])
        except ValueError as error:
            raise file.error(str(error), number) from None
    return constants, start


def _lines(file: File) -> list[tuple[int, str]]:
    bare = (line.partition("#")[0].strip() for line in file.lines())
    return [(number, line) for number, line in enumerate(bare, 1) if line]


def _number(text: str) -> float:
    return numerals.parse(text.strip(), lambda: {"."})


def _put(found: dict[str, Any], name: str, value: Any) -> None:
    if name in found:
        raise ValueError(f"{name!r:.200} is given twice")
    found[name] = value
