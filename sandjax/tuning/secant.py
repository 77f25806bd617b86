"""The curvature from the values and gradients at two points, in place of the Hessian.

A program without second derivatives is much quicker to compile and to run. In float32 the
difference of two nearby values is mostly rounding, so this needs float64.

With one parameter, the cubic through the points converges as fast as Newton's method does. Before a
long step the curvature is probed from close by, so that the step is Newton's and ends in the same
basin. With several, `bfgs` needs more steps, and suits a start that is near the minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithms.problem import Point
from ..covariances.space import Space
from ..numerics.arrays import Coordinates, Scalar
from ..numerics.linalg import epsilon, matvec, outer
from ..numerics.trees import all_finite, select

# The likely relative errors of no curvature at all, and of one that comes from another point.
_UNMEASURED, _ROUGH = 1.0, 0.5
_LONG_STEP = 0.15


class Secant(NamedTuple):
    """The curvature's likely relative error, and whether the next trial is only to measure it."""

    error: Scalar
    probing: Bool[Array, ""]

    @classmethod
    def start(cls, point: Point, curvature: Scalar) -> tuple[Point, "Secant"]:
        """From a guess at the curvature, which is zero if there is none."""
        known = curvature > epsilon(curvature, 1 / 3)
        error = jnp.where(known, _ROUGH, _UNMEASURED).astype(curvature.dtype)
        hessian = point.hessian + jnp.where(known, curvature, 0)
        return point._replace(hessian=hessian), cls(error, jnp.array(False))

    def measure(self, point: Point, other: Point, moved: Bool[Array, ""]) -> tuple[Point, "Secant"]:
        """The point with its curvature, unless `other` gives none better than it has."""
        span, near, far = (point.z - other.z)[0], point.gradient[0], other.gradient[0]
        # The trapezium rule errs by f‴ · span³ / 12.
        gap = (near + far) * span / 2 - (point.value - other.value)
        chord, third = (near - far) / span, 12 * gap / span**3
        cubic = jnp.abs(gap) > epsilon(span, 0.8) * (1 + jnp.abs(point.value))
        # A larger correction would come from noise, or from a gradient that is not the value's.
        cubic &= jnp.abs(third * span / 2) < jnp.abs(chord)
        third = jnp.where(cubic, third, 0)
        curvature = chord + third * span / 2
        # For a short step, what matters is the mean curvature along it.
        ahead = -third * near / (2 * curvature)
        short = (jnp.abs(near) < _LONG_STEP * curvature) & (jnp.abs(ahead) < curvature / 2)
        curvature += jnp.where(short, ahead, 0)
        before = jnp.where(moved, jnp.maximum(self.error, _ROUGH), self.error)
        error = jnp.minimum(jnp.where(cubic, span**2, jnp.abs(span)), _ROUGH)
        helps = all_finite(curvature, point.value, other.value) & (error <= before)
        point = point._replace(hessian=jnp.where(helps, curvature, point.hessian))
        return point, self._replace(error=jnp.where(helps | self.probing, error, before))

    def or_probe(
        self, step: Coordinates, space: Space, z: Coordinates, flat: Bool[Array, ""]
    ) -> tuple[Coordinates, "Secant"]:
        """The step, or a tiny one inward if it is long or if the objective may be flat."""
        reach = epsilon(step, 0.2)
        probing = (jnp.abs(step[0]) > _LONG_STEP) & (self.error > 2 * reach)
        probing |= flat & (self.error >= _UNMEASURED)
        probe = jnp.where(2 * z < space.lower + space.upper, reach, -reach).astype(z.dtype)
        return select(probing, probe, step), self._replace(probing=probing)


def bfgs(old: Point, new: Point) -> Float[Array, "q q"]:
    """The old Hessian, changed to agree with both gradients and damped to stay positive."""
    step, rise = new.z - old.z, new.gradient - old.gradient
    expected = matvec(old.hessian, step)
    before, seen = step @ expected, step @ rise
    share = jnp.where(seen < 0.2 * before, 0.8 * before / (before - seen), 1)
    rise = share * rise + (1 - share) * expected
    change = outer(rise, rise) / (step @ rise) - outer(expected, expected) / before
    return old.hessian + jnp.where(all_finite(change, old.value), change, 0)
