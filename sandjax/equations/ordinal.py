"""Cumulative link models for a response in ordered categories."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..families import Binomial, Link
from ..numerics.arrays import Either, Series, Vector

ByCategory = Float[Array, "n categories"]
ByCut = Float[Array, "n cuts"]


class Ordinal(Equation):
    """g(P(Y ≤ k)) = cut[k] − xβ − offset, for y = 0, 1, …. The cuts follow the slopes in β.

    A row's cumulative indicators, weighted by the inverse of their covariance, give its likelihood
    score. The slopes enter only through the score s for a shift in xβ, so the residual that the
    working covariance links across the rows is s over its standard deviation. The gaps between the
    cuts take the rest of the score, unweighted. Under independence the root is the maximum of the
    likelihood, and with two categories it is the binomial family's.

    Args:
        link: "logit", "probit", "cloglog" or a `Link`.
        categories: their number, which is needed only if the response is traced.

    >>> sj.Ordinal(categories=3).predict(jnp.array([1.0, 0.0, 9.0]), jnp.zeros((1, 1)), 0.0).shape
    (1, 3)
    """

    link: Link
    categories: int = eqx.field(static=True)

    def __init__(self, link: str | Link = "logit", categories: int | None = None) -> None:
        self.link, self.categories = Binomial(link).link, int(categories or 0)
        if self.link.name in ("identity", "log", "inverse", "inverse_squared", "sqrt"):
            raise ValueError('A cumulative link is "logit", "probit", "cloglog" or one like them.')

    def initialize(self, clusters: Clusters) -> Self:
        if self.categories:
            return self
        try:
            with jax.ensure_compile_time_eval():
                largest = np.nan_to_num(clusters.to_long()["y"], posinf=0).max()
        except TypeError:
            raise ValueError("Traced data need their count: Ordinal(categories=5).") from None
        return type(self)(self.link, max(int(largest) + 1, 2))

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return (y >= 0) & (y < self.categories) & (y == y.round())

    def initial_beta(self, clusters: Clusters) -> Vector:
        def counts(y: Series, cluster: Cluster) -> tuple[ByCategory, Series]:
            return jnp.cumsum(self._indicators(y), 1), cluster.root_weights**2

        totals = clusters.cross(counts)
        return jnp.pad(self.link(totals[:-1] / totals[-1]), (clusters.n_coefficients, 0))

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> ByCategory:
        return self._chances(beta, x, offset)[0]

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        chances, codes = self._rows(beta, cluster)[0], jnp.arange(self.categories, dtype=beta.dtype)
        return chances @ codes, chances @ codes**2 - (chances @ codes) ** 2

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        return (self._indicators(y) * self._rows(beta, cluster)[2]).sum(1)

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        """One column for each slope, and one for moving all the cuts together."""
        j, count = self.jacobian(beta, cluster.time, cluster), cluster.x.shape[1]
        return jnp.concatenate([j[:, :count], j[:, count:].sum(1, keepdims=True)], 1)

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        """Its expectation, which is the covariance of r with the likelihood score."""
        _, densities, r = self._rows(beta, cluster)
        by_cut = -densities * jnp.diff(r)
        return jnp.concatenate([-by_cut.sum(1, keepdims=True) * cluster.x, by_cut], 1)

    def auxiliary(self, beta: Vector, y: Series, cluster: Cluster) -> Float[Array, "n a"]:
        """The differences between neighbouring cuts' likelihood scores."""
        chances, densities, _ = self._rows(beta, cluster)
        scores = -densities * jnp.diff(self._indicators(y) / chances)
        return cluster.root_weights[:, None] ** 2 * jnp.diff(scores)

    def _indicators(self, y: Series) -> ByCategory:
        return (y[:, None] == jnp.arange(self.categories)[None, :]).astype(y.dtype)

    def _rows(self, beta: Vector, cluster: Cluster) -> tuple[ByCategory, ByCut, ByCategory]:
        """The chances, the densities, and the residual that each category would give."""
        offset = 0.0 if cluster.offset is None else cluster.offset
        chances, densities = self._chances(beta, cluster.x, offset)
        # A chance that underflows must not be divided by.
        chances += (least := float(jnp.finfo(beta.dtype).tiny) ** 0.25)
        slopes = -jnp.diff(jnp.pad(densities, ((0, 0), (1, 1))))
        information = (slopes * (scores := slopes / chances)).sum(1, keepdims=True)
        return chances, densities, scores * jax.lax.rsqrt(information + least)

    def _chances(self, beta: Vector, x: Design, offset: Series | float) -> tuple[ByCategory, ByCut]:
        """Each category's chance, and the density at each cut. Cuts out of order give NaN.

        In the log odds, σ(b) − σ(a) = σ(b)σ(−a)(1 − exp(a − b)) loses no digits in the tails.
        """
        slopes, cuts = jnp.split(beta, x.shape[1:])
        cuts = jnp.where((jnp.diff(cuts) > 0).all(), cuts, jnp.nan)
        ends = cuts[None, :] - (x @ slopes + offset)[:, None]
        odds, rise = jax.jvp(self.link.log_odds, (ends,), (jnp.ones_like(ends),))
        below, above = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
        between = -below[:, 1:] * above[:, :-1] * jnp.expm1(-jnp.diff(odds))
        return jnp.concatenate([below[:, :1], between, above[:, -1:]], 1), below * above * rise
