"""First-order autoregression, in discrete and in continuous time."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Columns,
    Dispersion,
    Gram,
    Labels,
    Parameter,
    Scalar,
    Series,
    as_float,
    is_set,
    namespace,
    replace,
    unset,
)
from ...numerics.linalg import cross, outer
from ...numerics.scales import batched, checked, from_raw, number, to_log, to_raw
from ..base import Covariance
from ..space import Axis, Survey
from .coordinates import row_gaps
from .exchangeable import RARELY_NEGATIVE
from .series import (
    UNKNOWN_SPAN,
    at_lags,
    kalman_gram,
    lag_matrix,
    lag_signs,
    markov_gram,
    markov_solve,
    markov_sums,
    previous,
    short_powers,
    span_of,
    whole_power,
)

_SHORT_SPAN = 64


class AR1(Covariance):
    """Pⱼₖ = ρ^|tⱼ − tₖ| for whole-number times, with gaps and negative ρ, at O(np²) a cluster.

    Args:
        rho: the correlation of rows one unit of time apart.

    >>> round(sj.AR1(-0.5).dispersion()["rho"], 12)
    -0.5
    """

    raw_rho: Parameter
    _span: int = eqx.field(static=True, repr=False)
    _gapless: bool = eqx.field(static=True, repr=False)
    time_rule = "integer"

    def __init__(self, rho: ArrayLike = 0.0) -> None:
        self.raw_rho, self._span, self._gapless = to_raw(rho), UNKNOWN_SPAN, False

    @property
    def rho(self) -> Parameter:
        """The correlation at lag 1."""
        return from_raw(self.raw_rho)

    def dispersion(self, labels: Labels = None) -> Dispersion:
        return {"rho": number(self.rho)}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return self._correlation(lag_matrix(cluster))

    def _correlation(self, lags: Array) -> Array:
        return at_lags(lambda k: whole_power(jnp.asarray(self.rho), k), lags, self._span)

    def _phi(self, cluster: Cluster) -> Array:
        if self._gapless:
            return jnp.full(len(cluster.time) - 1, self.rho)
        if self._span <= _SHORT_SPAN:
            return short_powers(jnp.asarray(self.rho), cluster.gaps, self._span)
        return self._correlation(cluster.gaps)

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        """For a B that is used only once, whitening is cheaper than the summary."""
        return markov_gram(cluster, self._phi(cluster), b)[0]

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        if not self._gapless:
            return b
        before = jnp.where(cluster.mask[:, None], previous(b), 0)
        lagged = cross(b, before)
        return cross(b, b), lagged + lagged.T, cross(before, before) - outer(b[0], b[0])

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        if not self._gapless:
            return markov_gram(cluster, self._phi(cluster), summary)
        (total, lagged, inner), rho = summary, self.rho
        gram = (total - rho * lagged + rho**2 * inner) * (1 / (1 - rho**2))
        return gram, (cluster.size - 1) * jnp.log1p(-(rho**2))

    def solve_vector(self, cluster: Cluster, r: Series) -> Series:
        return markov_solve(cluster, self._phi(cluster), r)

    def gee_moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        products, squares = markov_sums(cluster, self._phi(cluster), r)
        return r @ r + 2 * products, cluster.size + 2 * squares, cluster.size.astype(r.dtype)

    def initialize(self, clusters: Clusters) -> Self:
        self = super().initialize(clusters)
        return replace(self, _span=span_of(clusters), _gapless=clusters.timing.gapless)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        # The box lets the nearest rows be as correlated as it would if they were one step apart.
        nearest = 1 if self._gapless else jnp.nan_to_num(jnp.nanmin(row_gaps(survey)), nan=1)
        end, mirror = 7 + jnp.log(nearest), lag_signs(survey, 1)[0]
        return {"raw_rho": Axis(-end, end, mirror=mirror, stiffness=RARELY_NEGATIVE)}


class ContinuousAR1(Covariance):
    """Pⱼₖ = (1 − ν) exp(−|tⱼ − tₖ| / range) for j ≠ k, at any times, at O(np²) a cluster.

    Args:
        range: the time over which the correlation falls by a factor of e. By default it starts
            at the mean time between rows.
        nugget: True, or a value of ν in (0, 1), adds independent noise with that share of the
            variance. Tied times are then allowed.

    >>> sorted(sj.ContinuousAR1(30.0, nugget=True).dispersion())
    ['nugget', 'range', 'rho']
    """

    raw_range: Parameter
    raw_nugget: Parameter

    def __init__(self, range: ArrayLike | None = None, *, nugget: ArrayLike = False) -> None:
        self.raw_range = unset() if range is None else to_log(range, "range")
        share = 0.5 if nugget is True else nugget
        self.raw_nugget = (
            unset() if share is False else to_raw(2 * checked(share, "nugget", 0, 1) - 1)
        )

    @batched("raw_range", 0)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        values = {}
        if is_set(self.raw_range):
            reach = float(np.exp(self.raw_range))
            values = {"range": reach, "rho": float(np.exp(-1 / reach))}
        return values | ({} if not is_set(self.raw_nugget) else {"nugget": float(1 - self._signal)})

    @property
    def _signal(self) -> Parameter | float:
        return 1.0 if not is_set(self.raw_nugget) else (1 - from_raw(self.raw_nugget)) / 2

    def _correlation(self, lags: Array) -> Array:
        return jnp.exp(-lags * jnp.exp(-self.raw_range))

    def _phi(self, cluster: Cluster) -> Array:
        # A unit gap in the filler could be no time at all beside the range.
        frame = cluster if cluster.grid is None else cluster.grid
        return jnp.where(frame.mask[1:], self._correlation(cluster.gaps), 0)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        between = self._correlation(lag_matrix(cluster)) * jnp.asarray(self._signal)
        return jnp.where(jnp.eye(len(between), dtype=bool), 1, between)

    def gram_and_logdet(self, cluster: Cluster, summary: Columns) -> tuple[Gram, Scalar]:
        phi, ones = self._phi(cluster), jnp.ones(len(summary), summary.dtype)
        if not is_set(self.raw_nugget):
            return markov_gram(cluster, phi, summary)
        return kalman_gram(cluster, phi[:, None, None], ones[:, None] * self._signal, ones, summary)

    def gee_moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        products, squares = markov_sums(cluster, self._phi(cluster), r)
        size, signal = cluster.size.astype(r.dtype), self._signal
        return r @ r + 2 * signal * products, size + 2 * signal**2 * squares, size

    def initialize(self, clusters: Clusters) -> Self:
        if not is_set(self.raw_range):
            self = replace(self, raw_range=_log_mean_gap(clusters))
        return super().initialize(clusters)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        gaps, weights = survey.rows(lambda c: jnp.diff(c.time, prepend=c.time[:1]))
        weights = jnp.where(gaps > 0, weights, 0)
        typical = jnp.where(weights.any(), jnp.log(weights @ gaps / weights.sum()), 0)
        shortest = jnp.minimum(jnp.log(jnp.where(weights > 0, gaps, jnp.inf).min()), typical)
        # At the lower end every correlation is below e⁻²⁰, which stands for independence.
        lower = jnp.maximum(shortest, typical - 5) - 3
        return {"raw_range": Axis(lower, typical + 6.3, lower, 8.0), "raw_nugget": Axis()}

    @property
    def time_rule(self) -> str:
        return "distinct" if not is_set(self.raw_nugget) else "any"


def _log_mean_gap(clusters: Clusters) -> Parameter:
    xp, total, count = namespace(clusters), 0.0, 0.0
    for _, real, time, _ in clusters.stacks():
        total, count = total + (xp.diff(time) * real[:, 1:]).sum(), count + real[:, 1:].sum()
    return as_float(xp.log(xp.where(total > 0, total / xp.maximum(count, 1), 1.0)))
