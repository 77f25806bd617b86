"""Newton's method in a box, safeguarded by a trust region.

The loop, `descend`, learns the objective's curvature through an object. `Exact` forms the Hessian
at every point. A program without second derivatives is much quicker to compile and to run, so
`Secant` and `BFGS` measure the curvature between two points instead. They need float64, since in
float32 the difference of two nearby values is mostly rounding.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.problem import Optimum, Point, Problem
from ..covariances.space import Space
from ..numerics.arrays import Coordinates, Scalar, Vector, all_finite, detach, select
from ..numerics.linalg import epsilon, matvec, outer
from ..status import Status, first_of

# Coordinates this near a face of the box, and pushed toward it, go straight there.
FACE = 1e-3
# The likely relative errors of no curvature at all, and of one that comes from another point.
_UNMEASURED, _ROUGH = 1.0, 0.5
_LONG_STEP = 0.15
# BFGS cannot see the saddle at a standard deviation of zero, so it starts this far to one side.
_OFF_SADDLE = 1e-3
# An alternation has failed when it comes this near a γ with no root, or makes this many trials
# without lowering either its value or its gradient. A crawl lowers neither, but is told apart by
# a gradient within `_GENTLE` times of level.
_NEAR_NO_ROOT, _PATIENCE, _GENTLE = 1e-2, 25, 100.0

Hessian = Float[Array, "q q"]
Flag = Bool[Array, ""] | bool

RUNNING = -1
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 4.0
_MOST_RETREATS = 10
# Newton's method crawls along a curved valley of equal minima, such as a variance of zero makes.
# After this many steps a small gradient is enough.
_CRAWL = 100
# A descent that is about to come this near a known minimum, and no lower, is only finding it again.
_SAME_MINIMUM = 0.02


class Trial(NamedTuple):
    """A point that the loop has tried, the best before it, and whether the new one is kept."""

    old: Point
    new: Point
    accepted: Bool[Array, ""]
    first: Bool[Array, ""]

    @property
    def kept(self) -> Point:
        return select(self.accepted | self.first, self.new, self.old)


class Exact(eqx.Module):
    """Newton's method. The subclasses carry their state through the loop.

    Attributes:
        power: a step under this power of the machine epsilon is the last.
        quadratic: whether convergence is, so that the last step need not be checked.
        probing: whether the next trial is only to measure the curvature.
    """

    power: ClassVar[float] = 1 / 3
    quadratic: ClassVar[bool] = True
    probing: ClassVar[Flag] = False

    def expand(self, problem: Problem, z: Coordinates, guess: Vector, old: Point) -> Point:
        """The objective at z, given a guess at β there."""
        return problem.expand(z, guess)

    def fall(self, problem: Problem, old: Point, new: Point) -> Scalar:
        """How far the objective fell."""
        return old.value - new.value

    def accepts(self, downhill: Flag, negligible: Flag) -> Flag:
        """Whether to keep a step."""
        return downhill

    def learn(self, space: Space, trial: Trial) -> tuple[Point, Self]:
        """The point to step from, with its curvature."""
        return trial.kept, self

    def direction(self, gradient: Coordinates, hessian: Hessian, radius: Scalar) -> Coordinates:
        """The best step of at most `radius` along each axis, and none where the objective is flat.

        Negative curvature is followed to the radius, which leaves saddles and maxima.
        """
        single = len(hessian) == 1
        curvature, axes = (hessian[0], hessian * 0 + 1) if single else jnp.linalg.eigh(hessian)
        slope = matvec(axes.T, gradient)
        within = jnp.abs(slope) < curvature * radius
        length = jnp.where(within, jnp.abs(slope) / jnp.where(within, curvature, 1), radius)
        noise = rounding(gradient) * jnp.maximum(1, jnp.abs(curvature).max())
        flat = (jnp.abs(slope) < noise) & (jnp.abs(curvature) < 1e3 * noise)
        return matvec(axes, jnp.where(flat, 0, jnp.where(slope > 0, -length, length)))

    def revise(
        self, space: Space, point: Point, step: Coordinates, flat: Flag
    ) -> tuple[Coordinates, Self]:
        """The step to try, in place of the quadratic model's."""
        return step, self

    def error(self, space: Space, point: Point, step: Coordinates) -> Scalar | float:
        """How far the step may be off, for want of the true curvature."""
        return 0.0

    def strays(self, space: Space, point: Point, undefined: Flag, radius: Scalar) -> Flag:
        """Whether to give up. `undefined` says that steps keep meeting a γ with no value."""
        return False


class Secant(Exact):
    """For one parameter, the cubic through two points, which converges as fast as Newton's method.

    Before a long step the curvature is probed from close by, so that the step is Newton's and ends
    in the same basin. `relative_error` is that of the curvature.
    """

    probing: Bool[Array, ""] = eqx.field()  # pyright: ignore[reportGeneralTypeIssues]
    relative_error: Scalar

    @classmethod
    def start(cls, point: Point, guess: Hessian) -> tuple[Point, Self]:
        """From a guess at the curvature, which is zero if there is none."""
        known = guess[0, 0] > epsilon(guess, 1 / 3)
        error = jnp.where(known, _ROUGH, _UNMEASURED).astype(guess.dtype)
        return point._replace(hessian=jnp.where(known, guess, 0)), cls(jnp.array(False), error)

    def expand(self, problem: Problem, z: Coordinates, guess: Vector, old: Point) -> Point:
        return problem.expand(z, guess, old.hessian)

    def accepts(self, downhill: Flag, negligible: Flag) -> Flag:
        return (downhill | negligible) & ~self.probing

    def learn(self, space: Space, trial: Trial) -> tuple[Point, Self]:
        point, other = trial.kept, select(trial.accepted | trial.first, trial.old, trial.new)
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
        before = jnp.maximum(self.relative_error, _ROUGH * trial.accepted)
        error = jnp.minimum(jnp.where(cubic, span**2, jnp.abs(span)), _ROUGH)
        helps = all_finite(curvature, point.value, other.value) & (error <= before)
        point = point._replace(hessian=jnp.where(helps, curvature, point.hessian))
        return point, type(self)(self.probing, jnp.where(helps | self.probing, error, before))

    def revise(
        self, space: Space, point: Point, step: Coordinates, flat: Flag
    ) -> tuple[Coordinates, Self]:
        """A tiny step inward, if the model's is long or if the objective may be flat."""
        reach, z = epsilon(step, 0.2), point.z
        probing = (jnp.abs(step[0]) > _LONG_STEP) & (self.relative_error > 2 * reach)
        probing |= flat & (self.relative_error >= _UNMEASURED)
        probe = jnp.where(2 * z < space.lower + space.upper, reach, -reach).astype(z.dtype)
        return select(probing, probe, step), type(self)(probing, self.relative_error)

    def error(self, space: Space, point: Point, step: Coordinates) -> Scalar:
        return self.relative_error * jnp.maximum(jnp.abs(step[0]), steepness(space, point))


class BFGS(Exact):
    """For several parameters and a start near the minimum. From afar it can reach another one."""

    power, quadratic = 0.42, False

    @classmethod
    def start(cls, problem: Problem, point: Point, guess: Hessian) -> tuple[Point, Self]:
        """The guess must be positive definite. If it is not, the ridge gives most curvature."""
        ridge = jnp.diag(0.2 + 8 / problem.space.spread**2 / problem.model.weights.sum())
        hessian = select(all_finite(jnp.linalg.cholesky(guess)), guess, ridge)
        z = point.z + _OFF_SADDLE * (jnp.abs(point.z) < _OFF_SADDLE)
        return point._replace(z=z, hessian=hessian), cls()

    def expand(self, problem: Problem, z: Coordinates, guess: Vector, old: Point) -> Point:
        return problem.expand(z, guess, old.hessian)

    def learn(self, space: Space, trial: Trial) -> tuple[Point, Self]:
        """The old Hessian, changed to agree with both gradients and damped to stay positive."""
        old, new = trial.old, trial.new
        step, rise = new.z - old.z, new.gradient - old.gradient
        expected = matvec(old.hessian, step)
        before, seen = step @ expected, step @ rise
        share = jnp.where(seen < 0.2 * before, 0.8 * before / (before - seen), 1)
        rise = share * rise + (1 - share) * expected
        change = outer(rise, rise) / (step @ rise) - outer(expected, expected) / before
        hessian = old.hessian + jnp.where(all_finite(change, old.value), change, 0)
        return trial.kept._replace(hessian=hessian), self

    def direction(self, gradient: Coordinates, hessian: Hessian, radius: Scalar) -> Coordinates:
        step = -jax.scipy.linalg.solve(hessian, gradient, assume_a="pos")
        return step * jnp.minimum(1, radius / jnp.linalg.norm(step))


class Alternation(Exact):
    """Newton's steps with β held, and β solved again after each, until both settle.

    `lowest` has the least value and log slope so far, and `idle` the trials since either fell.
    """

    lowest: Float[Array, "2"]
    idle: Int[Array, ""]
    power, quadratic = 0.55, False

    def fall(self, problem: Problem, old: Point, new: Point) -> Scalar:
        return old.value - problem.held(old.z, old.beta)(new.z)[0]

    def learn(self, space: Space, trial: Trial) -> tuple[Point, Self]:
        """Steps on a Hessian that holds β can circle a fixed point for ever. So one that overshot
        adds the curvature that β's response to it has shown.
        """
        old, new, _, first = trial
        step = new.z - old.z
        length = jnp.where(first | (step == 0).all(), 1, step @ step)
        extra = step @ (new.gradient - old.gradient - matvec(new.hessian, step)) / length**2
        overshot = ~first & (step @ new.gradient > -0.2 * (step @ old.gradient)) & (extra > 0)
        hessian = new.hessian + jnp.where(overshot, extra, 0) * outer(step, step)
        point = trial._replace(new=new._replace(hessian=hessian)).kept
        levels = detach(jnp.stack([point.value, jnp.log(steepness(space, point))]))
        lower = levels < self.lowest - jnp.array([rounding(step), 0.1], step.dtype)
        idle = jnp.where(lower.any(), 0, self.idle + 1)
        return point, type(self)(jnp.where(lower, levels, self.lowest), idle)

    def strays(self, space: Space, point: Point, undefined: Flag, radius: Scalar) -> Flag:
        stuck = (self.idle >= _PATIENCE) & ~is_level(space, point, _GENTLE)
        return stuck | (undefined & (radius < _NEAR_NO_ROOT))


def curvature_for(problem: Problem, point: Point, guess: Hessian | None) -> tuple[Point, Exact]:
    """The way that suits a problem. With no `guess` at the curvature, it is never measured."""
    if problem.rule == "alternating":
        return point, Alternation(jnp.full(2, jnp.inf, point.z.dtype), jnp.int32(0))
    if guess is None or point.z.dtype != jnp.float64:
        return point, Exact()
    return Secant.start(point, guess) if len(point.z) == 1 else BFGS.start(problem, point, guess)


def rounding(like: Array) -> float:
    """Below this, a slope or a curvature is only rounding."""
    return epsilon(like, 2 / 3)


def steepness(space: Space, point: Point) -> Scalar:
    """The largest slope that the box lets a step follow."""
    blocked = space.blocked(point.z, point.gradient, FACE)
    return jnp.abs(jnp.where(blocked, 0, point.gradient)).max()


def is_level(space: Space, point: Point, scale: Scalar | float) -> Bool[Array, ""]:
    """Whether that slope is small beside a scale."""
    return steepness(space, point) < epsilon(point.z, 1 / 4) * scale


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
