"""Clusters of similar size, stacked into arrays of one shape."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics.arrays import Either
from ..numerics.trees import namespace
from .view import Cluster, Grid, Stack

T = TypeVar("T")
# A bucket's means and variances. Lists of them hold several shapes.
Moments = tuple[Float[Array, "_ _"], Float[Array, "_ _"]]


class Bucket(eqx.Module):
    """m clusters padded to n rows with copies of their last row.

    `size` is None when nothing is padded, and `time` when all clusters follow `grid`. Neither
    then varies under vmap, so whatever depends on them alone is computed once.
    """

    y: Float[Array, "m n"]
    x: Float[Array, "m n p"]
    frequency: Float[Array, " m"]
    features: dict[str, Float[Array, "m n _"]]
    size: Int[Array, " m"] | None = None
    time: Float[Array, "m n"] | None = None
    grid: Grid | None = None
    weights: Float[Array, "m n"] | None = None
    offset: Float[Array, "m n"] | None = None
    covariates: Float[Array, "m n _"] | None = None

    @property
    def sizes(self) -> Int[Array, " m"]:
        count, width = self.y.shape
        return jnp.full(count, width, jnp.int32) if self.size is None else self.size

    @property
    def mask(self) -> Bool[Array, "m n"]:
        return jnp.arange(self.y.shape[1])[None, :] < self.sizes[:, None]

    @property
    def row_frequency(self) -> Float[Array, "m n"]:
        """The weight of each row's cluster, and zero in the padding."""
        return jnp.where(self.mask, self.frequency[:, None], 0)

    def stack(self, ids: Int[Either, " m"]) -> Stack:
        """The bucket as a covariance's hooks see it."""
        xp, (count, width) = namespace(self), self.y.shape
        sizes = xp.full(count, width) if self.size is None else xp.asarray(self.size)
        sizes = xp.where(xp.asarray(self.frequency) > 0, sizes, 0)
        time = self.grid.time if self.time is None and self.grid is not None else self.time
        return Stack(
            ids,
            xp.arange(width)[None, :] < sizes[:, None],
            xp.broadcast_to(xp.asarray(time), self.y.shape),
            {name: xp.asarray(values) for name, values in self.features.items()},
        )

    def predictor(self, beta: Float[Array, " p"]) -> Float[Array, "m n"]:
        """The linear predictor Xβ + offset."""
        eta = (self.x * beta[None, None, :]).sum(-1)
        return eta if self.offset is None else eta + self.offset

    def map(self, function: Callable[..., T], moments: Moments, *arguments: object) -> T:
        """Vmap `function(cluster, *arguments)`, where `moments` are the mean and the variance."""

        def one(
            x: Array,
            time: Array | None,
            features: dict,
            size: Array | None,
            moments: tuple,
            rest: tuple,
        ) -> T:
            if time is None:
                assert self.grid is not None
                time = jnp.asarray(self.grid.time)
            size = jnp.asarray(len(time), jnp.int32) if size is None else size
            mean, variance = moments
            return function(Cluster(x, time, mean, variance, features, size, self.grid), *rest)

        x = self.x if self.covariates is None else self.covariates
        return jax.vmap(one)(x, self.time, self.features, self.size, moments, arguments)
