"""Finding γ in a covariance's fields."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..numerics.trees import is_traced, replace

if TYPE_CHECKING:
    from .base import Covariance

C = TypeVar("C", bound="Covariance")


def is_covariance(node: Any) -> bool:
    """Whether a pytree node is a working covariance."""
    from .base import Covariance

    return isinstance(node, Covariance)


def is_parameter(leaf: Any) -> bool:
    """Whether a leaf is part of γ."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def dynamic_fields(covariance: "Covariance") -> list[dataclasses.Field]:
    """The fields that hold leaves, in the order in which they flatten."""
    return [f for f in dataclasses.fields(covariance) if not f.metadata.get("static")]


class Leaf(NamedTuple):
    """A leaf of a covariance: its path, the part and field that hold it, and whether γ has it."""

    path: str
    owner: "Covariance"
    field: str
    value: Any
    tuned: bool


def members(covariance: "Covariance") -> dict[str, Any]:
    """A covariance's own leaves and the covariances that it is built from, by path."""

    def is_part(node: Any) -> bool:
        return node is not covariance and is_covariance(node)

    pairs = jax.tree.leaves_with_path(covariance, is_leaf=is_part)
    return {jax.tree_util.keystr(path)[1:]: node for path, node in pairs}


def children(covariance: "Covariance") -> list["Covariance"]:
    """The covariances that this one is built from."""
    return list(filter(is_covariance, members(covariance).values()))


def descendants(covariance: "Covariance") -> list["Covariance"]:
    """The covariance and all its parts."""
    return [covariance, *(part for child in children(covariance) for part in descendants(child))]


def leaves(covariance: "Covariance") -> list[Leaf]:
    """Every leaf in order. A part's `untuned` fields, and all inside them, are not in γ."""
    found = []
    for path, node in members(covariance).items():
        if is_covariance(node):
            found += [leaf._replace(path=f"{path}.{leaf.path}") for leaf in leaves(node)]
        else:
            field = path.replace("[", ".").partition(".")[0]
            found.append(Leaf(path, covariance, field, node, is_parameter(node)))
    held = tuple(f"{name}{end}" for name in names_in(covariance.untuned) for end in ".[")
    return [
        leaf._replace(tuned=False) if f"{leaf.path}.".startswith(held) else leaf for leaf in found
    ]


def names_in(names: str | tuple[str, ...]) -> tuple[str, ...]:
    """A tuple of names, even if its comma was forgotten."""
    return (names,) if isinstance(names, str) else tuple(names)


def frozen(covariance: C) -> C:
    """The covariance with no derivative through its untuned fields."""
    values = [
        jax.lax.stop_gradient(leaf.value)
        if is_traced(leaf.value) and not leaf.tuned
        else leaf.value
        for leaf in leaves(covariance)
    ]
    return jax.tree.unflatten(jax.tree.structure(covariance), values)


def merged(own: Mapping[str, Any], parts: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Parameters by name. A part's name goes before any that another has too."""
    counts = Counter([*own, *(name for values in parts.values() for name in values)])
    return dict(own) | {
        name if counts[name] == 1 else f"{path}.{name}": value
        for path, values in parts.items()
        for name, value in values.items()
    }


def unset() -> np.ndarray:
    """A parameter that is absent, or has no shape yet. Unlike None, it cannot be loaded into."""
    return np.zeros((0, 0))


def is_set(parameter: Any) -> bool:
    """Whether a parameter, or a batch of them, is something other than `unset()`."""
    return np.shape(parameter)[-2:] != (0, 0)


def with_dtype(covariance: C, dtype: Any, arrays: bool = True) -> C:
    """Make every Python number an array, which jit does not freeze, and cast the `arrays` too."""

    def cast(leaf: Any) -> Any:
        if is_covariance(leaf):
            return with_dtype(leaf, dtype, arrays)
        if not is_parameter(leaf) or (eqx.is_array(leaf) and not arrays):
            return leaf
        if is_traced(leaf):
            return leaf.astype(dtype)
        return np.asarray(leaf, dtype)

    def convert(field: dataclasses.Field) -> Any:
        value = getattr(covariance, field.name)
        if field.name in names_in(covariance.untuned) and not eqx.is_inexact_array(value):
            return value
        if _is_whole_parameter(field, value):
            value = value * 1.0
        return jax.tree.map(cast, value, is_leaf=is_covariance)

    return replace(covariance, **{f.name: convert(f) for f in dynamic_fields(covariance)})


def _is_whole_parameter(field: dataclasses.Field, value: Any) -> bool:
    """Whether a scalar such as the 0 in `Damped(0)` was given for a field declared as a float."""
    declared = str(field.type).lower()
    whole = type(value) is int or (eqx.is_array(value) and value.shape == () and value.dtype == int)
    return whole and "int" not in declared and ("array" in declared or "float" in declared)
