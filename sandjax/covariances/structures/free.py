"""A covariance matrix with every entry free, in unconstrained parameters."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.arrays import Dispersion, Parameter, Series, is_set
from ...numerics.trees import namespace
from ..axes import Axis
from .deviations import StretchedAxis


def correlations(raw_rho: Parameter) -> Parameter:
    """LLᵀ, where L is the unit lower triangle of `raw_rho` with rows scaled to length one."""
    xp, count = namespace(raw_rho), int(np.sqrt(2 * len(raw_rho))) + 1
    place = np.eye(count, dtype=int)
    place[np.tril_indices(count, -1)] = 2 + np.arange(len(raw_rho))
    factor = xp.concatenate([xp.arange(2, dtype=raw_rho.dtype), raw_rho])[place]
    factor = factor / xp.sqrt((factor**2).sum(1, keepdims=True))
    return factor @ factor.T


def covariance(raw_rho: Parameter, raw_variance: Parameter) -> Float[Array, "k k"]:
    """The matrix, whose first variance is 1."""
    return scaled(jnp.asarray(correlations(raw_rho)), raw_variance)


def scaled(rho: Float[Array, "k k"], raw_variance: Parameter) -> Float[Array, "k k"]:
    """Correlations with these log ratios of variances, if there are any."""
    if not is_set(raw_variance):
        return rho
    sd = jnp.exp(jnp.pad(raw_variance, (1, 0)) / 2)
    return sd[:, None] * rho * sd[None, :]


def at_values(
    sigma: Float[Array, "k k"], known: Sequence[float], values: Series
) -> Float[Array, "n n"]:
    """The entry for each pair of rows, NaN for a value that is not known."""
    matches = values[:, None] == jnp.asarray(known, values.dtype)[None, :]
    place, found = matches.argmax(1), matches.any(1)
    return jnp.where(found[:, None] & found[None, :], sigma[place][:, place], jnp.nan)


def natural(raw_rho: Parameter, raw_variance: Parameter, names: Sequence[str]) -> Dispersion:
    """Each pair's correlation, and any ratios of variances."""
    rho, pairs = correlations(raw_rho), itertools.combinations(range(len(names)), 2)
    values = {f"rho[{names[j]}, {names[k]}]": float(rho[j, k]) for j, k in pairs}
    return values | ratios(raw_variance, names)


def ratios(raw_variance: Parameter, names: Sequence[str]) -> Dispersion:
    """Each variance over the first."""
    values = np.exp(raw_variance) if is_set(raw_variance) else []
    return {f"variance[{name}]": float(v) for name, v in zip(names[1:], values, strict=False)}


def axes() -> dict[str, Axis]:
    """The search box."""
    return {"raw_rho": StretchedAxis(-3.5, 3.5, spread=1.0), "raw_variance": Axis(spread=1.5)}


def unconstrain(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of a matrix."""
    square = sigma.ndim == 2 and sigma.shape[0] == sigma.shape[1]
    if not (square and np.allclose(sigma, sigma.T) and np.linalg.eigvalsh(sigma)[0] > 0):
        raise ValueError("sigma must be a symmetric, positive definite matrix.")
    factor, variances = np.linalg.cholesky(sigma), np.diagonal(sigma)
    slopes = factor / np.diagonal(factor)[:, None]
    return slopes[np.tril_indices(len(sigma), -1)], np.log(variances[1:] / variances[0])
