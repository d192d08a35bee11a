"""The public surface, and the direction of imports."""

import ast
import graphlib
import inspect
import pathlib
import re

import pytest

import jaxldf as ldf
from jaxldf import _kinds

PUBLIC = {
    ldf: "ConvergenceWarning Diffusion DiscreteProcess Estimate FiniteChain Graph Grid Guide "
    "JumpProcess Lattice Move Result Rule SimulationError SiteProcess "
    "check_rate_function curve estimate exact learn_guide load "
    "merge models read_chain run scgf theory trajectories",
    ldf.exact: "rate_function scgf tilted_generator",
    ldf.models: "active_particles active_rotors asep contact east fa free_rotors glauber ising "
    "open_asep ornstein_uhlenbeck reactions ring_diffusion ssep tent_map two_state zero_range",
    ldf.theory: "BirthDeath bias_coefficient interval_psi two_state variance_coefficient",
}
ARGUMENTS = {
    ldf.run: "model s n_clones t_max n_realizations seed dt burn_in lag method selection guide "
    "observe checkpoint devices progress scheme",
    ldf.estimate: "model s rtol atol max_seconds seed starts guide features t checkpoint "
    "devices progress",
    ldf.curve: "model s_min s_max rtol atol max_seconds seed starts guide features t checkpoint "
    "devices progress",
    ldf.scgf: "model s key n_clones t_max dt burn_in lag method selection guide scheme diagnostics",
    ldf.learn_guide: "model s seed features window pairs progress devices",
    ldf.trajectories: "model s n_clones t_max n_realizations seed n_frames dt burn_in guide scheme",
}
#: Each part imports only from those before it.
LAYERS = (
    "_tree _arguments _doubts _frames _controller _jax _population _contract _kinds _readers "
    "models exact theory _executor _sweep _analysis _sampler _storage _results _guiding _estimate "
    "_race _gradient _auto _run _scgf _trajectories _comparison _load _cli __main__"
)
#: The parts that may know of kinds, besides the public list.
BUILDERS = {"_kinds", "_readers", "models"}
ROOT = pathlib.Path(ldf.__file__).parent
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    assert all(getattr(module, name).__doc__ for name in module.__all__)


@pytest.mark.parametrize("function", ARGUMENTS, ids=lambda function: function.__name__)
def test_arguments_keep_their_names_and_order(function):
    assert list(inspect.signature(function).parameters) == ARGUMENTS[function].split()


def imports_of(module):
    """All of them, also inside functions and for type checkers."""
    for node in ast.walk(MODULES[module]):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, *parts in (name.split(".") for name in names):
            if package == "jaxldf" and parts:
                tried = [parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"]]
                yield next(x for x in map(tuple, tried) if x in MODULES)


def test_imports_point_one_way():
    order = LAYERS.split().index
    assert [(x, y) for x in MODULES for y in imports_of(x) if order(y[0]) > order(x[0])] == []


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter({x: set(imports_of(x)) for x in MODULES}).prepare()


def test_drivers_import_no_kind_and_no_kind_imports_another():
    for module in MODULES:
        rooms = {other[1] for other in imports_of(module) if other[0] == "_kinds"}
        if module[0] not in BUILDERS:
            assert not rooms, module
        elif module[0] == "_kinds" and module[1] != "__init__":
            assert rooms <= {module[1], "_shared"}, module


def test_only_builders_name_a_kind():
    kind = re.compile(rf"\b({'|'.join(set(_kinds.__all__) - {'Move', 'Grid', 'Graph'})})\b")
    assert kind.search(ast.unparse(MODULES["models", "__init__"]))
    named = [x for x in MODULES if x[0] not in BUILDERS and kind.search(ast.unparse(MODULES[x]))]
    assert named == []


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.name for path in pathlib.Path(__file__).parent.glob("*/test_*.py")}
    parts = {module[0].lstrip("_") for module in MODULES if len(module) > 1}
    assert {name.lstrip("_") for name in folders} <= parts


def names_in(node):
    for x in ast.walk(node):
        yield getattr(x, "id", None) or getattr(x, "attr", None) or getattr(x, "arg", None)


def test_s_meets_the_observable_in_one_place():
    """In all that simulates or solves a model. Results may still multiply ``s`` by a slope."""

    def is_s(node):
        node = node.operand if isinstance(node, ast.UnaryOp) else node
        return ast.unparse(node) in ("s", "self.s")

    parts = (
        "_population",
        "_contract",
        "_kinds",
        "_race",
        "_gradient",
        "_sampler",
        "_sweep",
        "exact",
    )
    products = {
        module
        for module, tree in MODULES.items()
        for x in ast.walk(tree)
        if isinstance(x, ast.BinOp) and isinstance(x.op, ast.Mult | ast.MatMult)
        if module[0] in parts and (is_s(x.left) or is_s(x.right))
    }
    assert products == {("_contract", "tilt"), ("exact", "_legendre")}


def test_one_folder_reads_jaxprs_and_names_compiler_options():
    private = {"jaxpr", "eqns", "make_jaxpr", "primitive", "compiler_options"}
    found = {module[0] for module, tree in MODULES.items() if private & set(names_in(tree))}
    found |= {
        x[0] for x, tree in MODULES.items() if re.search(r"xla_|jax\.extend", ast.unparse(tree))
    }
    assert found == {"_jax"}


def test_one_folder_owns_stored_files():
    found = {
        x[0] for x, tree in MODULES.items() if {"savez", "FORMAT_VERSION"} & set(names_in(tree))
    }
    assert found == {"_storage"}


def test_the_controller_needs_no_jax():
    own = [x for x in MODULES if x[0] in ("_controller", "_doubts")]
    assert {y for x in own for y in imports_of(x)} <= set(own)
    assert not [x for x in own if re.search(r"(import|from) jax\b", ast.unparse(MODULES[x]))]


def test_no_two_classes_share_a_name():
    names = [x.name for tree in MODULES.values() for x in tree.body if isinstance(x, ast.ClassDef)]
    assert sorted({x for x in names if names.count(x) > 1}) == []


def test_every_module_says_what_it_is_and_fits_in_400_lines():
    assert [x for x, tree in MODULES.items() if not ast.get_docstring(tree)] == []
    assert [x for x, tree in MODULES.items() if tree.body[-1].end_lineno > 400] == []
