"""Partial autocorrelations, which reach every stationary model from a box."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.arrays import Given, Parameter
from ...numerics.loops import scan
from ...numerics.trees import as_float, namespace


def to_coefficients(partial: Parameter) -> Parameter:
    """The autoregressive coefficients with these partial autocorrelations (Levinson-Durbin)."""
    xp = namespace(partial)
    phi = partial[:0]
    for k in range(len(partial)):
        phi = xp.concatenate([phi - partial[k] * phi[::-1], partial[k : k + 1]])
    return phi


def from_coefficients(phi: Parameter) -> Parameter:
    """The inverse of `to_coefficients`. Some value leaves (−1, 1) if φ is not stationary."""
    xp, phi = namespace(phi), as_float(phi)
    partial = phi[:0]
    with np.errstate(all="ignore"):
        while len(phi):
            partial = xp.concatenate([phi[-1:], partial])
            phi = (phi[:-1] + phi[-1] * phi[:-1][::-1]) / (1 - phi[-1] ** 2)
    return partial


def to_autocorrelations(partial: Float[Array, " m"]) -> Float[Array, " m+1"]:
    """The autocorrelations at lags 0 to m."""

    def extend(state: tuple, new: Array) -> tuple[tuple, Array]:
        # `backward` is φ reversed, and `recent` the autocorrelations from the latest lag down.
        phi, backward, recent, variance, k = state
        rho = phi @ recent + new * variance
        updated = (phi - new * backward).at[k].set(new)
        backward = jnp.concatenate([new[None], (backward - new * phi)[:-1]])
        recent = jnp.concatenate([rho[None], recent[:-1]])
        return (updated, backward, recent, variance * (1 - new**2), k + 1), rho

    zeros, one = jnp.zeros_like(partial), jnp.ones((), partial.dtype)
    if not len(partial):
        return one[None]
    return jnp.concatenate([one[None], scan(extend, (*[zeros] * 3, one, 0), partial)[1]])


def from_autocorrelations(rho: Given) -> np.ndarray:
    """The partial autocorrelations at lags 1 to m, from the autocorrelations at those lags."""
    rho, partial = np.asarray(rho, np.float64), np.zeros(0)
    with np.errstate(all="ignore"):
        for k in range(len(rho)):
            predicted = to_coefficients(partial) @ rho[:k][::-1]
            partial = np.append(partial, (rho[k] - predicted) / np.prod(1 - partial**2))
    return partial
