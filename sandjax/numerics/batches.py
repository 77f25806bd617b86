"""Named values from a batch of modules, as `vmap` returns one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .arrays import Dispersion, Labels, Parameter, is_set

M = TypeVar("M")
Report = Callable[[M, Labels], Dispersion]


def number(value: Parameter) -> float | np.ndarray:
    """A float, or for a batch an array of them."""
    return np.asarray(value, np.float64) if np.ndim(value) else float(value)


def members_of(batch: M, shape: tuple[int, ...]) -> list[M]:
    """Each module of a batch, in NumPy."""
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    arrays = list(map(eqx.is_array, leaves))
    return [
        structure.unflatten([a[at] if own else a for a, own in zip(leaves, arrays, strict=True)])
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
