"""The tuner's coordinates for one field of a covariance.

A covariance's own parameters mean the same on every data set. The tuner works in coordinates z
fitted to the data at hand, in which one box and one step size suit any units.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..clusters import Cluster, Clusters

# A logit within ±7 stays 0.09% of the range away from each end.
LOGIT_LIMIT = 7.0
_ZERO_SD = 1e-4

Values = Float[Array, "*shape"]


class Sample:
    """The data at the unweighted fit, from which a covariance takes the scale of its axes."""

    def __init__(self, clusters: Clusters, moments: list[Any]) -> None:
        self._pairs = list(zip(clusters._buckets, moments, strict=True))
        self.largest = clusters._sizes.max().astype(clusters.dtype)

    def rows(self, function: Callable[[Cluster], Any]) -> tuple[Array, Float[Array, " rows"]]:
        """A function's value on every row, and weights that sum to one over the real rows."""
        values = [bucket.map(function, moments) for bucket, moments in self._pairs]
        weights = jnp.concatenate([bucket.row_frequency.ravel() for bucket, _ in self._pairs])
        pooled = jnp.concatenate([a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in values])
        return pooled, weights / weights.sum()


class Axis(eqx.Module):
    """Coordinates z in a box, with the field equal to `unit` · z.

    Attributes:
        origin: the z of independence, or of the nearest thing to it.
        spread: how far from the origin a scan in several dimensions looks.
        moves_with_start: whether the box and the origin are measured from the starting value.
        mirror: signs by which z can be multiplied, with those of the covariance's other fields,
            and leave every P as it was.
    """

    lower: ArrayLike = -LOGIT_LIMIT
    upper: ArrayLike = LOGIT_LIMIT
    origin: ArrayLike = 0.0
    spread: ArrayLike = 4.0
    unit: ArrayLike = 1.0
    moves_with_start: bool = eqx.field(static=True, default=False)
    mirror: ArrayLike | None = None

    def decode(self, z: Values) -> Values:
        """The field's value."""
        return z * jnp.broadcast_to(self.unit, z.shape)

    def encode(self, value: Values) -> Values:
        """The inverse of `decode`."""
        return value / jnp.broadcast_to(self.unit, value.shape)

    def degenerate(self, z: Values) -> Bool[Array, ""]:
        """Whether z is inside the box but on the edge of the model, like a zero variance."""
        return jnp.array(False)


class StretchedAxis(Axis):
    """The field is `unit` · sinh z: linear through zero, and logarithmic far from it."""

    def decode(self, z: Values) -> Values:
        return super().decode(jnp.sinh(z))

    def encode(self, value: Values) -> Values:
        return jnp.arcsinh(super().encode(value))


class DeviationAxis(StretchedAxis):
    """Standard deviations relative to the residual's, up to about 33 `unit`s.

    The sign is free, so a zero variance is an ordinary stationary point that Newton's method
    reaches quickly, and can leave.
    """

    lower: ArrayLike = -4.2
    upper: ArrayLike = 4.2
    spread: ArrayLike = 2.0

    def degenerate(self, z: Values) -> Bool[Array, ""]:
        return (jnp.abs(z) < _ZERO_SD).any()
