"""The steps of a fit, each run as one compiled program.

    unweighted fit → box and starts → search → search without each cluster → estimate → guard

Apart, the steps are shared: the deletions reuse the search's program, and every covariance reuses
those of the unweighted fit and of the guard. Under `jax.jit` they all join the caller's program.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..algorithms.equation import Equation
from ..algorithms.jackknife import NO_CLUSTER, Index, weights_without
from ..algorithms.loss import Objective
from ..algorithms.problem import Problem
from ..algorithms.root import Model
from ..algorithms.targets import Leading, TargetLike, as_target, of_vector
from ..clusters import Clusters
from ..covariances import Covariance
from ..covariances.base import overrides, pairs_in, uses_grid
from ..covariances.dense import reads
from ..covariances.parameters import descendants, with_dtype
from ..equations.absorbed import with_absorbed
from ..equations.wrappers import layers
from ..estimates.estimate import Estimate, Unweighted, conclude, guarded, unweighted, with_df
from ..estimates.unweighted import (
    column_contrasts,
    fit_unweighted,
    require_moments,
    space_of,
    specialise,
)
from ..estimates.variances import (
    CR3,
    Deletions,
    ExactJackknife,
    HeldJackknife,
    Jackknife,
    LinearJackknife,
    ModelBased,
    Variance,
    search_without,
)
from ..numerics.arrays import Coordinates, Either, Vector, is_traced, namespace
from ..numerics.jaxprs import Code
from ..numerics.linalg import full_precision
from ..runtime.programs import by_structure, compiled, for_each, usual_rules
from ..runtime.threads import Progress
from ..status import Status
from ..tuning.objectives import problem_of
from ..tuning.search import Search, Tuned, with_penalties
from .user_code import code_in, covariance_code, equation_code, is_users, variance_code, vetted

R = TypeVar("R")
_NOT_GUARDED = ("covariance", "leave_one_out_gamma", "variance", "history", "adjustment")


class Setup(NamedTuple):
    """A model with its unweighted fit, a covariance that is ready for it, and the user's code.

    Attributes:
        model_code, code: what the user's code computes in the model, and in everything.
        without: the model, less the cluster of a given index.
    """

    model: Model
    covariance: Covariance
    model_code: Code
    code: Code
    without: Callable[[Any], Model]

    def run(self, function: Callable[..., R], *args: object) -> R:
        """Call a function of these objects as a compiled program."""
        return compiled(function, self.code)(*args)


class Run(NamedTuple):
    """A tuned problem, with the search that tuned it and the variance that is wanted."""

    setup: Setup
    problem: Problem
    search: Search
    tuned: Tuned
    variance: Variance | None = None

    @classmethod
    def of(cls, setup: Setup, objective: Objective, search: Search) -> Self:
        """Choose γ."""
        problem, search = setup.run(pose, setup.model, setup.covariance, objective, search)
        tuned = setup.run(search_without, problem, search, NO_CLUSTER, None)
        return cls(setup, with_penalties(problem, tuned.penalties), search, tuned)

    def without(self, i: Index) -> Self:
        """The same, tuned again without a cluster."""
        problem, search = self.setup.run(_less_one, self.problem, self.search, self.tuned, i)
        tuned = self.setup.run(search_without, problem, search, NO_CLUSTER, None)
        return self._replace(problem=with_penalties(problem, tuned.penalties), tuned=tuned)

    def estimate(self, progress: Progress = None) -> Estimate:
        """With the variance, and before any guard."""
        setup, problem, _, tuned, variance = self
        deletions = Deletions()
        exact_at_first_order = problem.model.linear and not problem.space.size
        if variance is not None and variance.retunes and not exact_at_first_order:
            deletions = self._deletions(variance, progress)
        program = compiled(
            conclude, setup.code + variance_code(variance, setup.model, setup.covariance)
        )
        estimate = _with_df(*program(problem, tuned.optimum, variance, deletions))
        name, status = estimate.variance, tuned.optimum.status
        if isinstance(variance, LinearJackknife) and not is_traced(status):
            name = ExactJackknife().name if np.asarray(status) == Status.STOPPED else name
        return replace(estimate, variance=name, history=tuned.history)

    def baseline(self, estimate: Estimate, guard: bool, progress: Progress = None) -> Unweighted:
        """The unweighted fit, with the same kind of variance if that is robust, and else CR3."""
        (setup, *_, variance), model, deletions = self, self.setup.model, Deletions()
        if variance is None or isinstance(variance, ModelBased):
            variance = CR3()
        if (
            variance.solves_each or (variance.retunes and is_users(variance))
        ) and not model.equation.linear:
            without, beta = setup.without, model.unweighted.beta
            deletions = Deletions(self.each(lambda i: without(i).unweighted.beta, beta, progress))
        if isinstance(variance, Jackknife):  # whose kinds then share a program
            variance = Jackknife(variance.satterthwaite)
        if variance.satterthwaite and not guard:
            variance = replace(variance, satterthwaite=False)
        program = compiled(
            unweighted, setup.model_code + variance_code(variance, setup.model, setup.covariance)
        )
        return program(model, variance, deletions, estimate.n_informative)

    def each(self, function: Callable, filler: PyTree, progress: Progress) -> PyTree:
        """Stack `function(i)` over the clusters that have weight, with `filler` for the others."""
        shares = self.problem.model.shares
        wanted = namespace(shares).asarray(shares) > 0
        return for_each(function, np.arange(len(shares), dtype=np.int32), wanted, filler, progress)

    def _deletions(self, variance: Variance, progress: Progress) -> Deletions:
        setup, problem, search, tuned, _ = self
        search, deletions, start = setup.run(type(variance).plan, variance, problem, search, tuned)

        def delete(i: Index) -> tuple[Vector, Int[Array, ""], Coordinates]:
            optimum = setup.run(search_without, problem, search, i, start).optimum
            return optimum.beta, optimum.status, optimum.z

        filler = tuned.optimum.beta, tuned.optimum.status, tuned.optimum.z
        if deletions.indices is None:
            return Deletions(*self.each(delete, filler, progress))
        found = for_each(delete, deletions.indices, deletions.wanted, filler, progress)
        return Deletions(*found, *deletions[len(found) :])


class Guarding(eqx.Module):
    """The guard around a run. `dropout` is the |z| of a test for it, which loosens the guard."""

    dropout: Float[Either, ""]

    def __call__(self, run: Run, tuned: Estimate, plain: Unweighted) -> Estimate:
        """The guarded estimate, from one program for every covariance and variance."""
        apart = {n: getattr(tuned, n) for n in _NOT_GUARDED}
        estimate, contrasts = compiled(guarded, run.setup.model_code)(
            replace(tuned, **dict.fromkeys(apart)),
            plain._replace(adjustment=None),
            run.setup.model,
            run.problem.model.equation.estimable(),
            self.dropout,
            isinstance(run.variance, HeldJackknife),
        )
        return _with_df(replace(estimate, **apart), contrasts, plain)


@usual_rules()
def set_up(
    equation: Equation,
    covariance: Covariance,
    clusters: Clusters,
    target: TargetLike = None,
    estimable_only: bool = False,
) -> Setup:
    """Fit the unweighted model, and ready the covariance and the target for it."""
    (bound, data), equation = bind(covariance, clusters, equation), equation.initialize(clusters)
    code = equation_code(equation, data)
    arguments = with_absorbed(equation, data), data, estimable_only
    without = partial(compiled(fit_unweighted, code), *arguments)
    model = without(NO_CLUSTER)
    count, beta = model.n_coefficients, model.unweighted.beta
    if callable(target) and hasattr(equation, "parameters"):
        target = of_vector(target, count, equation.parameters)  # pyright: ignore[reportAttributeAccessIssue]
    target = as_target(target, count, clusters.dtype)
    model = replace(model, target=target if count == len(beta) else Leading(target, count))
    code += code_in(model.target, lambda target, beta: target.value(beta), beta)
    if any(overrides(part, "for_targets") for part in descendants(covariance)):
        contrasts = compiled(column_contrasts, code)(model)
        bound = bind(covariance.for_targets(clusters, contrasts), clusters)[0]
    setup = Setup(model, bound, code, code + covariance_code(bound, data), without)
    if is_users(*descendants(bound), *layers(equation)):
        return setup._replace(model=replace(model, status=setup.run(vetted, model, bound)))
    return setup


def bind(
    covariance: Covariance, clusters: Clusters, *others: Equation
) -> tuple[Covariance, Clusters]:
    """The covariance with its shapes and the data's dtype, and the data as programs take them."""
    with usual_rules():
        clusters = clusters.paired(pairs_in([*descendants(covariance), *others]))
        covariance = with_dtype(covariance.initialize(clusters), clusters.dtype)
    return covariance, clusters.stripped(uses_grid(covariance))


def columns_read(covariance: Covariance, clusters: Clusters) -> set[str]:
    """The fields of a cluster on which a covariance depends."""
    with usual_rules():
        covariance, data = bind(covariance, clusters)
        return by_structure(reads, covariance, data.example())


@usual_rules()
def at_beta(
    function: Callable[..., R],
    beta: ArrayLike,
    covariance: Covariance,
    clusters: Clusters,
    equation: Equation,
    *more: object,
) -> R:
    """Call a function of these arguments as a compiled program. It needs no fit."""
    (covariance, data), equation = (
        bind(covariance, clusters, equation),
        equation.initialize(clusters),
    )
    require_moments(equation, covariance, data)
    code = equation_code(equation, data) + covariance_code(covariance, data)
    beta = namespace(beta).asarray(beta, data.dtype)
    return compiled(function, code)(beta, covariance, data, with_absorbed(equation, data), *more)


def pose(
    model: Model, covariance: Covariance, objective: Objective, search: Search
) -> tuple[Problem, Search]:
    """The problem of choosing γ, and the search with its starts."""
    model = specialise(model, covariance)
    return search.prepared(problem_of(model, space_of(model, covariance), objective))


def _less_one(problem: Problem, search: Search, tuned: Tuned, i: Index) -> tuple[Problem, Search]:
    return problem.reweighted(weights_without(problem.model, i)), search.again(tuned)


def _with_df(estimate: Estimate, contrasts: Array, plain: Unweighted | None = None) -> Estimate:
    with usual_rules(), full_precision(contrasts):
        return with_df(estimate, contrasts, plain)
