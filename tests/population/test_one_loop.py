"""Every public call that clones does so in `step`."""

import ast
import pathlib

import jax
import pytest

import jaxldf as ldf
from jaxldf._population import step


class Stepped(Exception):
    pass


CALLS = {
    "run": lambda model: ldf.run(model, 0.1),
    "plain run": lambda model: ldf.run(model, 0.1, guide=None),
    "estimate": lambda model: ldf.estimate(model, 0.1),
    "finite time": lambda model: ldf.estimate(model, 0.1, t=2),
    "curve": lambda model: ldf.curve(model, 0.1, 0.2),
    "learn_guide": lambda model: ldf.learn_guide(model, 0.1),
    "trajectories": lambda model: ldf.trajectories(model, 0.1, guide=None),
    "scgf": lambda model: ldf.scgf(model, 0.1, jax.random.key(0), guide=None),
    "gradient": lambda model: jax.jit(jax.grad(lambda s: ldf.scgf(model, s, jax.random.key(0))))(
        0.1
    ),
}


@pytest.mark.parametrize(("n_sites", "call"), [*enumerate(CALLS.values(), 71)], ids=CALLS)
def test_a_call_goes_through_the_step(n_sites, call, monkeypatch):
    def refuse(*_):
        raise Stepped

    monkeypatch.setattr(step, "step", refuse)
    # No other test has this model, so no program for it is compiled yet.
    with pytest.raises(Stepped):
        call(ldf.Lattice(n_sites, [("10", "01", 1.0, 1)]))


def test_nothing_else_moves_or_resamples_clones():
    """Only a kernel may call ``mutate`` too, for the kernel that it wraps or inherits from."""
    root, callers = pathlib.Path(ldf.__file__).parent, {}
    for path in root.rglob("*.py"):
        for function in ast.walk(ast.parse(path.read_text())):
            if isinstance(function, ast.FunctionDef):
                for node in ast.walk(function):
                    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                        callers.setdefault(node.func.attr, set()).add(function.name)
    for method in ("mutate_in_parts", "weigh", "reproduce"):
        assert callers[method] == {"step"}
    assert callers["mutate"] <= {"mutate", "mutate_in_parts", "one_part"}
