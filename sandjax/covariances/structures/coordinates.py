"""Coordinates that several structures share: decays, standard deviations and free matrices."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...numerics.arrays import Dispersion, Parameter, Series, as_float, is_set, namespace
from ...numerics.scales import checked
from ..space import Axis, Survey

_ZERO_SD = 1e-4


class DecayAxis(Axis):
    """The field is the factor's logit for one unit of time, and z its logit over a time `unit`."""

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _logit_of_power(z, 1 / self.unit)

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # A start meant for another unit would lie where the loss is flat, and never move.
        return jnp.clip(_logit_of_power(value, self.unit), self.lower, self.upper)


def row_gaps(survey: Survey) -> Float[Array, " rows"]:
    """The time since the row before, or NaN where none has passed."""
    gaps, weights = survey.rows(lambda cluster: jnp.diff(cluster.time, prepend=cluster.time[:1]))
    return jnp.where((weights > 0) & (gaps > 0), gaps, jnp.nan)


def to_logit(factor: ArrayLike, name: str) -> Parameter:
    """A factor's logit, which is exact even for the tiny factor of a long unit of time."""
    xp, value = namespace(factor), checked(factor, name, 0, 1)
    return as_float(xp.log(value) - xp.log1p(-value))


def from_logit(logit: Parameter) -> np.ndarray:
    """The inverse of `to_logit`, for reports."""
    return np.exp(-np.logaddexp(0, -np.asarray(logit, float)))


def _logit_of_power(logit: Array, power: ArrayLike) -> Array:
    log = jax.nn.log_sigmoid(logit) * power
    return log - jnp.log(-jnp.expm1(log))


class StretchedAxis(Axis):
    """The field is `unit` · sinh z: linear through zero, and logarithmic far from it."""

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return super().decode(jnp.sinh(z))

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.arcsinh(super().encode(value))


class DeviationAxis(StretchedAxis):
    """Standard deviations relative to the residual's, up to about 33 `unit`s.

    The sign is free, so a zero variance is an ordinary stationary point that Newton's method
    reaches quickly, and can leave.
    """

    lower: ArrayLike = -4.2
    upper: ArrayLike = 4.2
    spread: ArrayLike = 2.0

    def degenerate(self, z: Float[Array, "*shape"]) -> Bool[Array, ""]:
        return (jnp.abs(z) < _ZERO_SD).any()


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
