"""`fit`: from a formula and a data frame to a `Fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.guard import FIRST_RELEASE
from ..algorithms.loss import Objective
from ..algorithms.targets import TargetLike
from ..covariances import Covariance, Exchangeable, Independence
from ..estimation import Estimate
from ..families import Family
from ..numerics.trees import replace
from ..status import Status
from .checks import (
    check_model,
    check_target,
    has_nothing_to_tune,
    read_target,
    warn_of_weak_support,
)
from .column_padding import fit_padded
from .core_inputs import CoreInputs
from .defaults import (
    NO_ROOT,
    centred,
    covariance_beside_effects,
    reason_for_no_guard,
    with_default_df,
)
from .diagnosis import diagnose, refuse_failure, warn_of_extreme_weights, warn_of_weak_instruments
from .estimands.dropout import dropout as dropout_test
from .estimands.effects import Averaged, AverageEffect
from .estimands.means import MarginalMeans
from .estimands.shift import warn_of_bias
from .formulas.scope import caller_scope
from .formulas.syntax import split_factors
from .inputs.quantities import Affine, Differentiable, coefficients
from .inputs.reading import read_sample
from .portable import Portable
from .progress import progress_bar
from .results.dropout import weights as dropout_weights
from .results.inference import Inference
from .results.outcome import Outcome
from .results.result import Fit
from .specification import Options, Specification, fold_labels, read_dtype, read_model, request_for
from .types import ClusterIds, Column, Frame, Quantities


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
    family: str | Family | Equation = "gaussian",
    covariance: str | Covariance | None = None,
    target: Quantities | AverageEffect | MarginalMeans | None = None,
    method: str | Objective | None = None,
    variance: str | None = "jackknife",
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
            must come from someone you trust. In a linear model, `[x ~ z]` instruments x by z,
            and `y ~ x | county + year` absorbs an effect for each level of those factors.
        data: a pandas or polars data frame, or a dict of columns.
        cluster: the independent units: a column, a list of columns, or an array. Without it each
            row is its own cluster.
        time: a column or array; by default each row's position in its cluster.
        weights: prior weights w, so that the variance is proportional to v(μ)/w: a column, an
            expression or an array.
        offset: a column, an expression such as "log(exposure)", or an array.
        absorb: in the linear model, terms of which each cluster has its own: "1" for an intercept,
            or "1 + year" for a trend too. The fit equals that with a dummy for each cluster.
        dropout: the terms of a logistic model of being seen, given seen at the visit before, such
            as "C(visit) + lag(y)". Each response is weighted by the inverse of its chance.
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
            "CR3", "model", or None.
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
    absorbs = absorb is not None or (isinstance(formula, str) and split_factors(formula)[1])
    open_choice = covariance is None and cluster is not None
    if covariance is None:
        covariance = Independence() if cluster is None or absorbs else Exchangeable()
    dtype, unguarded = read_dtype(dtype), reason_for_no_guard(variance, target, weighted=True)
    model = read_model(family, covariance, method, variance, options, unguarded)
    columns = {"cluster": cluster, "time": time, "weights": weights, "offset": offset}
    request = request_for([model], formula, absorb, dropout, folds=fold_labels(options), **columns)
    sample = read_sample(data, request, caller_scope())
    covariance = model.estimator.get().covariance
    # The other defaults depend on the data.
    if open_choice and model.method == "adaptive":
        idle = has_nothing_to_tune(target, CoreInputs(sample, dtype), model)
        covariance = Independence() if idle else covariance_beside_effects(sample)
    unguarded = reason_for_no_guard(variance, target, not isinstance(covariance, Independence))
    settings = with_default_df(options, variance, sample)
    model = read_model(family, covariance, method, variance, settings, unguarded)
    if sample.folds is not None:
        model = dataclasses.replace(model, folds=int(sample.folds.max()) + 1)
    check_model(sample, model, clustered=cluster is not None)
    aim = Aim.read(target, CoreInputs(sample, dtype), model)
    inputs = aim.inputs

    def estimate() -> Estimate:
        estimator = inputs.estimator(model, aim.in_basis)
        baseline = variance is not None and not isinstance(estimator.covariance, Independence)
        with progress_bar("jackknife", progress) as report:
            return inputs.run(
                [model], lambda clusters: fit_padded(estimator, clusters, report, baseline)
            )

    found = estimate()
    if model.guard and options.get("guard") is None and found.status == Status.BETA_FAILED:
        model = read_model(family, Independence(), method, variance, settings, NO_ROOT)
        found = estimate()
    return conclude(aim, model, found, estimate)


class Aim(NamedTuple):
    """The data and the target. A default target is tuned for in its `centred` form."""

    inputs: CoreInputs
    target: Affine | Differentiable | Averaged
    centred: Affine | None

    @classmethod
    def read(cls, given: Any, inputs: CoreInputs, model: Specification) -> "Aim":
        """From the argument `target`."""
        target, sample = read_target(given, inputs, model)
        inputs = CoreInputs(sample, inputs.dtype)
        if given is None and model.method == "adaptive" and isinstance(target, Affine):
            return cls(inputs, target, centred(sample, target))
        return cls(inputs, target, None)

    @property
    def in_basis(self) -> TargetLike:
        """The target for the core."""
        return (self.centred or self.target).in_basis(self.inputs.sample.transform)


def conclude(
    aim: Aim, model: Specification, estimate: Estimate, again: Callable[[], Estimate]
) -> Fit:
    """Judge the core's estimate, and label it. If the guard must let go, estimate `again`."""
    inputs, target, sample, leaving = aim.inputs, aim.target, aim.inputs.sample, None
    refuse_failure(estimate, inputs, model, not isinstance(target, Affine))
    if model.guard or estimate.variance is not None:
        theta = estimate.baseline_beta if model.guard else estimate.beta
        leaving = dropout_test(inputs, model, np.asarray(theta, np.float64))
    if model.guard and leaving is not None and leaving.z > FIRST_RELEASE:
        inputs.dropout = leaving.z
        estimate = again()
    notes = diagnose(estimate, sample, model.family.get())
    outcome = Outcome(
        inputs=inputs,
        model=model,
        target=target if isinstance(target, Affine) else coefficients(sample.names),
        estimate=replace(estimate, covariance=None, adjustment=None, influence=None),
        covariance=Portable("the working covariance", estimate.covariance),
        dispersion=estimate.covariance.dispersion(sample.column_names),
        inference=_inference(inputs, model, estimate),
        notes=notes,
        curved=None if isinstance(target, Affine) else Portable("the target", target),
        centred=aim.centred,
    ).with_leave_one_out()
    check_target(outcome.target, sample, model)
    notes += warn_of_weak_support(sample, estimate, model) + warn_of_bias(outcome, leaving)
    notes += warn_of_weak_instruments(sample) + warn_of_extreme_weights(outcome)
    return Fit(outcome if sample.dropout is None else _with_weighted_scale(outcome))


def _with_weighted_scale(outcome: Outcome) -> Outcome:
    """The core squares the weighted residuals, and the response's scale weights the squares."""
    scale = np.nan
    if outcome.model.family_name not in ("", "ordinal"):
        squares, w = outcome.residuals(pearson=True) ** 2, dropout_weights(outcome)
        scale = outcome.estimate.scale * np.nansum(w * squares) / np.nansum(w**2 * squares)
    return dataclasses.replace(outcome, estimate=replace(outcome.estimate, scale=np.asarray(scale)))


def _inference(inputs: CoreInputs, model: Specification, estimate: Estimate) -> Inference:
    sample = inputs.sample
    vcov = np.full_like(sample.transform, np.nan) if estimate.vcov is None else estimate.vcov
    return Inference(
        theta=np.asarray(estimate.beta, dtype=np.float64),
        covariance=np.asarray(vcov, dtype=np.float64),
        transform=sample.transform,
        identification=sample.identification,
        residual_df=int(np.nan_to_num(np.asarray(estimate.n_informative))) - 1,
        adjustment=estimate.adjustment,  # pyright: ignore[reportArgumentType]
        bias=np.asarray(estimate.beta) - np.asarray(estimate.baseline_beta)
        if model.guard and not inputs.dropout
        else None,
    )
