"""Choosing among working covariances, and accounting for the choice."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..algorithms.jackknife import Index, changes_per_copy, jackknife_variance, sum_of_squares
from ..algorithms.loss import WorkingFit
from ..algorithms.problem import Optimum, Problem
from ..algorithms.targets import Target
from ..clusters import Cluster, Clusters
from ..clusters.packing import LANDMARKS
from ..covariances import Covariance, Independence
from ..covariances.builtin import embed
from ..covariances.space import Space, count_parameters
from ..equations.linearised import without_summaries
from ..errors import choose
from ..estimates.estimate import Estimate, leave_one_out
from ..estimates.unweighted import has_family, require_family
from ..estimates.variances import ExactJackknife, Jackknife, LinearJackknife
from ..numerics.arrays import (
    Scalar,
    Series,
    all_finite,
    is_same,
    is_traced,
    nan_unless,
    replace,
    select,
)
from ..runtime.programs import compiled, is_eager, where_held
from ..runtime.rehearsal import rehearsed
from ..runtime.threads import Progress
from ..status import Status, is_ok
from ..tuning.objectives import EQML, log_likelihood
from .estimator import Estimator
from .runs import Guarding, Run, bind

# Repeating the choice nests one jackknife in another. Above this the inner one is linear-time.
_, _MOST_NESTED_CLUSTERS, _ = LANDMARKS
CRITERIA = ("variance", "AIC", "QIC", "CIC")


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
        if len({bool(e.guard) for e in self.estimators}) > 1:
            raise ValueError("Either all the estimators must have the guard, or none of them.")
        if criterion == "variance" and any(e.variance is None for e in self.estimators):
            raise ValueError('The criterion "variance" needs a variance from every estimator.')
        models = {(type(e.equation), e.family.name, e.family.link.name) for e in self.estimators}
        if len(models) > 1:
            raise ValueError("The estimators must share their family and link, or their equation.")
        matrices: list[Any] = [e.target for e in self.estimators if eqx.is_array(e.target)]
        _check_same_target(
            [matrix.reshape(-1, matrix.shape[-1]) for matrix in matrices if matrix.ndim]
        )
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
        with where_held(clusters):
            return self.up_to_guard(clusters, progress, baseline)(self.estimators[0].guard)

    def up_to_guard(
        self, clusters: Clusters, progress: Progress, baseline: bool
    ) -> Callable[[Guarding | None], Selection]:
        """Fit and choose, and return the last step, as an `Estimator` does."""
        steps = partial(self._steps, clusters, progress, baseline)
        guard = self.estimators[0].guard
        return rehearsed(steps, lambda last: last(guard)) if is_eager() else steps()

    def _steps(
        self, clusters: Clusters, progress: Progress, baseline: bool
    ) -> Callable[[Guarding | None], Selection]:
        unguarded = tuple(replace(e, guard=None) for e in self.estimators)
        runs = likelihoods = _tune_nested(unguarded, clusters)
        if not all(is_same(e.target, unguarded[0].target) for e in unguarded):
            models = [run.setup.model for run in runs]
            _check_same_target([m.target.on(m).value(m.unweighted.beta) for m in models])
        estimates = [e.estimate(run, progress) for e, run in zip(unguarded, runs, strict=True)]
        first, guards = runs[0], bool(self.estimators[0].guard)
        tuned_otherwise = any(e.method not in ("eqml", "fixed") for e in unguarded)
        if has_family(unguarded[0].equation) and tuned_otherwise:
            likelihoods = _tune_nested(tuple(map(_by_likelihood, unguarded)), clusters)
        criteria = [
            {name: a for kind in CRITERIA[:3] for name, a in _criteria(kind, *candidate).items()}
            for candidate in zip(estimates, runs, likelihoods, strict=True)
        ]
        choose_among = partial(compiled(_choose, ()), criteria, self.criterion)
        fields, shared, plain = choose_among(estimates), {}, None
        if self.post_selection:
            many = clusters.size_class > _MOST_NESTED_CLUSTERS
            choose_without = partial(self._choose_without, runs, likelihoods, many)
            betas = first.each(choose_without, first.tuned.optimum.beta, progress)
            count = estimates[0].n_informative
            shared = first.setup.run(_account, fields, betas, first.problem, count)
            if not isinstance(first.variance, Jackknife):
                first = first._replace(
                    variance=Jackknife(bool(first.variance and first.variance.satterthwaite))
                )
        if baseline or guards:
            plain = first.baseline(estimates[0], guards)
            estimates = list(map(plain.beside, estimates))

        def finish(guard: Guarding | None) -> Selection:
            if guard is None or plain is None:
                return Selection(dict(zip(self.names, estimates, strict=True)), **fields | shared)
            pairs = list(zip(runs, estimates, strict=True))
            # Of those that are given the chosen fit's variance, only that one is kept.
            chosen = choose_among([guard(run, replace(e, **shared), plain) for run, e in pairs])
            guarded = (guard(run, estimate, plain) for run, estimate in pairs)
            return Selection(dict(zip(self.names, guarded, strict=True)), **chosen)

        return finish

    def _choose_without(
        self, runs: list[Run], likelihoods: list[Run], many: bool, i: Index
    ) -> Array:
        """β̂ of the candidate that is chosen when one cluster is left out."""
        betas, scores, criterion = [], [], self.criterion
        for run, likelihood in zip(runs, likelihoods, strict=True):
            run = run.without(i)
            if many and isinstance(exact := run.variance, ExactJackknife):
                run = run._replace(variance=LinearJackknife(exact.satterthwaite, exact.steps))
            estimate = run.estimate() if criterion == "variance" else None
            likelihood = likelihood.without(i) if criterion == "AIC" else likelihood
            scores.append(_criteria(criterion, estimate, run, likelihood)[criterion])
            betas.append(run.tuned.optimum.beta)
        return compiled(_best)(betas, scores)[1]


def _criteria(name: str, estimate: Estimate | None, run: Run, likelihood: Run) -> dict[str, Array]:
    """A criterion by name. QIC and CIC come together."""
    if name == "variance":
        return compiled(estimated_variance, ())(estimate, run.problem.model.target)
    function, run = (akaike, likelihood) if name == "AIC" else (quasi_criteria, run)
    if not has_family(run.problem.model.equation):
        return dict.fromkeys(CRITERIA[1:], np.full((), np.nan, run.problem.model.clusters.dtype))  # pyright: ignore
    return run.setup.run(function, run.problem, run.tuned.optimum)


def _check_same_target(targets: list[Array]) -> None:
    """Refuse contrasts, or the values of targets, that differ. Traced ones show only a shape."""
    for first, other in itertools.pairwise(targets):
        if other.shape != first.shape or not (
            is_traced([other, first]) or np.allclose(other, first, 1e-6, 0, equal_nan=True)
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
            estimator = replace(estimator, covariance=compiled(_warm_start)(shaped[j], optima))
        runs[j] = estimator.tune(clusters)
    return [runs[j] for j in range(len(shaped))]


def _warm_start(covariance: Covariance, rivals: list[tuple[Space, Optimum]]) -> Covariance:
    best = jnp.inf
    for space, optimum in rivals:
        if (start := embed(space.covariance(optimum.z), covariance)) is not None:
            covariance = select(optimum.value < best, start, covariance)
            best = jnp.fmin(best, optimum.value)
    return covariance


def _by_likelihood(estimator: Estimator) -> Estimator:
    return replace(estimator, objective=estimator.objective and EQML(), variance=None)


def _best(candidates: list[PyTree], scores: list[Array]) -> tuple[Int[Array, ""], PyTree]:
    """The position and the value of the candidate with the least score; NaN if all failed."""
    values = jnp.stack(scores)
    chosen = jnp.where(jnp.isnan(values), jnp.inf, values).argmin()
    picked = jax.tree.map(lambda *a: jnp.stack(a)[chosen], *candidates)
    spoilt = nan_unless(~jnp.isnan(values[chosen]))
    return chosen, jax.tree.map(lambda a: a * spoilt if eqx.is_inexact_array(a) else a, picked)


def _choose(
    criteria: list[dict[str, Array]], criterion: str, estimates: list[Estimate]
) -> dict[str, PyTree]:
    names = ["beta", "target", "df", "status", "leave_one_out"]
    names += ["vcov", "se"] if all(e.vcov is not None for e in estimates) else []
    fields = [{name: getattr(estimate, name) for name in names} for estimate in estimates]
    chosen, picked = _best(fields, [values[criterion] for values in criteria])
    failed = ~all_finite(picked["beta"]) & is_ok(picked["status"])
    picked["status"] = jnp.where(failed, Status.VARIANCE_FAILED, picked["status"])
    table = jax.tree.map(lambda *values: jnp.stack(values), *criteria)
    return {"vcov": None, "se": None, **picked, "chosen": chosen, "criteria": table}


def _account(
    fields: dict[str, PyTree], betas: Array, problem: Problem, n_clusters: Array
) -> dict[str, PyTree]:
    """What the post-selection jackknife puts in place of the chosen candidate's."""
    model, beta = problem.model, fields["beta"]
    changes = changes_per_copy(model.shares, beta, betas[:, : len(beta)])
    vcov = jackknife_variance(model.weights, changes, n_clusters)
    estimable = jnp.atleast_2d(model.equation.estimable()).all(0)
    se = jnp.where(estimable, model.target.on(model).se(beta, vcov, -changes), jnp.nan)
    failed = ~all_finite(vcov) & is_ok(fields["status"])
    status = jnp.where(failed, Status.VARIANCE_FAILED, fields["status"])
    without = leave_one_out(model, beta, changes)
    return {"vcov": vcov, "se": se, "status": status, "leave_one_out": without}


def estimated_variance(estimate: Estimate, target: Target) -> dict[str, Scalar]:
    """cᵀV̂c, or its geometric mean over several targets."""
    value = jnp.nan * estimate.loss if estimate.se is None else target.mean(jnp.log(estimate.se**2))
    return {"variance": jnp.exp(value) * nan_unless(estimate.ok)}


def akaike(problem: Problem, optimum: Optimum) -> dict[str, Scalar]:
    """−2 log-likelihood + 2(p + q + 1), at a maximum of the Gaussian likelihood."""
    fit = problem.fit(optimum.z, optimum.beta)
    aic = 2 * (fit.rank + problem.space.size + 1 - log_likelihood(EQML(), fit))
    return {"AIC": aic * nan_unless(is_ok(optimum.status))}


def quasi_criteria(problem: Problem, optimum: Optimum) -> dict[str, Scalar]:
    """CIC = tr(Ω V_CR0) and QIC = 2 CIC − 2Q(β̂)/φ, where Q is the quasi-likelihood.

    The information Ω and the dispersion φ = Σr²/N are those of the unweighted fit, so they are
    the same for every candidate.
    """
    fit, equation = problem.fit(optimum.z, optimum.beta), without_summaries(problem.model.equation)
    model = replace(problem.model, equation=equation).refitted()
    plain = WorkingFit(model, Independence(), model.unweighted.beta).terms.total
    scale = plain.quadratic / fit.n_rows
    cic = (plain.information * sum_of_squares(fit.weights, fit.score @ fit.bread)).sum() / scale

    def quasi_loglik(y: Series, cluster: Cluster) -> Scalar:
        mean = equation.moments(fit.beta, cluster)[0]
        return cluster.root_weights**2 @ equation.family.quasi_loglik(y, mean)

    quasi = fit.total(model.held(fit.beta, fit.covariance).clusters.map_slots(quasi_loglik))
    spoilt = nan_unless(is_ok(optimum.status))
    return {"QIC": (2 * cic - 2 * quasi / scale) * spoilt, "CIC": cic * spoilt}
