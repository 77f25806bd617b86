"""Correlated normal draws, and checks of the designs' arguments."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..errors import StudyError


def normal_pair(key: PRNGKeyArray, n_clusters: int, size: int) -> Float[Array, "2 clusters size"]:
    """Independent standard normals, for the covariate and for the noise."""
    return jax.random.normal(key, (2, n_clusters, size))


def equicorrelate(
    z: Float[Array, "clusters size"], rho: ArrayLike
) -> Float[Array, "clusters size"]:
    """Multiply each row by the symmetric square root of (1 − ρ)I + ρ11ᵀ."""
    mean = z.mean(axis=1, keepdims=True)
    return jnp.sqrt(1 - rho) * (z - mean) + jnp.sqrt(1 + (z.shape[1] - 1) * rho) * mean


def correlation(rho: float, size: int) -> Float[np.ndarray, ""]:
    """`rho` as an array, if it is a correlation that `size` rows can all share."""
    return bounded("rho", rho, -1 / max(size - 1, 1), 1)


def bounded(name: str, value: float, low: float, high: float = np.inf) -> Float[np.ndarray, ""]:
    """`value` as an array, if it is a number strictly between `low` and `high`."""
    if isinstance(value, str) or np.ndim(value) or not low < value < high:
        raise StudyError(f"{name} must be a number between {low:.3g} and {high}, not {value!r}.")
    return np.asarray(value, float)
