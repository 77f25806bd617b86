"""The correlations of normals that give the responses some wanted correlations.

By Mehler's formula, responses yⱼ(zⱼ) of normals with correlation ρ have the covariance
Σₘ aⱼₘ aₖₘ ρᵐ, where aⱼₘ is the coefficient of the m-th orthonormal Hermite polynomial in yⱼ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Float

from ..numerics.arrays import Series
from ..numerics.linalg import epsilon, outer
from ..numerics.loops import fori_loop, scan
from .margins import Margin

Matrix = Float[Array, "n n"]
Expansion = Float[Array, "terms *rows"]

_GRID, _TERMS, _NEWTON_STEPS = np.linspace(-5.2, 5.2, 129), 48, 10


def expansion(margin: Margin, mean: Array, dispersion: Array) -> Expansion:
    """Each row's aₘ over its standard deviation. The last term stands for all the later ones.

    The response is taken as a step function on a grid, which is shifted until the mean is right.
    That is exact for a binary response.
    """
    grid = jnp.asarray(_GRID, mean.dtype).reshape(-1, *[1] * mean.ndim)
    values = jax.lax.map(lambda z: margin(z + jnp.zeros_like(mean), mean, dispersion), grid)
    values = values.astype(mean.dtype)
    steps, places = jnp.diff(values, axis=0), (grid[1:] + grid[:-1]) / 2
    for _ in range(3):
        excess = values[0] + (steps * special.ndtr(-places)).sum(0) - mean
        slope = (steps * stats.norm.pdf(places)).sum(0)
        places += jnp.clip(excess / jnp.where(slope > 0, slope, 1), -0.1, 0.1)[None]
    squares = jnp.diff((values - mean[None]) ** 2, axis=0)
    variance = (values[0] - mean) ** 2 + (squares * special.ndtr(-places)).sum(0)

    def next_term(polynomials: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], Array]:
        before, last = polynomials
        following = (places * last - jnp.sqrt(m - 1) * before) / jnp.sqrt(m)
        return (last, following), (steps * last).sum(0) / jnp.sqrt(m)

    first = jnp.zeros_like(places), stats.norm.pdf(places)
    terms = scan(next_term, first, jnp.arange(1, _TERMS, dtype=mean.dtype))[1]
    terms *= jnp.asarray(jnp.where(variance > 0, variance**-0.5, 0))[None]
    return jnp.concatenate([terms, jnp.sqrt(jnp.maximum(1 - (terms**2).sum(0), 0))[None]])


def latent_correlation(wanted: Matrix, terms: Float[Array, "terms n"]) -> Matrix:
    """By Newton's method for each pair. It is NaN where no ρ gives the margins that correlation."""

    def implied(rho: Matrix) -> Matrix:
        def horner(total: Matrix, a: Series) -> tuple[Matrix, None]:
            return rho * (total + outer(a, a)), None

        return scan(horner, jnp.zeros_like(rho), terms, reverse=True)[0]

    def improve(_: Array, rho: Matrix) -> Matrix:
        value, slope = jax.jvp(implied, (rho,), (jnp.ones_like(rho),))
        return jnp.clip(rho - (value - wanted) / jnp.maximum(slope, epsilon(rho)), -1, 1)

    rho: Matrix = fori_loop(_NEWTON_STEPS, improve, wanted)
    rho = jnp.where(jnp.abs(implied(rho) - wanted) < 1e-4, rho, jnp.nan)
    # A row that never varies has no correlation to match.
    rho = jnp.where(outer(terms[0], terms[0]) > 0, rho, 0)
    return jnp.where(jnp.eye(len(rho), dtype=bool), 1, rho)
