"""Finding γ in a covariance's fields."""

import abc
import dataclasses
import re
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..clusters import Cluster
from ..numerics.arrays import is_traced, replace


class Parametrised(eqx.Module):
    """A matrix P as a function of the float leaves of a pytree, less those in `untuned`."""

    untuned: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        """P for one cluster."""


C = TypeVar("C", bound=Parametrised)


def is_covariance(node: object) -> bool:
    """Whether a pytree node is a working covariance."""
    return isinstance(node, Parametrised)


def is_parameter(leaf: object) -> bool:
    """Whether a leaf is part of γ."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def dynamic_fields(covariance: Parametrised) -> list[dataclasses.Field]:
    """The fields that hold leaves, in the order in which they flatten."""
    return [f for f in dataclasses.fields(covariance) if not f.metadata.get("static")]


class Leaf(NamedTuple):
    """A leaf of a covariance: its path, the part and field that hold it, and whether γ has it."""

    path: str
    owner: Any
    field: str
    value: Any
    tuned: bool


def members(covariance: Parametrised) -> dict[str, Any]:
    """A covariance's own leaves and the covariances that it is built from, by path."""

    def is_part(node: object) -> bool:
        return node is not covariance and is_covariance(node)

    pairs = jax.tree.leaves_with_path(covariance, is_leaf=is_part)
    return {jax.tree_util.keystr(path)[1:]: node for path, node in pairs}


def map_parts(function: Callable[[Any], object], covariance: C) -> C:
    """The covariance with a function applied to those that it is directly built from."""

    def is_part(node: object) -> bool:
        return node is not covariance and is_covariance(node)

    return jax.tree.map(lambda a: function(a) if is_part(a) else a, covariance, is_leaf=is_part)


def descendants(covariance: C) -> list[C]:
    """The covariance and all its parts."""
    children = filter(is_covariance, members(covariance).values())
    return [covariance, *(part for child in children for part in descendants(child))]


def leaves(covariance: Parametrised) -> list[Leaf]:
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


def with_dtype(covariance: C, dtype: np.dtype) -> C:
    """Make every Python number an array, which jit does not freeze, and cast it."""

    def cast(leaf: Any) -> Any:
        if is_covariance(leaf):
            return with_dtype(leaf, dtype)
        if not is_parameter(leaf):
            return leaf
        if is_traced(leaf):
            return leaf.astype(dtype)
        return np.asarray(leaf, dtype)

    def convert(field: dataclasses.Field) -> object:
        value = getattr(covariance, field.name)
        if field.name in names_in(covariance.untuned) and not eqx.is_inexact_array(value):
            return value
        if _is_whole_parameter(field, value):
            value = jax.tree.map(lambda number: number * 1.0, value)
        return jax.tree.map(cast, value, is_leaf=is_covariance)

    return replace(covariance, **{f.name: convert(f) for f in dynamic_fields(covariance)})


def _is_whole_parameter(field: dataclasses.Field, value: Any) -> bool:
    """Whether whole numbers, such as the 0 in `Damped(0)`, are a start and not counts or places.

    The field's annotation decides. Where it allows either, one number in an array is a start, and
    so are zeros.
    """
    parts, declared = jax.tree.leaves(value, is_leaf=is_covariance), str(field.type)
    kinds = {leaf.dtype.kind if eqx.is_array(leaf) else type(leaf) for leaf in parts}
    if not kinds & {int, "i"} or not kinds <= {int, "i", float, "f"}:
        return False
    whole, real = (
        re.search(pattern, declared) for pattern in (r"\b(int|U?Int\d*|Integer)\b", "[Ff]loat")
    )
    if bool(whole) != bool(real):
        return bool(real)
    single = len(parts) == 1 and np.ndim(parts[0]) == 0 and "array" in declared.lower()
    return single or not (is_traced(parts) or any(map(np.any, parts)))
