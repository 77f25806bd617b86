"""Choosing among working covariances, and accounting for the choice."""

import inspect
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...clusters import Clusters
from ...names import choose
from ...numerics.trees import all_finite, nan_unless, replace, select
from ...runtime.compilation import stage
from ...status import Status, is_ok
from ..equation.model import WHOLE, Slot
from ..estimate import Estimate
from ..estimator import Estimator, baseline_of, finish_run
from ..tuning.problem import Problem
from ..tuning.tuner import Run
from ..variance.deletion import Progress, each_cluster, retune
from ..variance.sandwiches import sum_of_squares
from .criteria import CRITERIA, akaike, estimated_variance, quasi_criteria
from .warm_start import tune_nested

# Repeating the choice nests one jackknife in another. Above this the inner one is linear-time.
_MOST_NESTED_CLUSTERS = 50


class Selection(eqx.Module):
    """What a `Selector` returns.

    Attributes:
        estimates: each candidate's own `Estimate`.
        criteria: for "variance", "AIC", "QIC" and "CIC", a value per candidate; NaN if it failed.
        chosen: the position of the chosen candidate.
        beta, target, df, status: those of the chosen candidate.
        vcov, se, leave_one_out: those of the post-selection jackknife, or else the candidate's.
    """

    estimates: dict[str, Estimate]
    criteria: dict[str, Float[Array, "*batch candidates"]]
    chosen: Int[Array, "*batch"]
    beta: Float[Array, "*batch p"]
    vcov: Float[Array, "*batch p p"] | None
    target: Float[Array, "*batch k"]
    se: Float[Array, "*batch k"] | None
    df: Float[Array, "*batch k"]
    status: Int[Array, "*batch"]
    leave_one_out: Float[Array, "*batch clusters p"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the status is an ordinary outcome."""
        return is_ok(self.status)


class Selector(eqx.Module):
    """Fit several estimators of one mean model, and keep the best. Call it on `Clusters`.

    A covariance that contains an earlier one, as ARMA(2, 1) does AR1, starts from its optimum.

    Args:
        estimators: the candidates, by name. They must share the family and the target.
        criterion: "variance" (cᵀV̂c), "AIC", "QIC" or "CIC".
        post_selection: repeat the whole choice for each left-out cluster, so that the variance
            accounts for it. This costs a jackknife per cluster under the criterion "variance".
    """

    names: tuple[str, ...] = eqx.field(static=True)
    estimators: tuple[Estimator, ...]
    criterion: str = eqx.field(static=True)
    post_selection: bool = eqx.field(static=True)

    def __init__(
        self,
        estimators: Mapping[str, Estimator],
        criterion: str = "variance",
        post_selection: bool = True,
    ) -> None:
        self.names, self.estimators = tuple(estimators), tuple(estimators.values())
        self.criterion = choose(criterion, CRITERIA, "criterion")
        self.post_selection = post_selection
        if not self.names or any(e.folds is not None for e in self.estimators):
            raise ValueError("Give one or more estimators, none of them cross-fitted.")
        if criterion == "variance" and any(e.variance is None for e in self.estimators):
            raise ValueError('The criterion "variance" needs a variance from every estimator.')
        if len({(e.family.name, e.family.link.name) for e in self.estimators}) > 1:
            raise ValueError("The estimators must share their family and link.")

    def __hash__(self) -> int:
        """By identity, so that `jax.jit(selector)` works although it holds arrays."""
        return id(self)

    def __call__(
        self, clusters: Clusters, *, progress: Progress = None, baseline: bool = False
    ) -> Selection:
        """Fit and choose. `progress` and `baseline` are as for an `Estimator`."""
        runs = tune_nested(self.estimators, clusters)
        estimates = [
            finish_run(e, run, progress) for e, run in zip(self.estimators, runs, strict=True)
        ]
        likelihoods = runs
        if any(e.method not in ("eqml", "fixed") for e in self.estimators):
            likelihoods = tune_nested(tuple(map(_by_likelihood, self.estimators)), clusters)
        criteria = [
            {"variance": estimated_variance(estimate), "AIC": akaike(ml.problem, ml.tuned.optimum)}
            | quasi_criteria(run.problem, run.tuned.optimum)
            for estimate, run, ml in zip(estimates, runs, likelihoods, strict=True)
        ]
        fields = _choose(estimates, criteria, self.criterion)
        if self.post_selection:
            problem = runs[0].problem
            betas = each_cluster(
                lambda slot: self._choose_without(slot, runs, likelihoods),
                problem.model.clusters,
                runs[0].tuned.optimum.beta,
                progress,
            )
            fields = _account(fields, betas, problem)
        if baseline:
            unweighted = baseline_of(self.estimators[0], runs[0])
            estimates = [replace(estimate, **unweighted) for estimate in estimates]
        return Selection(dict(zip(self.names, estimates, strict=True)), **fields)

    def _choose_without(self, slot: Slot, runs: list[Run], likelihoods: list[Run]) -> Array:
        """β̂ of the candidate that is chosen when one cluster is left out."""
        betas, scores = [], []
        for estimator, run, ml in zip(self.estimators, runs, likelihoods, strict=True):
            run = _without(run, slot)
            if self.criterion == "variance":
                scores.append(estimated_variance(finish_run(estimator, run)))
            elif self.criterion == "AIC":
                ml = _without(ml, slot)
                scores.append(akaike(ml.problem, ml.tuned.optimum))
            else:
                scores.append(quasi_criteria(run.problem, run.tuned.optimum)[self.criterion])
            betas.append(_absolute(run.problem, run.tuned.optimum.beta))
        return _best(betas, scores)[1]


def _by_likelihood(estimator: Estimator) -> Estimator:
    own = {name: getattr(estimator, name) for name in inspect.signature(Estimator).parameters}
    changes = {"method": "eqml", "variance": None}
    return estimator if estimator.method == "fixed" else Estimator(**own | changes)


def _without(run: Run, slot: Slot) -> Run:
    problem = _less_one(run.problem, slot)
    many = problem.model.clusters.n_clusters > _MOST_NESTED_CLUSTERS
    variance = "jackknife-linear" if many and run.variance == "jackknife-exact" else run.variance
    return run._replace(problem=problem, tuned=retune(run, problem, WHOLE), variance=variance)


@stage
def _less_one(problem: Problem, slot: Slot) -> Problem:
    return problem.without(slot)


@stage
def _absolute(problem: Problem, beta: Array) -> Array:
    return problem.model.origin + beta


@stage
def _best(candidates: list[PyTree], scores: list[Array]) -> tuple[Int[Array, ""], PyTree]:
    """The position and the value of the candidate with the least score; NaN if all failed."""
    values = jnp.stack(scores)
    chosen = jnp.where(jnp.isnan(values), jnp.inf, values).argmin()
    picked = jax.tree.map(lambda *a: jnp.stack(a)[chosen], *candidates)
    spoilt = nan_unless(~jnp.isnan(values[chosen]))
    return chosen, jax.tree.map(lambda a: a * spoilt if eqx.is_inexact_array(a) else a, picked)


@stage
def _choose(
    estimates: list[Estimate], criteria: list[dict[str, Array]], criterion: str
) -> dict[str, PyTree]:
    names = ["beta", "target", "df", "status", "leave_one_out"]
    names += ["vcov", "se"] if all(e.vcov is not None for e in estimates) else []
    fields = [{name: getattr(estimate, name) for name in names} for estimate in estimates]
    chosen, picked = _best(fields, [own[criterion] for own in criteria])
    failed = ~all_finite(picked["beta"]) & is_ok(picked["status"])
    picked["status"] = jnp.where(failed, Status.VARIANCE_FAILED, picked["status"])
    table = jax.tree.map(lambda *values: jnp.stack(values), *criteria)
    return {"vcov": None, "se": None, **picked, "chosen": chosen, "criteria": table}


@stage
def _account(fields: dict[str, PyTree], betas: Array, problem: Problem) -> dict[str, PyTree]:
    """Replace the chosen candidate's variance by that of the post-selection jackknife."""
    model, beta = problem.model, fields["beta"]
    frequency = model.clusters.frequency
    betas = select(frequency[:, None] > 0, betas, beta[None, :])
    vcov = sum_of_squares(frequency, betas - beta[None, :], jackknife=True)
    se = model.goal.se(beta, vcov, beta[None, :] - betas)
    if model.estimable is not None:
        se = jnp.where(model.estimable.targets_without.all(0), se, jnp.nan)
    failed = ~all_finite(vcov) & is_ok(fields["status"])
    status = jnp.where(failed, Status.VARIANCE_FAILED, fields["status"])
    return fields | {
        "vcov": vcov,
        "se": se,
        "status": status,
        "leave_one_out": model.clusters.by_id(betas),
    }
