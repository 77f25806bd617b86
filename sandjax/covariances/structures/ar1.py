"""First-order autoregression, in discrete and in continuous time."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...clusters import Cluster, Clusters
from ...numerics.linalg import cross, outer
from ...numerics.trees import as_float, namespace
from ..axes import Axis, Sample
from ..base import Columns, Gram, Labels, Scalar, Structured
from .lags import UNKNOWN_SPAN, at_lags, lag_matrix, lag_signs, span_of, whole_power
from ..parameters import is_set, unset
from .transforms import checked, from_raw, to_log, to_raw
from .whitening import (
    Series,
    kalman_gram,
    markov_gram,
    markov_solve,
    markov_sums,
    previous,
)

# Below this size, one program for data with and without gaps is worth more than the shortcut.
_MANY_CELLS = 50_000


class AR1(Structured):
    """Pⱼₖ = ρ^|tⱼ − tₖ| for whole-number times, with gaps and negative ρ, at O(np²) a cluster.

    >>> round(AR1(-0.5).dispersion()["rho"], 12)
    -0.5
    """

    raw_rho: Any
    _span: int = eqx.field(static=True, repr=False)
    _gapless: bool = eqx.field(static=True, repr=False)

    def __init__(self, rho: ArrayLike = 0.0) -> None:
        self.raw_rho, self._span, self._gapless = to_raw(rho), UNKNOWN_SPAN, False

    @property
    def rho(self) -> Any:
        """The correlation at lag 1."""
        return from_raw(self.raw_rho)

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        return {"rho": float(self.rho)}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return self._correlation(lag_matrix(cluster))

    def _correlation(self, lags: Array) -> Array:
        return at_lags(lambda k: whole_power(jnp.asarray(self.rho), k), lags, self._span)

    def _phi(self, cluster: Cluster) -> Array:
        if self._gapless:
            return jnp.full(len(cluster.time) - 1, self.rho)
        return self._correlation(cluster._gaps)

    def _evaluate(self, cluster: Cluster, b: Columns) -> tuple[Gram, Scalar]:
        return markov_gram(cluster, self._phi(cluster), b)

    def _summarise(self, cluster: Cluster, b: Columns) -> Any:
        if not self._gapless:
            return b
        before = jnp.where(cluster.mask[:, None], previous(b), 0)
        lagged = cross(b, before)
        return cross(b, b), lagged + lagged.T, cross(before, before) - outer(b[0], b[0])

    def _combine(self, cluster: Cluster, summary: Any) -> tuple[Gram, Scalar]:
        if not self._gapless:
            return self._evaluate(cluster, summary)
        (total, lagged, inner), rho = summary, self.rho
        gram = (total - rho * lagged + rho**2 * inner) * (1 / (1 - rho**2))
        return gram, (cluster.size - 1) * jnp.log1p(-(rho**2))

    def _solve(self, cluster: Cluster, r: Series) -> Series:
        return markov_solve(cluster, self._phi(cluster), r)

    def _moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        products, squares = markov_sums(cluster, self._phi(cluster), r)
        return r @ r + 2 * products, cluster.size + 2 * squares, cluster.size.astype(r.dtype)

    def _shaped(self, clusters: Clusters) -> Self:
        buckets = clusters._buckets
        settled = any(b.time is None or b.size is None for b in buckets)
        large = sum(bucket.y.size for bucket in buckets) > _MANY_CELLS
        gapless = clusters._timing.gapless and (settled or large)
        return self._with(_span=span_of(clusters), _gapless=gapless)

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        return {"raw_rho": Axis(mirror=lag_signs(sample, 1)[0])}

    @property
    def _timing(self) -> str:
        return "integer"


class ContinuousAR1(Structured):
    """Pⱼₖ = (1 − ν) exp(−|tⱼ − tₖ| / range) for j ≠ k, at any times, at O(np²) a cluster.

    Args:
        range: the time over which the correlation falls by a factor of e. By default it starts
            at the mean time between rows.
        nugget: True, or a value of ν in (0, 1), adds independent noise with that share of the
            variance. Tied times are then allowed.

    >>> sorted(ContinuousAR1(30.0, nugget=True).dispersion())
    ['nugget', 'range', 'rho']
    """

    raw_range: Any
    raw_nugget: Any

    def __init__(self, range: ArrayLike | None = None, *, nugget: ArrayLike = False) -> None:
        self.raw_range = unset() if range is None else to_log(range, "range")
        share = 0.5 if nugget is True else nugget
        self.raw_nugget = (
            unset() if share is False else to_raw(2 * checked(share, "nugget", 0, 1) - 1)
        )

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        values = {}
        if is_set(self.raw_range):
            reach = float(np.exp(self.raw_range))
            values = {"range": reach, "rho": float(np.exp(-1 / reach))}
        return values | ({} if not is_set(self.raw_nugget) else {"nugget": float(1 - self._signal)})

    @property
    def _signal(self) -> Any:
        return 1.0 if not is_set(self.raw_nugget) else (1 - from_raw(self.raw_nugget)) / 2

    def _correlation(self, lags: Array) -> Array:
        return jnp.exp(-lags * jnp.exp(-self.raw_range))

    def _phi(self, cluster: Cluster) -> Array:
        # A unit gap in the filler could be no time at all beside the range.
        frame = cluster if cluster._grid is None else cluster._grid
        return jnp.where(frame.mask[1:], self._correlation(cluster._gaps), 0)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        between = self._correlation(lag_matrix(cluster)) * jnp.asarray(self._signal)
        return jnp.where(jnp.eye(len(between), dtype=bool), 1, between)

    def _combine(self, cluster: Cluster, summary: Columns) -> tuple[Gram, Scalar]:
        phi, ones = self._phi(cluster), jnp.ones(len(summary), summary.dtype)
        if not is_set(self.raw_nugget):
            return markov_gram(cluster, phi, summary)
        return kalman_gram(cluster, phi[:, None, None], self._signal * ones[:, None], ones, summary)

    def _moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        products, squares = markov_sums(cluster, self._phi(cluster), r)
        size, signal = cluster.size.astype(r.dtype), self._signal
        return r @ r + 2 * signal * products, size + 2 * signal**2 * squares, size

    def _shaped(self, clusters: Clusters) -> Self:
        if is_set(self.raw_range):
            return self
        return self._with(raw_range=_log_mean_gap(clusters))

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        gaps, weights = sample.rows(lambda c: jnp.diff(c.time, prepend=c.time[:1]))
        weights = jnp.where(gaps > 0, weights, 0)
        typical = jnp.where(weights.any(), jnp.log(weights @ gaps / weights.sum()), 0)
        shortest = jnp.minimum(jnp.log(jnp.where(weights > 0, gaps, jnp.inf).min()), typical)
        # At the lower end every correlation is below e⁻²⁰, which stands for independence.
        lower = jnp.maximum(shortest, typical - 5) - 3
        return {"raw_range": Axis(lower, typical + 6.3, lower, 8.0), "raw_nugget": Axis()}

    @property
    def _timing(self) -> str:
        return "continuous" if not is_set(self.raw_nugget) else "any"


def _log_mean_gap(clusters: Clusters) -> Any:
    xp, total, count = namespace(clusters), 0.0, 0.0
    for bucket in clusters._buckets:
        time, real = bucket.all_times(), xp.asarray(bucket.real_rows())[:, 1:]
        total, count = total + (xp.diff(time) * real).sum(), count + real.sum()
    return as_float(xp.log(xp.where(total > 0, total / xp.maximum(count, 1), 1.0)))
