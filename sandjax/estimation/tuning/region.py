"""The trust region: which step to try, how far to trust the next, and when there is none."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...covariances.space import Space
from ...numerics.arrays import Coordinates, Scalar
from ...numerics.linalg import epsilon, matvec
from ...status import Status, first_of
from .problem import Point

FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
# Coordinates this near a face, and pushed toward it, go straight there.
_FACE = 1e-3


def propose(space: Space, point: Point, radius: Scalar) -> tuple[Coordinates, Scalar]:
    """The best step for the quadratic model, of at most `radius` along each principal axis.

    Negative curvature is followed to the radius, which leaves saddles and maxima. Directions in
    which the objective is flat are left alone.
    """
    blocked = space.blocked(point.z, point.gradient, _FACE)
    gradient = jnp.where(blocked, 0, point.gradient)
    hessian = jnp.where(blocked[:, None] | blocked[None, :], 0, point.hessian)
    curvature, axes = (
        (hessian[0], hessian * 0 + 1) if len(hessian) == 1 else jnp.linalg.eigh(hessian)
    )
    slope = matvec(axes.T, gradient)
    length = jnp.where(curvature > 0, jnp.minimum(jnp.abs(slope) / curvature, radius), radius)
    noise = flatness(gradient) * jnp.maximum(1, jnp.abs(curvature).max())
    flat = (jnp.abs(slope) < noise) & (jnp.abs(curvature) < 1e3 * noise)
    step = matvec(axes, jnp.where(flat, 0, jnp.where(slope > 0, -length, length)))
    step = jnp.where(blocked, -jnp.sign(point.gradient) * jnp.minimum(2 * _FACE, radius), step)
    moved = space.clip(point.z + step) - point.z
    # A clipped coordinate overshoots, so that clipping puts it exactly on the face.
    step = jnp.where((moved != 0) & (jnp.abs(moved) < jnp.abs(step)), moved * (1 + 1e-6), moved)
    return step, -(moved * (point.gradient + matvec(point.hessian, moved) / 2)).sum()


def resize(
    radius: Scalar, step: Coordinates, gain: Scalar, fall: Scalar, accepted: Bool[Array, ""]
) -> Scalar:
    """The radius after a step that promised a `gain` and brought a `fall`."""
    length = jnp.minimum(jnp.linalg.norm(step), radius)
    kept = jnp.where(fall > 0.75 * gain, jnp.clip(2 * length, radius, _LARGEST_RADIUS), radius)
    kept = jnp.where((gain > flatness(fall)) & (fall < 0.1 * gain), length / 2, kept)
    return jnp.where(accepted, kept, length / 4)


def flatness(like: Array) -> float:
    """Below this, a slope or a curvature is only rounding."""
    return epsilon(like, 2 / 3)


def is_flat(point: Point) -> Bool[Array, ""]:
    largest = jnp.maximum(jnp.abs(point.gradient).max(), jnp.abs(point.hessian).max())
    return largest < flatness(largest)


def steepness(space: Space, point: Point) -> Scalar:
    """The largest slope that the box lets a step follow."""
    gradient = jnp.where(space.blocked(point.z, point.gradient, _FACE), 0, point.gradient)
    return jnp.abs(gradient).max()


def is_level(space: Space, point: Point, scale: Scalar | float) -> Bool[Array, ""]:
    return steepness(space, point) < epsilon(point.z, 1 / 4) * scale


def stalled(space: Space, point: Point, walled: Bool[Array, ""]) -> Int[Array, ""]:
    """The status when no step, however short, goes downhill.

    A minimum may lie against a wall beyond which the objective does not exist. An alternation
    that ends at one has run away from any fixed point, which is a failure.
    """
    return first_of(
        (is_level(space, point, 1 + jnp.abs(point.hessian).max()), Status.CONVERGED),
        (walled, Status.EDGE),
        otherwise=Status.TUNING_FAILED,
    )
