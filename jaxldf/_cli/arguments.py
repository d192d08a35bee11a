"""The commands and options of the command line, and how their values are parsed."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any

import jaxldf

_MOST_VALUES = 10**6
_EXAMPLES = """examples:
  jaxldf curve fa n_sites=16 c=0.5 --s -0.1:0.1 --plot fa.png
  jaxldf estimate east n_sites=50 c=0.5 --s -0.1,0.1 --rtol 1e-3
  jaxldf estimate east n_sites=6x6 periodic=false c=0.5 --s 0.1
  jaxldf run east n_sites=50 c=0.5 --s -0.2:0:9 --clones 256,512,1024 --time 200 --out east.npz
  jaxldf exact rates.csv b=0,1 --s -1:1:9 --csv
  jaxldf check
"""


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    options, extra = parser.parse_known_args(_attach_negative_values(argv))
    if extra and (not hasattr(options, "parameters") or any(word[:1] == "-" for word in extra)):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if extra:  # parameters may follow options
        options.parameters += extra
    return options


def values(text: str) -> list[float]:
    """Parse numbers and ranges ``first:last:count``, separated by commas."""
    found: list[float] = []
    try:
        for part in text.replace("\N{MINUS SIGN}", "-").split(","):
            if ":" not in part:
                found.append(float(part))
                continue
            first, last, count = map(float, part.split(":"))
            if not 1 <= count <= _MOST_VALUES or count % 1:
                raise ValueError
            steps = max(count - 1, 1)
            points = ((first * (steps - k) + last * k) / steps for k in range(int(count)))
            found += [
                round(x, 14 - math.ceil(math.log10(max(abs(first), abs(last)) or 1))) + 0.0
                for x in points
            ]
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"give numbers such as -0.1,0.2, or first:last:count such as -1:1:9; got {text!r}"
        ) from None
    return found


def _ends(text: str) -> list[float]:
    if len(ends := values(text.replace(":", ","))) != 2:
        raise argparse.ArgumentTypeError(f"give the two ends, such as -0.1:0.2; got {text!r}")
    return ends


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """Attach a value such as -1:1:9 to its option, or argparse would take it for another."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--?[a-zA-Z][\w-]*", words[-1]) and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxldf",
        description="Large deviations of Markov processes: psi(s) = lim (1/t) log <exp(-s A_t)>.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxldf {jaxldf.__version__}")
    # Commands that lack one of these options can still be asked for it.
    parser.set_defaults(model=None, guide=None, out=None, checkpoint=None, extrapolate=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, takes_model: bool = True) -> Any:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = own.add_argument
        if takes_model:
            sources = "a name from `jaxldf models`, a file of rates or reactions, or file.py:name"
            add("model", help=sources)
            add("parameters", nargs="*", metavar="name=value", help="the model's arguments")
            if name == "curve":
                add("--s", type=_ends, required=True, help="such as -0.1:0.2")
            else:
                add("--s", type=values, required=True, help="such as -0.1,0.2 or -1:1:9")
        if name != "models":
            add("--csv", action="store_true", help="print the table for machines")
            add("--plot", metavar="FILE", help="save a plot, such as psi.png")
        if name in ("run", "estimate", "curve"):
            add("--out", metavar="FILE", help="save the result as .npz, or its table as .csv")
            add("--seed", type=int, help="default 0")
            add("--devices", help="a platform such as cpu, or a count; default all")
            add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")
            resumes = "saved to as it goes, resumed from if it exists"
            add("--checkpoint", metavar="FILE", help=resumes)
        if name in ("run", "show"):
            add("--extrapolate", action="store_true", help="print the limit of large t and N_c")
        return add

    for name, purpose, seconds in [
        ("curve", "psi, its derivatives and its transitions over a range of s", 300),
        ("estimate", "psi to a tolerance, with every setting chosen for you", 120),
    ]:
        add = command(name, purpose)
        add("--rtol", type=float, help="relative tolerance; default 1e-3")
        add("--atol", type=float, help="absolute tolerance; default 0")
        add("--max-seconds", type=float, metavar="SECONDS", help=f"time limit; default {seconds}")
        add("--time", dest="t", type=float, help="a finite time; default infinite")
        add("--guide", help="to begin from: a saved guide, or file.py:name of log_h(state, s)")

    add = command("run", "a cloning sweep over s and N_c, under your control")
    sizes = "such as 256,1024; default 1024"
    add("--clones", dest="n_clones", type=values, metavar="N_C", help=sizes)
    length = "length of the run; default 100, or more if it is slow"
    add("--time", dest="t_max", type=float, help=length)
    add("--realizations", dest="n_realizations", type=int, metavar="R", help="default 16")
    add("--dt", type=float, help="time between cloning steps")
    add("--burn-in", type=float, help="time left out; default a fifth")
    add("--lag", type=float, help="age at which ancestral lines are read; default a tenth")
    add("--method", help="interval (default), birth-death or continuous-time")
    add("--selection", help="systematic (default), rounding or multinomial")
    add("--scheme", help="for a diffusion: second-order (default) or euler")
    add(
        "--guide",
        help="auto (default), none for plain cloning, learn, a saved guide, or file.py:name of a "
        "function log_h(state, s)",
    )

    command("exact", "psi and -dpsi/ds of a small model from its leading eigenvalue, in 64 bits")
    add = command("show", "print a saved result; several sweeps are merged", takes_model=False)
    add("files", nargs="+", metavar="FILE")
    purpose = "run small models of each kind against exact values: agreement and throughput"
    add = commands.add_parser("check", help=purpose, description=purpose).add_argument
    add("--devices", help="a platform such as cpu, or a count; default all")
    add("--seed", type=int, default=0, help="default 0")
    command("models", "list the catalogue", takes_model=False)
    return parser
