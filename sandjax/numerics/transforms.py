"""Checked conversions between natural parameters and their unconstrained forms."""

import numpy as np

from .arrays import Given, Parameter
from .trees import as_float, is_traced, namespace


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
