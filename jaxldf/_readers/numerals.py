"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Callable, Iterable

_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)
    (?P<digits>
        \d+[.,]?\d* | [.,]\d+
        | [1-9]\d{0,2} (?P<group>[.,'\u2019 ])\d{3} (?:(?P=group)\d{3})* (?:(?!(?P=group))[.,]\d+)?
    )
    (?: [eEdD](?P<power>[-+]?\d+)
      | (?P<bare_power>[-+]\d{3})
      | /(?P<divisor>\d+)
      | \ ?(?P<percent>%)
    )?""",
    re.VERBOSE,
)
# Thousands in one country, three decimals in another.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Typographic minus signs, and the full-width forms of East Asian keyboards.
_PLAIN = {0x2212: ord("-"), 0x2013: ord("-")} | {k + 0xFEE0: k for k in range(0x21, 0x7F)}


def _match(cell: str) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_PLAIN))
    # Fortran drops the E of a three-digit exponent, but never the point: 1-100 is a name.
    return None if match and match["bare_power"] and "." not in cell else match


def is_number(cell: str) -> bool:
    return _match(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks, point or comma, that some cell can only be using before its decimals."""
    marks = set()
    for cell in cells:
        if not _AMBIGUOUS.fullmatch(cell) and (match := _match(cell)):
            marks |= {".", ","} & set(match["digits"]) - {match["group"]}
    return marks


def parse(cell: str, marks: Callable[[], set[str]]) -> float:
    """The finite value of ``cell``, in a file whose decimal marks are ``marks()``."""
    match = _match(cell)
    if not match:
        raise ValueError(
            f"{cell!r:.40} is not a finite number" if cell else "a cell is empty; write 0 for none"
        )
    group = match["group"]
    if _AMBIGUOUS.fullmatch(cell):
        if "," in cell and marks() == {"."}:
            group = ","
        elif ("," in marks()) if "." in cell else (marks() != {","}):
            raise ValueError(
                f"{cell!r} could have a decimal mark or a thousands separator; write numbers "
                "with a decimal point and no separator"
            )
    digits = match["digits"].replace(group or " ", "").replace(",", ".")
    power = match["power"] or match["bare_power"] or (-2 if match["percent"] else 0)
    divisor = float(match["divisor"] or 1)
    value = float(f"{match['sign']}{digits}e{power}") / divisor if divisor else math.inf
    if not math.isfinite(value):
        raise ValueError(f"{cell!r:.40} is not a finite number")
    return value
