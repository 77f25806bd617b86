"""The data as a working covariance and an equation see them, and what is known of the times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.arrays import Either, replace

MOST_VISITS = 64


class Grid(eqx.Module):
    """Times that every cluster of a bucket follows until it ends. The first `size` are real."""

    time: Float[Either, " n"]
    size: Int[Either, ""]

    @property
    def mask(self) -> Bool[Array, " n"]:
        return jnp.arange(len(self.time)) < self.size


class Cluster(eqx.Module):
    """The rows of one cluster, in time order. The response is not among them, by design.

    The arrays may end in valid filler rows, whose entries of P the library discards. A formula
    for the entry of two rows therefore needs no care; one that counts or averages over the rows
    uses `size` and `mask`.

    Attributes:
        x: the covariates.
        time: the time of each row; 0, 1, 2, … if none was given.
        mean, variance: for a covariance, the fitted μ and v(μ)/w.
        features: the extra columns that it names, each an (n, k) matrix, or (n, n) for pairs.
        size: the number of real rows.
        grid: None, or the `time` and `mask` of rows that all the clusters in a vmapped batch
            follow until they end. Whatever is computed from it alone is computed once.
        weights, offset: for an equation, the prior weights w and the offset, or None.
        covariates: for an equation, the user's own columns if `x` is a rotation of them, or None.

    >>> clusters = sj.Clusters.from_long([1.0, 2.0, 4.0], np.ones((3, 1)), ["b", "a", "b"])
    >>> clusters.map(lambda y, cluster: (y * cluster.mask).sum() / cluster.size).tolist()
    [2.0, 2.5]
    """

    x: Float[Array, "n p"]
    time: Float[Array, " n"]
    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    features: dict[str, Float[Array, "n _"]]
    size: Int[Array, ""]
    grid: Grid | None = None
    weights: Float[Array, " n"] | None = None
    offset: Float[Array, " n"] | None = None
    covariates: Float[Array, "n _"] | None = None

    @property
    def mask(self) -> Bool[Array, " n"]:
        """True on the real rows, which come first."""
        return jnp.arange(self.time.shape[-1]) < self.size

    @property
    def gaps(self) -> Float[Array, " gaps"]:
        """The time from each row to the next, on the grid if there is one, and 1 in the filler."""
        frame = self if self.grid is None else self.grid
        return jnp.where(frame.mask[1:], jnp.diff(frame.time), 1)

    @property
    def root_weights(self) -> Float[Array, " n"]:
        """√w, and zero in the filler: the factor that turns a row into what a covariance takes."""
        root = jnp.ones_like(self.time) if self.weights is None else jnp.sqrt(self.weights)
        return jnp.where(self.mask, root, 0)

    def rows(self, index: Array | slice, pairs: Sequence[str]) -> "Cluster":
        """Some of the rows, and the same columns of the features of `pairs`. The size stays."""
        cut = jax.tree.map(lambda a: a[index] if a.ndim else a, replace(self, grid=None))
        return replace(cut, features=cut.features | {n: cut.features[n][:, index] for n in pairs})

    def with_moments(self, mean: Float[Array, " n"], variance: Float[Array, " n"]) -> "Cluster":
        """The cluster as a covariance sees it, given μ and the variance function v(μ)."""
        x = self.x if self.covariates is None else self.covariates
        variance = variance if self.weights is None else variance / self.weights
        hidden = dict.fromkeys(("weights", "offset", "covariates"))
        return replace(self, x=x, mean=mean, variance=variance, **hidden)


class Stack(NamedTuple):
    """m clusters padded to n rows, in NumPy unless the data are traced.

    Attributes:
        ids: each cluster's position among the sorted ids.
        time, features: each row's time, and its extra columns by name.
        real: which rows are not filler, and belong to a cluster that has weight.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> clusters.stacks()[0].ids.tolist()
    [0, 1, 2]
    """

    ids: Int[Either, " m"]
    real: Bool[Either, "m n"]
    time: Float[Either, "m n"]
    features: dict[str, Float[Either, "m n _"]]


@dataclass(frozen=True)
class Timing:
    """Static facts about the times. The defaults claim nothing, as for traced times.

    Attributes:
        visits: the distinct times, if there are at most `MOST_VISITS`.
        reach: the longest time from a cluster's first row to its last, rounded up.
        gapless: whether each row follows the one before by exactly 1.
        given: false if the times are only the order in which long data came.
    """

    visits: tuple[float, ...] | None = None
    reach: int | None = None
    gapless: bool = False
    given: bool = True

    @classmethod
    def of(cls, time: Float[np.ndarray, " rows"], first: Bool[np.ndarray, " rows"]) -> "Timing":
        """Describe times sorted within clusters, where `first` marks each cluster's first row."""
        if not np.isfinite(time).all():
            return cls()
        visits = np.unique(time)
        return cls(
            visits=tuple(visits.tolist()) if len(visits) <= MOST_VISITS else None,
            reach=int(np.ceil((time[np.roll(first, -1)] - time[first]).max())),
            gapless=bool((np.diff(time)[~first[1:]] == 1).all()),
        )

    @classmethod
    def counting(cls, size: int) -> "Timing":
        """Describe the times 0, 1, …, size − 1."""
        return cls.of(np.arange(size, dtype=float), np.arange(size) == 0)
