"""Effects of each cluster's own in the linear model, swept out so that they cost no coefficient.

The feature `ABSORBED` holds a basis Q of a cluster's effects, orthonormal under the prior weights,
with a zero column for each that its rows cannot identify. The design and the response less its
offset must be orthogonal to Q, so that under independence the effects α are zero.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...clusters import Clusters
from ...clusters.blocks import blockwise
from ...clusters.bucket import Bucket
from ...covariances import Covariance, Independence
from ...covariances.dense import define, example_of
from ...covariances.hooks import evaluate
from ...families import Family
from ...numerics.arrays import Scalar, Vector
from ...numerics.linalg import cross, epsilon, matvec, whiten
from ...numerics.trees import replace
from . import rows as equation

ABSORBED = "(absorbed)"
_MOST_ITERATIONS = 200

Effects = Float[Array, "m a"]


def count(bucket: Bucket) -> int:
    """The columns of Q."""
    return bucket.features[ABSORBED].shape[-1] if ABSORBED in bucket.features else 0


def rank(clusters: Clusters) -> Scalar | int:
    """How many effects are fitted, over all the clusters."""
    if not count(clusters.buckets[0]):
        return 0
    return sum(b.frequency @ (b.features[ABSORBED] != 0).any(1).sum(1) for b in clusters.buckets)


def columns(bucket: Bucket, family: Family, eta: equation.Cells) -> Float[Array, "m n k"]:
    """B, with Q ahead of the design."""
    if count(bucket):
        bucket = replace(bucket, x=jnp.concatenate([bucket.features[ABSORBED], bucket.x], axis=2))
    return equation.columns(bucket, family, eta)


def sweep(gram: Float[Array, "k k"], size: int) -> tuple[Float[Array, "j j"], Scalar]:
    """The Schur complement of the leading block QᵀP⁻¹Q, and that block's log determinant."""
    if not size:
        return gram, jnp.zeros((), gram.dtype)
    explained, logdet = whiten(_leading(gram, size), gram[:size, size:])
    return gram[size:, size:] - cross(explained, explained), logdet


def orthonormal(q: Float[Array, "n a"]) -> Float[Array, "n a"]:
    """Orthonormal columns with the same span. Columns of zeros stay."""
    return whiten(_leading(cross(q, q), q.shape[1]), q.T)[0].T


def effects(
    clusters: Clusters, covariance: Covariance, family: Family, beta: Vector
) -> Float[Array, "clusters a"]:
    """The α that solves QᵀP⁻¹(r − Qα) = 0 in each cluster, at this β."""
    moving = "mean" in define(covariance, example_of(clusters)).reads

    def solve(bucket: Bucket) -> Effects:
        step = partial(_step, bucket, covariance, family, beta)
        zero = jnp.zeros((len(bucket.y), count(bucket)), beta.dtype)
        if not moving:
            return step(zero)
        size = jnp.linalg.norm(
            equation.standardise(bucket, family, bucket.predictor(beta))[1], axis=1
        )
        iterate = partial(_iterate, jax.lax.stop_gradient(size))
        return jax.lax.custom_root(step, zero, iterate, _solve_each)

    return jnp.concatenate([blockwise(solve, bucket) for bucket in clusters.buckets])


def settled(clusters: Clusters, covariance: Covariance, family: Family, beta: Vector) -> Clusters:
    """The data with their fitted effects in the offset."""
    if not count(clusters.buckets[0]) or type(covariance) is Independence:
        return clusters
    parts = clusters.split(effects(clusters, covariance, family, beta))
    return replace(clusters, buckets=tuple(map(_moved, clusters.buckets, parts)))


def _moved(bucket: Bucket, effects: Effects) -> Bucket:
    own = matvec(bucket.features[ABSORBED], effects)
    return replace(bucket, offset=own if bucket.offset is None else bucket.offset + own)


def _leading(gram: Float[Array, "k k"], size: int) -> Float[Array, "a a"]:
    block = gram[:size, :size]
    return block + jnp.diag(jnp.diagonal(block) == 0)


def _step(
    bucket: Bucket, covariance: Covariance, family: Family, beta: Vector, effects: Effects
) -> Effects:
    """Generalized least squares of the residuals on Q, under the P that these effects give."""
    eta, size = _moved(bucket, effects).predictor(beta), count(bucket)
    b = equation.columns(replace(bucket, x=bucket.features[ABSORBED]), family, eta)
    grams = bucket.map(partial(evaluate, covariance), equation.moments(bucket, family, eta), b)[0]

    def solve(gram: Float[Array, "k k"]) -> Float[Array, " a"]:
        right = jnp.concatenate([jnp.eye(size, dtype=gram.dtype), gram[:size, size:]], axis=1)
        white = whiten(_leading(gram, size), right)[0]
        return cross(white[:, :size], white[:, size:])[:, 0]

    fitted = (bucket.frequency > 0)[:, None] & (bucket.features[ABSORBED] != 0).any(1)
    return jnp.where(fitted, jax.vmap(solve)(grams), -effects)


def _iterate(
    size: Float[Array, " m"], step: Callable[[Effects], Effects], start: Effects
) -> Effects:
    """Reweight until each step is negligible beside the `size` of the residuals; NaN if never."""
    tolerance = epsilon(start, 0.75) * (size + size.mean())[:, None]

    def advance(state: tuple[Effects, Array, Array]) -> tuple[Effects, Array, Array]:
        change = step(state[0])
        return state[0] + change, (jnp.abs(change) > tolerance).any(), state[2] + 1

    found, moving, _ = jax.lax.while_loop(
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
