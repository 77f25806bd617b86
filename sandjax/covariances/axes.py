"""The tuner's coordinates for one field of a covariance.

A covariance's own parameters mean the same on every data set. The tuner works in coordinates z
fitted to the data at hand, in which one box and one step size suit any units.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..clusters import Cluster, Clusters


class Survey:
    """The data at the unweighted fit, from which a covariance takes the scale of its axes.

    Attributes:
        largest: the number of rows in the largest cluster.

    >>> class Intercept(sj.Covariance):
    ...     log_ratio: float
    ...     def matrix(self, cluster):
    ...         return jnp.eye(len(cluster.time)) + jnp.exp(self.log_ratio)
    ...     def search_axes(self, survey):
    ...         return {"log_ratio": sj.Axis(-7 - jnp.log(survey.largest), 7.0)}
    """

    def __init__(self, clusters: Clusters, moments: Callable[[Cluster], Cluster]) -> None:
        """`moments` gives a cluster its fitted mean and variance."""
        self._buckets, self._fitted = clusters.buckets, moments
        self.largest = clusters.slot_sizes.max().astype(clusters.dtype)

    def rows(self, function: Callable[[Cluster], Array]) -> tuple[Array, Float[Array, " rows"]]:
        """A function's value on every row, and weights that sum to one over the real rows."""
        values = [b.map(lambda _, own: function(self._fitted(own))) for b in self._buckets]
        weights = jnp.concatenate([bucket.row_weights.ravel() for bucket in self._buckets])
        pooled = jnp.concatenate([a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in values])
        return pooled, weights / weights.sum()


class Axis(eqx.Module):
    """Coordinates z in a box, with the field equal to `unit` · z. A subclass may bend the map.

    The default box suits a logit: it stays 0.09% of the range away from each end.

    Args:
        lower, upper: the ends of the box.
        unit: the value of the field at z = 1.
        origin: the z of independence, or of the nearest thing to it.
        spread: how far from the origin a scan in several dimensions looks.
        stiffness: multipliers, below and above the origin, of the adaptive method's ridge, which is
            (2(z − origin) / spread)².
        moves_with_start: whether the box and the origin are measured from the starting value.
        mirror: signs by which z can be multiplied, with those of the covariance's other fields,
            and leave every P as it was.

    >>> float(sj.Axis(lower=-3.0, upper=3.0, unit=10.0).decode(jnp.array(0.5)))
    5.0
    """

    lower: ArrayLike = -7.0
    upper: ArrayLike = 7.0
    origin: ArrayLike = 0.0
    spread: ArrayLike = 4.0
    unit: ArrayLike = 1.0
    moves_with_start: bool = eqx.field(static=True, default=False)
    mirror: ArrayLike | None = None
    stiffness: tuple[float, float] = eqx.field(static=True, kw_only=True, default=(1.0, 1.0))

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The field's value."""
        return z * jnp.broadcast_to(self.unit, z.shape)

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `decode`."""
        return value / jnp.broadcast_to(self.unit, value.shape)

    def degenerate(self, z: Float[Array, "*shape"]) -> Bool[Array, ""]:
        """Whether z is inside the box but on the edge of the model, like a zero variance."""
        return jnp.array(False)

    def favours_means(self, z: Float[Array, "*shape"]) -> Bool[Array, ""] | bool:
        """Whether z is a negative correlation that weights a cluster's mean far above its rows."""
        return False
