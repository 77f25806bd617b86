"""Inverting distribution functions, for every row at once. NaN in gives NaN out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from ..families.links import Elementwise
from ..numerics.linalg import epsilon
from ..numerics.loops import while_loop

Cdf = Callable[[Array], Array]

_MOST_STEPS = 100


def probability_of(z: Elementwise) -> Elementwise:
    """Φ(z), kept inside (0, 1)."""
    return jnp.clip(special.ndtr(z), epsilon(z) ** 2, 1 - epsilon(z))


def whole_quantile(
    cdf: Cdf, z: Elementwise, mean: Elementwise, variance: Elementwise
) -> Elementwise:
    """The least count k with F(k) ≥ Φ(z), by bisection between Cantelli's bounds."""
    u = probability_of(z)
    low = jnp.maximum(jnp.ceil(mean - jnp.sqrt(variance * (1 - u) / u)), 0) - 1
    high = jnp.floor(mean + jnp.sqrt(variance * u / (1 - u)))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, low, high = state
        middle = jnp.ceil((low + high) / 2)
        enough = (cdf(middle) >= u) | (middle >= high)
        return step + 1, jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _MOST_STEPS) & (state[2] - state[1] > 1).any()

    return while_loop(unsettled, halve, (jnp.int32(0), low, high))[2]


def positive_quantile(cdf: Cdf, z: Elementwise, variance: Elementwise) -> Elementwise:
    """The t with F(t) = Φ(z), for a variable of mean 1.

    Φ⁻¹(F) is nearly linear in log t, so Newton's method runs on those scales, inside a bracket.
    """
    u = probability_of(z)
    wanted, high = special.ndtri(u), jnp.log1p(jnp.sqrt(variance * u / (1 - u)))
    low = jnp.full_like(high, jnp.log(jnp.finfo(z.dtype).tiny) / 2)
    spread = jnp.log1p(variance)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, t, low, high, moved = state
        score, slope = jax.jvp(lambda t: special.ndtri(cdf(jnp.exp(t))), (t,), (jnp.ones_like(t),))
        low, high = jnp.where(score < wanted, t, low), jnp.where(score < wanted, high, t)
        newton = t - (score - wanted) / slope
        after = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        after = jnp.where(moved, jnp.asarray(after), t)
        return step + 1, after, low, high, jnp.abs(after - t) > epsilon(z, 0.6)

    start = jnp.clip(jnp.sqrt(spread) * wanted - spread / 2, low, high)
    state = (jnp.int32(0), start, low, high, ~jnp.isnan(start))
    return jnp.exp(while_loop(lambda s: (s[0] < _MOST_STEPS) & s[4].any(), improve, state)[1])
