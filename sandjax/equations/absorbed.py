"""Effects of each cluster's own in the linear model, swept out so that they cost no coefficient.

The feature `ABSORBED` holds a basis Q of a cluster's effects, orthonormal under the prior weights,
with a zero column for each that its rows cannot identify. The design and the response less its
offset must be orthogonal to Q, so that under independence the effects α are zero. That fit
needs only their number, which the feature `SWEPT` may hold instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithms.equation import Gram, Terms
from ..clusters import Cluster, Clusters
from ..clusters.bucket import Bucket
from ..covariances import Covariance, Independence
from ..covariances.dense import reads
from ..covariances.hooks import evaluate
from ..numerics.arrays import Scalar, Series, Square, Vector, replace
from ..numerics.linalg import beside, cross, epsilon, matvec, whiten
from ..numerics.loops import while_loop
from .wrappers import Arguments, Wrapper

ABSORBED, SWEPT = "(absorbed)", "(swept)"
_MOST_ITERATIONS = 200

Effects = Float[Array, "clusters a"]
T = TypeVar("T", Bucket, Cluster)


class SweptGram(Gram):
    """The Schur complement of QᵀP⁻¹Q, with that block's log determinant."""

    effects_logdet: Float[Array, "*clusters"] = eqx.field(kw_only=True)


class Absorbed(Wrapper):
    """The equation with a dummy for each effect. If `fixed`, they are already in the offset."""

    fixed: bool = eqx.field(static=True, default=False)

    def terms(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Terms:
        # The sweep removes the effects from r, so only a P that reads the mean needs them.
        if "mean" in reads(covariance, clusters.example()):
            clusters = self.held(beta, covariance, clusters)[1]
        wide, clusters = self.inner_arguments(beta, clusters)
        terms, count = self.inner.terms(wide, covariance, clusters), len(wide) - len(beta)

        def sweep(gram: Gram) -> SweptGram:
            explained, logdet = whiten(_leading(gram.matrix, count), gram.matrix[:count, count:])
            rest = gram.matrix[count:, count:] - cross(explained, explained)
            return SweptGram(rest, gram.logdet, len(beta), effects_logdet=logdet)

        step = None if terms.step is None else terms.step[count:]
        return Terms(terms.grams.then(sweep), terms.weights, beta, step)

    def inner_arguments(self, beta: Vector, clusters: Clusters) -> Arguments:
        def widen(bucket: Bucket) -> Bucket:
            x = jnp.concatenate([bucket.features[ABSORBED], bucket.x], axis=2)
            shown = bucket.x if bucket.covariates is None else bucket.covariates
            return replace(bucket, x=x, covariates=shown)

        wide = clusters.with_buckets(widen)
        return jnp.pad(beta, (wide.n_coefficients - len(beta), 0)), wide

    def held(self, beta: Vector, covariance: Covariance, data: Clusters) -> tuple[Self, Clusters]:
        if not self.fixed and type(covariance) is not Independence:
            data = data.with_buckets(_with_effects, self.effects(beta, covariance, data))
        return replace(self, fixed=True), data

    def score(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Vector:
        return self.inner.score(beta, covariance, self.held(beta, covariance, clusters)[1])

    def score_and_slope(
        self, beta: Vector, covariance: Covariance, clusters: Clusters, exact: Bool[Array, ""]
    ) -> tuple[Vector, Square]:
        def score(beta: Vector) -> tuple[Vector, ...]:
            return (self.score(beta, covariance, clusters),) * 2

        jacobian, psi = jax.jacfwd(score, has_aux=True)(beta)
        return psi, -jacobian

    def rank(self, count: int | Array, clusters: Clusters) -> Array | int:
        each = clusters.map_slots(lambda _, cluster: _identified(cluster).sum())
        return self.inner.rank(count, clusters) + clusters.slot_weights @ each

    def information_logdet(self, total: SweptGram) -> Scalar:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.inner.information_logdet(total) + total.effects_logdet

    def effects(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Effects:
        """The α that solves QᵀP⁻¹(r − Qα) = 0 in each cluster, at this β."""

        def least_squares(y: Series, cluster: Cluster, weight: Scalar, effects: Array) -> Array:
            """The change in one cluster's effects, under the P that they now give."""
            cluster, count = _with_effects(cluster, effects), len(effects)
            q = cluster.root_weights[:, None] * cluster.features[ABSORBED]
            b = beside(q, self.weighted_residuals(beta, y, cluster))
            gram = evaluate(covariance, self.fitted(beta, cluster), b)[0]
            right = beside(jnp.eye(count, dtype=gram.dtype), gram[:count, count])
            white = whiten(_leading(gram, count), right)[0]
            change = cross(white[:, :count], white[:, count:])[:, 0]
            return jnp.where((weight > 0) & _identified(cluster), change, -effects)

        step = partial(clusters.map_slots, least_squares, clusters.slot_weights)
        shape = clusters.n_clusters, clusters.buckets[0].features[ABSORBED].shape[2]
        zero = jnp.zeros(shape, beta.dtype)
        if "mean" not in reads(covariance, clusters.example()):
            return step(zero)
        size = clusters.map_slots(lambda *a: jnp.linalg.norm(self.weighted_residuals(beta, *a)))
        iterate = partial(_iterate, jax.lax.stop_gradient(size))
        return jax.lax.custom_root(step, zero, iterate, _solve_each)


class Swept(Wrapper):
    """The same under independence, where the effects only use up degrees of freedom."""

    def rank(self, count: int | Array, clusters: Clusters) -> Array | int:
        each = clusters.map_slots(lambda _, cluster: cluster.features[SWEPT][0, 0])
        return self.inner.rank(count, clusters) + clusters.slot_weights @ each


def orthonormal(q: Float[Array, "n a"]) -> Float[Array, "n a"]:
    """Orthonormal columns with the same span. Columns of zeros stay."""
    return whiten(_leading(cross(q, q), q.shape[1]), q.T)[0].T


def _identified(cluster: Cluster) -> Bool[Array, " a"]:
    return (cluster.features[ABSORBED] != 0).any(0)


def _with_effects(rows: T, effects: Array) -> T:
    shift = matvec(rows.features[ABSORBED], effects)
    return replace(rows, offset=shift if rows.offset is None else rows.offset + shift)


def _leading(gram: Float[Array, "k k"], count: int) -> Float[Array, "a a"]:
    block = gram[:count, :count]
    return block + jnp.diag(jnp.diagonal(block) == 0)


def _iterate(
    size: Float[Array, " clusters"], step: Callable[[Effects], Effects], start: Effects
) -> Effects:
    """Reweight until each step is negligible beside the `size` of the residuals; NaN if never."""
    tolerance = epsilon(start, 0.75) * (size + size.mean())[:, None]

    def advance(state: tuple[Effects, Array, Array]) -> tuple[Effects, Array, Array]:
        change = step(state[0])
        return state[0] + change, (jnp.abs(change) > tolerance).any(), state[2] + 1

    found, moving, _ = while_loop(
        lambda state: state[1] & (state[2] < _MOST_ITERATIONS),
        advance,
        (start, jnp.array(True), jnp.int32(0)),
    )
    return jnp.where(moving, jnp.nan, found)


def _solve_each(linear: Callable[[Effects], Effects], right: Effects) -> Effects:
    """Invert a linear map that acts on each cluster separately."""
    units = jnp.eye(right.shape[1], dtype=right.dtype)
    slopes = jnp.stack([linear(jnp.broadcast_to(unit, right.shape)) for unit in units], axis=2)
    return matvec(jnp.linalg.inv(slopes), right)
