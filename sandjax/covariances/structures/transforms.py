"""Checked conversions between natural parameters and their unconstrained forms."""

from typing import Any

import numpy as np

from ...numerics.trees import as_float, is_traced, namespace


def checked(value: Any, name: str, low: float, high: float = np.inf, closed: bool = False) -> Any:
    """A parameter as a float array. A known value must lie above `low` and below `high`."""
    value = as_float(value)
    if not is_traced(value) and not (value >= low if closed else value > low).all():
        raise ValueError(
            f"{name} must be {'at least' if closed else 'above'} {low:g}, not {value}."
        )
    if not is_traced(value) and not (value < high).all():
        raise ValueError(f"{name} must be below {high:g}, not {value}.")
    return value


def to_raw(rho: Any, name: str = "rho") -> Any:
    """A correlation as 2 artanh ρ, the logit of (1 + ρ)/2."""
    return as_float(2 * namespace(rho).arctanh(checked(rho, name, -1, 1)))


def from_raw(raw: Any) -> Any:
    """The inverse of `to_raw`."""
    xp = namespace(raw)
    return xp.tanh(xp.asarray(raw) / 2)


def to_log(value: Any, name: str) -> Any:
    """A positive parameter as its logarithm."""
    return as_float(namespace(value).log(checked(value, name, 0)))


def to_root(value: Any, name: str) -> Any:
    """A variance as a standard deviation."""
    return as_float(namespace(value).sqrt(checked(value, name, 0, closed=True)))
