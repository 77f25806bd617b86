"""Effects within each cluster, swept out of an equation so that they cost no coefficient.

The feature `ABSORBED` holds a basis Q of a cluster's effects, orthonormal under the prior weights,
with a zero column for each that its rows cannot identify. The equation's Z, J and r must be
orthogonal to Q, so that under independence the effects α are zero. That fit needs only their
number, which the feature `SWEPT` may hold instead. Under any other P, the columns of Q join both Z
and J, and a Schur complement takes them out again.
"""

from collections.abc import Callable
from functools import partial
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithms.equation import Equation, Gram, Terms
from ..clusters import Cluster, Clusters
from ..clusters.bucket import Bucket
from ..covariances import Covariance, Independence
from ..covariances.base import evaluate
from ..covariances.dense import reads
from ..numerics.arrays import Columns, Scalar, Series, Square, Vector, replace
from ..numerics.linalg import beside, cross, epsilon, matvec, whiten
from ..numerics.loops import while_loop
from .conditional import LEVELS, PoissonEffects
from .wrappers import Wrapper, innermost

ABSORBED, SWEPT = "(absorbed)", "(swept)"
_MOST_ITERATIONS = 200

Effects = Float[Array, "clusters a"]
T = TypeVar("T", Bucket, Cluster)


class SweptGram(Gram):
    """The Schur complement of QᵀP⁻¹Q, with that block's log determinant."""

    effects_logdet: Float[Array, "*clusters"] = eqx.field(kw_only=True)


class _Beside(Wrapper):
    """The equation with B = [Q Z J r]."""

    terms = Equation.terms

    def columns(self, beta: Vector, y: Series, cluster: Cluster) -> Columns:
        return beside(basis_of(self, beta, cluster), self.inner.columns(beta, y, cluster))

    def auxiliary_gram(self, beta: Vector, y: Series, cluster: Cluster) -> Array | None:
        gram = self.inner.auxiliary_gram(beta, y, cluster)
        return None if gram is None else jnp.pad(gram, (cluster.features[ABSORBED].shape[1], 0))


class Absorbed(Wrapper):
    """The equation with a dummy for each effect. If `fixed`, they are already taken from r."""

    fixed: bool = eqx.field(static=True, default=False)

    def terms(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Terms:
        # The sweep removes the effects from r, so only a P that reads the mean needs them.
        if "mean" in reads(covariance, clusters.example()):
            clusters = self.held(beta, covariance, clusters)[1]
        terms, count = self.inner.terms(beta, covariance, clusters), _count(clusters)

        def sweep(gram: Gram) -> SweptGram:
            explained, logdet = whiten(_leading(gram.matrix, count), gram.matrix[:count, count:])
            rest = gram.matrix[count:, count:] - cross(explained, explained)
            return SweptGram(rest, gram.logdet, len(beta), effects_logdet=logdet)

        return Terms(terms.grams.then(sweep), terms.weights, beta, terms.step)

    def columns(self, beta: Vector, y: Series, cluster: Cluster) -> Columns:
        return innermost(self).columns(beta, y, cluster)

    def held(self, beta: Vector, covariance: Covariance, data: Clusters) -> tuple[Self, Clusters]:
        if not self.fixed and type(covariance) is not Independence:
            data = data.with_buckets(_with_effects, self.effects(beta, covariance, data))
        return replace(self, fixed=True), data

    def score(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Vector:
        return self.inner.score(beta, covariance, self.held(beta, covariance, clusters)[1])

    def score_and_slope(
        self, beta: Vector, covariance: Covariance, clusters: Clusters, exact: Bool[Array, ""]
    ) -> tuple[Vector, Square]:
        if type(covariance) is Independence:
            return self.inner.score_and_slope(beta, covariance, clusters, exact)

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
            b = beside(basis_of(self, beta, cluster), self.weighted_residuals(beta, y, cluster))
            gram = evaluate(covariance, self.fitted(beta, cluster), b)[0]
            right = beside(jnp.eye(count, dtype=gram.dtype), gram[:count, count])
            white = whiten(_leading(gram, count), right)[0]
            change = cross(white[:, :count], white[:, count:])[:, 0]
            return jnp.where((weight > 0) & _identified(cluster), change, -effects)

        step = partial(clusters.map_slots, least_squares, clusters.slot_weights)
        zero = jnp.zeros((clusters.n_clusters, _count(clusters)), beta.dtype)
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


def with_absorbed(equation: Equation, clusters: Clusters) -> Equation:
    """The equation with any effects that the data hold as features."""
    features = clusters.buckets[0].features
    equation = Swept(equation) if SWEPT in features else equation
    return Absorbed(_Beside(equation)) if ABSORBED in features else equation


def basis_of(equation: Equation, beta: Vector, cluster: Cluster) -> Float[Array, "n a"]:
    """Q as columns of B, with none if there are no effects. In a count's level it follows √p."""
    q = cluster.features.get(ABSORBED, cluster.x[:, :0])
    if isinstance(inner := innermost(equation), PoissonEffects):
        q = (q != 0) * jnp.sqrt(inner.shares(beta, cluster))[:, None]
    return cluster.root_weights[:, None] * q


def orthonormal(q: Float[Array, "n a"]) -> Float[Array, "n a"]:
    """Orthonormal columns with the same span. Columns of zeros stay."""
    return whiten(_leading(cross(q, q), q.shape[1]), q.T)[0].T


def _count(clusters: Clusters) -> int:
    return clusters.buckets[0].features[ABSORBED].shape[2]


def _identified(cluster: Cluster) -> Bool[Array, " a"]:
    return (cluster.features[ABSORBED] != 0).any(0)


def _with_effects(rows: T, effects: Array) -> T:
    if LEVELS in rows.features:
        taken = matvec((rows.features[ABSORBED] != 0).astype(effects.dtype), effects)
        levels = jnp.asarray(rows.features[LEVELS]).at[..., -1].add(taken)
        return replace(rows, features=rows.features | {LEVELS: levels})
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
