"""Why a covariance cannot be used on some data, in words. This runs eagerly."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..clusters import Cluster, Clusters
from ..clusters.blocks import block_size
from ..clusters.bucket import Bucket
from ..numerics.trees import replace
from ..runtime.compilation import stage, trace
from ..runtime.fingerprints import fingerprint
from .base import Covariance
from .dense import (
    MOST_DENSE_ROWS,
    STRUCTURED,
    ShapeError,
    define,
    example_of,
    is_skew,
    padded_matrix,
)
from .structures.exchangeable import Exchangeable
from .parameters import descendants, with_dtype
from .space import MOST_NEWTON_PARAMETERS, count_parameters
from .structures.visits import Unstructured

# Entries in one stack of dense matrices: 2 GB, of which derivatives hold several.
MOST_DENSE_ENTRIES = 2**28


class Fault(NamedTuple):
    """A cause, and the position of the first cluster that shows it, for "{cluster}" to name."""

    cluster: int | None
    message: str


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
        yield from _time_faults(part, clusters)
        if part._needs_dense() or (dense and type(part)._moments is Covariance._moments):
            yield from _size_faults(part, clusters)
    try:
        covariance = with_dtype(covariance.initialize(clusters), clusters.dtype)
    except ValueError as error:
        yield Fault(None, str(error))
    if hessian:
        yield from _hessian_faults(covariance, clusters)
    for part in descendants(covariance):
        if isinstance(part, Unstructured):
            yield from _visit_faults(part, clusters)
        if isinstance(part, Exchangeable):
            yield from _range_faults(part, clusters)
    if not covariance._builtin:
        yield from _matrix_faults(covariance, clusters)


def _first(clusters: Clusters, flags: list[Any], message: str) -> Iterator[Fault]:
    """A fault for the first cluster that is flagged, given each bucket's flags."""
    live = [np.asarray(bucket.frequency) > 0 for bucket in clusters._buckets]
    flagged = np.concatenate(flags) & np.concatenate(live)
    flagged = flagged if clusters._position is None else flagged[np.asarray(clusters._position)]
    if flagged.any():
        yield Fault(int(flagged.argmax()), message)


def _sizes(clusters: Clusters) -> list[np.ndarray]:
    return [bucket.real_rows().sum(1) for bucket in clusters._buckets]


def _time_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    if covariance._timing not in ("integer", "continuous") or len(descendants(covariance)) > 1:
        return
    name = type(covariance).__name__
    gaps = [np.where(b.real_rows()[:, 1:], np.diff(b.all_times()), 1) for b in clusters._buckets]
    yield from _first(
        clusters,
        [(gap == 0).any(1) for gap in gaps],
        f"Cluster {{cluster}} has two rows at the same time, which {name} would correlate "
        "perfectly. Check the cluster and time columns, or use ContinuousAR1(nugget=True).",
    )
    if covariance._timing == "integer":
        yield from _first(
            clusters,
            [(gap % 1 != 0).any(1) for gap in gaps],
            f"{name} needs whole-number times, and cluster {{cluster}} has a fractional gap. "
            "Use ContinuousAR1, or number the visits.",
        )


def _size_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    name, sizes = type(covariance).__name__, _sizes(clusters)
    remedy = f'Use {STRUCTURED}; ARMA and variance models also form P under method="gee".'
    yield from _first(
        clusters,
        [own > MOST_DENSE_ROWS for own in sizes],
        f"Cluster {{cluster}} is too large for {name}, which forms a dense matrix and takes at "
        f"most {MOST_DENSE_ROWS} rows. {remedy}",
    )
    unshared = [bucket for bucket in clusters._buckets if bucket.grid is None]
    if (entries := sum(b.y.size * b.y.shape[1] for b in unshared)) > MOST_DENSE_ENTRIES:
        limit = f"{entries:,} entries in all, and the limit is {MOST_DENSE_ENTRIES:,}"
        yield Fault(None, f"{name} would form dense matrices with {limit}. {remedy}")


def _hessian_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    """A Hessian holds a copy of each array that depends on γ for every parameter."""
    count, columns = count_parameters(covariance), clusters.n_coefficients + 1
    if not 2 < count <= MOST_NEWTON_PARAMETERS:
        return
    dense, entries = any(part._needs_dense() for part in descendants(covariance)), 0
    summary = trace(_summary, covariance, example_of(clusters), np.zeros((1, columns))).out_avals
    for bucket in clusters._buckets:
        width, share = bucket.y.shape[1], bucket.y.shape[1] / clusters._buckets[0].y.shape[1]
        each = max(share * sum(part.size for part in summary), columns**2)  # pyright: ignore[reportAttributeAccessIssue]
        each = max(each, width**2) if dense and bucket.grid is None else each
        entries += count * int(each) * (block_size(bucket) or len(bucket.y))
    if entries > 2 * MOST_DENSE_ENTRIES:
        yield Fault(
            None,
            f"{type(covariance).__name__} has too many parameters for memory: with {count} of "
            f"them its Hessian needs arrays of {entries:,} entries, and the limit is "
            f"{2 * MOST_DENSE_ENTRIES:,}. Use fewer, or optimizer=optax.lbfgs() with folds=5.",
        )


def _summary(covariance: Covariance, cluster: Cluster, row: Array) -> object:
    b = jnp.broadcast_to(row, (len(cluster.time), row.shape[1])).astype(cluster.time.dtype)
    return covariance._summarise(cluster, b)


def _visit_faults(covariance: Unstructured, clusters: Clusters) -> Iterator[Fault]:
    times, buckets = np.asarray(covariance.times, clusters.dtype), clusters._buckets
    yield from _first(
        clusters,
        [(~np.isin(b.all_times(), times) & b.real_rows()).any(1) for b in buckets],
        f"Cluster {{cluster}} has a time that is not among Unstructured's {times.tolist()}.",
    )
    seen = np.concatenate([_attendance(bucket, times) for bucket in buckets])
    if len(apart := np.argwhere(np.triu(seen.T @ seen == 0, 1))):
        first, second = times[apart[0]]
        yield Fault(
            None,
            f"No cluster has both visit {first:g} and visit {second:g}, so Unstructured cannot "
            "tune their correlation. Merge or drop a visit, or use AR1 or ContinuousAR1.",
        )


def _attendance(bucket: Bucket, times: np.ndarray) -> np.ndarray:
    members, rows = np.nonzero(bucket.real_rows())
    seen = np.zeros((len(bucket.y), len(times)))
    seen[members, np.searchsorted(times, bucket.all_times()[members, rows])] = 1
    return seen


def _range_faults(covariance: Exchangeable, clusters: Clusters) -> Iterator[Fault]:
    rho, sizes = float(covariance.rho), _sizes(clusters)
    least = -1 / max(np.concatenate(sizes).max() - 1, 1)
    yield from _first(
        clusters,
        [1 + (own - 1) * rho <= 0 for own in sizes],
        f"Exchangeable({rho:g}) is not positive definite on cluster {{cluster}}. With these "
        f"cluster sizes, rho must exceed {least:.4g}.",
    )


def _matrix_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    name = type(covariance).__name__
    try:
        key = fingerprint(define(covariance, example_of(clusters)).jaxpr).key
        results = _inspect(covariance, replace(clusters._anonymous(False), _stamp=key))
    except ShapeError as error:
        widest = np.concatenate(_sizes(clusters)).max()
        yield from _first(
            clusters,
            [own == widest for own in _sizes(clusters)],
            f"On cluster {{cluster}}: {error}",
        )
        return
    causes = (
        ("has an entry that is not finite", "Look for a division by zero or a log of zero."),
        ("is not symmetric", "Entry (j, k) must equal entry (k, j)."),
        ("is not positive definite", "It must be so at every value of its parameters."),
    )
    for k, (cause, remedy) in enumerate(causes):
        flags = [np.asarray(result)[:, k] for result in results]
        yield from _first(
            clusters, flags, f"{name}.matrix {cause} on cluster {{cluster}}. {remedy}"
        )


@stage
def _inspect(covariance: Covariance, clusters: Clusters) -> list[Bool[Array, "m 3"]]:
    def inspect(cluster: Cluster) -> Bool[Array, " 3"]:
        singular = ~jnp.isfinite(covariance.gram(cluster, cluster.mask[:, None] * one)[0, 0])
        if not covariance._needs_dense():
            return jnp.array([False, False, singular])
        matrix = padded_matrix(covariance, cluster)
        return jnp.array([~jnp.isfinite(matrix).all(), is_skew(matrix), singular])

    # No fit exists yet, so the mean response stands in for every fitted mean.
    one, mean = jnp.ones((), clusters.dtype), clusters._row_mean(lambda b: b.y[:, :, None])[0]
    return [
        bucket.map(inspect, (jnp.full_like(bucket.y, mean), jnp.ones_like(bucket.y)))
        for bucket in clusters._buckets
    ]
