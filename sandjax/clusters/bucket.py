"""Clusters of similar size, stacked into arrays of one shape."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.arrays import Either
from ..numerics.trees import namespace, replace
from .view import Cluster, Grid, Stack

T = TypeVar("T")


class Bucket(eqx.Module):
    """m clusters padded to n rows with copies of their last row.

    `size` is None when nothing is padded, and `time` when all clusters follow `grid`. Neither
    then varies under vmap, so whatever depends on them alone is computed once. `rows`
    has each row's position in the arrays that the user gave, unless they are the bucket's own.
    """

    y: Float[Array, "m n"]
    x: Float[Array, "m n p"]
    cluster_weights: Float[Array, " m"]
    features: dict[str, Float[Array, "m n _"]]
    size: Int[Array, " m"] | None = None
    time: Float[Array, "m n"] | None = None
    grid: Grid | None = None
    weights: Float[Array, "m n"] | None = None
    offset: Float[Array, "m n"] | None = None
    covariates: Float[Array, "m n _"] | None = None
    rows: Int[Array, "m n"] | None = None
    sharded: bool = eqx.field(static=True, default=False)

    @property
    def sizes(self) -> Int[Array, " m"]:
        count, width = self.y.shape
        return jnp.full(count, width, jnp.int32) if self.size is None else self.size

    @property
    def mask(self) -> Bool[Array, "m n"]:
        return jnp.arange(self.y.shape[1])[None, :] < self.sizes[:, None]

    @property
    def row_weights(self) -> Float[Array, "m n"]:
        """The weight of each row's cluster, and zero in the padding."""
        return jnp.where(self.mask, self.cluster_weights[:, None], 0)

    def stack(self, ids: Int[Either, " m"]) -> Stack:
        """The bucket as a covariance's hooks see it."""
        xp, (count, width) = namespace(self), self.y.shape
        sizes = xp.full(count, width) if self.size is None else xp.asarray(self.size)
        sizes = xp.where(xp.asarray(self.cluster_weights) > 0, sizes, 0)
        time = self.grid.time if self.time is None and self.grid is not None else self.time
        return Stack(
            ids,
            xp.arange(width)[None, :] < sizes[:, None],
            xp.broadcast_to(xp.asarray(time), self.y.shape),
            {name: xp.asarray(values) for name, values in self.features.items()},
        )

    def map(self, function: Callable[..., T], *per_cluster: object, out_axes: int = 0) -> T:
        """Vmap `function(y, cluster, *per_cluster)`."""

        def one(own: Bucket, rest: tuple) -> T:
            time = jnp.asarray(self.grid.time if own.time is None and self.grid else own.time)
            size = jnp.asarray(len(time), jnp.int32) if own.size is None else own.size
            unknown = jnp.full_like(time, jnp.nan)
            known = (own.features, size, self.grid, own.weights, own.offset, own.covariates)
            return function(own.y, Cluster(own.x, time, unknown, unknown, *known), *rest)

        return jax.vmap(one, out_axes=out_axes)(replace(self, grid=None), per_cluster)

    def resized(self, width: int) -> "Bucket":
        """Cut or filled to another number of rows, with its own sizes and times."""
        xp, times = namespace(self), self.stack(self.cluster_weights.astype(int)).time
        size = xp.full(len(self.y), self.y.shape[1], np.int32) if self.size is None else self.size
        steps = np.minimum(np.arange(width), self.y.shape[1] - 1)
        own = replace(self, size=size, time=times, grid=None)
        return jax.tree.map(lambda a: a[:, steps] if a.ndim > 1 else a, own)
