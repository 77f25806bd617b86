"""Two signs of bias: dropout that follows the response, and weights that move the estimate."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from ..algorithms.equation import Equation
from ..covariances import Independence
from ..data.data import Data
from ..equations.absorbed import ABSORBED
from ..errors import InferenceWarning, counted, number, warn
from ..estimates.variances import CR3, VARIANCES, Jackknife
from ..numerics.arrays import replace
from .inference import two_sided
from .result import Result, jackknife_se
from .rowwise import moments, predictions

Rows = Float[np.ndarray, " rows"]
Columns = Float[np.ndarray, "rows _"]

# Times form a common schedule if the clusters attend at least this share of it.
_ATTENDANCE = 0.25
# A covariate is not taken for the visit if more than this share of the rows follow a gap in it.
_RETURNS = 0.1
LEVEL = 0.005
# Estimates this many standard errors apart differ only by the tolerances of their solvers.
_SAME = {"float64": 1e-6, "float32": 1e-2}


class DropoutTest(NamedTuple):
    """The test's p-value, and whether those who leave had the higher residuals."""

    p_value: float
    higher: bool

    @property
    def z(self) -> float:
        """The normal deviate that has this p-value."""
        return float(-special.ndtri(max(self.p_value, 1e-300) / 2))


def dropout_test(data: Data, theta: Float[np.ndarray, " p"]) -> DropoutTest | None:
    """The score test of Σ r(d − d̄), where d says that the next visit is missed; None if none is.

    The residuals r are the unweighted fit's, to first order from θ. The variance is the larger of
    the cluster-robust one and the one that holds if d is random within each visit. The first alone
    fails when few leave and the response is a rare event, and the second when those who miss one
    visit miss others.
    """

    if data.first_stage or data.dropout or type(data.equation).predict is Equation.predict:
        return None
    if (time := data.time if data.timed else _visit_in_formula(data)) is None:
        return None
    cells, visits, leaves = _visits(data, time)
    rate, rows = (np.bincount(visits, leaves) / np.bincount(visits))[visits], np.bincount(cells)
    if not (rate * (1 - rate)).any():
        return None
    surprise, (errors, slopes) = ((leaves - rate) / rows)[cells], _linearised(data, theta)
    residuals, unexplained = _unexplained(data, np.column_stack([errors, surprise]), slopes).T
    if not unexplained @ unexplained > 1e-12 * surprise @ surprise:
        return None
    scores = np.bincount(data.codes, unexplained * residuals)
    mean = np.bincount(cells, residuals) / rows
    mean -= (np.bincount(visits, mean) / np.bincount(visits))[visits]
    random = (rate * (1 - rate)) @ mean**2 * (unexplained @ unexplained) / (surprise @ surprise)
    t = scores.sum() / np.sqrt(max(scores @ scores, random))
    return DropoutTest(float(two_sided(t, len(scores) - 1)), bool(t > 0))


def _linearised(data: Data, theta: np.ndarray) -> tuple[Rows, Columns]:
    """The Pearson residuals and their derivatives. An ordinal response counts as its code."""
    family = data.family
    if data.equation_name is None:
        mean, slope, variance = moments(family, data.predictor(theta))
        slopes = slope[:, None] * data.z
    else:
        offset = np.zeros(len(data.y)) if data.offset is None else data.offset
        means, slopes = predictions(data.mean_equation, theta, data.z, offset)
        codes = np.ones(1) if means.shape[1] == 1 else np.arange(means.shape[1])
        mean, slopes = means @ codes, codes @ slopes
        variance = moments(family, mean)[2]
    precision = np.sqrt((1 if data.weights is None else data.weights) / variance)
    return (data.y - mean) * precision, slopes * precision[:, None]


def _unexplained(data: Data, columns: Columns, slopes: Columns) -> Columns:
    """What the model's own columns and any absorbed effects leave of some others."""
    for effect in data.features.get(ABSORBED, columns[:, :0]).T:
        basis = effect if data.weights is None else effect * np.sqrt(data.weights)
        along = np.column_stack([np.bincount(data.codes, basis * column) for column in columns.T])
        columns = columns - basis[:, None] * along[data.codes]
    gram = slopes.T @ slopes
    return columns - slopes @ np.linalg.solve(
        gram + np.diag(np.diag(gram) == 0), slopes.T @ columns
    )


def _visit_in_formula(data: Data) -> Int[np.ndarray, " rows"] | None:
    """Without `time`, a covariate whose values each cluster takes in turn until it stops."""
    sizes, design, stored = np.bincount(data.codes), data.design, data.inputs or {}
    if sizes.min() == sizes.max():
        return None
    for name in sorted(design.sources):
        if name in stored:
            values = stored[name].loc[data.keep]
        elif name in design.names:
            values = pd.Series(data.x[:, design.names.index(name)])
        else:
            continue
        if values.iloc[: 2 * sizes.max()].nunique() > sizes.max():
            continue
        visit, schedule = pd.factorize(values, sort=True, use_na_sentinel=False)
        if values.dtype.kind not in "biufmM":  # the order of names says nothing of time
            visit = np.argsort(np.argsort(-np.bincount(visit), kind="stable"))[visit]
        once = len(pd.unique(data.codes * len(schedule) + visit)) == len(visit)
        if once and len(schedule) == sizes.max() and np.mean(visit >= sizes[data.codes]) < _RETURNS:
            return visit
    return None


def _visits(
    data: Data, time: np.ndarray
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """Each row's cell of a cluster and a time; each cell's visit, and whether the next is missed.

    Without a common schedule, visits are counted within each cluster.
    """
    times, schedule = pd.factorize(time, sort=True)
    cells, keys = pd.factorize(data.codes * len(schedule) + times, sort=True)
    owners, visits = np.divmod(keys, len(schedule))
    if len(keys) < _ATTENDANCE * len(data.labels) * len(schedule):
        visits = np.arange(len(keys)) - np.searchsorted(owners, owners)
    stays = np.append((np.diff(owners) == 0) & (np.diff(visits) == 1), False)
    return cells, visits, ~stays


def shift_table(result: Result) -> pd.DataFrame:
    """Each target beside the unweighted estimate, with the paired jackknife's test."""
    return pd.DataFrame(_columns(result), pd.Index(result.target.names, name="term"))


def _columns(result: Result) -> dict[str, np.ndarray]:
    tuned, plain = result.before_guard().on_natural_scale()
    if plain is None or plain.without is None:
        tuned, plain = _with_baseline(result).on_natural_scale()
    assert plain is not None and plain.without is not None and tuned.without is not None
    difference, count = tuned.value - plain.value, result.inference.residual_df + 1
    se = jackknife_se(tuned.without - plain.without - difference, count)
    tiny = _SAME[result.data.dtype.name] * jackknife_se(plain.without - plain.value, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(np.abs(difference) <= tiny, 0 * se, difference / se)
    columns = {"tuned": tuned.value, "unweighted": plain.value, "difference": difference, "se": se}
    return columns | {"p_value": two_sided(t, count - 1)}


def warn_of_bias(result: Result, leaving: DropoutTest | None) -> list[str]:
    """Warn of dropout, and of a shift that no guard holds back. Return the summary's notes.

    Dropout is only noted if the fit is already the remedy, or if the evidence is weak.
    """
    data = result.data
    linear = data.family_name == "gaussian"
    unweighted = isinstance(result.covariance, Independence)
    likelihood = linear and result.method in ("eqml", "reml") and not result.guard
    remedied = data.weights is not None if unweighted else likelihood
    evident, notes = leaving is not None and leaving.p_value < LEVEL, {}
    if leaving is not None and (evident or result.dropout):
        message = _dropout_message(*leaving, linear, unweighted, remedied)
        notes[message] = evident and not remedied
    # Dropout moves the two estimates apart, and the unweighted one is then no standard.
    if result.estimate.baseline_beta is not None and not (unweighted or result.guard or evident):
        p_values = _columns(result)["p_value"]
        if (moved := p_values * np.isfinite(p_values).sum() < LEVEL).any():
            row = shift_table(result).iloc[int(np.nanargmin(p_values))]
            notes[_shift_message(row, int(moved.sum()) - 1)] = True
    for message in filter(notes.get, notes):
        warn(message, InferenceWarning)
    return list(notes)


def _with_baseline(result: Result) -> Result:
    """For a fit that did not need the unweighted estimate, or was stored without its deletions."""
    plain = result.estimate
    if not isinstance(plain.covariance, Independence):
        jackknife = issubclass(VARIANCES.get(plain.variance or "", CR3), Jackknife)
        options = {"covariance": Independence(), "method": "fixed"}
        options["variance"] = plain.variance if jackknife else "CR3"
        with result.data.clusters() as clusters:
            plain = jax.device_get(result.data.estimator(options, None)(clusters))
    fields = {f"baseline_{name}": getattr(plain, name) for name in ("beta", "leave_one_out")}
    vcov = np.full_like(result.inference.covariance, np.nan)
    estimate = replace(result.estimate, baseline_vcov=vcov, **fields)
    return dataclasses.replace(result, estimate=estimate).with_leave_one_out()


def _shift_message(row: pd.Series, others: int) -> str:
    more = f" They moved {counted(others, 'other target')} too." if others else ""
    tuned, plain, p_value = row[["tuned", "unweighted", "p_value"]]
    return (
        f"The weights changed what is estimated: {row.name!r} is {number(tuned)}, against "
        f"{number(plain)} unweighted (p = {p_value:.2g}).{more} This fit trusts the model for the "
        "mean, so mend that, or use the default fit, which does not."
    )


def _dropout_message(
    p_value: float, higher: bool, linear: bool, unweighted: bool, remedied: bool
) -> str:
    likelihood = 'method="reml" with a rich covariance, such as random slopes or Unstructured'
    advice = (
        "This can bias the estimates, tuned or not. Weight by the inverse probability of being "
        'seen, as with dropout="C(visit) + lag(y)", or use '
        f"{likelihood if linear else 'multiple imputation'}."
    )
    if remedied:
        condition = (
            "the weights are inverse probabilities of being seen"
            if unweighted
            else "the covariance is right"
        )
        advice = f"This fit allows for that only if {condition}."
    return (
        f"Residuals predict dropout: after a {'high' if higher else 'low'} response, a cluster's "
        f"next visit is more often missing (p = {p_value:.2g}). {advice}"
    )
