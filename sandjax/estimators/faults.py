"""Why a covariance cannot be used on some data, in words. This runs eagerly."""

from collections.abc import Iterable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..clusters import Cluster, Clusters, Stack
from ..clusters.bucket import block_size
from ..covariances import Covariance, Fault, Product
from ..covariances.dense import MOST_DENSE_ROWS, STRUCTURED, ShapeError, is_skew, padded_matrix
from ..covariances.hooks import is_dense, overrides, pairs_in
from ..covariances.parameters import descendants
from ..covariances.space import MOST_NEWTON_PARAMETERS, count_parameters
from ..covariances.structures.rows import first_fault
from ..numerics.arrays import Series
from ..numerics.jaxprs import fingerprint, trace
from ..runtime.programs import by_structure, compiled
from .runs import bind
from .user_code import is_users

# Entries in one stack of dense matrices: 2 GB, of which derivatives hold several.
MOST_DENSE_ENTRIES = 2**28


def find_fault(
    covariance: Covariance, clusters: Clusters, dense: bool = False, hessian: bool = False
) -> Fault | None:
    """The first thing wrong, if any.

    `dense` says that the objective may form P itself, and `hessian` that Newton's method may run.
    """
    return next(_faults(covariance, clusters, dense, hessian), None)


def _faults(
    covariance: Covariance, clusters: Clusters, dense: bool, hessian: bool
) -> Iterator[Fault]:
    for part in descendants(covariance):
        yield from _unexcused(_time_faults(part, clusters), part, covariance)
        if is_dense(part) or (dense and not overrides(part, "gee_moments")):
            yield from _size_faults(part, clusters)
    try:
        clusters = clusters.paired(pairs_in(descendants(covariance)))
        covariance = bind(covariance, clusters)[0]
    except ValueError as error:
        yield Fault(None, str(error))
    if hessian:
        yield from _hessian_faults(covariance, clusters)
    yield from declared_faults(covariance, clusters)
    if is_users(*descendants(covariance)) or _factors(covariance):
        yield from _matrix_faults(covariance, clusters)


def declared_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    """What the parts of an initialized covariance themselves object to."""
    for part in descendants(covariance):
        yield from _unexcused(part.find_faults(clusters), part, covariance)


def _factors(covariance: Covariance) -> list[Covariance]:
    """All that is inside some product."""
    products = (part for part in descendants(covariance) if isinstance(part, Product))
    return [inner for product in products for inner in descendants(product)]


def _unexcused(faults: Iterable[Fault], part: Covariance, whole: Covariance) -> Iterator[Fault]:
    multiplied = any(part is factor for factor in _factors(whole))
    return (fault for fault in faults if not (fault.tie and multiplied))


def _time_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    def gaps(stack: Stack) -> np.ndarray:
        return np.where(stack.real[:, 1:], np.diff(stack.time), 1)

    name = type(covariance).__name__
    if covariance.time_rule in ("integer", "distinct"):
        yield from first_fault(
            clusters,
            lambda stack: (gaps(stack) == 0).any(1),
            f"Cluster {{cluster}} has two rows at the same time, which {name} would correlate "
            "perfectly. Check the cluster and time columns, or use ContinuousAR1(nugget=True).",
            tie=True,
        )
    if covariance.time_rule == "integer":
        yield from first_fault(
            clusters,
            lambda stack: (gaps(stack) % 1 != 0).any(1),
            f"{name} needs whole-number times, and cluster {{cluster}} has a fractional gap. "
            "Use ContinuousAR1, or number the visits.",
        )


def _size_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    name = type(covariance).__name__
    remedy = f'Use {STRUCTURED}; ARMA and variance models also form P under method="gee".'
    yield from first_fault(
        clusters,
        lambda stack: stack.real.sum(1) > MOST_DENSE_ROWS,
        f"Cluster {{cluster}} is too large for {name}, which forms a dense matrix and takes at "
        f"most {MOST_DENSE_ROWS} rows. {remedy}",
    )
    unshared = [bucket for bucket in clusters.buckets if bucket.grid is None]
    if (entries := sum(b.y.size * b.y.shape[1] for b in unshared)) > MOST_DENSE_ENTRIES:
        limit = f"{entries:,} entries in all, and the limit is {MOST_DENSE_ENTRIES:,}"
        yield Fault(None, f"{name} would form dense matrices with {limit}. {remedy}")


def _hessian_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    """A Hessian holds a copy of each array that depends on γ for every parameter."""
    count, columns = count_parameters(covariance), clusters.n_coefficients + 1
    if not 2 < count <= MOST_NEWTON_PARAMETERS:
        return
    dense, entries = any(map(is_dense, descendants(covariance))), 0
    summary = by_structure(_summary_size, covariance, clusters.example())
    for bucket in clusters.buckets:
        width, share = bucket.y.shape[1], bucket.y.shape[1] / clusters.buckets[0].y.shape[1]
        each = max(share * summary, columns**2)
        each = max(each, width**2) if dense and bucket.grid is None else each
        entries += count * int(each) * (block_size(bucket) or len(bucket.y))
    if entries > 2 * MOST_DENSE_ENTRIES:
        yield Fault(
            None,
            f"{type(covariance).__name__} has too many parameters for memory: with {count} of "
            f"them its Hessian needs arrays of {entries:,} entries, and the limit is "
            f"{2 * MOST_DENSE_ENTRIES:,}. Use fewer, or optimizer=optax.lbfgs() with folds=5.",
        )


def _summary_size(covariance: Covariance, cluster: Cluster) -> int:
    b = np.ones((len(cluster.time), cluster.x.shape[1] + 1), cluster.time.dtype)
    fitted = cluster.with_moments(cluster.mean, cluster.variance)
    summary = eqx.filter_eval_shape(covariance.gram_summary, fitted, b)
    return sum(part.size for part in jax.tree.leaves(summary))


def _matrix_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    name, data = type(covariance).__name__, clusters.stripped(False)
    try:
        examples = [bucket.example() for bucket in data.buckets]
        code = fingerprint(trace(lambda c, a: [_flags(c, b) for b in a], covariance, examples))
        results = compiled(_inspect, code)(covariance, data)
    except ShapeError as error:
        yield Fault(int(clusters.stacks()[0].ids[0]), f"On cluster {{cluster}}: {error}")
        return
    definite = "It must be so at every value of its parameters."
    if _factors(covariance):
        definite = "Look for two rows that no factor tells apart, such as a repeated measurement."
    causes = (
        ("has an entry that is not finite", "Look for a division by zero or a log of zero."),
        ("is not symmetric", "Entry (j, k) must equal entry (k, j)."),
        ("is not positive definite", definite),
    )
    for (cause, remedy), flags in zip(causes, np.asarray(results).T, strict=True):
        message = f"{name}.matrix {cause} on cluster {{cluster}}. {remedy}"
        yield from first_fault(clusters, lambda stack, flags=flags: flags[stack.ids], message)


def _inspect(covariance: Covariance, clusters: Clusters) -> Bool[Array, "clusters 3"]:
    def inspect(y: Series, cluster: Cluster) -> Bool[Array, " 3"]:
        # No fit exists yet, so the mean response stands in for every fitted mean.
        return _flags(covariance, cluster.with_moments(jnp.full_like(y, mean), jnp.ones_like(y)))

    mean = clusters.mean_response
    return clusters.map(inspect)


def _flags(covariance: Covariance, cluster: Cluster) -> Bool[Array, " 3"]:
    """Whether P is not finite, not symmetric, and singular."""
    cluster = cluster.with_moments(cluster.mean, cluster.variance)
    ones = cluster.mask[:, None].astype(cluster.time.dtype)
    singular = ~jnp.isfinite(covariance.gram(cluster, ones)[0, 0])
    if not is_dense(covariance):
        return jnp.array([False, False, singular])
    matrix = padded_matrix(covariance, cluster)
    return jnp.array([~jnp.isfinite(matrix).all(), is_skew(matrix), singular])
