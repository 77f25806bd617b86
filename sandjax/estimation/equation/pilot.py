"""The unweighted fit, from which everything else starts."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...clusters import Clusters
from ...clusters.blocks import blockwise
from ...clusters.bucket import Bucket
from ...covariances import Independence
from ...families import Family
from ...numerics.linalg import cross, epsilon, inverse, matvec, pivot_floor
from ...numerics.trees import all_finite, detach, replace
from ...runtime.compilation import stage
from ...status import Status, first_of
from . import rows as equation
from .estimable import Estimable, design_grams, keep, restrict
from .model import Model, Slot, leave_out
from .roots import Metric


@stage
def fit_pilot(
    clusters: Clusters, family: Family, linear: bool, estimable_only: bool, slot: Slot
) -> Model:
    """The model with its unweighted estimate, less the cluster in `slot` unless that is `WHOLE`."""
    data = detach(clusters.with_frequency(leave_out(clusters.frequency, slot)))
    zero = jnp.zeros(clusters.n_coefficients, clusters.dtype)
    estimable = None
    if estimable_only:
        estimable = Estimable.of(design_grams(data), data.frequency, zero[None, :])
    columns = clusters.columns if estimable is None else estimable.columns
    start, safe, metric = _least_squares(data, family, columns)
    rank = len(zero) if clusters.columns is None else clusters.columns.sum()
    deficient = False if estimable is None else estimable.columns.sum() < rank

    if linear:
        clusters = replace(clusters, buckets=tuple(_centre(b, start) for b in clusters.buckets))
        origin, pilot = start, zero
    else:
        model = Model(data, family, zero, safe, metric, jnp.int32(0), False, estimable=estimable)
        origin, (pilot, _, pearson) = zero, model.root(Independence(), start, warm=False)
        metric = metric._replace(pearson=pearson + epsilon(pearson, 0.5) * metric.rows)
    status = first_of(
        (~_valid(data, family), Status.INVALID_DATA),
        (jnp.isfinite(metric.matrix).all() & ~all_finite(start) | deficient, Status.SINGULAR),
        (~all_finite(origin + pilot), Status.BETA_FAILED),
    )
    return Model(clusters, family, origin, pilot, metric, status, linear, estimable=estimable)


def _centre(bucket: Bucket, beta: Float[Array, " p"]) -> Bucket:
    return replace(bucket, y=bucket.y - bucket.predictor(beta), offset=None)


def _valid(clusters: Clusters, family: Family) -> Bool[Array, ""]:
    valid = all_finite(clusters.buckets) & (clusters.frequency >= 0).all()
    for bucket in clusters.buckets:
        valid &= family.supports(bucket.y).all()
        valid &= bucket.weights is None or (bucket.weights > 0).all()
    return valid


def _least_squares(
    clusters: Clusters, family: Family, columns: Bool[Array, " p"] | None
) -> tuple[Float[Array, " p"], Float[Array, " p"], Metric]:
    """One reweighted least-squares step from the responses, and one toward their mean.

    The second is the more likely to keep every mean inside the family's support.
    """
    p, mean = clusters.n_coefficients, clusters.mean_response
    parts = (blockwise(lambda b: _working_gram(b, family, mean)[None], b) for b in clusters.buckets)
    gram = jnp.concatenate(list(parts)).sum(0)
    information, rows = restrict(gram[:p, :p], columns), clusters.frequency @ clusters.slot_sizes
    inverted = inverse(information, pivot_floor(information))
    start, safe = (matvec(inverted, keep(gram[:p, j], columns)) for j in (p, p + 1))
    # Rounding limits how well the working residuals are known, and so how small a step can be.
    squares = jnp.fmax(gram[p, p] - start @ gram[:p, p], 0) + 16 * epsilon(gram) * gram[p, p]
    matrix = information * rows / (squares + (squares == 0))
    return start, safe, Metric(matrix, rows, jnp.full_like(rows, jnp.inf))


def _working_gram(bucket: Bucket, family: Family, mean: Float[Array, ""]) -> Array:
    constant = family.link(mean)
    eta = family.link((bucket.y + mean) / 2)
    eta = jnp.where(jnp.isfinite(eta), eta, constant)
    slope, residual = equation.standardise(bucket, family, eta)
    offset = 0 if bucket.offset is None else bucket.offset
    root = jnp.sqrt(bucket.frequency)[:, None]
    slope, residual = slope * root, residual * root
    responses = (slope * (eta - offset) + residual, slope * (constant - offset))
    working = equation.beside(slope[:, :, None] * bucket.x, *responses).reshape(bucket.y.size, -1)
    return cross(working, working)
