"""The folders are layers, no import goes in a circle, and a name means one thing."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import jaxtyping
import numpy as np
import pytest

import sandjax as sj
from sandjax.numerics.linalg import cross

PACKAGE = Path(sj.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    {"names", "status", "datasets"},
    {"numerics"},
    {"clusters", "families"},
    {"covariances"},
    {"algorithms"},
    {"equations"},
    {"tuning"},
    {"runtime"},
    {"estimation"},
    {"sampling"},
    {"frontend", "studies"},
    {"pickles"},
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


def test_shape_annotations_are_enforced():
    with pytest.raises(jaxtyping.TypeCheckError):
        cross(np.ones(3), np.ones(4))


@pytest.mark.parametrize("name", ["nonlinear", "instrumented", "ordinal", "dropout"])
def test_an_equation_uses_public_names_only(name):
    nodes = (n for n in TREES[PACKAGE / f"equations/{name}.py"].body if getattr(n, "level", 0))
    annotations = {"Design", "Either", "Scalar", "Series", "Square", "Vector"}
    assert {alias.name for node in nodes for alias in node.names} <= {*sj.__all__, *annotations}
