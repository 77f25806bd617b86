"""The data set that every function of the core takes."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .bucket import Bucket
from .packing import Packed, gather_columns, pack, stack
from .timing import Timing
from ..numerics.trees import namespace, replace


class Clusters(eqx.Module):
    """Independent clusters of rows, as a pytree. Build one with `from_long` or `from_balanced`.

    Per-cluster results follow the order of the sorted ids.

    >>> clusters = Clusters.from_long([1.0, 2.0, 4.0], [[1.0], [1.0], [1.0]], ["b", "a", "b"])
    >>> clusters.n_clusters, clusters.sizes.tolist()
    (2, [1, 2])
    """

    _buckets: tuple[Bucket, ...]
    _position: Int[Array, " clusters"] | None
    _timing: Timing = eqx.field(static=True)
    _stamp: Hashable = eqx.field(static=True, default=None, repr=False)

    @classmethod
    def from_long(
        cls,
        y: Any,
        x: Any,
        ids: Any,
        *,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        features: Mapping[str, Any] | None = None,
        covariates: Any = None,
        padding: str = "compact",
    ) -> "Clusters":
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
                one shape per cluster size. "reusable" leaves headroom and reuses recent shapes,
                so that similar data compile nothing; it appends clusters of weight zero.
        """
        optional = {"time": time, "weights": weights, "offset": offset, "covariates": covariates}
        return cls._of(pack(gather_columns(y, x, features, 1, **optional), ids, padding))

    @classmethod
    def from_balanced(
        cls,
        y: Any,
        x: Any,
        *,
        time: Any = None,
        weights: Any = None,
        offset: Any = None,
        features: Mapping[str, Any] | None = None,
    ) -> "Clusters":
        """I clusters of n rows, from y of shape (I, n) and x of shape (I, n, p).

        Works under jit and vmap. `time` has shape (n,) or (I, n), and the other arguments are
        those of `from_long` with (I, n) in place of (N,).
        """
        return cls._of(
            stack(gather_columns(y, x, features, 2, weights=weights, offset=offset), time)
        )

    @classmethod
    def _of(cls, packed: Packed) -> "Clusters":
        buckets, position = jax.device_put((packed.buckets, packed.position))
        return cls(buckets, position, packed.timing)

    @property
    def n_clusters(self) -> int:
        """The number of clusters, those of weight zero included."""
        return sum(bucket.y.shape[-2] for bucket in self._buckets)

    @property
    def n_coefficients(self) -> int:
        """The number of columns of x."""
        return self._buckets[0].x.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type that the core computes in."""
        return self._buckets[0].y.dtype

    @property
    def sizes(self) -> Int[Array, " clusters"]:
        """The number of rows in each cluster."""
        return self._by_id(self._sizes)

    @property
    def cluster_weights(self) -> Float[Array, " clusters"]:
        """The weight ω of each cluster: 1 unless `reweight` set it."""
        return self._by_id(self._frequency)

    def reweight(self, cluster_weights: Any) -> "Clusters":
        """The same data with cluster weights ω: 0 leaves a cluster out, and 2 counts it twice."""
        xp = namespace(cluster_weights, self._position)
        weights = xp.asarray(cluster_weights).astype(self.dtype)
        if weights.shape != (self.n_clusters,):
            raise ValueError(f"Give {self.n_clusters} cluster weights, not shape {weights.shape}.")
        if self._position is not None:
            weights = weights[xp.argsort(xp.asarray(self._position))]
        return self._with_frequency(weights)

    # Inside the library, per-cluster arrays run through the buckets in turn: "slot order".

    @property
    def _frequency(self) -> Float[Array, " clusters"]:
        return jnp.concatenate([bucket.frequency for bucket in self._buckets])

    @property
    def _sizes(self) -> Int[Array, " clusters"]:
        return jnp.concatenate([bucket.sizes for bucket in self._buckets])

    def _by_id(self, values: Shaped[Array, "clusters *rest"]) -> Shaped[Array, "clusters *rest"]:
        return values if self._position is None else values[self._position]

    def _split(self, values: Any) -> list[Any]:
        ends = np.cumsum([bucket.y.shape[0] for bucket in self._buckets]).tolist()
        pieces = map(slice, [0, *ends], ends)
        return [jax.tree.map(lambda a, piece=piece: a[piece], values) for piece in pieces]

    def _with_frequency(self, frequency: Any) -> "Clusters":
        parts = zip(self._buckets, jax.device_put(self._split(frequency)), strict=True)
        return replace(self, _buckets=tuple(replace(b, frequency=f) for b, f in parts))

    def _row_mean(self, columns: Callable[[Bucket], Any]) -> Any:
        """The mean over real rows of each bucket's (m, n, k) columns, in NumPy unless traced."""
        parts = [(columns(bucket), bucket.real_rows()) for bucket in self._buckets]
        total = sum((values * real[:, :, None]).sum((0, 1)) for values, real in parts)
        return total / sum(real.sum() for _, real in parts)

    def _anonymous(self, keep_grid: bool) -> "Clusters":
        """Without the static facts about time, which would only cause recompilation."""

        def strip(bucket: Bucket) -> Bucket:
            if bucket.time is None or bucket.grid is None:
                return bucket
            return replace(bucket, time=None) if keep_grid else replace(bucket, grid=None)

        return replace(self, _buckets=tuple(map(strip, self._buckets)), _timing=Timing())
