"""The curvature in one parameter, from the values and gradients at two points.

The cubic through them converges as fast as Newton's method does, and a program without second
derivatives takes little more than half the time to compile and to run. Before a long step the
curvature is probed from close by, so that the step is Newton's and ends in the same basin.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...covariances.space import Space
from ...numerics.arrays import Coordinates, Scalar
from ...numerics.linalg import epsilon
from ...numerics.trees import all_finite
from .problem import Point

# A curvature's doubt is its likely relative error. One that comes from another point is rough.
UNMEASURED, ROUGH = 1.0, 0.5
_LONG_STEP = 0.15


def first_doubt(curvature: Scalar) -> Scalar:
    """The doubt about the curvature that comes with a start, which is zero if there is none."""
    known = curvature > epsilon(curvature, 1 / 3)
    return jnp.where(known, ROUGH, UNMEASURED).astype(curvature.dtype)


def measured(
    point: Point, other: Point, doubt: Scalar, probed: Bool[Array, ""]
) -> tuple[Point, Scalar]:
    """The point with its curvature, and the doubt about that. Both stay if `other` is no help."""
    span, near, far = (point.z - other.z)[0], point.gradient[0], other.gradient[0]
    # The trapezium rule errs by f‴ · span³ / 12.
    error = (near + far) * span / 2 - (point.value - other.value)
    chord, third = (near - far) / span, 12 * error / span**3
    cubic = jnp.abs(error) > epsilon(span, 0.8) * (1 + jnp.abs(point.value))
    # A larger correction would come from noise, or from a gradient that is not the value's.
    cubic &= jnp.abs(third * span / 2) < jnp.abs(chord)
    third = jnp.where(cubic, third, 0)
    curvature = chord + third * span / 2
    # For a short step, what matters is the mean curvature along it.
    ahead = -third * near / (2 * curvature)
    short = (jnp.abs(near) < _LONG_STEP * curvature) & (jnp.abs(ahead) < curvature / 2)
    curvature += jnp.where(short, ahead, 0)
    new = jnp.minimum(jnp.where(cubic, span**2, jnp.abs(span)), ROUGH)
    helps = all_finite(curvature, point.value, other.value) & (new <= doubt)
    hessian = jnp.where(helps, curvature, point.hessian)
    return point._replace(hessian=hessian), jnp.where(helps | probed, new, doubt)


def needs_probe(step: Coordinates, doubt: Scalar, flat: Bool[Array, ""]) -> Bool[Array, ""]:
    """Before a long step, and to tell a flat objective from a stationary point."""
    long = jnp.abs(step[0]) > _LONG_STEP
    return (long & (doubt > 2 * _reach(step))) | (flat & (doubt >= UNMEASURED))


def probe(space: Space, z: Coordinates) -> Coordinates:
    """A very short step toward the middle of the box."""
    return jnp.where(2 * z < space.lower + space.upper, 1, -1).astype(z.dtype) * _reach(z)


def _reach(like: Array) -> float:
    return epsilon(like, 0.2)
