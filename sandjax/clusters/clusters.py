"""The data set that every function of the core takes."""

from collections.abc import Mapping
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from ..numerics.trees import namespace
from .packed import Packed
from .packing import Parts, gather_columns, pack, stack
from .view import Stack


class Clusters(Packed):
    """Independent clusters of rows, as a pytree. Build one with `from_long` or `from_balanced`.

    Per-cluster results follow the order of the sorted ids.

    >>> clusters = Clusters.from_long([1.0, 2.0, 4.0], [[1.0], [1.0], [1.0]], ["b", "a", "b"])
    >>> clusters.n_clusters, clusters.sizes.tolist()
    (2, [1, 2])

    Attributes:
        timing: what is known of the times even when they are traced: `visits`, the distinct times
            if at most 64; `reach`, the longest lag rounded up; and `gapless`, true only if each
            row follows the last by 1. The first two may be None.
    """

    @classmethod
    def from_long(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        ids: ArrayLike,
        *,
        time: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        features: Mapping[str, ArrayLike] | None = None,
        covariates: ArrayLike | None = None,
        padding: str = "compact",
    ) -> Self:
        """Clusters of any sizes from rows in any order. All but `ids` and `time` may be traced.

        Args:
            y: the response, shape (N,).
            x: the design, shape (N, p).
            ids: each row's cluster, as sortable labels.
            time: each row's time; by default its position in its cluster.
            weights: positive prior weights, so that the variance is proportional to v(μ)/w.
            offset: added to the linear predictor.
            features: the extra columns that a covariance names, each of shape (N,) or (N, k).
            covariates: what a covariance sees as `cluster.x`, if `x` has been rotated.
            padding: "compact" uses the fewest shapes that at most double the rows. "none" uses
                one shape per cluster size. "reusable" rounds the shapes up to fixed classes, so
                that similar data seldom compile anew; it appends clusters of weight zero.
        """
        optional = {"time": time, "weights": weights, "offset": offset, "covariates": covariates}
        return cls._of(pack(gather_columns(y, x, features, 1, **optional), ids, padding))

    @classmethod
    def from_balanced(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        *,
        time: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        features: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """I clusters of n rows, from y of shape (I, n) and x of shape (I, n, p).

        Works under jit and vmap. `time` has shape (n,) or (I, n), and the other arguments are
        those of `from_long` with (I, n) in place of (N,).
        """
        return cls._of(
            stack(gather_columns(y, x, features, 2, weights=weights, offset=offset), time)
        )

    @classmethod
    def _of(cls, parts: Parts) -> Self:
        buckets, position, timing = parts
        buckets, position = jax.device_put((buckets, position))
        return cls(buckets, position, timing)

    @property
    def n_clusters(self) -> int:
        """The number of clusters, those of weight zero included."""
        return sum(bucket.y.shape[-2] for bucket in self.buckets)

    @property
    def n_coefficients(self) -> int:
        """The number of columns of x."""
        return self.buckets[0].x.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type that the core computes in."""
        return self.buckets[0].y.dtype

    @property
    def sizes(self) -> Int[Array, " clusters"]:
        """The number of rows in each cluster."""
        return self.by_id(self.slot_sizes)

    @property
    def cluster_weights(self) -> Float[Array, " clusters"]:
        """The weight ω of each cluster: 1 unless `reweight` set it."""
        return self.by_id(self.frequency)

    def reweight(self, cluster_weights: ArrayLike) -> Self:
        """The same data with cluster weights ω: 0 leaves a cluster out, and 2 counts it twice."""
        xp = namespace(cluster_weights, self.position)
        weights = xp.asarray(cluster_weights).astype(self.dtype)
        if weights.shape != (self.n_clusters,):
            raise ValueError(f"Give {self.n_clusters} cluster weights, not shape {weights.shape}.")
        if self.position is not None:
            weights = weights[xp.argsort(xp.asarray(self.position))]
        return self.with_frequency(weights)

    def stacks(self) -> list[Stack]:
        """The times and features, as a few padded arrays. The first has the largest cluster."""
        xp = namespace(self)
        position = np.arange(self.n_clusters) if self.position is None else self.position
        ids = self.split(xp.argsort(xp.asarray(position)))
        return [bucket.stack(own) for bucket, own in zip(self.buckets, ids, strict=True)]
