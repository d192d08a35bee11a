"""Bad input to a process gets an error that names the argument or the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxldf as ldf
from jaxldf import models

GOOD = {
    ldf.FiniteChain: {"rates": [[0, 1], [2, 0]], "b": [0, 1]},
    ldf.FiniteChain.from_probabilities: {"P": [[0.9, 0.1], [0.5, 0.5]], "a": 1},
    ldf.Lattice: {"n_sites": 4, "rules": [("10", "01", 1.0, 1)]},
    ldf.JumpProcess: {
        "init": lambda key: 0,
        "rates": lambda n: jnp.array([1.0, n]),
        "jump": lambda n, k: n + 1 - 2 * k,
        "b": lambda n: n,
    },
    ldf.Diffusion: {
        "init": lambda key: np.zeros(2),
        "drift": lambda x: -x,
        "noise": 1.0,
        "step": 0.1,
        "b": lambda x: x[0],
    },
    ldf.DiscreteProcess: {"init": lambda key: 0.0, "step": lambda key, x: (x, x)},
    models.two_state: {"c": 0.3, "d": 0.7},
    models.asep: {"n_sites": 6, "n_particles": 3, "p": 1, "q": 0},
    models.east: {"n_sites": 6, "c": 0.3},
    models.contact: {"n_sites": 6, "lam": 1, "h": 0.1},
    models.glauber: {"n_sites": 6, "g": 0.3},
    models.ornstein_uhlenbeck: {},
    models.ring_diffusion: {},
    models.active_rotors: {},
    models.zero_range: {"n_sites": 3},
    models.tent_map: {},
}

BAD = {
    ldf.FiniteChain: [
        ("rates", [[0, -1], [2, 0]], r"rates\[0, 1\] is -1"),
        ("rates", [[0, 1], [np.nan, 0]], r"rates\[1, 0\] is NaN"),
        ("rates", scipy.sparse.csr_array([[0, np.inf], [1, 0]]), "rates must be finite"),
        ("rates", scipy.sparse.csr_array([[0, 1j], [1, 0]]), "rates must be .*real"),
        ("rates", [[0, 1, 2], [2, 0, 1]], "rates must be a square"),
        ("rates", [[0, 1], [2]], "rates must be .*rectangular"),
        ("rates", [[-1, 2], [1, -2]], "pass the transpose"),
        ("rates", [[0.9, 0.1], [0.5, 0.5]], "from_probabilities"),
        ("b", None, "no observable"),
        ("b", [0, 1, 2], "b must have one value per state"),
        ("a", [1, 2], "a must be one number or have"),
        ("start", 2, "start must be a whole number from 0 to 1"),
        ("start", [0, 0], "start must be a state or 2 probabilities"),
        ("labels", ["up"], "labels must name all 2"),
    ],
    ldf.FiniteChain.from_probabilities: [
        ("P", [[0.9, 0.2], [0.5, 0.5]], "row 0 sums to 1.1"),
        ("P", [[-0.1, 1.1], [0.5, 0.5]], "P cannot be negative"),
    ],
    ldf.Lattice: [
        ("n_sites", 4.5, "n_sites must be a whole number"),
        ("n_sites", 1, "n_sites must be at least 2"),
        ("rules", [], "rules is empty"),
        ("rules", None, "rules must be a list"),
        ("rules", ("10", "01", 1.0, 1), r"rules\[0\] must be a Rule"),
        ("rules", [("12", "01", 1, 1)], r"rules\[0\] must be a text"),
        ("rules", [("10", "0", 1, 1)], r"rules\[0\].*equally long"),
        ("rules", [("10", "10", 1, 1)], r"rules\[0\] changes nothing"),
        ("rules", [("1*", "01", 1, 1)], r"rules\[0\]: a site that is '\*'"),
        ("rules", [("10", "01", -1, 1)], r"rate of rules\[0\].*negative"),
        ("rules", [("10", "01", 1)], "no observable"),
        ("rules", [("1", "0", 1, 1, "rigth")], "at of .*Did you mean 'right'"),
        ("rules", [("1", "0", 1, 1, 4)], "at of .*from 0 to 3"),
        ("b", [1, 0], "b must map patterns"),
        ("n_particles", 5, "n_particles must be .*0 to 4"),
        ("density", 1.5, "density must be between 0 and 1"),
        ("start", "010", "start must have 4 sites"),
    ],
    ldf.JumpProcess: [
        ("init", 0, "init must be a function"),
        ("init", lambda: 0, "function init failed"),
        ("init", lambda key: None, r"init\(key\) must return a state"),
        ("rates", lambda n: 1.0, r"rates\(state\) must return shape \(K,\)"),
        ("rates", lambda n: [1.0, 1.0 if n else 0.0], "function rates failed.*jnp.where"),
        ("jump", lambda n, k: n + 0.5, r"jump\(state, k\) must return a state"),
        ("a", lambda n: jnp.ones(3), r"function a must return shape \(2,\)"),
        ("b", lambda n: jnp.ones(2), r"function b must return shape \(\)"),
        ("b", None, "no observable"),
    ],
    ldf.Diffusion: [
        ("drift", lambda x: jnp.ones(3), r"drift\(x\) must return the shape"),
        ("noise", np.ones((3, 2)), r"noise\(x\) must return the shape"),
        ("noise", np.nan, "noise must be finite"),
        ("step", 0, "step must be positive"),
        ("period", -1, "period must be positive"),
        ("b", lambda x: x, "function b must return shape"),
        ("a", 1.0, "a must be a function"),
    ],
    ldf.DiscreteProcess: [
        ("step", lambda key, x: x, "step.* must return a pair"),
        ("step", lambda x: (x, x), "function step failed"),
        ("step", lambda key, x: (jnp.ones(2), x), "step.* must return a state"),
        ("step", lambda key, x: (x, jnp.ones(2)), "step.* one number as increment"),
    ],
    models.two_state: [("d", -1, "rate d"), ("observable", "activty", "mean 'activity'")],
    models.asep: [("q", np.nan, "rate q"), ("n_particles", 7, "n_particles must")],
    models.east: [("c", 1.5, "c must be between"), ("c", [0.1, 0.2], "c must be one number")],
    models.contact: [("lam", "1", "rate lam must be a real")],
    models.glauber: [("g", 2, "g must be between"), ("n_sites", 2, "n_sites must be at least 3")],
    models.ornstein_uhlenbeck: [("power", 1.5, "power must"), ("gamma", 0, "gamma must")],
    models.ring_diffusion: [("sigma", -1, "sigma must be positive")],
    models.active_rotors: [("n_rotors", 0, "n_rotors must")],
    models.zero_range: [("beta", -1, "rate beta"), ("w", 1.0, "w must be a function")],
    models.tent_map: [("peak", 1, "peak must be between")],
}


@pytest.mark.parametrize(
    ("build", "name", "value", "message"),
    [
        pytest.param(build, *case, id=f"{build.__name__}-{case[0]}")
        for build, cases in BAD.items()
        for case in cases
    ],
)
def test_bad_argument(build, name, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**GOOD[build] | {name: value})


@pytest.mark.parametrize("build", GOOD, ids=lambda build: build.__name__)
def test_model_built_twice_has_one_structure(build):
    # Otherwise each rebuilt model would be compiled again.
    first, second = (jax.tree.structure(build(**GOOD[build])) for _ in range(2))
    assert first == second


def test_only_one_way_to_start_a_lattice():
    with pytest.raises(ValueError, match="only one of n_particles, density and start"):
        ldf.Lattice(**GOOD[ldf.Lattice], n_particles=2, density=0.5)


def test_sizes_cannot_be_traced():
    with pytest.raises(TypeError, match="n_sites cannot be traced"):
        jax.jit(lambda n: models.east(n, 0.5))(6)
