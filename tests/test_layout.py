"""The folders are layers, no import goes in a circle, and a name means one thing."""

import ast
import graphlib
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

import sandjax as sj

PACKAGE = Path(sj.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    {"status", "datasets", "errors"},
    {"numerics", "limits"},
    {"clusters", "families"},
    {"covariances"},
    {"algorithms"},
    {"equations"},
    {"tuning"},
    {"estimates"},
    {"runtime"},
    {"estimators"},
    {"sampling", "data"},
    {"results", "studies"},
    {"fitting", "pickles"},
    {"__init__", "__main__"},
]


def imports(path):
    """The files that one imports from, even for annotations or inside a function."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                inner = base / alias.name
                options = [inner.with_suffix(".py"), inner / "__init__.py"]
                options += [base.with_suffix(".py"), base / "__init__.py"]
                yield next(option for option in options if option in TREES)


def room(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in TREES:
        for other in imports(path):
            assert room(other) == room(path) or height[room(other)] < height[room(path)], path


def test_the_algorithms_know_nothing_of_how_they_are_run():
    foreign = re.compile("jit|compil|thread|progress|eager|padd|mask|absor|glm", re.I)
    for path in PACKAGE.glob("algorithms/*.py"):
        nodes = ast.walk(TREES[path])
        names = {getattr(n, key, None) for n in nodes for key in ("id", "attr", "name", "arg")}
        assert [name for name in names if name and foreign.search(name)] == [], path


def test_no_import_goes_in_a_circle():
    graph = {path: set(imports(path)) for path in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_jaxs_private_names_are_not_used():
    private = re.compile(r"jax\._[a-z]|jax\.config\._|\._lowering|EvalTrace|equinox\.internal")
    assert [path for path in TREES if private.search(path.read_text("utf-8"))] == []


def test_only_the_entry_compiles_and_the_loss_never_climbs_back():
    """Once a call has reached the plain functions, none of them calls the runtime or the entry."""
    above, climbs, stack = {"runtime", "estimators"}, [], []
    rooms = {str(path): room(path) for path in TREES}

    def watch(frame, event, _):
        if (entered := rooms.get(frame.f_code.co_filename)) and event == "call":
            if entered in above and not set(stack) <= above:
                climbs.append(frame.f_code.co_name)
            stack.append(entered)
        elif entered and event == "return":
            stack.pop()

    clusters = sj.Clusters.from_balanced(np.eye(7, 3), np.ones((7, 3, 1)))
    sys.setprofile(watch)
    try:
        loss = jax.eval_shape(lambda c: sj.sandwich_loss(sj.AR1(0.5), c, "gaussian"), clusters)
    finally:
        sys.setprofile(None)
    assert loss.shape == () and climbs == []


@pytest.mark.slow
def test_the_shape_annotations_hold():
    program = """
import conftest, dense, jax, jaxtyping, numpy as np, optax, pytest, sandjax as sj
with pytest.raises(jaxtyping.TypeCheckError):
    sj.numerics.linalg.cross(np.ones(3), np.ones(4))
linear, counts = (dense.simulate(f).clusters() for f in (sj.Gaussian(), sj.Poisson()))
for estimator, clusters in [
    (sj.Estimator("poisson", "ar1", np.eye(3)[1], guard=True, df="satterthwaite"), counts),
    (sj.Estimator("poisson", "toeplitz", method="gee", variance="jackknife-linear"), counts),
    (sj.Estimator(covariance="auto", variance="CR2"), linear),
    (sj.Estimator(covariance=sj.ARMA() + sj.Nested(), optimizer=optax.adam(0.1), folds=2), linear),
]:
    jax.eval_shape(lambda: estimator(clusters).se)
"""
    environment = os.environ | {"CHECK_SHAPES": "1", "PYTHONPATH": str(PACKAGE.parent)}
    command, tests = [sys.executable, "-c", program], Path(__file__).parent
    done = subprocess.run(command, capture_output=True, text=True, cwd=tests, env=environment)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["nonlinear", "instrumented", "ordinal", "dropout"])
def test_an_equation_uses_public_names_only(name):
    nodes = (n for n in TREES[PACKAGE / f"equations/{name}.py"].body if getattr(n, "level", 0))
    annotations = {"Design", "Either", "Scalar", "Series", "Square", "Vector"}
    assert {alias.name for node in nodes for alias in node.names} <= {*sj.__all__, *annotations}
