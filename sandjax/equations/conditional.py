"""Poisson regression with an effect for each level of a factor that is nested in the clusters.

At any β a level's effect is log(n / Σw·exp(xβ + offset)), where n = Σwy. So μ = n·p, for shares p
that are free of the effects and of the responses, and y − μ has mean zero (Wooldridge, 1999). With
x̃ for x less its mean under p,

    r = (y − μ) / √(s·p)        Z = √(s·p) · x̃        J = (n/s) · Z

Where s = n these are the GLM's with a dummy for each level. But s comes from the responses, and
leaves ZᵀP⁻¹r unbiased only because it cancels. So rows that P may link must share one s.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..covariances import Covariance, Independence
from ..families import Poisson
from ..numerics.arrays import Columns, Series, Square, Vector
from ..numerics.linalg import beside, matvec, with_rank

# For each row: its level's number within the cluster, n, s, and a multiple of √p to take from r.
LEVELS = "(levels)"


class _Rows(NamedTuple):
    instruments: Design
    jacobian: Design
    residuals: Series


class PoissonEffects(Equation):
    """The equation above. If the clusters are `divided`, each may hold several levels."""

    divided: bool = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    family, features = Poisson(), (LEVELS,)

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        return self._rows(beta, y, cluster).residuals

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        return self._rows(beta, cluster.time, cluster).instruments

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        return self._rows(beta, y, cluster).jacobian

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        mean = cluster.features[LEVELS][:, 1] * self.shares(beta, cluster)
        return mean, mean

    def columns(self, beta: Vector, y: Series, cluster: Cluster) -> Columns:
        z, j, r = self._rows(beta, y, cluster)
        return beside(z, *[j] * (not self.symmetric), r) * cluster.root_weights[:, None]

    def score_and_slope(
        self, beta: Vector, covariance: Covariance, clusters: Clusters, exact: Bool[Array, ""]
    ) -> tuple[Vector, Square]:
        if type(covariance) is not Independence:
            return super().score_and_slope(beta, covariance, clusters, exact)

        def factors(y: Series, cluster: Cluster) -> tuple[Design, Columns]:
            b = self.columns(beta, y, cluster)
            return b[:, : len(beta)], b[:, -len(beta) - 1 :]

        both = clusters.cross(factors)  # The link is canonical, so Fisher's slope is exact.
        return both[:, -1], both[:, :-1]

    def nonlinearity(self, beta: Vector, clusters: Clusters) -> Square:
        """A row's slope changes by x̃δ in its logarithm, and counts by its information."""

        def factors(y: Series, cluster: Cluster) -> tuple[Columns, ...]:
            b, root = self.columns(beta, y, cluster), self.moments(beta, cluster)[0] ** 0.5
            root *= cluster.root_weights
            return beside(b[:, : len(beta)], root), beside(b[:, -len(beta) - 1 : -1], root)

        gram = clusters.cross(factors)
        return gram[:-1, :-1] / gram[-1, -1]

    def shares(self, beta: Vector, cluster: Cluster) -> Series:
        """p, of which Σwp is 1 in each level."""
        eta = matvec(cluster.x, beta) + (0 if cluster.offset is None else cluster.offset)
        size = jnp.exp(eta - jax.lax.stop_gradient(eta.max()))
        return size / self._total(size, cluster)

    def _rows(self, beta: Vector, y: Series, cluster: Cluster) -> _Rows:
        p, (_, n, s, taken) = self.shares(beta, cluster), cluster.features[LEVELS].T
        z = jnp.sqrt(s * p)[:, None] * (cluster.x - self._total(p[:, None] * cluster.x, cluster))
        r = (y - n * p) * jax.lax.rsqrt(s * p) - taken * jnp.sqrt(p)
        return _Rows(z, (n / s)[:, None] * z, r)

    def _total(self, values: Array, cluster: Cluster) -> Array:
        """Σw · values over each row's level."""
        values = with_rank(cluster.root_weights**2, values.ndim) * values
        if not self.divided:
            return values.sum(0, keepdims=True)
        level = cluster.features[LEVELS][:, 0].astype(jnp.int32)
        return jax.ops.segment_sum(values, level, len(level))[level]
