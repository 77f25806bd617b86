"""The estimating equation ψ(β, γ) = Σ ωᵢuᵢ, row by row."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...clusters import Clusters
from ...clusters.bucket import Bucket
from ...covariances import Covariance
from ...families import Family
from ...numerics.arrays import Vector
from ...numerics.elementwise import materialised
from ...numerics.linalg import cross, weighted_sum

Cells = Float[Array, "m n"]


def standardise(bucket: Bucket, family: Family, eta: Cells) -> tuple[Cells, Cells]:
    """A^-½ dμ/dη and the Pearson residual A^-½ (y − μ), both zero in the padding."""
    slope, residual = family.standardise(eta, bucket.y)
    scale = 1 if bucket.weights is None else jnp.sqrt(bucket.weights)
    if bucket.size is not None:
        scale = jnp.where(bucket.mask, scale, 0).astype(eta.dtype)
    return slope * scale, residual * scale


def moments(bucket: Bucket, family: Family, eta: Cells) -> tuple[Cells, Cells]:
    """The mean μ and the variance v(μ)/w."""
    mean = family.link.inverse(eta)
    variance = family.variance(mean)
    return mean, variance if bucket.weights is None else variance / bucket.weights


def columns(bucket: Bucket, family: Family, eta: Cells) -> Float[Array, "m n k"]:
    """B = A^-½ [D, y − μ]."""
    slope, residual = standardise(bucket, family, eta)
    return beside(slope[:, :, None] * bucket.x, residual)


def beside(design: Float[Array, "m n p"], *responses: Cells) -> Float[Array, "m n k"]:
    """With more columns. Inside another kernel, a concatenation would branch at every entry."""
    return materialised(jnp.concatenate([design, *(a[:, :, None] for a in responses)], axis=2))


def score(beta: Vector, covariance: Covariance, clusters: Clusters, family: Family) -> Vector:
    """ψ, at O(p) a row: it needs P⁻¹r and no Gram matrix."""
    total = jnp.zeros_like(beta)
    for bucket in clusters.buckets:
        eta = bucket.predictor(beta)
        parts = (*standardise(bucket, family, eta), moments(bucket, family, eta))
        total += weighted_sum(_row_scores(bucket, covariance, *parts).ravel(), _flat(bucket.x))
    return total


def score_and_slope(
    beta: Vector, covariance: Covariance, clusters: Clusters, family: Family, exact: Bool[Array, ""]
) -> tuple[Vector, Float[Array, "p p"], Float[Array, ""]]:
    """ψ; −∂ψ/∂β if `exact`, and otherwise its expectation ΣM; and Pearson's Σr²."""
    parts = [_linearise(bucket, beta, covariance, family, exact) for bucket in clusters.buckets]
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def _linearise(
    bucket: Bucket, beta: Vector, covariance: Covariance, family: Family, exact: Bool[Array, ""]
) -> tuple[Vector, Float[Array, "p p"], Float[Array, ""]]:
    def parts(eta: Cells) -> tuple[Cells, Cells, tuple[Cells, Cells]]:
        return *standardise(bucket, family, eta), moments(bucket, family, eta)

    eta = bucket.predictor(beta)
    values, true = jax.jvp(parts, (eta,), (jnp.ones_like(eta),))
    # Fisher scoring holds the weights fixed, and moves only the y − μ of the residual.
    zero = jnp.zeros_like(eta)
    expected = (zero, -values[0], (zero, zero))
    slopes = jax.tree.map(lambda a, b: jnp.where(exact, a, b), true, expected)

    def along(column: Cells) -> tuple[Cells, Cells]:
        tangents = jax.tree.map(lambda slope: slope * column, slopes)
        return jax.jvp(lambda *a: _row_scores(bucket, covariance, *a), values, tangents)

    rows, changes = jax.vmap(along, 2, (None, 2))(bucket.x)
    x, pearson = _flat(bucket.x), bucket.frequency @ (values[1] ** 2).sum(1)
    return weighted_sum(rows.ravel(), x), -cross(x, _flat(changes)), pearson


def _row_scores(
    bucket: Bucket,
    covariance: Covariance,
    slope: Cells,
    residual: Cells,
    moments: tuple[Cells, Cells],
) -> Cells:
    return (
        bucket.frequency[:, None] * slope * bucket.map(covariance.solve_vector, moments, residual)
    )


def _flat(x: Float[Array, "m n p"]) -> Float[Array, "rows p"]:
    return x.reshape(-1, x.shape[-1])
