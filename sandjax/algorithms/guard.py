"""The guard: how much of tuning's change is safe for what the unweighted fit estimates.

    β̂ = β̂₀ + wΔ        V̂ = V̂₀ + w²ΔΔᵀ        w = b² / (b² + 0.1) / (1 + T²/2 + J²/16)

Δ is the tuned estimate less the unweighted β̂₀. If the mean model is right, Δ is noise of β̂₀ that
tuning has removed. If not, some of it is bias. The changes without each cluster, at fixed γ, say
which it looks like:

    b     the multiple of Δ that would minimise the target's variance, or 0 if that is negative
    T²    the target's Δ², over its variance
    J     the same for the fitted values together, which show a wrong model sooner

With a right model all three are near 1. V̂ is the unweighted variance, with all that the guard has
added counted as bias. With these constants the least favourable bias makes the MSE 1.4 times that
of β̂₀. experiments/populations says how they were chosen.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.arrays import Scalar
from ..numerics.linalg import epsilon, matvec
from .loss import WorkingFit


def guard_weight(tuned: WorkingFit, plain: WorkingFit) -> Scalar:
    """w. Several targets are pooled in units of their unweighted standard errors."""
    target, total, estimable = plain.target, plain.total, tuned.model.equation.estimable()
    shift, paired = tuned.beta - plain.beta, tuned.influence - plain.influence
    floor = epsilon(shift, 0.5)  # under which a Δ is only rounding

    own = jnp.where(estimable, target.project(plain.beta, plain.influence), 0)
    noise = jnp.where(estimable, paired @ plain.contrasts.T, 0)
    unit = _nonzero(total(own**2))
    variance = total(noise**2) / unit + floor
    b = jnp.maximum(target.mean(-total(own * noise) / unit) / target.mean(variance), 0)
    t4 = target.mean((matvec(plain.contrasts, shift) ** 2 / unit) ** 2 / variance)
    t2 = jnp.sqrt(t4 / target.mean(variance) + floor**2)

    kept = slice(plain.model.n_coefficients)
    metric = plain.terms.total.curvature[kept, kept]

    def size(change: Float[Array, "*clusters p"]) -> Float[Array, "*clusters"]:
        return (change[..., kept] @ metric * change[..., kept]).sum(-1)

    j = size(shift) / _nonzero(total(size(paired) + floor * size(plain.influence)))
    return b**2 / (b**2 + 0.1) / (1 + t2 / 2 + j**2 / 16)


def _nonzero(a: Array) -> Array:
    return a + (a == 0)
