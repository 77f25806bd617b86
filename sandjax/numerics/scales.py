"""Parameters on their natural scale: checked conversions, and named values from a batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .arrays import Dispersion, Given, Labels, Parameter, as_float, is_set, is_traced, namespace

M = TypeVar("M")
Report = Callable[[M, Labels], Dispersion]


def checked(
    value: Given, name: str, low: float, high: float = np.inf, closed: bool = False
) -> Parameter:
    """A parameter as a float array. A known value must lie above `low` and below `high`."""
    value = as_float(value)
    if not is_traced(value) and not (value >= low if closed else value > low).all():
        raise ValueError(
            f"{name} must be {'at least' if closed else 'above'} {low:g}, not {value}."
        )
    if not is_traced(value) and not (value < high).all():
        raise ValueError(f"{name} must be below {high:g}, not {value}.")
    return value


def to_raw(rho: Given, name: str = "rho") -> Parameter:
    """A correlation as 2 artanh ρ, the logit of (1 + ρ)/2."""
    return as_float(2 * namespace(rho).arctanh(checked(rho, name, -1, 1)))


def from_raw(raw: Given) -> Parameter:
    """The inverse of `to_raw`."""
    xp = namespace(raw)
    return xp.tanh(xp.asarray(raw) / 2)


def to_log(value: Given, name: str) -> Parameter:
    """A positive parameter as its logarithm."""
    return as_float(namespace(value).log(checked(value, name, 0)))


def to_root(value: Given, name: str) -> Parameter:
    """A variance as a standard deviation."""
    return as_float(namespace(value).sqrt(checked(value, name, 0, closed=True)))


def number(value: Parameter) -> float | np.ndarray:
    """A float, or for a batch an array of them."""
    return np.asarray(value, np.float64) if np.ndim(value) else float(value)


def members_of(batch: M, shape: tuple[int, ...]) -> list[M]:
    """Each module of a batch, in NumPy."""
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    arrays = list(map(eqx.is_array, leaves))
    return [
        structure.unflatten(
            [a[at] if is_array else a for a, is_array in zip(leaves, arrays, strict=True)]
        )
        for at in np.ndindex(shape)
    ]


def batched(field: str, rank: int) -> Callable[[Any], Any]:
    """Extend a `dispersion` to batches, in which `field` has more than its usual `rank` axes."""

    def extend(report: Report) -> Report:
        @functools.wraps(report)
        def extended(self: object, labels: Labels = None) -> Dispersion:
            value = getattr(self, field)
            shape = np.shape(value)[: max(np.ndim(value) - (rank if is_set(value) else 2), 0)]
            if not shape:
                return report(self, labels)
            rows = [report(member, labels) for member in members_of(self, shape)]
            columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
            return {name: a.reshape(*shape, *a.shape[1:]) for name, a in columns.items()}

        return extended

    return extend


def flatten(values: Dispersion, leading: int = 0) -> dict[str, Any]:
    """The values with an index in the name for each entry of an array, beyond `leading` axes."""
    flat = {}
    for name, value in values.items():
        array = np.asarray(value, np.float64)
        for at in np.ndindex(array.shape[leading:]):
            flat[f"{name}[{', '.join(map(str, at))}]" if at else name] = number(array[(..., *at)])
    return flat
