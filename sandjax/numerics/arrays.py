"""Names for the arrays that recur, and helpers for pytrees of NumPy arrays, JAX arrays or tracers.

In shapes there are n rows, k columns, p coefficients and q parameters.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Shaped

# Concrete values stay in NumPy, which keeps float64 and compiles nothing.
Either = Array | np.ndarray
Given = ArrayLike | Sequence[float] | Sequence[Sequence[float]]
Parameter = Shaped[Either, "..."]

Scalar = Float[Array, ""]
Series = Float[Array, " n"]
Columns = Float[Array, "n k"]
Gram = Float[Array, "k k"]
Vector = Float[Array, " p"]
Square = Float[Array, "p p"]
Coordinates = Float[Array, " q"]

# The names of each feature's columns, and γ by name.
Labels = Mapping[str, Sequence[str]] | None
Dispersion = dict[str, Any]
T = TypeVar("T")


def unset() -> np.ndarray:
    """A parameter that is absent, or has no shape yet. Unlike None, it cannot be loaded into."""
    return np.zeros((0, 0))


def is_set(parameter: Parameter | None) -> bool:
    """Whether a parameter, or a batch of them, has a value."""
    return parameter is not None and parameter.shape[-2:] != (0, 0)


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def namespace(*trees: object) -> Any:
    """NumPy for concrete values, which keeps float64 and compiles nothing, else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def as_float(value: Given | Sequence) -> Parameter:
    """A value as a floating-point array, in float64 unless it is traced."""
    return jnp.asarray(value) * 1.0 if is_traced(value) else np.asarray(value, np.float64)


def replace(module: T, **fields: object) -> T:
    """A copy of a module with some fields changed, static ones included."""
    # Not by `copy.copy`: equinox holds on to a module from its `__new__` until an `__init__` ends.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def select(condition: ArrayLike, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def detach(tree: T) -> T:
    """A pytree through which no derivative flows."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def all_finite(*trees: object) -> jax.Array:
    """Whether every entry of every leaf is finite."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)]).all()


def nan_unless(condition: ArrayLike) -> jax.Array:
    """A factor of 1, or of NaN, which spoils a value's derivatives along with the value."""
    return jnp.where(condition, 1.0, jnp.nan)


def merged(plain: Mapping[str, T], parts: Mapping[str, Mapping[str, T]]) -> dict[str, T]:
    """Values by name. A part's name goes before any name that another has too."""
    counts = Counter([*plain, *(name for values in parts.values() for name in values)])
    return dict(plain) | {
        name if counts[name] == 1 else f"{path}.{name}": value
        for path, values in parts.items()
        for name, value in values.items()
    }


def is_same(first: object, second: object) -> bool:
    """Whether two pytrees have one structure and equal leaves. A traced leaf equals only itself."""

    def equal(a: Any, b: Any) -> bool:
        if a is b or is_traced((a, b)):
            return a is b
        if eqx.is_array(a) and eqx.is_array(b):
            return a.dtype == b.dtype and np.array_equal(a, b)
        return not (eqx.is_array(a) or eqx.is_array(b)) and bool(a == b)

    (ours, structure), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    try:
        return first is second or (structure == other and all(map(equal, ours, theirs)))
    except ValueError:  # two arrays in a static field
        return False
