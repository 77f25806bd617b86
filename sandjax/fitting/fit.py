"""`fit` and `compare`: from a formula and a frame to data, an estimator, and a labelled result."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.guard import FIRST_RELEASE
from ..algorithms.loss import Objective
from ..clusters import Clusters
from ..covariances import Covariance, Exchangeable, Independence, as_covariance
from ..covariances.builtin import label_of
from ..covariances.parameters import descendants
from ..covariances.space import count_parameters
from ..data.checks import check_model
from ..data.data import Data
from ..data.quantities import Affine, Averaged, coefficients
from ..data.reading import Roles, read_data
from ..data.scope import caller_scope
from ..data.syntax import split_factors
from ..data.table import ClusterIds, Column, Frame, Quantities
from ..equations.wrappers import Rotated, layers
from ..errors import ConvergenceWarning, InputError, as_input_error, quote, warn
from ..estimates.estimate import Estimate
from ..estimates.unweighted import has_family
from ..estimates.variances import Variance
from ..estimators.checking import find_fault
from ..estimators.estimator import Estimator
from ..estimators.runs import Guarding, columns_read
from ..estimators.selection import Selection, Selector
from ..estimators.user_code import is_users
from ..families import Family
from ..numerics.arrays import replace
from ..results.bias import dropout_test, warn_of_bias
from ..results.effects import AverageEffect
from ..results.fit import Fit
from ..results.means import MarginalMeans
from ..results.result import POST_SELECTION, Result, dropout_weights
from ..runtime.threads import progress_bar
from ..status import Status
from ..tuning.objectives import GEE
from ..tuning.search import TrustRegion
from .column_padding import up_to_guard
from .diagnosis import (
    diagnose,
    refuse_failure,
    warn_of_extreme_weights,
    warn_of_weak_instruments,
    warn_of_weak_support,
)
from .options import (
    COLLAPSED,
    NO_LOSS,
    NO_ROOT,
    UNWEIGHTED,
    Aim,
    Options,
    covariance_beside_effects,
    fold_labels,
    read_dtype,
    read_options,
    reason_for_no_guard,
    with_defaults,
)


def fit(
    formula: str,
    data: Frame,
    *,
    cluster: "ClusterIds | None" = None,
    time: "Column | None" = None,
    weights: "Column | None" = None,
    offset: "Column | None" = None,
    absorb: str | None = None,
    dropout: str | None = None,
    pairs: Mapping[str, pd.DataFrame] | None = None,
    family: str | Family | Equation = "gaussian",
    covariance: str | Covariance | None = None,
    target: Quantities | AverageEffect | MarginalMeans | None = None,
    method: str | Objective | None = None,
    variance: Variance | str | None = "jackknife",
    dtype: DTypeLike = "float64",
    progress: bool = True,
    **options: Unpack[Options],
) -> Fit:
    """Fit a marginal regression, with the working covariance tuned for a target.

    By default it estimates what the unweighted fit estimates, whether or not the model for the
    mean is right, and keeps as much of the weights' gain as the data show to be safe.

    Rows with a missing value in any column used, or of weight zero, are dropped; the gaps that
    they leave in time are kept.

    Args:
        formula: "response ~ terms", in formulaic's language. It is run as Python code, so it
            must come from someone you trust. In a linear model, `[x ~ z]` instruments x by z.
            There and in a Poisson model, `y ~ x | county + year` absorbs an effect for each level
            of those factors.
        data: a pandas or polars data frame, or a dict of columns.
        cluster: the independent units: a column, a list of columns, or an array. Without it each
            row is its own cluster.
        time: a column or array; by default each row's position in its cluster.
        weights: prior weights w, so that the variance is proportional to v(μ)/w: a column, an
            expression or an array.
        offset: a column, an expression such as "log(exposure)", or an array.
        absorb: terms of which each cluster has its own: "1" for an intercept, or in the linear
            model "1 + year" for a trend too. The fit equals that with a dummy for each cluster.
        dropout: the terms of logistic models of who leaves and who misses a visit, such as
            "C(visit) + lag(y)". Each response is weighted by the inverse of its chance.
        pairs: for each of a covariance's features of pairs, a square frame whose index and columns
            are ids. The index is named after the column of `data` that holds them.
        family: a family or its name, or "ordinal" or an `Ordinal`.
        covariance: a working covariance or its name; by default `Exchangeable()`, or
            `Independence()` with absorbed intercepts or without `cluster`. "auto" builds one.
        target: what to estimate precisely: anything that `Fit.contrast` takes, an
            `AverageEffect` or `MarginalMeans`. By default every coefficient, less the intercept
            under the adaptive method.
        method: how γ is chosen: "sandwich", "adaptive", "stabilized", "asymptotic", "gee", "eqml",
            "reml", "fixed", or an `Objective`. By default it is "adaptive", with the guard. A
            method that is named has no guard, unless `guard=True` asks for one.
        variance: "jackknife", "jackknife-exact", "jackknife-linear", "refit", "CR0", "CR2",
            "CR3", "model", a `Variance`, or None.
        dtype: "float64" or "float32", whatever JAX's global setting.
        progress: whether a jackknife that takes more than two seconds shows a bar.
        **options: `steps`, `optimizer`, `max_steps`, `search`, `folds`, `tuner`, `equation`,
            `guard` and `df`, as for `Estimator`. Labels for `folds` are a column or one for each
            row. An equation's `features` are evaluated as formulas. `guard=False` trusts the model
            for the mean. The degrees of freedom are Satterthwaite's wherever those are defined,
            and `df="clusters"` makes them the clusters less one.

    Raises:
        InputError: the data, formula or options cannot be used as they are.
        FitError: no estimate was found.

    >>> result = sj.fit("Reaction ~ Days", sj.datasets.sleepstudy(), cluster="Subject")
    >>> result.coef.round(2).to_dict()
    {'Intercept': 251.41, 'Days': 10.47}
    """
    bare = method is None and options.get("guard") is None
    given = Independence() if covariance is None else covariance
    if covariance is None and cluster is not None:
        absorbs = absorb is not None or (isinstance(formula, str) and split_factors(formula)[1])
        given = given if absorbs else Exchangeable()
    settings, asked = read_options(family, given, method, variance, target, options)
    roles = Roles(cluster, time, weights, offset, absorb, dropout, fold_labels(options), pairs)
    rows = read_data(formula, data, roles, [asked], caller_scope(), read_dtype(dtype))
    settings = with_defaults(settings, rows)
    check_model(rows, rows.estimator(settings, None), clustered=cluster is not None)
    aim = Aim.read(target, rows, settings, asked.method)
    if covariance is None and cluster is not None and asked.method == "adaptive":
        idle = variance is None and aim.is_lost
        settings["covariance"] = Independence() if idle else covariance_beside_effects(rows)
    unguarded = reason_for_no_guard(variance, target) if bare else None
    weighted = not isinstance(settings["covariance"], Independence)
    if bare and weighted and variance is None and aim.is_lost:
        settings |= {"method": "reml" if has_family(rows.core_equation) else "gee", "guard": False}
        unguarded = NO_LOSS
    else:
        aim.check(settings, asked.method)

    if bare and not weighted:
        settings["guard"], unguarded = False, UNWEIGHTED
    estimator = aim.data.estimator(settings, aim.in_basis)
    aim, finish = _run(aim, estimator, progress, baseline=variance is not None and weighted)
    estimate = finish(0.0)
    spoilt = {Status.BETA_FAILED: NO_ROOT} | ({} if covariance else {Status.DEGENERATE: COLLAPSED})
    if bare and settings["guard"] and (reason := spoilt.get(Status(int(estimate.status)))):
        settings, unguarded = settings | {"covariance": Independence(), "guard": False}, reason
        aim, finish = _run(aim, aim.data.estimator(settings, aim.in_basis), progress, False)
        estimate = finish(0.0)
    return _conclude(aim, settings, unguarded, estimate, finish)


def _run(
    aim: Aim, method: Estimator | Selector, progress: bool, baseline: bool
) -> tuple[Aim, Callable[[float], Any]]:
    """The data as they were laid out, and the fit as a function of the z that loosens its guard.

    A user's class may read the design, and may fail on padding or be changed by it.
    """
    estimators = _estimators_of(method)
    parts = [part for e in estimators for part in descendants(e.covariance)]
    equations = layers(estimators[0].equation)
    users = is_users(*parts, *equations) or any(isinstance(e, Rotated) for e in equations)
    data = dataclasses.replace(aim.data, shows_x=aim.data.shows_x or users)
    if users and data.padding != "none":
        with suppress(TypeError, ValueError):
            padded, finish = _attempt(data, method, progress, baseline)
            if finish(0.0).status != Status.SEES_PADDING:
                return aim._replace(data=padded), finish
        data = dataclasses.replace(data, padding="none")
    data, finish = _attempt(data, method, progress, baseline)
    return aim._replace(data=data), finish


def _attempt(
    data: Data, method: Estimator | Selector, progress: bool, baseline: bool
) -> tuple[Data, Callable[[float], Any]]:
    estimators = _estimators_of(method)
    with data.clusters() as clusters, progress_bar("jackknife", progress) as report:
        for estimator in estimators:
            _check_covariance(estimator, data, clusters)
        reads_x = (("x" in columns_read(e.covariance, clusters)) for e in estimators)
        if not data.shows_x and any(reads_x):
            return _attempt(dataclasses.replace(data, shows_x=True), method, progress, baseline)
        try:
            last_step = up_to_guard(method, data, clusters, report, baseline)
        except ValueError as error:
            raise InputError(str(error)) from error

    @functools.cache
    def finish(z: float) -> Any:
        with data.precision():
            return jax.device_get(last_step(estimators[0].guard and Guarding(np.asarray(z))))

    return data, finish


def _estimators_of(method: Estimator | Selector) -> Sequence[Estimator]:
    return method.estimators if isinstance(method, Selector) else (method,)


def _check_covariance(estimator: Estimator, data: Data, clusters: Clusters) -> None:
    covariance = estimator.covariance
    if data.first_stage and {"x", "mean"} & columns_read(covariance, clusters):
        raise InputError(
            f"{label_of(covariance)} reads the covariates or the mean, which are endogenous, and "
            "that would bias the estimate. Use one that reads only times and instruments."
        )
    if data.absorbs_counts and {"mean", "variance"} & columns_read(covariance, clusters):
        raise InputError(
            f"{label_of(covariance)} reads the fitted mean, which holds each level's absorbed "
            "effect and so its responses, and that would bias the estimate. Use one that reads "
            "only times and covariates."
        )
    hessian = estimator.objective is not None and isinstance(estimator.search, TrustRegion)
    if fault := find_fault(covariance, clusters, isinstance(estimator.objective, GEE), hessian):
        label = "" if fault.cluster is None else quote(data.labels[fault.cluster])
        raise InputError(fault.message.replace("{cluster}", label))


def _conclude(
    aim: Aim,
    options: dict[str, Any],
    unguarded: str | None,
    estimate: Estimate,
    loosened: Callable[[float], Estimate],
) -> Fit:
    """Judge the core's estimate, and label it. Under dropout, the guard is `loosened` first."""
    data, target, guard, leaving, z = aim.data, aim.target, options["guard"], None, 0.0
    refuse_failure(estimate, data, not isinstance(target, Affine))
    if guard or estimate.variance is not None:
        theta = estimate.baseline_beta if guard else estimate.beta
        leaving = dropout_test(data, np.asarray(theta, np.float64))
    if guard and leaving is not None and leaving.z > FIRST_RELEASE:
        estimate = loosened(z := leaving.z)
    notes, method = diagnose(estimate, data, data.family), options["method"]
    result = Result(
        data=data,
        options=options,
        method=method if isinstance(method, str) else method.name,
        covariance_name=label_of(options["covariance"]),
        unguarded=unguarded,
        dropout=z,
        baseline_variance="CR3" if estimate.variance == "model" else None,
        estimate=replace(estimate, influence=None),
        dispersion=estimate.covariance.dispersion(data.column_names),
        notes=notes,
        target=target if isinstance(target, Affine) else coefficients(data.names),
        curved=None if isinstance(target, Affine) else target,
        centred=aim.centred,
    ).with_leave_one_out()
    Aim(data, result.target).check(options, result.method)
    notes += warn_of_weak_support(result) + warn_of_bias(result, leaving)
    notes += warn_of_weak_instruments(data) + warn_of_extreme_weights(result)
    return Fit(result if data.dropout is None else _with_weighted_scale(result))


def _with_weighted_scale(result: Result) -> Result:
    """The core squares the weighted residuals, and the response's scale weights the squares."""
    scale = np.nan
    if result.data.family_name not in ("", "ordinal"):
        squares, w = result.residuals(pearson=True) ** 2, dropout_weights(result)
        scale = result.estimate.scale * np.nansum(w * squares) / np.nansum(w**2 * squares)
    return dataclasses.replace(result, estimate=replace(result.estimate, scale=np.asarray(scale)))


class Comparison(NamedTuple):
    """A row for each covariance, and the fit of the one that was chosen."""

    table: pd.DataFrame
    fit: Fit

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return self.table.to_html()


def compare(
    formula: str,
    data: Frame,
    covariances: Sequence[str | Covariance] | Mapping[str, str | Covariance],
    *,
    criterion: str = "variance",
    post_selection: bool = True,
    cluster: "ClusterIds | None" = None,
    time: "Column | None" = None,
    weights: "Column | None" = None,
    offset: "Column | None" = None,
    absorb: str | None = None,
    dropout: str | None = None,
    pairs: Mapping[str, pd.DataFrame] | None = None,
    family: str | Family | Equation = "gaussian",
    target: Quantities | AverageEffect | MarginalMeans | None = None,
    method: str | Objective | None = None,
    variance: Variance | str | None = "jackknife",
    dtype: DTypeLike = "float64",
    progress: bool = True,
    **options: Unpack[Options],
) -> Comparison:
    """Fit several working covariances to the same rows, and choose one.

    A covariance that contains another starts from its optimum. The criteria are those of the fits
    before any guard, and the estimates those after it. The arguments not listed here are those of
    `fit`.

    Args:
        covariances: a list of covariances or their names, or a dict of them by label.
        criterion: "variance" (the target's estimated variance, or the geometric mean for
            several targets), "AIC", "QIC" or "CIC". The least value wins.
        post_selection: whether the chosen fit's standard errors come from a jackknife that
            repeats the choice for each left-out cluster. The table's are each candidate's own.

    Returns:
        The pair (`table`, `fit`). The table has each covariance's number of parameters, loss,
        criteria and status, and marks the one chosen; for a single target, also its estimate.

    >>> table, best = sj.compare("Reaction ~ Days", sj.datasets.sleepstudy(),
    ...                          ["independence", "ar1"], cluster="Subject", method="eqml",
    ...                          variance="CR3", criterion="AIC", post_selection=False)
    >>> type(best.covariance).__name__
    'AR1'
    """
    given = _by_name(covariances)
    asked = {
        n: read_options(family, c, method, variance, target, options) for n, c in given.items()
    }
    roles = Roles(cluster, time, weights, offset, absorb, dropout, fold_labels(options), pairs)
    estimators = [estimator for _, estimator in asked.values()]
    rows = read_data(formula, data, roles, estimators, caller_scope(), read_dtype(dtype))
    names, settings = tuple(asked), [with_defaults(each, rows) for each, _ in asked.values()]
    for each in settings:
        check_model(rows, rows.estimator(each, None), clustered=cluster is not None)
    aim = Aim.read(target, rows, settings[0], estimators[0].method)
    aim.check(settings[0], estimators[0].method)
    candidates = [aim.data.estimator(each, aim.in_basis) for each in settings]
    with as_input_error():
        selector = Selector(dict(zip(names, candidates, strict=True)), criterion, post_selection)
    aim, select = _run(aim, selector, progress, baseline=variance is not None)
    chosen, selections = int(select(0.0).chosen), []

    def estimate(z: float) -> Estimate:
        selections.append(select(z))
        return _chosen(selections[-1], names[chosen], post_selection)

    bare = method is None and options.get("guard") is None
    unguarded = reason_for_no_guard(variance, target) if bare else None
    fit = _conclude(aim, settings[chosen], unguarded, estimate(0.0), estimate)
    ratio = isinstance(aim.target, Averaged) and aim.target.is_ratio
    return Comparison(_table(selections[-1], names, fit, ratio), fit)


def _by_name(covariances: object) -> dict[str, str | Covariance]:
    if not isinstance(covariances, (Mapping, list, tuple)) or not covariances:
        raise InputError('covariances= takes a list, such as ["exchangeable", "ar1"], or a dict.')
    if isinstance(covariances, Mapping):
        return {str(name): covariance for name, covariance in covariances.items()}
    named: dict[str, str | Covariance] = {}
    for covariance in covariances:
        with as_input_error():
            name = (
                covariance if isinstance(covariance, str) else label_of(as_covariance(covariance))
            )
        named[f"{name} #{len(named) + 1}" if name in named else name] = covariance
    return named


def _chosen(selection: Selection, name: str, post_selection: bool) -> Estimate:
    candidate = selection.estimates[name]
    shared = ("vcov", "se", "status", "leave_one_out") if post_selection else ("status",)
    variance = POST_SELECTION if post_selection else candidate.variance
    return replace(candidate, variance=variance, **{key: getattr(selection, key) for key in shared})


def _table(selection: Selection, names: tuple[str, ...], fit: Fit, ratio: bool) -> pd.DataFrame:
    estimates = [selection.estimates[name] for name in names]
    statuses = [Status(int(estimate.status)) for estimate in estimates]
    for name, status in zip(names, statuses, strict=True):
        if not status.ok:
            warn(f"The candidate {name!r} failed. {status.message}", ConvergenceWarning)
    columns: dict[str, object] = {"parameters": [count_parameters(e.covariance) for e in estimates]}
    if len(selection.target) == 1:
        each, shown = np.array([e.target[0] for e in estimates]), fit.target["estimate"].iloc[0]
        columns["estimate"] = np.exp(each) if ratio else each + (shown - selection.target[0])
    columns["loss"] = [float(estimate.loss) for estimate in estimates]
    columns |= {key: selection.criteria[key] for key in ("variance", "AIC", "QIC", "CIC")}
    columns["status"] = [status.name.lower() for status in statuses]
    columns["chosen"] = np.arange(len(names)) == selection.chosen
    return pd.DataFrame(columns, pd.Index(names, name="covariance"))
