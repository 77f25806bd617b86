"""The ways in which the trust region's loop learns the objective's curvature.

`Exact` forms the Hessian at every point. A program without second derivatives is much quicker to
compile and to run, so `Secant` and `BFGS` measure the curvature between two points instead. They
need float64, since in float32 the difference of two nearby values is mostly rounding.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.problem import Point, Problem
from ..covariances.space import Space
from ..numerics.arrays import Coordinates, Scalar, Vector, all_finite, detach, select
from ..numerics.linalg import epsilon, matvec, outer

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
