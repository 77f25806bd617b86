"""For each family, the response whose quantile is that of a standard normal z.

Each takes z, the mean μ, and the dispersion φ for which the variance is φ · v(μ).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from ..families import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Tweedie,
)
from ..families.links import Elementwise
from ..numerics.linalg import epsilon
from ..numerics.loops import fori_loop, while_loop

Cdf = Callable[[Array], Array]

_MOST_STEPS = 100
Margin = Callable[[Elementwise, Elementwise, Elementwise], Elementwise]
FIXED_SCALE = (Binomial, Poisson, NegativeBinomial)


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


def margin_of(family: Family) -> Margin:
    """The family's own `quantile`, or the distribution that its variance function names."""
    if (quantile := getattr(family, "quantile", None)) is not None:
        return lambda z, mean, dispersion: quantile(probability_of(z), mean, dispersion)
    known = next(cls for cls in type(family).__mro__ if "variance" in vars(cls))
    if known is NegativeBinomial:
        return functools.partial(_negative_binomial, alpha=vars(family)["alpha"])
    if known is Tweedie and 1 < (power := vars(family)["power"]) < 2:
        return functools.partial(_compound, power=power)
    if known is Tweedie:
        known = {1: Poisson, 2: Gamma, 3: InverseGaussian}.get(vars(family)["power"], Tweedie)
    if known not in _MARGINS:
        raise ValueError(
            f"The {family.name} family has a variance but no distribution to draw from. Subclass "
            "it with a method quantile(self, probability, mean, dispersion)."
        )
    return _MARGINS[known]


def _normal(z: Elementwise, mean: Elementwise, dispersion: Elementwise) -> Elementwise:
    return mean + jnp.sqrt(dispersion) * z


def _binomial(z: Elementwise, mean: Elementwise, dispersion: Elementwise) -> Elementwise:
    trials = jnp.round(1 / dispersion)
    valid = (mean >= 0) & (mean <= 1) & (jnp.abs(trials * dispersion - 1) < 1e-6) & ~jnp.isnan(z)

    def cdf(k: Array) -> Array:
        return jnp.where(
            k < trials, special.betainc(jnp.maximum(trials - k, 1), k + 1, 1 - mean), 1
        )

    # Rows of one trial need no search, and are given no variance so that it ends at once.
    single, centre = trials == 1, jnp.where(valid, trials * mean, 0)
    variance = jnp.where(single | ~valid, 0, centre * (1 - mean))
    count = whole_quantile(cdf, z, jnp.where(single, 0, centre), variance)
    y = jnp.where(single, special.ndtr(-z) < mean, count / trials)
    return jnp.where(valid, y, jnp.nan)


def _poisson(z: Elementwise, mean: Elementwise, dispersion: Elementwise) -> Elementwise:
    rate = jnp.where(mean >= 0, mean / dispersion, jnp.nan)
    return dispersion * whole_quantile(lambda k: special.gammaincc(k + 1, rate), z, rate, rate)


def _negative_binomial(
    z: Elementwise, mean: Elementwise, dispersion: Elementwise, alpha: float
) -> Elementwise:
    rate, shape = jnp.where(mean >= 0, mean / dispersion, jnp.nan), 1 / (alpha * dispersion)

    def cdf(k: Array) -> Array:
        return special.betainc(shape, k + 1, shape / (shape + rate))

    return dispersion * whole_quantile(cdf, z, rate, rate + rate**2 / shape)


def _gamma(z: Elementwise, mean: Elementwise, dispersion: Elementwise) -> Elementwise:
    ratio = positive_quantile(
        lambda t: special.gammainc(1 / dispersion, t / dispersion), z, dispersion
    )
    return jnp.where(mean > 0, mean * ratio, jnp.nan)


def _inverse_gaussian(z: Elementwise, mean: Elementwise, dispersion: Elementwise) -> Elementwise:
    variance = jnp.where(mean > 0, dispersion * mean, jnp.nan)

    def cdf(t: Array) -> Array:
        root = jax.lax.rsqrt(variance * t)
        return special.ndtr(root * (t - 1)) + jnp.exp(
            2 / variance + special.log_ndtr(-root * (t + 1), 10)
        )

    return mean * positive_quantile(cdf, z, variance)


def _compound(
    z: Elementwise, mean: Elementwise, dispersion: Elementwise, power: float
) -> Elementwise:
    """A Poisson number of gamma variables, added up."""
    variance = jnp.where(mean > 0, dispersion * mean ** (power - 2), jnp.nan)
    rate, shape = 1 / ((2 - power) * variance), (2 - power) / (power - 1)
    first = jnp.maximum(jnp.floor(rate - 9 * jnp.sqrt(rate)), 1)
    terms = jnp.nan_to_num(rate + 9 * jnp.sqrt(rate) + 20 - first).max().astype(int)

    def cdf(t: Array) -> Array:
        def add(j: Array, total: Array) -> Array:
            count = first + j
            chance = jnp.exp(count * jnp.log(rate) - rate - special.gammaln(count + 1))
            return total + chance * special.gammainc(count * shape, t * rate * shape)

        return fori_loop(terms, add, jnp.exp(-rate))

    zero = probability_of(z) <= jnp.exp(-rate)
    return jnp.where(zero, 0, mean * positive_quantile(cdf, jnp.where(zero, jnp.nan, z), variance))


_MARGINS: dict[type, Margin] = {
    Gaussian: _normal,
    Binomial: _binomial,
    Poisson: _poisson,
    Gamma: _gamma,
    InverseGaussian: _inverse_gaussian,
}
