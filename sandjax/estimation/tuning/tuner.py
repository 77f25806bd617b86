"""From data and a covariance to a tuned γ."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...clusters import Clusters
from ...covariances import Covariance
from ...covariances.axes import Survey
from ...covariances.padding import sees_padding
from ...covariances.space import Space
from ...families import Family, Gaussian
from ...families.links import Identity
from ...numerics.trees import detach, replace, select
from ...runtime.compilation import has_users_code, stage, trace
from ...runtime.fingerprints import fingerprint
from ...status import Status, first_of, is_ok
from ..equation.averages import Average
from ..equation.binding import aim, bind, is_automatic, unweighted_data
from ..equation.model import WHOLE, Model, Slot
from ..equation.pilot import fit_pilot
from ..equation.targets import Target, TargetLike
from ..loss.objectives import Objective
from ..loss.working_fit import WorkingFit
from .gradient_descent import Optimizer, follow, unreached
from .newton import Optimum, descend
from .problem import Problem
from .starts import TIE, Starts, given_start, scan_starts, single_start

_NEWTON_STEPS = 1000
_OPTIMIZER_STEPS = 1000
_MOST_FAILED_DESCENTS = 2
_NO_FAILURE = np.int32(Status.CONVERGED)

Count = Int[Array, ""] | np.int32


class Tuned(NamedTuple):
    """An optimum, the start from which to search near it, and an optimiser's history."""

    optimum: Optimum
    resume: Starts
    history: Float[Array, " steps"] | None = None


@dataclass(frozen=True)
class Tuner:
    """How γ is searched for. Without `max_steps`, running out of steps is a failure."""

    optimizer: Optimizer | None = None
    max_steps: int | None = None
    search: str = "global"

    def prepare(
        self, model: Model, covariance: Covariance, objective: Objective
    ) -> tuple[Problem, Starts]:
        """The problem and its starts."""
        if has_users_code(objective):
            key = fingerprint(trace(_value, objective, model, covariance)).key
            clusters = replace(model.clusters, stamp=model.clusters.stamp._replace(objective=key))
            model = replace(model, clusters=clusters)
        return _prepare(model, covariance, objective, self._scans)

    def run(
        self, problem: Problem, starts: Starts, slot: Slot = WHOLE, earlier: Count = _NO_FAILURE
    ) -> Tuned:
        """Tune from these starts, without the cluster in `slot` if one is given.

        If the status of an `earlier` search is a failure, Newton's method takes no step.
        """
        strict = self.max_steps is None
        if self.optimizer is not None and problem.space.size:
            steps = self.max_steps or _OPTIMIZER_STEPS
            return _optimise(problem, starts, slot, self.optimizer, steps, strict)
        steps = np.int32(self.max_steps or _NEWTON_STEPS)
        return _search(problem, starts, slot, steps, strict, earlier)

    def rerun(
        self, problem: Problem, frequency: Float[Array, " clusters"], earlier: Count = _NO_FAILURE
    ) -> Tuned:
        """Tune from scratch under other cluster weights, in the same box."""
        return self.run(*_restart(problem, frequency, self._scans), WHOLE, earlier)

    @property
    def _scans(self) -> bool:
        return self.search == "global" and self.optimizer is None


class Run(NamedTuple):
    """A tuned problem, with what it takes to tune it again and the variance that is wanted."""

    problem: Problem
    starts: Starts
    tuned: Tuned
    tuner: Tuner
    variance: str | None


@functools.cache
def default_optimizer() -> Optimizer:
    """L-BFGS, always the same object so that it is compiled once."""
    import optax

    return optax.lbfgs()


def build_model(
    covariance: Covariance,
    clusters: Clusters,
    family: Family,
    target: TargetLike,
    estimable_only: bool,
) -> tuple[Model, Covariance]:
    """Fit the pilot, and give the covariance its shapes and the data's dtype."""
    bound, data, reads_mean = bind(covariance, clusters, family)
    linear = type(family) is Gaussian and type(family.link) is Identity and not reads_mean
    shape = clusters.n_coefficients, clusters.dtype
    goal = target if isinstance(target, Average) else Target.of(target, *shape)
    model = fit_pilot(unweighted_data(data), family, linear, estimable_only, WHOLE)
    model = replace(model, clusters=replace(model.clusters, stamp=data.stamp), target=goal)
    if is_automatic(covariance):
        bound = bind(aim(covariance, clusters, _contrasts(model)), clusters, family)[0]
    return model, bound


@stage
def _contrasts(model: Model) -> Float[Array, "k p"]:
    return model.goal.contrasts(model.origin + model.pilot)


def specialise(model: Model, covariance: Covariance) -> Model:
    """The model as this covariance needs it."""
    padded = sees_padding(*detach((covariance, model.clusters, model.moments(model.pilot))))
    status = first_of((model.status != 0, model.status), (padded, Status.SEES_PADDING))
    model = replace(model, status=status)
    if model.estimable is not None:
        model = model.reweighted(model.clusters.frequency)
    return model.summarised(covariance) if model.linear else model


@stage
def _prepare(
    model: Model, covariance: Covariance, objective: Objective, scans: bool
) -> tuple[Problem, Starts]:
    model = specialise(model, covariance)
    sample = Survey(model.clusters, model.moments(model.pilot))
    problem = Problem(model, Space.of(covariance, sample, model.pilot.dtype), objective)
    return problem, _starts(detach(problem), scans)


@stage
def _restart(problem: Problem, frequency: Array, scans: bool) -> tuple[Problem, Starts]:
    model = problem.model.reweighted(frequency)
    if not model.linear or problem.rule == "unweighted":
        model = model.repiloted()
    problem = replace(problem, model=model)
    return problem, _starts(detach(problem), scans)


def _value(objective: Objective, model: Model, covariance: Covariance) -> Array:
    return objective.value(WorkingFit(model, covariance, model.pilot))


def _starts(problem: Problem, scans: bool) -> Starts:
    return scan_starts(problem) if scans and problem.space.size else single_start(problem)


@stage
def _search(
    problem: Problem,
    starts: Starts,
    slot: Slot,
    max_steps: Count,
    strict: bool,
    earlier: Count,
) -> Tuned:
    """Descend from each start that could beat the best so far. The jackknife reuses this.

    Unless the search is `strict`, and so runs to convergence, its steps are counted and must be
    Newton's own.
    """
    problem, max_steps = problem.without(slot), jnp.where(is_ok(jnp.asarray(earlier)), max_steps, 0)
    frozen, starts = detach((problem, starts))

    def pending(state: tuple[Optimum, Array, Array]) -> Array:
        best, done, failures = state
        hopeful = (starts.hope < best.value) | (jnp.arange(len(done)) == 0)
        return ~done & hopeful & (failures < _MOST_FAILED_DESCENTS)

    def improve(state: tuple[Optimum, Array, Array]) -> tuple[Optimum, Array, Array]:
        (best, done, failures), index = state, pending(state).argmax()
        curvature = starts.curvature[index] if strict else None
        found = descend(frozen, starts.z[index], starts.beta[index], max_steps, best, curvature)
        better, sound = found.value < best.value - TIE, is_ok(found.status)
        if problem.rule == "alternating":
            # A value reached away from any fixed point says nothing against one.
            better = jnp.where(sound == is_ok(best.status), better, sound)
        best = select((index == 0) | better, found, best)
        failures += ~is_ok(best.status) & jnp.isfinite(found.value) & ~sound
        return best, done | (jnp.arange(len(done)) <= index), failures

    best = unreached(given_start(frozen.space), starts.beta[0], Status.TUNING_FAILED)
    if problem.space.size:
        state = (best, jnp.zeros(len(starts.hope), bool), jnp.int32(0))
        best = jax.lax.while_loop(lambda state: pending(state).any(), improve, state)[0]
    else:
        best = best._replace(value=jnp.zeros_like(best.value), status=jnp.int32(Status.CONVERGED))
    return _settle(problem, best, starts, strict)


@stage
def _optimise(
    problem: Problem,
    starts: Starts,
    slot: Slot,
    optimizer: Optimizer,
    max_steps: int,
    strict: bool,
) -> Tuned:
    problem = problem.without(slot)
    best, history = follow(
        detach(problem), detach(starts.z[0]), optimizer, max_steps, jnp.asarray(slot < 0)
    )
    return _settle(problem, best, starts, strict)._replace(history=history)


def _settle(problem: Problem, best: Optimum, starts: Starts, strict: bool) -> Tuned:
    """Finish β, name the outcome, and make both γ and β differentiable in the data."""
    z, beta, status = problem.space.canonical(best.z), best.beta, best.status
    if problem.reads_pilot or not len(z):
        beta = detach(problem).solve(z, beta)
    resume = starts.only(z, beta, best.curvature)
    free = ~problem.space.on_face(z) & (status != Status.FLAT)
    z, beta = problem.attach(z, beta, free, status <= Status.FLAT)
    status = first_of(
        (strict & (status == Status.STOPPED), Status.TUNING_FAILED),
        # A plateau of an objective that varies elsewhere is a limit of the covariance.
        (starts.varies & (status == Status.FLAT), Status.EDGE),
        otherwise=status,
    )
    return Tuned(best._replace(z=z, beta=beta, status=status), resume)
