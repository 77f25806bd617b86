"""The guard: how much of tuning's change is safe for what the unweighted fit estimates.

    β̂ = β̂₀ + wΔ        V̂ = (1 − w)V̂₀ + wV̂₁ + w²ΔΔᵀ        w = b²/(b² + 0.1) / (1 + max(T²/2, 2H/3))

Δ is the tuned estimate less the unweighted β̂₀. If the mean model is right, Δ is noise of β̂₀ that
tuning has removed. If not, some of it is bias. The changes without each cluster, at fixed γ, say
which it looks like:

    b     the multiple of Δ that would minimise the target's variance, or 0 if that is negative
    T²    the target's Δ², over its variance
    H     the largest Δ² of any contrast, over the variances of its Δ and its β̂₀ together

T² protects the target, and H every other coefficient. V̂ moves from the unweighted fit's variance
to the tuned fit's, and counts all that the guard has added as bias. experiments/default says how
the constants were chosen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.arrays import Scalar, Square, Vector
from ..numerics.linalg import epsilon, matvec, outer, weighted_sum
from ..numerics.loops import fori_loop
from .jackknife import sum_of_squares
from .loss import PerCluster
from .targets import Changes, Target

# V̂₁ counts as no less than this share of V̂₀, in any direction. In the normal limit a 95% interval
# then covers over 90% of the time at the least favourable bias, however much tuning gains.
_LEAST_RATIO = 0.55
# The z of dropout at which the guard begins to let go, and that at which it has.
FIRST_RELEASE, _FULL_RELEASE = 2.5, 3.5
# These settle the sign of any eigenvalue that is over 10⁻⁵ of the largest.
_SIGN_ITERATIONS = 36


class Guard(NamedTuple):
    """Δ, the changes in the two fits without each cluster, and the clusters' weights.

    `lasting` projects on the contrasts that every deletion leaves estimable. Among those, `root` is
    L such that LLᵀ is the variance of β̂₀ and of Δ together.
    """

    shift: Vector
    plain: Changes
    paired: Changes
    weights: PerCluster
    lasting: Square
    root: Square

    @classmethod
    def of(
        cls,
        shift: Vector,
        plain: Changes,
        tuned: Changes,
        weights: PerCluster,
        model_vcov: Square,
        lasting: Square,
    ) -> "Guard":
        """Few clusters cannot show every direction's variance, so the model's own fills in."""
        paired = tuned - plain
        spread = sum_of_squares(weights, plain) + sum_of_squares(weights, paired)
        spread += jnp.trace(lasting) / weights.sum() * model_vcov
        spread = lasting @ spread @ lasting
        rest = jnp.trace(spread) * (jnp.eye(len(shift), dtype=shift.dtype) - lasting)
        return cls(shift, plain, paired, weights, lasting, jnp.linalg.cholesky(spread + rest))

    def weight(
        self, target: Target, beta: Vector, estimable: Bool[Array, "clusters k"] | bool
    ) -> Scalar:
        """w, given β̂₀. Several targets are pooled in units of their unweighted standard errors."""
        floor = epsilon(beta, 0.5)  # under which a Δ is only rounding
        contrasts, kept = target.contrasts(beta), estimable & (self.weights[:, None] > 0)
        plain = jnp.where(kept, target.project(beta, self.plain), 0)
        noise = jnp.where(kept, self.paired @ contrasts.T, 0)
        unit = weighted_sum(self.weights, plain**2)
        unit += unit == 0
        variance = weighted_sum(self.weights, noise**2) / unit + floor
        cancelled = -weighted_sum(self.weights, plain * noise) / unit
        b = jnp.maximum(target.mean(cancelled) / target.mean(variance), 0)
        t4 = target.mean((matvec(contrasts, self.shift) ** 2 / unit) ** 2 / variance)
        t2 = jnp.sqrt(t4 / target.mean(variance) + floor**2)
        return b**2 / (b**2 + 0.1) / (1 + jnp.maximum(t2 / 2, 2 * self.largest / 3))

    @property
    def largest(self) -> Scalar:
        """H."""
        return (self._whitened(self.shift) ** 2).sum()

    def trust(self, dropout: Scalar) -> Scalar:
        """How far to give way to the tuned fit, given the |z| of a test for dropout.

        Dropout that follows the response biases β̂₀, and the weights mend much of that. But it
        moves the two fits apart by about z standard errors at most, so it excuses no more.
        """
        evidence = jnp.clip((dropout - FIRST_RELEASE) / (_FULL_RELEASE - FIRST_RELEASE), 0, 1)
        return evidence * dropout**2 / jnp.maximum(self.largest, jnp.maximum(dropout**2, 1))

    def variance(self, weight: Scalar, plain: Square, tuned: Square, trust: Scalar) -> Square:
        """V̂, or with some `trust` that of a mixture of this fit and the tuned one."""
        square = outer(self.shift, self.shift)
        shortfall = self._whitened(self._whitened(_LEAST_RATIO * plain - tuned).T)
        floored = tuned + self.root @ _positive_part(shortfall) @ self.root.T
        guarded = (1 - weight) * plain + weight * floored + weight**2 * square
        return (1 - trust) * (guarded + trust * (1 - weight) ** 2 * square) + trust * tuned

    def _whitened(self, a: Float[Array, "p *k"]) -> Float[Array, "p *k"]:
        return jax.scipy.linalg.solve_triangular(self.root, self.lasting @ a, lower=True)


def _positive_part(a: Square) -> Square:
    """A symmetric matrix with its negative eigenvalues set to zero.

    The sign of the matrix is found by Newton and Schulz's iteration, because an eigendecomposition
    has no derivative where eigenvalues are equal.
    """
    start = a / jnp.sqrt((a**2).sum() + epsilon(a))
    sign = fori_loop(_SIGN_ITERATIONS, lambda _, s: 1.5 * s - 0.5 * s @ s @ s, start)
    part = a + a @ sign
    return (part + part.T) / 4
