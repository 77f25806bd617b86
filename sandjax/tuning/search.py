"""From a problem and its starts to γ̂."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.problem import Optimum, Problem
from ..numerics.arrays import Either
from ..numerics.loops import while_loop
from ..numerics.trees import detach, replace, select
from ..status import Status, first_of, is_ok
from .gradient_descent import Optimizer, follow, unreached
from .newton import descend
from .restraint import Restrained
from .starts import TIE, Starts, given_start

_MOST_FAILED_DESCENTS = 2

History = Float[Array, " steps"] | None


class Tuned(NamedTuple):
    """An optimum, a start at it, the penalties that it needed, and an optimiser's history."""

    optimum: Optimum
    resume: Starts
    penalties: Bool[Array, "2"] | None
    history: History


class Search(eqx.Module):
    """Newton's method from each start that could beat the best so far, or an `optimizer`.

    Attributes:
        strict: whether running out of steps is a failure. If not, they are Newton's exactly.
        must_improve: whether it is one if the optimizer never leaves its start.
        quasi_newton: whether BFGS may stand in for the Hessian of several parameters.
    """

    starts: Starts
    max_steps: Int[Either, ""] | int
    must_improve: Bool[Either, ""]
    strict: bool = eqx.field(static=True)
    optimizer: Optimizer | None = eqx.field(static=True, default=None)
    quasi_newton: bool = eqx.field(static=True, default=False)

    def __call__(self, problem: Problem) -> Tuned:
        """γ̂ and β̂, which are differentiable in the data."""
        best, history, penalties = self._until_sound(detach(problem))
        problem = with_penalties(problem, penalties)
        resume = self.starts.only(best)
        free = ~problem.space.on_face(best.z) & (best.status != Status.FLAT)
        best = problem.with_implicit_gradient(best, free, best.status <= Status.FLAT)
        status = first_of(
            (self.strict & (best.status == Status.STOPPED), Status.TUNING_FAILED),
            # A plateau of an objective that varies elsewhere is a limit of the covariance.
            (self.starts.varies & (best.status == Status.FLAT), Status.EDGE),
            otherwise=best.status,
        )
        return Tuned(best._replace(status=status), resume, penalties, history)

    def _until_sound(self, problem: Problem) -> tuple[Optimum, History, Array | None]:
        """Search again for as long as the optimum calls for another penalty."""
        if not isinstance(objective := problem.objective, Restrained):
            return *self._once(problem), None

        def again(state: tuple) -> tuple:
            active = state[2]
            best, history = self._once(with_penalties(problem, active))
            wanted = replace(objective, active=active).after(problem, best).active
            return best, history, wanted, (wanted != active).any()

        z = problem.space.origin
        history = None if self.optimizer is None else jnp.zeros(self.max_steps + 1, z.dtype)
        blank = unreached(z, problem.model.unweighted.beta, Status.TUNING_FAILED)
        state = (blank, history, objective.active, jnp.array(True))
        return while_loop(lambda state: state[3], again, state)[:3]

    def _once(self, problem: Problem) -> tuple[Optimum, History]:
        best = unreached(given_start(problem.space), self.starts.beta[0], Status.TUNING_FAILED)
        history = None
        if not problem.space.size:
            best = best._replace(value=jnp.zeros_like(best.value), status=jnp.int32(0))
        elif self.optimizer is None:
            best = self._descend_from_each(problem, best)
        else:
            steps, must_improve = int(self.max_steps), jnp.asarray(self.must_improve)
            best, history = follow(problem, self.starts.z[0], self.optimizer, steps, must_improve)
        z, solved = problem.space.canonical(best.z), len(best.z) and not problem.reads_unweighted
        beta = best.beta if solved else problem.solve(z, best.beta)
        return best._replace(z=z, beta=beta), history

    def _descend_from_each(self, problem: Problem, best: Optimum) -> Optimum:
        starts, order = self.starts, jnp.arange(len(self.starts.z))
        spares_hessian = problem.space.size == 1 or self.quasi_newton

        def pending(state: tuple[Optimum, Array, Array]) -> Array:
            best, last, failures = state
            hopeful = (starts.lower_bound < best.value) | (order == 0)
            return hopeful & (order > last) & (failures < _MOST_FAILED_DESCENTS)

        def improve(state: tuple[Optimum, Array, Array]) -> tuple[Optimum, Array, Array]:
            (best, _, failures), index = state, pending(state).argmax().astype(jnp.int32)
            steps, curvature = jnp.asarray(self.max_steps), starts.curvature[index]
            curvature = curvature if self.strict and spares_hessian else None
            found = descend(problem, starts.z[index], starts.beta[index], steps, best, curvature)
            better, sound = found.value < best.value - TIE, is_ok(found.status)
            if problem.rule == "alternating":
                # A value reached away from any fixed point says nothing against one.
                better = jnp.where(sound == is_ok(best.status), better, sound)
            best = select((index == 0) | better, found, best)
            failures += ~is_ok(best.status) & jnp.isfinite(found.value) & ~sound
            return best, index, failures

        state = (best, jnp.int32(-1), jnp.int32(0))
        return while_loop(lambda state: pending(state).any(), improve, state)[0]


def with_penalties(problem: Problem, active: Bool[Array, "2"] | None) -> Problem:
    """The problem with these penalties of its restraint turned on."""
    if active is None:
        return problem
    return replace(problem, objective=replace(problem.objective, active=active))
