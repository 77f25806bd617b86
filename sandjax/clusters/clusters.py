"""The data set that every function of the core takes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from ..numerics.arrays import is_traced, namespace, replace
from .packed import Packed, as_frame, outline, padded, shard, take, unpack, with_response
from .packing import LANDMARKS, ROUNDED, Parts, gather_columns, pack, per_cluster, read_mask, stack
from .view import Stack

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class Clusters(Packed):
    """Independent clusters of rows, as a pytree. Build one with `from_long` or `from_balanced`.

    Per-cluster results follow the order of the sorted ids. `y`, `x`, `time` and `mask` have a row
    for each cluster and a column for each row of the largest, with zeros where there is no row.
    They are laid out as `from_balanced` was given them, and otherwise by time. They, `map`,
    `cross`, `take` and `with_response` all work on traced data.

    Attributes:
        timing: what is known of the times even when they are traced: `visits`, the distinct times
            if at most 64; `reach`, the longest lag rounded up; and `gapless`, true only if each
            row follows the last by 1. The first two may be None.

    >>> clusters = sj.Clusters.from_long([1.0, 2.0, 4.0], [[1.0], [1.0], [1.0]], ["b", "a", "b"])
    >>> clusters.n_clusters, clusters.sizes.tolist()
    (2, [1, 2])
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
        cluster_weights: ArrayLike | None = None,
        pair_columns: Mapping[str, ArrayLike] | None = None,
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
                One of pairs is (N, N), or has a column for each of a cluster's rows as they come.
            covariates: what a covariance sees as `cluster.x`, if `x` has been rotated.
            padding: "compact" uses the fewest shapes that at most double the rows. "none" uses
                one shape per cluster size. "reusable" rounds the shapes up to fixed classes, so
                that similar data seldom compile anew; it appends clusters of weight zero.
            cluster_weights: for each row, the weight ω of its cluster, as for `reweight`.
            pair_columns: for a feature of pairs that is laid out otherwise, each row's column.
        """
        optional = {"time": time, "weights": weights, "offset": offset, "covariates": covariates}
        parts = pack(
            gather_columns(y, x, features, 1, **optional), ids, padding, pair_columns or {}
        )

        clusters = cls._of(parts)
        if padding in ROUNDED:
            count = sum(np.count_nonzero(bucket.cluster_weights) for bucket in parts[0])
            most = next((landmark for landmark in LANDMARKS if count <= landmark), None)
            clusters = replace(clusters, most_real=most)
        if cluster_weights is None:
            return clusters
        omega = per_cluster(cluster_weights, ids)
        return clusters.reweight(namespace(omega).pad(omega, (0, clusters.n_clusters - len(omega))))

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
        mask: ArrayLike | None = None,
    ) -> Self:
        """I clusters of n rows, from y of shape (I, n) and x of shape (I, n, p).

        Works under jit and vmap. `time` has shape (n,) or (I, n), and the other arguments are
        those of `from_long` with (I, n) in place of (N,). A feature of pairs is (I, n, n).

        `mask` is Boolean, of shape (I, n), and may be traced. A row where it is false does not
        exist: its values are never read, and it leaves a gap in time. A cluster without a row has
        weight zero.
        """
        columns = gather_columns(y, x, features, 2, weights=weights, offset=offset)
        if mask is None:
            return cls._of(stack(columns, time, None))
        clusters = cls._of(stack(columns, time, read_mask(mask, columns["y"].shape)))
        return replace(clusters, occupied=clusters.buckets[0].cluster_weights > 0)

    def to_long(self) -> dict[str, Any]:
        """The rows in NumPy, by cluster and time: `Clusters.from_long(**rows)` is the same data.

        `ids` are positions among the sorted ids. Clusters of weight zero are left out.
        """
        if is_traced(self) or self.buckets[0].y.ndim != 2:
            raise TypeError(
                "Rows can be listed from one concrete data set, and this one is traced or batched. "
                "Read its y, x and mask, or in a study wrap the function in sj.on_host."
            )
        return unpack(self, self.stacks())

    def to_frame(self) -> "pd.DataFrame":
        """The same rows as the columns id, time, y, x0, x1, …, weights, offset and the features."""
        return as_frame(self.to_long())

    def __repr__(self) -> str:
        return f"Clusters({outline(self)})"

    @classmethod
    def _of(cls, parts: Parts) -> Self:
        buckets, position, timing = parts
        # JAX cannot always transpose a `device_put` of several arrays.
        place = partial(jax.tree.map, jnp.asarray) if is_traced(buckets) else jax.device_put
        buckets, position = place((buckets, position))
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
        sizes = self.by_id(self.slot_sizes)
        return sizes if self.occupied is None else sizes * self.occupied

    @property
    def cluster_weights(self) -> Float[Array, " clusters"]:
        """The weight ω of each cluster: 1 unless `reweight` set it."""
        return self.by_id(self.slot_weights)

    def reweight(self, cluster_weights: ArrayLike) -> Self:
        """The same data with each cluster counted ω times, where 0 leaves it out.

        ω may be a fraction. The data then have Σω clusters, so weights for a bootstrap should
        have a mean of 1.
        """
        xp = namespace(cluster_weights, self.position, self.occupied)
        weights = xp.asarray(cluster_weights).astype(self.dtype)
        if weights.shape != (self.n_clusters,):
            raise ValueError(f"Give {self.n_clusters} cluster weights, not shape {weights.shape}.")
        if self.occupied is not None:
            weights = xp.where(xp.asarray(self.occupied), weights, 0)
        return self.with_slot_weights(self.by_slot(weights))

    @property
    def y(self) -> Float[Array, "clusters n"]:
        """The response."""
        return padded(self, lambda bucket: bucket.y)

    @property
    def x(self) -> Float[Array, "clusters n p"]:
        """The design."""
        return padded(self, lambda bucket: bucket.x)

    @property
    def time(self) -> Float[Array, "clusters n"]:
        """The times."""
        return padded(self, lambda bucket: bucket.time)

    @property
    def mask(self) -> Bool[Array, "clusters n"]:
        """Where there is a row."""
        return padded(self, lambda bucket: bucket.mask)

    def map(self, function: Callable[..., T], *per_cluster: object) -> T:
        """Stack `function(y, cluster, *per_cluster)` over the clusters, without padding them alike.

        The result's shape must not depend on the number of rows, of which `cluster.mask` are real.
        """
        results = self.map_slots(function, *jax.tree.map(self.by_slot, per_cluster))
        return jax.tree.map(self.by_id, results)

    def with_response(self, y: ArrayLike) -> Self:
        """With a new response, shaped like `y` or like the one that `from_long` was given."""
        return with_response(self, namespace(y).asarray(y, self.dtype))

    def take(self, indices: ArrayLike) -> Self:
        """The clusters at these positions among the sorted ids, in this order. Any may repeat.

        The result's shape depends only on how many are taken, so a loop over minibatches compiles
        once. If a few clusters are far larger than the rest, one of them that repeats is given
        the weight of all its repeats, and the result has some empty clusters of weight zero.
        """
        return take(self, namespace(indices).asarray(indices))

    def shard(self, devices: Sequence[Any] | None = None) -> Self:
        """The same data, with the clusters dealt out among devices: by default, all of them.

        A fit then works on each device's own clusters, and its result is the same to rounding.
        """
        return shard(self, jax.devices() if devices is None else devices)

    def stacks(self) -> list[Stack]:
        """The times and features, as a few padded arrays. The first has the largest cluster."""
        ids = self.split(self.by_slot(np.arange(self.n_clusters)))
        return [
            bucket.stack(positions) for bucket, positions in zip(self.buckets, ids, strict=True)
        ]
