"""Noticing a user's covariance or equation that would be changed by the filler rows."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..algorithms.equation import Equation
from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..covariances.hooks import evaluate
from ..covariances.parameters import is_trusted, leaves
from ..numerics.arrays import Series, Vector
from ..numerics.linalg import epsilon
from ..numerics.trees import replace
from .user_code import is_trusted_equation

_PROBE_ROWS = 3


def sees_padding(
    equation: Equation,
    beta: Vector,
    covariance: Covariance,
    clusters: Clusters,
    always: bool = False,
) -> Bool[Array, ""]:
    """Whether marking a cluster's later rows as filler differs from cutting them off."""

    def weighting(covariance: Covariance, _: Series, cluster: Cluster) -> Array:
        b = jnp.where(cluster.mask, 1 + jnp.arange(len(cluster.time), dtype=beta.dtype), 0)
        gram, logdet = evaluate(covariance, equation.fitted(beta, cluster), b[:, None])
        return jnp.stack([gram[0, 0], logdet])

    def columns(y: Series, cluster: Cluster) -> Array:
        given = jnp.nan_to_num(beta), y, cluster
        sums, rest = equation.columns(*given).sum(0), equation.auxiliary_score(*given)
        return sums if rest is None else jnp.append(sums, rest)

    probes = [] if is_trusted_equation(equation) else [columns]
    if always or not is_trusted(covariance):
        # A start at independence would hide the dependence.
        values = [leaf.value + 0.1 if leaf.tuned else leaf.value for leaf in leaves(covariance)]
        moved = jax.tree.unflatten(jax.tree.structure(covariance), values)
        probes += [partial(weighting, covariance), partial(weighting, moved)]
    padded = [bucket for bucket in clusters.buckets if bucket.size is not None]
    if not padded or not probes:
        return jnp.array(False)
    views = padded[0].map(lambda y, cluster: (y, replace(cluster, grid=None)))
    first = jax.tree.map(lambda a: a[0], views)
    return jnp.stack([_differs(probe, *first) for probe in probes]).any()


def _differs(probe: Callable[..., Array], y: Series, cluster: Cluster) -> Bool[Array, ""]:
    def cut(size: Array, rows: int) -> Array:
        index = jnp.minimum(jnp.arange(rows), cluster.size - 1)
        return probe(*jax.tree.map(lambda a: a[index] if a.ndim else size, (y, cluster)))

    # With fewer real rows than the probe both have filler, so the shortest cut is tried too.
    size, one = jnp.clip(cluster.size - 1, 1, _PROBE_ROWS), jnp.int32(1)
    exact = jnp.concatenate([cut(size, _PROBE_ROWS), cut(one, 1)])
    padded = jnp.concatenate([cut(size, _PROBE_ROWS + 2), cut(one, 2)])
    return (jnp.abs(exact - padded) > epsilon(exact, 0.4) * (1 + jnp.abs(exact))).any()
