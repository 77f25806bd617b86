"""Functions of whole-number lags."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...clusters import Cluster, Clusters
from ...numerics.loops import scan
from ..axes import Survey

# The bound on lags when the times are traced, so that nothing is known of them.
UNKNOWN_SPAN = 2**24


def span_of(clusters: Clusters) -> int:
    """A power of two above every lag. Rounding up lets similar data share a compiled program."""
    reach = clusters.timing.reach
    return UNKNOWN_SPAN if reach is None else 2 ** max(4, reach.bit_length())


def lag_matrix(cluster: Cluster) -> Float[Array, "n n"]:
    """The time between each pair of rows."""
    return jnp.abs(cluster.time[:, None] - cluster.time[None, :])


def lag_signs(survey: Survey, count: int) -> Float[Array, " count"]:
    """(−1)ᵏ for the lags k from 1, if every gap is even so that odd lags' signs cannot be seen."""
    odd, weights = survey.rows(lambda cluster: (cluster.time - cluster.time[0]) % 2)
    return jnp.where(weights @ odd == 0, (-1.0) ** np.arange(1, count + 1), 1)


def at_lags(
    function: Callable[[Int[Array, " k"]], Float[Array, "k ..."]], lags: Array, span: int
) -> Array:
    """Evaluate a function of whole lags below `span`, by table if shorter. Other lags give NaN."""
    whole = lags.astype(jnp.int32).ravel()
    if span <= max(whole.size, 256):
        values = function(jnp.arange(span, dtype=jnp.int32)).at[whole].get(mode="clip")
    else:
        values = function(whole)
    valid = ((whole == lags.ravel()) & (whole < span)).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(valid, values, jnp.nan).reshape(*lags.shape, *values.shape[1:])


@jax.custom_jvp
def whole_power(base: Float[Array, ""], powers: Int[Array, " k"]) -> Float[Array, " k"]:
    """baseʰ, for a base of either sign. JAX's own second derivative is NaN at zero."""
    return jax.lax.pow(jnp.full(powers.shape, base), powers)


@whole_power.defjvp
def _whole_power_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    base, powers = primals
    slope = powers.astype(base.dtype) * whole_power(base, jnp.maximum(powers - 1, 0))
    return whole_power(base, powers), slope * tangents[0]


def short_powers(base: Float[Array, ""], lags: Float[Array, " k"], span: int) -> Float[Array, " k"]:
    """baseʰ by repeated squaring, which unlike a table vectorises. Other lags give NaN."""
    whole = lags.astype(jnp.int32)
    values = jnp.where((whole == lags) & (whole < span), 1, jnp.nan).astype(lags.dtype)
    for bit in range((span - 1).bit_length()):
        values, base = values * jnp.where(whole & (1 << bit) > 0, base, 1), base * base
    return values


def apply_powers(
    matrix: Float[Array, "r r"], start: Float[Array, "r j"], powers: Int[Array, " k"], span: int
) -> Float[Array, "k r j"]:
    """matrixʰ · start for each power h below `span`, by repeated squaring."""

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        values, matrix = state
        moved = (matrix[None, :, :, None] * values[:, None, :, :]).sum(2)
        return (jnp.where((powers & bit > 0)[:, None, None], moved, values), matrix @ matrix), None

    bits = 1 << jnp.arange((span - 1).bit_length(), dtype=powers.dtype)
    values = jnp.broadcast_to(start, (len(powers), *start.shape))
    return scan(square, (values, matrix), bits)[0][0]
