"""Variance models, which wrap any correlation and keep its fast path."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...clusters import Cluster, Clusters
from ...numerics.trees import as_float, namespace
from .. import dense
from ..axes import Axis, Sample
from ..base import (
    Columns,
    Covariance,
    Gram,
    Labels,
    Scalar,
    Structured,
    column_labels,
    feature_width,
)
from .exchangeable import Independence
from ..parameters import is_set, merged, unset

Series = Float[Array, " n"]


class VarianceModel(Structured):
    """P = SCS, where C is a correlation and S² = diag(exp(`log_variance`)).

    A subclass needs only its parameters and `log_variance`.

    >>> class Growing(VarianceModel):
    ...     rate: float
    ...     def log_variance(self, cluster):
    ...         return self.rate * cluster.time
    >>> Growing(0.1, correlation=Independence()).dispersion()
    {'rate': 0.1}
    """

    correlation: Covariance = eqx.field(default_factory=Independence, kw_only=True)

    @abc.abstractmethod
    def log_variance(self, cluster: Cluster) -> Series:
        """The log of each row's relative variance."""

    def _log_sd(self, cluster: Cluster) -> Series:
        values = jnp.asarray(self.log_variance(cluster))
        if values.shape != cluster.time.shape:
            raise dense.ShapeError(
                f"{type(self).__name__}.log_variance returned shape {values.shape} for a cluster "
                f"of {len(cluster.time)} rows; it must return {cluster.time.shape}."
            )
        return values.astype(cluster.time.dtype) / 2

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        sd = jnp.exp(self._log_sd(cluster))
        return sd[:, None] * self.correlation.matrix(cluster) * sd[None, :]

    def _combine(self, cluster: Cluster, summary: Columns) -> tuple[Gram, Scalar]:
        log_sd = jnp.where(cluster.mask, self._log_sd(cluster), 0)
        gram, logdet = self.correlation._evaluate(cluster, summary * jnp.exp(-log_sd)[:, None])
        return gram, logdet + 2 * log_sd.sum()

    def _solve(self, cluster: Cluster, r: Series) -> Series:
        scale = jnp.exp(-jnp.where(cluster.mask, self._log_sd(cluster), 0))
        return scale * self.correlation._solve(cluster, scale * r)


class LogLinearVariance(VarianceModel):
    """log variance = zᵀδ, where z is the row of a formula's design, without its intercept.

    Args:
        formula: the feature z. A two-level factor gives two variances.
        correlation: the correlation to wrap; independence by default.
        coef: the coefficients δ, zero by default.

    >>> LogLinearVariance("age", coef=[0.5]).dispersion()
    {'log_variance[age]': 0.5}
    """

    formula: str = eqx.field(static=True)
    coef: Any
    _centre: Any = eqx.field(repr=False)
    untuned = ("_centre",)

    def __init__(
        self, formula: str, correlation: Covariance | None = None, *, coef: Any = None
    ) -> None:
        self.correlation = or_independence(correlation)
        self.formula, self._centre = formula, unset()
        self.coef = unset() if coef is None else as_float(coef).reshape(-1)

    @property
    def features(self) -> tuple[str, ...]:
        return (self.formula,)

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        coef = [] if not is_set(self.coef) else np.asarray(self.coef).tolist()
        names = [f"log_variance[{name}]" for name in column_labels(labels, self.formula, len(coef))]
        own = dict(zip(names, coef, strict=True))
        return merged(own, {"correlation": self.correlation.dispersion(labels)})

    def _centred(self, cluster: Cluster) -> Float[Array, "n k"]:
        """Centring changes only the scale of P, and keeps a calendar year from overflowing it."""
        z = cluster.features[self.formula]
        return z if not is_set(self._centre) else z - self._centre[None, :]

    def log_variance(self, cluster: Cluster) -> Series:
        return (self._centred(cluster) * self.coef[None, :]).sum(1)

    def _shaped(self, clusters: Clusters) -> Self:
        width, xp = feature_width(clusters, self.formula), namespace(clusters)
        if is_set(self.coef) and self.coef.shape != (width,):
            raise ValueError(
                f"{self.formula!r} has {width} columns, but coef has {len(self.coef)}."
            )
        if is_set(self._centre):
            return self
        centre = as_float(clusters._row_mean(lambda b: xp.asarray(b.features[self.formula])))
        return self._with(
            coef=np.zeros(width) if not is_set(self.coef) else self.coef, _centre=centre
        )

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        return {"coef": _slope_axis(*sample.rows(self._centred))}


class PowerVariance(VarianceModel):
    """variance = |μ|ᵏ, which multiplies the family's own v(μ).

    Args:
        correlation: the correlation to wrap; independence by default.
        power: the power k.
    """

    power: Any

    def __init__(self, correlation: Covariance | None = None, *, power: ArrayLike = 0.0) -> None:
        self.correlation, self.power = or_independence(correlation), as_float(power)

    def log_variance(self, cluster: Cluster) -> Series:
        return self.power * jnp.log(jnp.abs(cluster.mean))

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        values, weights = sample.rows(lambda cluster: jnp.log(jnp.abs(cluster.mean))[:, None])
        # Powers stay within ±7 even when the means hardly differ.
        return {
            "power": Axis(unit=jnp.minimum(jnp.asarray(_slope_axis(values, weights).unit)[0], 1))
        }


def or_independence(correlation: Covariance | None) -> Covariance:
    """The correlation that a variance model wraps."""
    if correlation is not None and not isinstance(correlation, Covariance):
        raise TypeError(f"correlation must be a covariance such as AR1(), not {correlation!r}.")
    return Independence() if correlation is None else correlation


def _slope_axis(values: Float[Array, "rows k"], weights: Float[Array, " rows"]) -> Axis:
    """Slopes for which z is half the change in log variance over a column's range."""
    real = weights[:, None] > 0
    width = jnp.where(real, values, -jnp.inf).max(0) - jnp.where(real, values, jnp.inf).min(0)
    return Axis(unit=2 / jnp.where(width > 0, width, 2), spread=2.0)
