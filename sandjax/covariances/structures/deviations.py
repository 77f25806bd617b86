"""Coordinates for parameters that span orders of magnitude and may be zero."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..axes import Axis

_ZERO_SD = 1e-4


class StretchedAxis(Axis):
    """The field is `unit` · sinh z: linear through zero, and logarithmic far from it."""

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return super().decode(jnp.sinh(z))

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.arcsinh(super().encode(value))


class DeviationAxis(StretchedAxis):
    """Standard deviations relative to the residual's, up to about 33 `unit`s.

    The sign is free, so a zero variance is an ordinary stationary point that Newton's method
    reaches quickly, and can leave.
    """

    lower: ArrayLike = -4.2
    upper: ArrayLike = 4.2
    spread: ArrayLike = 2.0

    def degenerate(self, z: Float[Array, "*shape"]) -> Bool[Array, ""]:
        return (jnp.abs(z) < _ZERO_SD).any()
