"""Variances that follow covariates or the mean."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Dispersion,
    Given,
    Labels,
    Parameter,
    Series,
    as_float,
    is_set,
    merged,
    replace,
    unset,
)
from ...numerics.scales import batched
from ..base import Covariance
from ..space import Axis, Survey
from ..variance_model import VarianceModel
from .exchangeable import Independence
from .rows import column_labels, feature_width, row_mean


class LogLinearVariance(VarianceModel):
    """log variance = zᵀδ, where z is the row of a formula's design, without its intercept.

    Args:
        formula: the feature z. A two-level factor gives two variances.
        correlation: the correlation to wrap; independence by default.
        coef: the coefficients δ, zero by default.

    >>> sj.LogLinearVariance("age", coef=[0.5]).dispersion()
    {'log_variance[age]': 0.5}
    """

    formula: str = eqx.field(static=True)
    coef: Parameter
    _centre: Parameter = eqx.field(repr=False)
    untuned = ("_centre",)
    time_rule = None

    def __init__(
        self, formula: str, correlation: Covariance | None = None, *, coef: Given | None = None
    ) -> None:
        self.correlation = or_independence(correlation)
        self.formula, self._centre = formula, unset()
        self.coef = unset() if coef is None else as_float(coef).reshape(-1)

    @property
    def features(self) -> tuple[str, ...]:
        return (self.formula,)

    @batched("coef", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        coef = [] if not is_set(self.coef) else np.asarray(self.coef).tolist()
        names = [f"log_variance[{name}]" for name in column_labels(labels, self.formula, len(coef))]
        by_name = dict(zip(names, coef, strict=True))
        return merged(by_name, {"correlation": self.correlation.dispersion(labels)})

    def _centred(self, cluster: Cluster) -> Float[Array, "n k"]:
        """Centring changes only the scale of P, and keeps a calendar year from overflowing it."""
        z = cluster.features[self.formula]
        return z if not is_set(self._centre) else z - self._centre[None, :]

    def log_variance(self, cluster: Cluster) -> Series:
        return (self._centred(cluster) * self.coef[None, :]).sum(1)

    def initialize(self, clusters: Clusters) -> Self:
        width = feature_width(clusters, self.formula)
        if is_set(self.coef) and self.coef.shape != (width,):
            raise ValueError(
                f"{self.formula!r} has {width} columns, but coef has {len(self.coef)}."
            )
        if not is_set(self._centre):
            centre = as_float(row_mean(clusters, lambda stack: stack.features[self.formula]))
            coef = self.coef if is_set(self.coef) else np.zeros(width)
            self = replace(self, coef=coef, _centre=centre)
        return super().initialize(clusters)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return {"coef": _slope_axis(*survey.rows(self._centred))}


class PowerVariance(VarianceModel):
    """variance = |μ|ᵏ, which multiplies the family's own v(μ).

    Args:
        correlation: the correlation to wrap; independence by default.
        power: the power k.

    >>> sj.PowerVariance(sj.Independence(), power=1.0).dispersion()
    {'power': 1.0}
    """

    power: Parameter
    time_rule = None

    def __init__(self, correlation: Covariance | None = None, *, power: ArrayLike = 0.0) -> None:
        self.correlation, self.power = or_independence(correlation), as_float(power)

    def log_variance(self, cluster: Cluster) -> Series:
        return jnp.log(jnp.abs(cluster.mean)) * self.power

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        values, weights = survey.rows(lambda cluster: jnp.log(jnp.abs(cluster.mean))[:, None])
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
    return Axis(unit=2 / jnp.where(width > 0, width, 2), spread=2.0, stiffness=(6.0, 6.0))
