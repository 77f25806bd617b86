"""`fit`: from a formula and a data frame to a `Fit`."""

import dataclasses
from typing import Unpack

import numpy as np
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..covariances import Covariance, Exchangeable, Independence
from ..estimation import Estimate
from ..families import Family
from ..numerics.trees import replace
from ..tuning.objectives import DEFAULT_METHOD
from .checks import check_model, check_target, read_target, warn_of_weak_support
from .column_padding import fit_padded
from .core_inputs import CoreInputs
from .diagnosis import (
    diagnose,
    warn_of_extreme_weights,
    warn_of_few_clusters,
    warn_of_weak_instruments,
)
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
    method: str | Objective = DEFAULT_METHOD,
    variance: str | None = "jackknife",
    dtype: DTypeLike = "float64",
    progress: bool = True,
    **options: Unpack[Options],
) -> Fit:
    """Fit a marginal regression, with the working covariance tuned for a target.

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
            `Independence()` with absorbed effects or without `cluster`. "auto" builds one.
        target: what to estimate precisely: anything that `Fit.contrast` takes, an
            `AverageEffect` or `MarginalMeans`. By default every coefficient.
        method: how γ is chosen: "sandwich", "adaptive", "stabilized", "asymptotic", "gee", "eqml",
            "reml", "fixed", or an `Objective`. By default "sandwich", or "adaptive" with "auto".
        variance: "jackknife", "jackknife-exact", "jackknife-linear", "refit", "CR0", "CR2",
            "CR3", "model", or None.
        dtype: "float64" or "float32", whatever JAX's global setting.
        progress: whether a jackknife that takes more than two seconds shows a bar.
        **options: `steps`, `optimizer`, `max_steps`, `search`, `folds`, `tuner`, `equation` and
            `df`, as for `Estimator`. Labels for `folds` are a column or one for each row. An
            equation's `features` are evaluated as formulas. `guard=True` gives an estimate and an
            interval for what the unweighted fit estimates, even if the mean model is wrong.

    Raises:
        InputError: the data, formula or options cannot be used as they are.
        FitError: no estimate was found.

    >>> result = sj.fit("Reaction ~ Days", sj.datasets.sleepstudy(), cluster="Subject",
    ...                 method="fixed", variance="CR3")
    >>> result.coef.round(2).to_dict()
    {'Intercept': 251.41, 'Days': 10.47}
    """
    if covariance is None:
        absorbs = absorb is not None or (isinstance(formula, str) and split_factors(formula)[1])
        covariance = Independence() if cluster is None or absorbs else Exchangeable()
    model, dtype = read_model(family, covariance, method, variance, options), read_dtype(dtype)
    columns = {"cluster": cluster, "time": time, "weights": weights, "offset": offset}
    request = request_for([model], formula, absorb, dropout, folds=fold_labels(options), **columns)
    sample = read_sample(data, request, caller_scope())
    if sample.folds is not None:
        model = dataclasses.replace(model, folds=int(sample.folds.max()) + 1)
    check_model(sample, model, clustered=cluster is not None)
    quantities, sample = read_target(target, CoreInputs(sample, dtype), model)
    inputs = CoreInputs(sample, dtype)
    estimator = inputs.estimator(model, quantities.in_basis(sample.transform))
    baseline = variance is not None and not isinstance(estimator.covariance, Independence)
    baseline |= model.guard
    with progress_bar("jackknife", progress) as report:
        estimate = inputs.run(
            [model], lambda clusters: fit_padded(estimator, clusters, report, baseline)
        )
    return conclude(inputs, model, quantities, estimate)


def conclude(
    inputs: CoreInputs,
    model: Specification,
    target: Affine | Differentiable | Averaged,
    estimate: Estimate,
) -> Fit:
    """Judge the core's estimate, and label it."""
    sample = inputs.sample
    notes = diagnose(estimate, inputs, model, not isinstance(target, Affine))
    outcome = Outcome(
        inputs=inputs,
        model=model,
        target=target if isinstance(target, Affine) else coefficients(sample.names),
        estimate=replace(estimate, covariance=None, adjustment=None),
        covariance=Portable("the working covariance", estimate.covariance),
        dispersion=estimate.covariance.dispersion(sample.column_names),
        inference=_inference(inputs, model, estimate),
        notes=notes,
        curved=None if isinstance(target, Affine) else Portable("the target", target),
    ).with_leave_one_out()
    check_target(outcome.target, sample, model)
    notes += warn_of_weak_support(sample, estimate, model)
    notes += warn_of_few_clusters(outcome) + warn_of_bias(outcome)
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
        adjustment=estimate.adjustment,
        bias=np.asarray(estimate.beta) - np.asarray(estimate.baseline_beta)
        if model.guard
        else None,
    )
