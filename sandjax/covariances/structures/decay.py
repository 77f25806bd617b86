"""A factor in (0, 1) for each unit of time, tuned so that the unit does not matter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics.arrays import Parameter
from ...numerics.transforms import checked
from ...numerics.trees import as_float, namespace
from ..axes import Axis, Survey


class DecayAxis(Axis):
    """The field is the factor's logit for one unit of time, and z its logit over a time `unit`."""

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _logit_of_power(z, 1 / self.unit)

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # A start meant for another unit would lie where the loss is flat, and never move.
        return jnp.clip(_logit_of_power(value, self.unit), self.lower, self.upper)


def row_gaps(survey: Survey) -> Float[Array, " rows"]:
    """The time since the row before, or NaN where none has passed."""
    gaps, weights = survey.rows(lambda cluster: jnp.diff(cluster.time, prepend=cluster.time[:1]))
    return jnp.where((weights > 0) & (gaps > 0), gaps, jnp.nan)


def to_logit(factor: ArrayLike, name: str) -> Parameter:
    """A factor's logit, which is exact even for the tiny factor of a long unit of time."""
    xp, value = namespace(factor), checked(factor, name, 0, 1)
    return as_float(xp.log(value) - xp.log1p(-value))


def from_logit(logit: Parameter) -> np.ndarray:
    """The inverse of `to_logit`, for reports."""
    return np.exp(-np.logaddexp(0, -np.asarray(logit, float)))


def _logit_of_power(logit: Array, power: ArrayLike) -> Array:
    log = jax.nn.log_sigmoid(logit) * power
    return log - jnp.log(-jnp.expm1(log))
