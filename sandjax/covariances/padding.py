"""Noticing a user's covariance that would be changed by the filler rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..clusters import Cluster, Clusters
from ..clusters.bucket import Moments
from ..numerics.linalg import epsilon
from ..numerics.trees import replace
from .base import Covariance
from .hooks import evaluate
from .parameters import is_trusted, leaves

_PROBE_ROWS = 3


def sees_padding(
    covariance: Covariance, clusters: Clusters, moments: list[Moments], always: bool = False
) -> Bool[Array, ""]:
    """Whether marking a cluster's later rows as filler differs from cutting them off."""
    pairs = zip(clusters.buckets, moments, strict=True)
    padded = [(bucket, own) for bucket, own in pairs if bucket.size is not None]
    if not padded or (is_trusted(covariance) and not always):
        return jnp.array(False)
    # A start at independence would hide the dependence.
    values = [leaf.value + 0.1 if leaf.tuned else leaf.value for leaf in leaves(covariance)]
    moved = jax.tree.unflatten(jax.tree.structure(covariance), values)
    bucket, own = padded[0]
    first = jax.tree.map(lambda a: a[0], bucket.map(lambda c: replace(c, grid=None), own))
    return _differs(covariance, first) | _differs(moved, first)


def _differs(covariance: Covariance, cluster: Cluster) -> Bool[Array, ""]:
    size = jnp.clip(cluster.size - 1, 1, _PROBE_ROWS)
    short, long = (_probe(covariance, cluster, size, _PROBE_ROWS + extra) for extra in (0, 2))
    # With fewer real rows than the probe both have filler, so the shortest cut is tried too.
    single, filled = (_probe(covariance, cluster, jnp.int32(1), rows) for rows in (1, 2))
    exact, padded = jnp.concatenate([short, single]), jnp.concatenate([long, filled])
    return (jnp.abs(exact - padded) > epsilon(exact, 0.4) * (1 + jnp.abs(exact))).any()


def _probe(covariance: Covariance, cluster: Cluster, size: Array, rows: int) -> Array:
    index = jnp.minimum(jnp.arange(rows), cluster.size - 1)
    cut = jax.tree.map(lambda a: a[index] if a.ndim else size, cluster)
    b = jnp.where(cut.mask, 1 + jnp.arange(rows, dtype=cut.time.dtype), 0)[:, None]
    gram, logdet = evaluate(covariance, cut, b)
    return jnp.stack([gram[0, 0], logdet])
