"""Running the search for γ, and running it again without each cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..algorithms import jackknife
from ..algorithms.jackknife import FirstOrder, Index
from ..algorithms.loss import Objective, PerCluster
from ..algorithms.problem import Optimum, Problem
from ..algorithms.root import Model
from ..covariances import Covariance
from ..covariances.axes import Survey
from ..covariances.space import Space
from ..numerics.arrays import Either, Vector
from ..numerics.trees import detach, namespace, replace
from ..runtime.threads import Progress, for_each
from ..status import Status
from ..tuning.gradient_descent import Optimizer
from ..tuning.objectives import problem_of
from ..tuning.restraint import Restrained, restrained
from ..tuning.search import Search, Tuned, with_penalties
from ..tuning.starts import Starts, scan_starts, single_start
from .estimate import Deletions
from .preparation import NO_CLUSTER, Setup, specialise

_MOST_STEPS = 1000
# The linear-time jackknife treats this many clusters exactly, at most: those whose leverage
# or whose step in γ is too large for a first-order formula.
_MOST_EXACT = 32
_HIGH_LEVERAGE = 0.1
_LONG_STEP = 0.25


@dataclass(frozen=True)
class Tuner:
    """How γ is searched for. Without `max_steps`, running out of steps is a failure.

    `resumes_by_bfgs` concerns only searches that start from γ̂. From further away, BFGS can reach
    another local minimum than Newton's method does.
    """

    optimizer: Optimizer | None = None
    max_steps: int | None = None
    search: str = "global"
    resumes_by_bfgs: bool = False

    @property
    def scans(self) -> bool:
        return self.search == "global" and self.optimizer is None

    def from_starts(self, starts: Starts, earlier: Either | None = None) -> Search:
        """After an `earlier` search whose status is a failure, Newton's method takes no step."""
        steps, strict = self.max_steps or _MOST_STEPS, self.max_steps is None
        if self.optimizer is None:
            xp, status = namespace(earlier), 0 if earlier is None else earlier
            steps = xp.where(xp.asarray(status) <= Status.STOPPED, steps, 0).astype(np.int32)
        first = np.asarray(earlier is None)
        return Search(starts, steps, first, strict, self.optimizer)


class Run(NamedTuple):
    """A tuned problem, with what it takes to tune it again and the variance that is wanted."""

    setup: Setup
    problem: Problem
    starts: Starts
    tuned: Tuned
    tuner: Tuner
    variance: str | None = None

    def search_again(self, steps: int | None = None) -> Search:
        """The search under other weights: from γ̂, for at most `steps` Newton steps if given."""
        tuner, starts = self.tuner, self.starts
        # A search that may stop early defines the estimator by its whole path.
        if steps is not None or (tuner.optimizer is None and tuner.max_steps is None):
            tuner, starts = replace(tuner, optimizer=None, max_steps=steps), self.tuned.resume
        search = tuner.from_starts(starts, self.tuned.optimum.status)
        return replace(search, quasi_newton=tuner.resumes_by_bfgs)

    def each_cluster(self, function: Callable, filler: PyTree, progress: Progress) -> PyTree:
        """Stack `function(i)` over the clusters that have weight, with `filler` for the others."""
        shares = self.problem.model.shares
        wanted = namespace(shares).asarray(shares) > 0
        return for_each(function, np.arange(len(shares), dtype=np.int32), wanted, filler, progress)


def tune(setup: Setup, objective: Objective, tuner: Tuner) -> Run:
    """Choose γ."""
    problem, starts = setup.run(prepare, setup.model, setup.covariance, objective, tuner.scans)
    tuned = setup.run(jackknife.leave_out, problem, NO_CLUSTER, tuner.from_starts(starts))
    return Run(setup, with_penalties(problem, tuned.penalties), starts, tuned, tuner)


def tune_reweighted(
    setup: Setup, problem: Problem, tuner: Tuner, weights: PerCluster, earlier: Array | None = None
) -> Tuned:
    """Tune from scratch under other cluster weights, in the same box."""
    problem, starts = setup.run(_restart, problem, weights, tuner.scans)
    return setup.run(jackknife.leave_out, problem, NO_CLUSTER, tuner.from_starts(starts, earlier))


def prepare(
    model: Model, covariance: Covariance, objective: Objective, scans: bool
) -> tuple[Problem, Starts]:
    """The problem and its starts."""
    model = specialise(model, covariance)
    return _with_starts(model, space_of(model, covariance), objective, scans)


def space_of(model: Model, covariance: Covariance) -> Space:
    """The search box, fitted to the data at the unweighted estimate."""
    survey = Survey(model.clusters, lambda own: model.equation.fitted(model.unweighted.beta, own))
    return Space.of(covariance, survey, model.clusters.dtype)


def _restart(problem: Problem, weights: PerCluster, scans: bool) -> tuple[Problem, Starts]:
    model, objective = problem.model.reweighted(weights), problem.objective
    model = model.refitted() if not model.linear or problem.reads_unweighted else model
    objective = objective.objective if isinstance(objective, Restrained) else objective
    return _with_starts(model, problem.space, objective, scans)


def _with_starts(
    model: Model, space: Space, objective: Objective, scans: bool
) -> tuple[Problem, Starts]:
    problem = problem_of(model, space, objective)
    starts = (scan_starts if scans and space.size else single_start)(detach(problem))
    return replace(problem, objective=restrained(objective, model, space)), starts


def delete_each(run: Run, steps: int | None, progress: Progress) -> Deletions:
    """The deletions for "refit", "jackknife-exact" or "jackknife-linear"."""
    setup, problem, optimum = run.setup, run.problem, run.tuned.optimum
    bare = steps == 1 and problem.space.size and run.variance != "refit"
    gradient = setup.run(Problem.gradient, problem, optimum.z, optimum.beta) if bare else None
    search = run.search_again(steps)

    def delete(i: Index, own: Search | None = None) -> tuple[Vector, Int[Array, ""]]:
        if gradient is not None:
            found = setup.run(jackknife.newton_step, problem, optimum, gradient, i)
        elif run.variance == "refit":
            weights = setup.run(jackknife.weights_without, problem.model, i)
            found = tune_reweighted(setup, problem, run.tuner, weights, optimum.status).optimum
        else:
            found = setup.run(jackknife.leave_out, problem, i, own or search).optimum
        return found.beta, found.status

    filler = optimum.beta, optimum.status
    if problem.model.linear and not problem.space.size:  # the first order is then exact
        return Deletions()
    if run.variance != "jackknife-linear":
        return Deletions(*run.each_cluster(delete, filler, progress))
    may_stop = run.tuner.max_steps is not None
    first, indices, wanted, unsettled = setup.run(_first_order, problem, optimum, may_stop)

    def improve(i: Index) -> tuple[Vector, Int[Array, ""]]:
        near = search.quasi_newton and search.strict and search.optimizer is None
        return delete(i, setup.run(_from_first_order, search, first, i) if near else None)

    betas, statuses = for_each(improve, indices, wanted, filler, progress)
    return Deletions(betas, statuses, indices, wanted, first.changes, unsettled)


def _from_first_order(search: Search, first: FirstOrder, i: Index) -> Search:
    """Start from the first-order solution. The search already has the Hessian at γ̂."""
    z = search.starts.z + jnp.clip(first.steps[i], -1, 1)[None]
    return replace(search, starts=search.starts._replace(z=z))


def _first_order(
    problem: Problem, optimum: Optimum, may_stop: bool
) -> tuple[FirstOrder, Int[Array, " k"], Bool[Array, " k"], Bool[Array, ""]]:
    """All deletions at once, the clusters for which that will not do, and whether any are missed.

    The formula holds only at a stationary point. A search that `may_stop` short of one has room to
    delete every cluster exactly. Any other that ends away from one has failed.
    """
    fit, weights = problem.fit(optimum.z, optimum.beta), problem.model.weights
    first = jackknife.first_order(problem, optimum, fit.influence)
    lengths, stationary = jnp.abs(first.steps).max(1, initial=0), first.stationary
    risk = jnp.maximum(jnp.abs(fit.leverage) / _HIGH_LEVERAGE, lengths / _LONG_STEP)
    count = len(risk) if may_stop else min(_MOST_EXACT, len(risk))
    risk, indices = jax.lax.top_k(jnp.where(weights > 0, risk, 0), count)
    wanted = (risk > 1) & (jnp.arange(len(risk)) < _MOST_EXACT)
    if may_stop:
        return first, indices, wanted | ~stationary & (weights[indices] > 0), jnp.array(False)
    return first, indices, wanted, ~stationary
