"""Choosing among working covariances, and accounting for the choice."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..algorithms.jackknife import (
    Index,
    changes_per_copy,
    jackknife_variance,
    leave_out,
    weights_without,
)
from ..algorithms.problem import Optimum, Problem
from ..clusters import Clusters
from ..clusters.layout import LANDMARKS
from ..covariances import Covariance
from ..covariances.nesting import embed
from ..covariances.space import Space, count_parameters
from ..names import choose
from ..numerics.trees import all_finite, is_same, is_traced, nan_unless, replace, select
from ..runtime.ahead import side_by_side
from ..runtime.compilation import cached_jit
from ..runtime.threads import Progress
from ..status import Status, is_ok
from ..tuning.objectives import EQML
from ..tuning.search import with_penalties
from .criteria import CRITERIA, akaike, estimated_variance, quasi_criteria
from .estimate import Estimate, Unweighted, leave_one_out
from .estimator import JACKKNIVES, Estimator, baseline_of, finish_run, guard_run, tune_run
from .preparation import NO_CLUSTER, bind, has_family, require_family
from .runs import Run

# Repeating the choice nests one jackknife in another. Above this the inner one is linear-time.
_, _MOST_NESTED_CLUSTERS, _ = LANDMARKS


class Selection(eqx.Module):
    """What a `Selector` returns.

    Attributes:
        estimates: each candidate's own `Estimate`.
        criteria: for "variance", "AIC", "QIC" and "CIC", a value per candidate; NaN if it failed,
            or if the equation has no family.
        chosen: the position of the chosen candidate.
        beta, target, df, status: those of the chosen candidate.
        vcov, se, leave_one_out: those of the post-selection jackknife, or else the candidate's.

    >>> clusters = designs.Linear(30)(jax.random.key(0))
    >>> both = {n: sj.Estimator(covariance=n, variance="CR3") for n in ("independence", "ar1")}
    >>> sorted(sj.Selector(both, post_selection=False)(clusters).criteria)
    ['AIC', 'CIC', 'QIC', 'variance']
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
    Guarded estimators are compared as they are before the guard.

    Args:
        estimators: the candidates, by name. They must share the family and the target.
        criterion: "variance" (cᵀV̂c), "AIC", "QIC" or "CIC".
        post_selection: repeat the whole choice for each left-out cluster, so that the variance
            accounts for it. This costs a jackknife per cluster under the criterion "variance".

    >>> clusters = designs.Linear(30)(jax.random.key(0))
    >>> both = {n: sj.Estimator(covariance=n, variance="CR3") for n in ("independence", "ar1")}
    >>> list(both)[sj.Selector(both, post_selection=False)(clusters).chosen]
    'ar1'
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
        if len({e.guard for e in self.estimators}) > 1:
            raise ValueError("Either all the estimators must have the guard, or none of them.")
        if criterion == "variance" and any(e.variance is None for e in self.estimators):
            raise ValueError('The criterion "variance" needs a variance from every estimator.')
        models = {(type(e.equation), e.family.name, e.family.link.name) for e in self.estimators}
        if len(models) > 1:
            raise ValueError("The estimators must share their family and link, or their equation.")
        matrices: list[Any] = [e.target for e in self.estimators if eqx.is_array(e.target)]
        _check_same_target([own.reshape(-1, own.shape[-1]) for own in matrices if own.ndim])
        if criterion != "variance":
            require_family(self.estimators[0].equation, criterion, 'Use the criterion "variance".')

    def __eq__(self, other: object) -> bool:
        return is_same(self, other)

    def __hash__(self) -> int:
        return hash((self.names, self.estimators))

    def __call__(
        self, clusters: Clusters, *, progress: Progress = None, baseline: bool = False
    ) -> Selection:
        """Fit and choose. `progress` and `baseline` are as for an `Estimator`."""
        return side_by_side(lambda: self._select(clusters, progress, baseline))

    def _select(self, clusters: Clusters, progress: Progress, baseline: bool) -> Selection:
        unguarded = tuple(replace(e, guard=False) for e in self.estimators)
        runs = _tune_nested(unguarded, clusters)
        if not all(is_same(e.target, unguarded[0].target) for e in unguarded):
            models = [run.setup.model for run in runs]
            _check_same_target([m.target.on(m).value(m.unweighted.beta) for m in models])
        pairs = zip(unguarded, runs, strict=True)
        estimates, likelihoods = [finish_run(*pair, progress) for pair in pairs], runs
        equation, first = self.estimators[0].equation, runs[0]
        if has_family(equation) and any(e.method not in ("eqml", "fixed") for e in self.estimators):
            likelihoods = _tune_nested(tuple(map(_by_likelihood, unguarded)), clusters)
        criteria = [
            {name: a for kind in CRITERIA[:3] for name, a in _criteria(kind, *own).items()}
            for own in zip(estimates, runs, likelihoods, strict=True)
        ]
        fields = cached_jit(_choose, ())(estimates, criteria, self.criterion)
        if self.post_selection:
            many = clusters.size_class > _MOST_NESTED_CLUSTERS
            choose_without = partial(self._choose_without, runs, likelihoods, many)
            betas = first.each_cluster(choose_without, first.tuned.optimum.beta, progress)
            fields = first.setup.run(
                _account, fields, betas, first.problem, estimates[0].n_informative
            )
        if baseline or self.estimators[0].guard:
            like = self.post_selection and first.variance not in JACKKNIVES
            run = first._replace(variance="jackknife") if like else first
            plain = baseline_of(self.estimators[0], run, estimates[0])
            estimates = list(map(plain.beside, estimates))
            if self.estimators[0].guard:
                guard = partial(self._guard_each, runs, plain)
                shared = ("vcov", "se", "leave_one_out", "status") if self.post_selection else ()
                # Of those that are given the chosen fit's variance, only that one is kept.
                accounted = [
                    replace(e, **{name: fields[name] for name in shared}) for e in estimates
                ]
                fields = cached_jit(_choose, ())(guard(accounted), criteria, self.criterion)
                estimates = guard(estimates)
        return Selection(dict(zip(self.names, estimates, strict=True)), **fields)

    def _guard_each(
        self, runs: list[Run], plain: Unweighted, tuned: list[Estimate]
    ) -> list[Estimate]:
        return [guard_run(*each, plain) for each in zip(self.estimators, runs, tuned, strict=True)]

    def _choose_without(
        self, runs: list[Run], likelihoods: list[Run], many: bool, i: Index
    ) -> Array:
        """β̂ of the candidate that is chosen when one cluster is left out."""
        betas, scores, criterion = [], [], self.criterion
        for estimator, run, likelihood in zip(self.estimators, runs, likelihoods, strict=True):
            run, estimator = _without(run, i), replace(estimator, guard=False)
            if many and run.variance == "jackknife-exact":
                run = run._replace(variance="jackknife-linear")
            estimate = finish_run(estimator, run) if criterion == "variance" else None
            likelihood = _without(likelihood, i) if criterion == "AIC" else likelihood
            scores.append(_criteria(criterion, estimate, run, likelihood)[criterion])
            betas.append(run.tuned.optimum.beta)
        return cached_jit(_best)(betas, scores)[1]


def _criteria(name: str, estimate: Estimate | None, run: Run, likelihood: Run) -> dict[str, Array]:
    """A criterion by name. QIC and CIC come together."""
    if name == "variance":
        return cached_jit(estimated_variance, ())(estimate, run.problem.model.target)
    function, run = (akaike, likelihood) if name == "AIC" else (quasi_criteria, run)
    if not has_family(run.problem.model.equation):
        return dict.fromkeys(CRITERIA[1:], np.full((), np.nan, run.problem.model.clusters.dtype))  # pyright: ignore
    return run.setup.run(function, run.problem, run.tuned.optimum)


def _check_same_target(targets: list[Array]) -> None:
    """Refuse contrasts, or the values of targets, that differ. Traced ones show only a shape."""
    for first, own in itertools.pairwise(targets):
        if own.shape != first.shape or not (
            is_traced([own, first]) or np.allclose(own, first, 1e-6, 0, equal_nan=True)
        ):
            raise ValueError(
                "The estimators must share their target, or no variance is comparable."
            )


def _tune_nested(estimators: tuple[Estimator, ...], clusters: Clusters) -> list[Run]:
    """Tune from the smallest covariance up, each from the best optimum that it contains."""
    shaped = [bind(estimator.covariance, clusters)[0] for estimator in estimators]
    runs: dict[int, Run] = {}
    for j in sorted(range(len(shaped)), key=lambda j: count_parameters(shaped[j])):
        estimator = estimators[j]
        rivals = [run for k, run in runs.items() if estimators[k].method == estimator.method]
        if rivals and estimator.method != "fixed":
            optima = [(run.problem.space, run.tuned.optimum) for run in rivals]
            estimator = replace(estimator, covariance=cached_jit(_warm_start)(shaped[j], optima))
        runs[j] = tune_run(estimator, clusters)
    return [runs[j] for j in range(len(shaped))]


def _warm_start(covariance: Covariance, rivals: list[tuple[Space, Optimum]]) -> Covariance:
    best = jnp.inf
    for space, optimum in rivals:
        if (start := embed(space.covariance(optimum.z), covariance)) is not None:
            covariance = select(optimum.value < best, start, covariance)
            best = jnp.fmin(best, optimum.value)
    return covariance


def _by_likelihood(estimator: Estimator) -> Estimator:
    changes = {"method": "eqml", "_objective": EQML(), "variance": None}
    return estimator if estimator.method == "fixed" else replace(estimator, **changes)


def _without(run: Run, i: Index) -> Run:
    run = run._replace(problem=run.setup.run(_less_one, run.problem, i))
    tuned = run.setup.run(leave_out, run.problem, NO_CLUSTER, run.search_again())
    return run._replace(problem=with_penalties(run.problem, tuned.penalties), tuned=tuned)


def _less_one(problem: Problem, i: Index) -> Problem:
    return problem.reweighted(weights_without(problem.model, i))


def _best(candidates: list[PyTree], scores: list[Array]) -> tuple[Int[Array, ""], PyTree]:
    """The position and the value of the candidate with the least score; NaN if all failed."""
    values = jnp.stack(scores)
    chosen = jnp.where(jnp.isnan(values), jnp.inf, values).argmin()
    picked = jax.tree.map(lambda *a: jnp.stack(a)[chosen], *candidates)
    spoilt = nan_unless(~jnp.isnan(values[chosen]))
    return chosen, jax.tree.map(lambda a: a * spoilt if eqx.is_inexact_array(a) else a, picked)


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


def _account(
    fields: dict[str, PyTree], betas: Array, problem: Problem, n_clusters: Array
) -> dict[str, PyTree]:
    """Replace the chosen candidate's variance by that of the post-selection jackknife."""
    model, beta = problem.model, fields["beta"]
    changes = changes_per_copy(model.shares, beta, betas[:, : len(beta)])
    vcov = jackknife_variance(model.weights, changes, n_clusters)
    estimable = jnp.atleast_2d(model.equation.estimable()).all(0)
    se = jnp.where(estimable, model.target.on(model).se(beta, vcov, -changes), jnp.nan)
    failed = ~all_finite(vcov) & is_ok(fields["status"])
    status = jnp.where(failed, Status.VARIANCE_FAILED, fields["status"])
    without = leave_one_out(model, beta, changes)
    return fields | {"vcov": vcov, "se": se, "status": status, "leave_one_out": without}
