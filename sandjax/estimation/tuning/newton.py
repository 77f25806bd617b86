"""Newton's method in a box, safeguarded by a trust region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...numerics.arrays import Coordinates, Scalar, Vector
from ...numerics.linalg import epsilon, matvec, outer
from ...numerics.trees import all_finite, select
from ...status import Status, first_of
from . import region, secant
from .problem import Point, Problem

_MOST_RETREATS = 10
# Newton's method crawls along a curved valley of equal minima, such as a variance of zero makes.
# After this many steps a small gradient is enough.
_CRAWL = 100
# An alternation has failed when it comes this near a wall, or makes this many trials without
# lowering either its value or its gradient. A trial beyond the wall is many times as costly.
# A crawl lowers neither, but is told apart by a gradient within `_GENTLE` times of level.
_WALL = 1e-2
_PATIENCE = 25
_GENTLE = 100.0
# A descent that is about to come this near a known minimum, and no lower, is only finding it again.
_SAME_MINIMUM = 0.02
RUNNING = -1


class Optimum(NamedTuple):
    """Where a descent ended. With one parameter, `curvature` is the last one used."""

    z: Coordinates
    beta: Vector
    value: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    curvature: Scalar


class _Descent(NamedTuple):
    point: Point
    step: Coordinates
    gain: Scalar
    radius: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    trials: Int[Array, ""]
    lows: Float[Array, "2"]
    idle: Int[Array, ""]
    doubt: Scalar
    probing: Bool[Array, ""]


def descend(
    problem: Problem,
    z: Coordinates,
    beta: Vector,
    max_steps: Int[Array, ""],
    known: Optimum | None = None,
    curvature: Scalar | None = None,
) -> Optimum:
    """Descend from z to a local minimum, never going uphill. `beta` is a guess at β̃(z).

    Each pass of the loop expands the objective once, at the trial point, so that an accepted
    step costs nothing more and the expansion is compiled only once. A descent that heads
    for the `known` optimum stops early. Given a guess at the `curvature` in a single parameter,
    or zero, it takes secant steps and forms no Hessian. That needs float64: in float32 the
    difference of two nearby values is mostly rounding.
    """
    space, alternating = problem.space, problem.rule == "alternating"
    by_secant = curvature is not None and len(z) == 1 and not alternating and z.dtype == jnp.float64
    # Quadratic convergence squares the last step; alternation converges only linearly.
    tolerance = epsilon(z, 0.55 if alternating else 1 / 3)

    def iterate(state: _Descent) -> _Descent:
        old, first = state.point, ~all_finite(state.point)
        doubt, probing = state.doubt, state.probing
        z = space.clip(old.z + state.step)
        guess = old.beta + matvec(old.slope, z - old.z)
        new = problem.tangent(z, guess, old.hessian) if by_secant else problem.expand(z, guess)
        reached = problem.held(z, old.beta, old.z) if alternating else new.value
        finite, fall = all_finite(new), old.value - reached
        downhill = fall > -64 * epsilon(z) * (1 + jnp.abs(old.value))
        # A secant step can be too short to change the value.
        downhill |= by_secant and jnp.abs(state.step).max() < tolerance
        accept = finite & (first | downhill) & ~probing
        new = _damped(old, new, first) if alternating else new
        resized = region.resize(state.radius, state.step, state.gain, fall, accept)
        radius = jnp.where(first | probing, state.radius, resized)
        point, steps = select(accept | first, new, old), state.steps + (accept & ~first)
        if by_secant:
            doubt = jnp.where(accept, jnp.maximum(doubt, secant.ROUGH), doubt)
            point, doubt = secant.measured(point, select(accept | first, old, new), doubt, probing)
        step, gain = region.propose(space, point, radius)
        if by_secant:
            probing = secant.needs_probe(step, doubt, region.is_flat(point))
            step = jnp.where(probing, secant.probe(space, point.z), step)
        length = jnp.abs(step).max()
        error = doubt * jnp.maximum(length, region.steepness(space, point))
        # A start at which the objective does not exist retreats toward independence.
        lost = first & ~finite
        step = select(lost, (space.origin - z) / 3, step)
        lows, idle, astray = state.lows, state.idle, False
        if alternating:
            levels = jnp.stack([point.value, jnp.log(region.steepness(space, point))])
            lower = levels < lows - jnp.array([region.flatness(z), 0.1], z.dtype)
            lows, idle = jnp.where(lower, levels, lows), jnp.where(lower.any(), 0, idle + 1)
            stuck = (idle >= _PATIENCE) & ~region.is_level(space, point, _GENTLE)
            astray = stuck | (~finite & (radius < _WALL) & (length > radius / 2))
        status = first_of(
            (lost, jnp.where(state.trials < _MOST_RETREATS, RUNNING, Status.TUNING_FAILED)),
            (region.is_flat(point) & ~probing, Status.FLAT),
            (radius < tolerance, region.stalled(space, point, ~finite & (not alternating))),
            ((length < tolerance) & (error < tolerance**2), Status.CONVERGED),
            ((steps >= _CRAWL) & region.is_level(space, point, 1.0), Status.CONVERGED),
            (known is not None and _retraces(known, point, step), Status.STOPPED),
            (astray, Status.TUNING_FAILED),
            ((steps >= max_steps) | (state.trials >= 3 * max_steps + 20), Status.STOPPED),
            otherwise=RUNNING,
        )
        counts = (status, steps, state.trials + 1)
        return _Descent(point, step, gain, radius, *counts, lows, idle, doubt, probing)

    state = _initial(z, beta, curvature if by_secant else None)
    state = jax.lax.while_loop(lambda s: s.status == RUNNING, iterate, state)
    point = state.point
    # The last step is too short to need checking.
    short = jnp.abs(state.step).max() < tolerance
    last = (state.status == Status.CONVERGED) & short & (not alternating)
    z = space.clip(point.z + jnp.where(last, state.step, 0))
    edge = (state.status == Status.CONVERGED) & space.on_edge(z)
    beta = point.beta + jnp.where(last, matvec(point.slope, z - point.z), 0)
    value = jnp.where(all_finite(point), point.value, jnp.inf)
    status = jnp.where(edge, Status.EDGE, state.status)
    return Optimum(z, beta, value, status, state.steps, point.hessian[0, 0])


def _initial(z: Coordinates, beta: Vector, curvature: Scalar | None) -> _Descent:
    zeros, (p,), (q,) = lambda *shape: jnp.zeros(shape, z.dtype), beta.shape, z.shape
    hessian, doubt, count = zeros(q, q), zeros(), jnp.int32(0)
    if curvature is not None:
        doubt = secant.first_doubt(curvature)
        hessian += jnp.where(doubt < secant.UNMEASURED, curvature, 0)
    point = Point(z, zeros() + jnp.inf, zeros(q), hessian, beta, zeros(p, q))
    radius, lows = zeros() + region.FIRST_RADIUS, zeros(2) + jnp.inf
    counts, probing = (count + RUNNING, count, count), jnp.array(False)
    return _Descent(point, zeros(q), zeros(), radius, *counts, lows, count, doubt, probing)


def _retraces(known: Optimum, point: Point, step: Coordinates) -> Bool[Array, ""]:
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
