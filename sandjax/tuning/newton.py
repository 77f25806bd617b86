"""Newton's method in a box, safeguarded by a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..algorithms.problem import Optimum, Point, Problem
from ..covariances.space import Space
from ..numerics.arrays import Coordinates, Scalar, Vector, all_finite, select
from ..numerics.linalg import epsilon, matvec
from ..status import Status, first_of
from .curvature import FACE, Alternation, Exact, Hessian, Trial, curvature_for, is_level, rounding

RUNNING = -1
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 4.0
_MOST_RETREATS = 10
# Newton's method crawls along a curved valley of equal minima, such as a variance of zero makes.
# After this many steps a small gradient is enough.
_CRAWL = 100
# A descent that is about to come this near a known minimum, and no lower, is only finding it again.
_SAME_MINIMUM = 0.02


class _Descent(NamedTuple):
    point: Point
    curvature: Exact
    step: Coordinates
    predicted_fall: Scalar
    radius: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    trials: Int[Array, ""]


def descend(
    problem: Problem,
    z: Coordinates,
    beta: Vector,
    max_steps: int,
    idle: Bool[Array, ""] | bool = False,
    known: Optimum | None = None,
    guess: Hessian | None = None,
) -> Optimum:
    """Descend from z to a local minimum, never going uphill. `beta` is a guess at β̃(z).

    Each pass of the loop expands the objective once, at the trial point, so that an accepted
    step costs nothing more and the expansion is compiled only once. A descent that heads for the
    `known` optimum stops early. Given a `guess` at the curvature, or zero, it forms no Hessian.
    One that is `idle` takes no step.
    """
    space, zero, count = problem.space, jnp.zeros((), z.dtype), jnp.int32(0)
    square, slope = (jnp.zeros((rows, len(z)), z.dtype) for rows in (len(z), len(beta)))
    unvisited = Point(z, zero + jnp.inf, jnp.zeros_like(z), square, beta, slope)
    start, method = curvature_for(problem, unvisited, guess)
    tolerance, most_trials = epsilon(z, method.power), 3 * max_steps + 20

    def iterate(state: _Descent) -> _Descent:
        old, curvature, first = state.point, state.curvature, ~all_finite(state.point)
        z = space.clip(old.z + state.step)
        new = curvature.expand(problem, z, old.beta + matvec(old.slope, z - old.z), old)
        finite, fall = all_finite(new), curvature.fall(problem, old, new)
        downhill = fall > -64 * epsilon(z) * (1 + jnp.abs(old.value))
        negligible = jnp.abs(state.step).max() < tolerance
        accepted = finite & (first | curvature.accepts(downhill, negligible))
        radius = jnp.where(first | curvature.probing, state.radius, _resized(state, fall, accepted))
        point, curvature = curvature.learn(space, Trial(old, new, accepted, first))

        step, predicted_fall = _propose(space, point, radius, curvature)
        flat = jnp.abs(jnp.append(point.hessian, point.gradient)).max() < rounding(z)
        step, curvature = curvature.revise(space, point, step, flat)
        length, lost = jnp.abs(step).max(), first & ~finite
        steps = state.steps + (accepted & ~first)
        settled = (length < tolerance) & (curvature.error(space, point, step) < tolerance**2)
        # A start at which the objective does not exist retreats toward independence.
        step = select(lost, (space.origin - z) / 3, step)
        astray = curvature.strays(space, point, ~finite & (length > radius / 2), radius)
        status = first_of(
            (lost, jnp.where(state.trials < _MOST_RETREATS, RUNNING, Status.TUNING_FAILED)),
            (flat & jnp.logical_not(curvature.probing), Status.FLAT),
            (radius < tolerance, _stalled(space, point, ~finite & (problem.rule != "alternating"))),
            (settled | ((steps >= _CRAWL) & is_level(space, point, 1.0)), Status.CONVERGED),
            (known is not None and _heads_for(known, point, step), Status.STOPPED),
            (astray, Status.TUNING_FAILED),
            (idle | (steps >= max_steps) | (state.trials >= most_trials), Status.STOPPED),
            otherwise=RUNNING,
        )
        return _Descent(
            point, curvature, step, predicted_fall, radius, status, steps, state.trials + 1
        )

    counts = count + RUNNING, count, count
    state = _Descent(start, method, jnp.zeros_like(z), zero, zero + _FIRST_RADIUS, *counts)
    state = problem.loop(lambda s: s.status == RUNNING, iterate, state, most_trials + 1)
    point, converged = state.point, state.status == Status.CONVERGED
    last = converged & (jnp.abs(state.step).max() < tolerance) & method.quadratic
    z = space.clip(point.z + jnp.where(last, state.step, 0))
    beta = point.beta + jnp.where(last, matvec(point.slope, z - point.z), 0)
    value = jnp.where(all_finite(point), point.value, jnp.inf)
    status = jnp.where(converged & space.on_edge(z), Status.EDGE, state.status)
    return Optimum(z, beta, value, status, point.hessian)


def _propose(
    space: Space, point: Point, radius: Scalar, curvature: Exact
) -> tuple[Coordinates, Scalar]:
    """The quadratic model's step within the radius and the box, and the fall that it predicts."""
    blocked = space.blocked(point.z, point.gradient, FACE)
    # Those that are blocked get unequal curvatures, since equal eigenvalues have no derivative.
    unequal = jnp.diag(blocked * jnp.arange(1, len(blocked) + 1) / len(blocked))
    hessian = jnp.where(blocked[:, None] | blocked[None, :], unequal, point.hessian)
    hessian = hessian.astype(radius.dtype)
    push = jnp.where(blocked, -jnp.sign(point.gradient) * jnp.minimum(2 * FACE, radius), 0)
    # The others allow for that move, or a valley that runs into a face would be left at each step.
    gradient = point.gradient + matvec(point.hessian, space.clip(point.z + push) - point.z)
    step = curvature.direction(jnp.where(blocked, 0, gradient), hessian, radius)
    step = jnp.where(blocked, push, step)
    moved = space.clip(point.z + step) - point.z

    def fall(move: Coordinates) -> Scalar:
        return -(move * (point.gradient + matvec(point.hessian, move) / 2)).sum()

    # Clipping turns a step out of its valley, so it may be better cut short. An alternation's model
    # holds β, and cannot judge that.
    if len(step) > 1 and not isinstance(curvature, Alternation):
        crosses = ~blocked & (moved != 0)
        short = step * jnp.where(crosses, moved / jnp.where(crosses, step, 1), 1).min()
        short = space.clip(point.z + select(blocked, step, short)) - point.z
        better = (jnp.abs(short).max() > 10 * FACE) & (fall(short) > fall(moved))
        moved = select(better, short, moved)
    # A clipped coordinate overshoots, so that clipping puts it exactly on the face.
    step = jnp.where((moved != 0) & (jnp.abs(moved) < jnp.abs(step)), moved * (1 + 1e-6), moved)
    return step, fall(moved)


def _resized(state: _Descent, fall: Scalar, accepted: Bool[Array, ""]) -> Scalar:
    """The radius after the state's step has brought this fall."""
    radius, predicted = state.radius, state.predicted_fall
    step = jnp.where((state.step == 0).all(), radius, state.step)  # the norm has no slope at zero
    length = jnp.minimum(jnp.linalg.norm(step), radius) * state.step.any()
    kept = jnp.where(fall > 0.75 * predicted, jnp.clip(2 * length, radius, _LARGEST_RADIUS), radius)
    kept = jnp.where((predicted > rounding(fall)) & (fall < 0.1 * predicted), length / 2, kept)
    return jnp.where(accepted, kept, length / 4)


def _stalled(space: Space, point: Point, undefined_beyond: Bool[Array, ""]) -> Int[Array, ""]:
    """The status when no step, however short, goes downhill."""
    return first_of(
        (is_level(space, point, 1 + jnp.abs(point.hessian).max()), Status.CONVERGED),
        (undefined_beyond, Status.EDGE),
        otherwise=Status.TUNING_FAILED,
    )


def _heads_for(known: Optimum, point: Point, step: Coordinates) -> Bool[Array, ""]:
    near = jnp.abs(point.z + step - known.z).max() < _SAME_MINIMUM
    return near & (known.status == Status.CONVERGED) & (point.value >= known.value)
