"""From a problem to γ̂: the two kinds of search, and what they share."""

import abc
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.problem import Optimum, Problem
from ..covariances.space import MOST_NEWTON_PARAMETERS
from ..errors import choose
from ..numerics.arrays import Coordinates, Either, select
from ..numerics.derivatives import constant, differentiable_as
from ..numerics.loops import while_loop
from ..status import Status, first_of, is_ok
from .gradient_descent import Optimizer, follow, unreached
from .newton import descend
from .restraint import Restrained, restrained
from .starts import NO_SEARCH, TIE, Starts, given_start, scan_starts, single_start

_MOST_STEPS, _MOST_FAILED_DESCENTS = 1000, 2
_CANNOT_SCAN = 'descends from the covariance\'s values. Leave out search="global".'

History = Float[Array, " steps"] | None


class Tuned(NamedTuple):
    """An optimum, a start at it, the penalties that it needed, and an optimiser's history."""

    optimum: Optimum
    resume: Starts | None = None
    penalties: Bool[Array, "2"] | None = None
    history: History = None


class Search(eqx.Module):
    """A way to minimise an objective. `prepared` gives it starts, and then it can be called.

    Without `max_steps` it is strict: running out of steps is a failure.
    """

    max_steps: int | None = eqx.field(static=True)
    starts: Starts | None = eqx.field(default=None, kw_only=True)
    scans: ClassVar[bool | None] = False

    @property
    def strict(self) -> bool:
        return self.max_steps is None

    @property
    def steps(self) -> int:
        return self.max_steps or _MOST_STEPS

    @abc.abstractmethod
    def descend(self, problem: Problem, starts: Starts) -> tuple[Optimum, History]:
        """The best point that can be reached from the starts."""

    def settled(self, parameters: int, quadratic: bool) -> "Search":
        """The search for so many parameters, of an objective that may be nearly `quadratic`."""
        return self if parameters else TrustRegion(self.max_steps)

    def prepared(self, problem: Problem) -> tuple[Problem, Self]:
        """The problem with its restraint ready, and the search with its starts."""
        model, space = problem.model, problem.space
        find = scan_starts if self.scans and space.size else single_start
        starts = constant(find, problem)
        if not self.strict:
            starts = differentiable_as(lambda a: find(replace(a, unrolled=True)), starts, problem)
        objective = restrained(problem.objective, model, space)
        return replace(problem, objective=objective), replace(self, starts=starts)

    def again(self, tuned: Tuned, steps: int | None = None) -> "Search":
        """The search under other weights: from γ̂, if it is to take so many Newton `steps`.

        One that may stop early defines the estimator by its whole path, and so starts as before.
        """
        starts = self.starts if steps is None else tuned.resume
        assert starts is not None
        search = self if steps is None else TrustRegion(steps)
        return replace(search, starts=starts._replace(earlier=tuned.optimum.status))

    def __call__(self, problem: Problem) -> Tuned:
        """γ̂ and β̂. Their derivatives are implicit at a minimum, and unrolled short of one."""
        starts = self.starts
        assert starts is not None
        best, history, penalties = constant(Search._until_sound, self, problem)
        problem, space = with_penalties(problem, penalties), problem.space
        flat, stopped = best.status == Status.FLAT, best.status == Status.STOPPED
        z = space.attached(best.z)
        if not self.strict and space.size:
            found = z, history
            z, history = differentiable_as(Search._unrolled, found, self, problem, found, stopped)
        free = ~space.on_face(best.z) & ~flat & ~stopped
        sound = (best.status <= Status.FLAT) | (stopped & (not self.strict))
        sound &= penalties is None or ~penalties[1]
        best = problem.with_implicit_gradient(best._replace(z=z), free, sound)
        status = first_of(
            (self.strict & (best.status == Status.STOPPED), Status.TUNING_FAILED),
            # A plateau of an objective that varies elsewhere is a limit of the covariance.
            (starts.varies & (best.status == Status.FLAT), Status.EDGE),
            otherwise=best.status,
        )
        return Tuned(best._replace(status=status), starts.only(best), penalties, history)

    def _unrolled(
        self, problem: Problem, found: tuple[Coordinates, History], stopped: Bool[Array, ""]
    ) -> tuple[Coordinates, History]:
        """What was `found`, by taking the steps again if they matter."""

        def again() -> tuple[Coordinates, History]:
            best, history = self._once(replace(problem, unrolled=True))
            return jnp.where(stopped, best.z, found[0]), history

        return again() if found[1] is not None else jax.lax.cond(stopped, again, lambda: found)

    def _until_sound(self, problem: Problem) -> tuple[Optimum, History, Any]:
        """Search again for as long as the optimum calls for another penalty."""
        if not isinstance(objective := problem.objective, Restrained):
            return *self._once(problem), None
        starts = self.starts
        assert starts is not None

        def again(state: tuple) -> tuple:
            active = state[2]
            best, history = self._once(with_penalties(problem, active))
            wanted = replace(objective, active=active).after(problem, best).active
            return best, history, wanted, (wanted != active).any()

        blank = unreached(starts.z[0], starts.beta[0], Status.TUNING_FAILED)
        state = (blank, self._no_history(starts.z.dtype), objective.active, jnp.array(True))
        return while_loop(lambda state: state[3], again, state)[:3]

    def _once(self, problem: Problem) -> tuple[Optimum, History]:
        starts = self.starts
        assert starts is not None
        if problem.space.size:
            best, history = self.descend(problem, starts)
        else:
            best, history = unreached(starts.z[0], starts.beta[0], Status.CONVERGED), None
            best = best._replace(value=jnp.zeros_like(best.value))
        z, solved = problem.space.canonical(best.z), len(best.z) and not problem.reads_unweighted
        beta = best.beta if solved else problem.solve(z, best.beta)
        return best._replace(z=z, beta=beta), history

    def _no_history(self, dtype: np.dtype) -> History:
        return None


class TrustRegion(Search):
    """Newton's method from each start that could beat the best so far.

    Attributes:
        scans: whether the starts come from a scan of the box. None leaves that to `settled`.
        quadratic, by_bfgs: whether searches from γ̂ are to use BFGS, and whether this one does.
    """

    scans: bool | None = eqx.field(static=True, default=None)
    quadratic: bool = eqx.field(static=True, default=False)
    by_bfgs: bool = eqx.field(static=True, default=False)

    def settled(self, parameters: int, quadratic: bool) -> Search:
        if parameters <= MOST_NEWTON_PARAMETERS:
            scans = not quadratic if self.scans is None else self.scans
            return replace(self, scans=scans, quadratic=quadratic)
        if self.scans:
            raise ValueError(f"With {parameters} parameters the search {_CANNOT_SCAN}")
        import optax

        return GradientDescent(self.max_steps, optax.lbfgs())

    def again(self, tuned: Tuned, steps: int | None = None) -> Search:
        if steps is not None or not self.strict:
            return super().again(tuned, steps)
        assert tuned.resume is not None
        starts = tuned.resume._replace(earlier=tuned.optimum.status)
        return replace(self, starts=starts, by_bfgs=self.quadratic)

    def descend(self, problem: Problem, starts: Starts) -> tuple[Optimum, History]:
        order = jnp.arange(len(starts.z))
        idle = jnp.greater(starts.earlier, Status.STOPPED)
        # The user's count of steps is of Newton's exactly.
        measures = self.strict and (problem.space.size == 1 or self.by_bfgs)

        def pending(state: tuple[Optimum, Array, Array]) -> Array:
            best, last, failures = state
            hopeful = (starts.lower_bound < best.value) | (order == 0)
            return hopeful & (order > last) & (failures < _MOST_FAILED_DESCENTS)

        def improve(state: tuple[Optimum, Array, Array]) -> tuple[Optimum, Array, Array]:
            (best, _, failures), index = state, pending(state).argmax().astype(jnp.int32)
            guess = starts.curvature[index] if measures else None
            z, beta = starts.z[index], starts.beta[index]
            found = descend(problem, z, beta, self.steps, idle, best, guess)
            better, sound = found.value < best.value - TIE, is_ok(found.status)
            if problem.rule == "alternating":
                # A value reached away from any fixed point says nothing against one.
                better = jnp.where(sound == is_ok(best.status), better, sound)
            best = select((index == 0) | better, found, best)
            failures += ~is_ok(best.status) & jnp.isfinite(found.value) & ~sound
            return best, index, failures

        blank = unreached(given_start(problem.space), starts.beta[0], Status.TUNING_FAILED)
        state = (blank, jnp.int32(-1), jnp.int32(0))
        return problem.loop(lambda s: pending(s).any(), improve, state, len(order))[0], None


class GradientDescent(Search):
    """An optax optimiser, from the covariance's values."""

    optimizer: Optimizer

    def descend(self, problem: Problem, starts: Starts) -> tuple[Optimum, History]:
        first = starts.earlier == NO_SEARCH  # which has failed if it never leaves its start
        return follow(problem, starts.z[0], self.optimizer, self.steps, first)

    def _no_history(self, dtype: np.dtype) -> History:
        return jnp.zeros(self.steps + 1, dtype)


class FromScratch(eqx.Module):
    """A whole search under other cluster weights, in the same box, after one of this status."""

    search: Search
    earlier: Int[Either, ""]

    def __call__(self, problem: Problem) -> Tuned:
        model, objective = problem.model, problem.objective
        model = model if model.linear or problem.reads_unweighted else model.refitted()
        objective = objective.objective if isinstance(objective, Restrained) else objective
        problem, search = self.search.prepared(replace(problem, model=model, objective=objective))
        assert search.starts is not None
        return replace(search, starts=search.starts._replace(earlier=self.earlier))(problem)


def as_search(name: str | None, optimizer: Optimizer | None, max_steps: int | None) -> Search:
    """The search that the arguments of an `Estimator` describe."""
    scans = None if name is None else choose(name, ("global", "local"), "search") == "global"
    if optimizer is None:
        return TrustRegion(max_steps, scans)
    if not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}.")
    if scans:
        raise ValueError(f"An optimizer {_CANNOT_SCAN}")
    return GradientDescent(max_steps, optimizer)


def with_penalties(problem: Problem, active: Bool[Array, "2"] | None) -> Problem:
    """The problem with these penalties of its restraint turned on."""
    if active is None:
        return problem
    return replace(problem, objective=replace(problem.objective, active=active))
