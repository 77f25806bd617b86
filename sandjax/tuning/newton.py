"""Newton's method in a box, safeguarded by a trust region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.problem import Optimum, Point, Problem
from ..covariances.space import Space
from ..numerics.arrays import Coordinates, Scalar, Vector
from ..numerics.linalg import epsilon, matvec, outer
from ..numerics.loops import while_loop
from ..numerics.trees import all_finite, select
from ..status import Status, first_of
from .secant import Secant, bfgs

RUNNING = -1
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 4.0
# Coordinates this near a face of the box, and pushed toward it, go straight there.
_FACE = 1e-3
_MOST_RETREATS = 10
# Newton's method crawls along a curved valley of equal minima, such as a variance of zero makes.
# After this many steps a small gradient is enough.
_CRAWL = 100
# An alternation has failed when it comes this near a γ with no root, or makes this many trials
# without lowering either its value or its gradient. A crawl lowers neither, but is told apart by
# a gradient within `_GENTLE` times of level.
_NEAR_NO_ROOT = 1e-2
_PATIENCE = 25
_GENTLE = 100.0
# A descent that is about to come this near a known minimum, and no lower, is only finding it again.
_SAME_MINIMUM = 0.02
# BFGS cannot see the saddle at a standard deviation of zero, so it starts this far to one side.
_OFF_SADDLE = 1e-3


class _Descent(NamedTuple):
    point: Point
    step: Coordinates
    predicted_fall: Scalar
    radius: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    trials: Int[Array, ""]
    lowest: Float[Array, "2"]
    idle_trials: Int[Array, ""]
    secant: Secant | None = None


def descend(
    problem: Problem,
    z: Coordinates,
    beta: Vector,
    max_steps: Int[Array, ""],
    known: Optimum | None = None,
    curvature: Float[Array, "q q"] | None = None,
) -> Optimum:
    """Descend from z to a local minimum, never going uphill. `beta` is a guess at β̃(z).

    Each pass of the loop expands the objective once, at the trial point, so that an accepted
    step costs nothing more and the expansion is compiled only once. A descent that heads
    for the `known` optimum stops early. Given a guess at the `curvature`, or zero, it measures
    that as it goes, and forms no Hessian.
    """
    space, alternating = problem.space, problem.rule == "alternating"
    measures = curvature is not None and not alternating and z.dtype == jnp.float64
    quasi_newton = measures and len(z) > 1
    # Quadratic convergence squares the last step, and the other kinds are slower.
    tolerance = epsilon(z, 0.55 if alternating else 0.42 if quasi_newton else 1 / 3)

    def iterate(state: _Descent) -> _Descent:
        old, first, secant = state.point, ~all_finite(state.point), state.secant
        z = space.clip(old.z + state.step)
        probing = jnp.array(False if secant is None else secant.probing)
        guess = old.beta + matvec(old.slope, z - old.z)
        new = problem.expand(z, guess, old.hessian if measures else None)
        reached = problem.held(old.z, old.beta)(z)[0] if alternating else new.value
        finite, fall = all_finite(new), old.value - reached
        downhill = fall > -64 * epsilon(z) * (1 + jnp.abs(old.value))
        # A secant step can be too short to change the value.
        downhill |= secant is not None and jnp.abs(state.step).max() < tolerance
        accept = finite & (first | downhill) & ~probing
        new = _damped(old, new, first) if alternating else new
        radius = jnp.where(first | probing, state.radius, _resized(state, fall, accept))
        point, steps = select(accept | first, new, old), state.steps + (accept & ~first)
        if secant is not None:
            point, secant = secant.measure(point, select(accept | first, old, new), accept)
        if quasi_newton:
            point = point._replace(hessian=bfgs(old, new))
        step, predicted_fall = _propose(space, point, radius, quasi_newton)
        largest = jnp.maximum(jnp.abs(point.gradient).max(), jnp.abs(point.hessian).max())
        flat, error = largest < _rounding(z), 0.0
        if secant is not None:
            step, secant = secant.or_probe(step, space, point.z, flat)
            error = secant.error * jnp.maximum(jnp.abs(step[0]), _steepness(space, point))
            flat &= ~secant.probing
        length, lost = jnp.abs(step).max(), first & ~finite
        # A start at which the objective does not exist retreats toward independence.
        step = select(lost, (space.origin - z) / 3, step)
        lowest, idle, astray = state.lowest, state.idle_trials, False
        if alternating:
            levels = jnp.stack([point.value, jnp.log(_steepness(space, point))])
            lower = levels < lowest - jnp.array([_rounding(z), 0.1], z.dtype)
            lowest, idle = jnp.where(lower, levels, lowest), jnp.where(lower.any(), 0, idle + 1)
            stuck = (idle >= _PATIENCE) & ~_is_level(space, point, _GENTLE)
            astray = stuck | (~finite & (radius < _NEAR_NO_ROOT) & (length > radius / 2))
        status = first_of(
            (lost, jnp.where(state.trials < _MOST_RETREATS, RUNNING, Status.TUNING_FAILED)),
            (flat, Status.FLAT),
            (radius < tolerance, _stalled(space, point, ~finite & (not alternating))),
            ((length < tolerance) & (error < tolerance**2), Status.CONVERGED),
            ((steps >= _CRAWL) & _is_level(space, point, 1.0), Status.CONVERGED),
            (known is not None and _heads_for(known, point, step), Status.STOPPED),
            (astray, Status.TUNING_FAILED),
            ((steps >= max_steps) | (state.trials >= 3 * max_steps + 20), Status.STOPPED),
            otherwise=RUNNING,
        )
        counts = (status, steps, state.trials + 1)
        return _Descent(point, step, predicted_fall, radius, *counts, lowest, idle, secant)

    state = _initial(z + _OFF_SADDLE * (jnp.abs(z) < _OFF_SADDLE) * quasi_newton, beta)
    if curvature is not None and quasi_newton:
        # BFGS needs a positive definite start, and the ridge gives most of the curvature.
        guess = jnp.diag(0.2 + 8 / space.spread**2 / problem.model.weights.sum())
        hessian = select(all_finite(jnp.linalg.cholesky(curvature)), curvature, guess)
        state = state._replace(point=state.point._replace(hessian=hessian))
    elif curvature is not None and measures:
        point, secant = Secant.start(state.point, curvature[0, 0])
        state = state._replace(point=point, secant=secant)
    state = while_loop(lambda s: s.status == RUNNING, iterate, state)
    point, converged = state.point, state.status == Status.CONVERGED
    # The last step is too short to need checking.
    last = converged & (jnp.abs(state.step).max() < tolerance) & (not (alternating or quasi_newton))
    z = space.clip(point.z + jnp.where(last, state.step, 0))
    beta = point.beta + jnp.where(last, matvec(point.slope, z - point.z), 0)
    value = jnp.where(all_finite(point), point.value, jnp.inf)
    status = jnp.where(converged & space.on_edge(z), Status.EDGE, state.status)
    return Optimum(z, beta, value, status, point.hessian)


def _initial(z: Coordinates, beta: Vector) -> _Descent:
    zeros, (p,), (q,) = lambda *shape: jnp.zeros(shape, z.dtype), beta.shape, z.shape
    point = Point(z, zeros() + jnp.inf, zeros(q), zeros(q, q), beta, zeros(p, q))
    radius, lowest, count = zeros() + _FIRST_RADIUS, zeros(2) + jnp.inf, jnp.int32(0)
    return _Descent(point, zeros(q), zeros(), radius, count + RUNNING, count, count, lowest, count)


def _propose(
    space: Space, point: Point, radius: Scalar, definite: bool
) -> tuple[Coordinates, Scalar]:
    """The quadratic model's step within the radius and the box, and the fall that it predicts."""
    blocked = space.blocked(point.z, point.gradient, _FACE)
    gradient = jnp.where(blocked, 0, point.gradient)
    hessian = jnp.where(blocked[:, None] | blocked[None, :], 0, point.hessian)
    if definite:
        step = -jax.scipy.linalg.solve(hessian + jnp.diag(blocked), gradient, assume_a="pos")
        step *= jnp.minimum(1, radius / jnp.linalg.norm(step))
    else:
        step = _along_principal_axes(gradient, hessian, radius)
    step = jnp.where(blocked, -jnp.sign(point.gradient) * jnp.minimum(2 * _FACE, radius), step)
    moved = space.clip(point.z + step) - point.z
    # A clipped coordinate overshoots, so that clipping puts it exactly on the face.
    step = jnp.where((moved != 0) & (jnp.abs(moved) < jnp.abs(step)), moved * (1 + 1e-6), moved)
    return step, -(moved * (point.gradient + matvec(point.hessian, moved) / 2)).sum()


def _along_principal_axes(
    gradient: Coordinates, hessian: Float[Array, "q q"], radius: Scalar
) -> Coordinates:
    """The best step of at most `radius` along each axis, and none where the objective is flat.

    Negative curvature is followed to the radius, which leaves saddles and maxima.
    """
    single = len(hessian) == 1
    curvature, axes = (hessian[0], hessian * 0 + 1) if single else jnp.linalg.eigh(hessian)
    slope = matvec(axes.T, gradient)
    length = jnp.where(curvature > 0, jnp.minimum(jnp.abs(slope) / curvature, radius), radius)
    noise = _rounding(gradient) * jnp.maximum(1, jnp.abs(curvature).max())
    flat = (jnp.abs(slope) < noise) & (jnp.abs(curvature) < 1e3 * noise)
    return matvec(axes, jnp.where(flat, 0, jnp.where(slope > 0, -length, length)))


def _resized(state: _Descent, fall: Scalar, accepted: Bool[Array, ""]) -> Scalar:
    """The radius after the state's step has brought this fall."""
    radius, predicted = state.radius, state.predicted_fall
    length = jnp.minimum(jnp.linalg.norm(state.step), radius)
    kept = jnp.where(fall > 0.75 * predicted, jnp.clip(2 * length, radius, _LARGEST_RADIUS), radius)
    kept = jnp.where((predicted > _rounding(fall)) & (fall < 0.1 * predicted), length / 2, kept)
    return jnp.where(accepted, kept, length / 4)


def _rounding(like: Array) -> float:
    """Below this, a slope or a curvature is only rounding."""
    return epsilon(like, 2 / 3)


def _steepness(space: Space, point: Point) -> Scalar:
    """The largest slope that the box lets a step follow."""
    blocked = space.blocked(point.z, point.gradient, _FACE)
    return jnp.abs(jnp.where(blocked, 0, point.gradient)).max()


def _is_level(space: Space, point: Point, scale: Scalar | float) -> Bool[Array, ""]:
    return _steepness(space, point) < epsilon(point.z, 1 / 4) * scale


def _stalled(space: Space, point: Point, undefined_beyond: Bool[Array, ""]) -> Int[Array, ""]:
    """The status when no step, however short, goes downhill."""
    return first_of(
        (_is_level(space, point, 1 + jnp.abs(point.hessian).max()), Status.CONVERGED),
        (undefined_beyond, Status.EDGE),
        otherwise=Status.TUNING_FAILED,
    )


def _heads_for(known: Optimum, point: Point, step: Coordinates) -> Bool[Array, ""]:
    near = jnp.abs(point.z + step - known.z).max() < _SAME_MINIMUM
    return near & (known.status == Status.CONVERGED) & (point.value >= known.value)


def _damped(old: Point, new: Point, first: Bool[Array, ""]) -> Point:
    """Add the curvature that β's response to the last step has shown, if that step overshot.

    The Hessian of an alternation holds β fixed, and steps on it alone can circle a fixed point
    for ever.
    """
    step = new.z - old.z
    length = jnp.where(first | (step == 0).all(), 1, step @ step)
    extra = step @ (new.gradient - old.gradient - matvec(new.hessian, step)) / length**2
    overshot = ~first & (step @ new.gradient > -0.2 * (step @ old.gradient)) & (extra > 0)
    return new._replace(hessian=new.hessian + jnp.where(overshot, extra, 0) * outer(step, step))
