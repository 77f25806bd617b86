"""The library's own view of a data set: buckets, and the place of each cluster in them."""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..numerics.arrays import Either, Scalar, namespace, replace
from ..numerics.linalg import cross, weighted_sum, with_rank
from .bucket import Bucket, blockwise, join, split
from .view import Cluster, Timing

T = TypeVar("T")
Rows = Float[Array, "n ..."]


class Packed(eqx.Module):
    """Clusters in buckets. Per-cluster arrays run through the buckets in turn: "slot order".

    Attributes:
        position: each cluster's slot, in the order of the ids; None if the two orders agree.
        occupied: for masked data, which clusters have a row.
        most_real: where spare slots were added, a bound on the number of real clusters.
    """

    buckets: tuple[Bucket, ...]
    position: Int[Array, " clusters"] | None
    timing: Timing = eqx.field(static=True)
    occupied: Bool[Array, " clusters"] | None = None
    most_real: int | None = eqx.field(static=True, default=None)

    @property
    def size_class(self) -> int:
        """A count on the same side of each of `layout.LANDMARKS` as that of the real clusters."""
        slots = sum(bucket.y.shape[-2] for bucket in self.buckets)
        return min(slots, self.most_real or slots)

    @property
    def slot_weights(self) -> Float[Array, " clusters"]:
        """The cluster weights ω, by slot."""
        return join(bucket.cluster_weights for bucket in self.buckets)

    @property
    def slot_sizes(self) -> Int[Array, " clusters"]:
        """The rows in each slot."""
        return join(bucket.sizes for bucket in self.buckets)

    @property
    def mean_response(self) -> Scalar:
        """The mean of y over the rows that have weight."""
        real = [bucket.row_weights > 0 for bucket in self.buckets]
        total = sum((b.y * inside).sum() for b, inside in zip(self.buckets, real, strict=True))
        return jnp.asarray(total / sum(inside.sum() for inside in real))

    def map_slots(self, function: Callable[..., T], *per_slot: object) -> T:
        """`function(y, cluster, *per_slot)` for each slot."""
        parts = zip(self.buckets, self.split(per_slot), strict=True)
        return join(
            blockwise(lambda block, rest: block.map(function, *rest), *part) for part in parts
        )

    def cross(self, function: Callable[[Rows, Cluster], tuple[Rows, ...]]) -> Array:
        """Σ ωᵢ aᵢᵀbᵢ over the real rows, where `a, b = function(y, cluster)`.

        `a` is a matrix with a row for each of the cluster's, and `b` is a matrix or a vector.
        """

        def total(bucket: Bucket) -> Array:
            a, b = (
                factor.reshape(bucket.y.size, *factor.shape[2:]) for factor in bucket.map(function)
            )
            weights = bucket.row_weights.ravel()
            b = with_rank(weights, b.ndim) * b
            return (weighted_sum(b, a) if b.ndim == 1 else cross(a, b))[None]

        return join(blockwise(total, bucket) for bucket in self.buckets).sum(0)

    def by_id(self, values: Shaped[Array, "clusters *rest"]) -> Shaped[Array, "clusters *rest"]:
        """Per-slot values in the order of the ids."""
        return values if self.position is None else values[self.position]

    def by_slot(self, values: Shaped[Either, "clusters *rest"]) -> Shaped[Either, "clusters *rest"]:
        """The inverse of `by_id`."""
        if self.position is None:
            return values
        xp = namespace(values, self.position)
        return xp.asarray(values)[xp.argsort(xp.asarray(self.position))]

    def split(self, values: T) -> list[T]:
        """Each bucket's part of some per-slot arrays."""
        return split(values, self.buckets)

    def with_slot_weights(self, weights: Float[Either, " clusters"]) -> Self:
        """The same data under other weights, given by slot."""
        return self.with_buckets(
            lambda bucket, share: replace(bucket, cluster_weights=jax.device_put(share)), weights
        )

    def with_buckets(self, function: Callable[..., Bucket], *per_slot: object) -> Self:
        """With `function(bucket, *per_slot)` in place of each bucket."""
        parts = zip(self.buckets, self.split(per_slot), strict=True)
        return replace(self, buckets=tuple(function(bucket, *share) for bucket, share in parts))

    def example(self) -> Cluster:
        """That of the widest bucket, without a grid."""
        return replace(self.buckets[0].example(), grid=None)

    def paired(self, names: Sequence[str]) -> Self:
        """With these features as square matrices of pairs of rows."""
        return self.with_buckets(lambda bucket: bucket.paired(names)) if names else self

    def stripped(self, keep_grid: bool) -> Self:
        """Without what a fit does not read, which would only cause recompilation."""

        def strip(bucket: Bucket) -> Bucket:
            spare = "time" if keep_grid else "grid"
            both = bucket.time is not None and bucket.grid is not None
            return replace(bucket, rows=None, pair_columns={}, **({spare: None} if both else {}))

        return replace(self.with_buckets(strip), timing=Timing(), most_real=None)
