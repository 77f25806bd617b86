"""Finding γ in a covariance's fields."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..data.trees import is_traced, replace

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


def children(covariance: "Covariance") -> list["Covariance"]:
    """The covariances that this one is built from."""
    values = [getattr(covariance, field.name) for field in dynamic_fields(covariance)]
    return [node for node in jax.tree.leaves(values, is_leaf=is_covariance) if is_covariance(node)]


def descendants(covariance: "Covariance") -> list["Covariance"]:
    """The covariance and all its parts."""
    return [covariance, *(part for child in children(covariance) for part in descendants(child))]


def own_parameters(covariance: "Covariance") -> dict[str, Any]:
    """The fields that are themselves parameters."""
    values = {field.name: getattr(covariance, field.name) for field in dynamic_fields(covariance)}
    return {name: value for name, value in values.items() if is_parameter(value)}


def with_dtype(covariance: C, dtype: Any) -> C:
    """Make every parameter an array of one dtype, so that no Python number is frozen by jit."""

    def cast(leaf: Any) -> Any:
        if is_covariance(leaf):
            return with_dtype(leaf, dtype)
        if not is_parameter(leaf):
            return leaf
        if is_traced(leaf):
            return leaf.astype(dtype)
        return np.asarray(leaf, dtype)

    def convert(field: dataclasses.Field) -> Any:
        value = getattr(covariance, field.name)
        if _is_whole_parameter(field, value):
            value = value * 1.0
        return jax.tree.map(cast, value, is_leaf=is_covariance)

    return replace(covariance, **{f.name: convert(f) for f in dynamic_fields(covariance)})


def _is_whole_parameter(field: dataclasses.Field, value: Any) -> bool:
    """Whether a scalar such as the 0 in `Damped(0)` was given for a field declared as a float."""
    declared = str(field.type).lower()
    whole = type(value) is int or (eqx.is_array(value) and value.shape == () and value.dtype == int)
    return whole and "int" not in declared and ("array" in declared or "float" in declared)
