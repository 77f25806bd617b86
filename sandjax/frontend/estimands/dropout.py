"""Whether a cluster's residual at one visit predicts that its next visit is missing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from ...algorithms.equation import Equation
from ...equations.absorbed import ABSORBED
from ..core_inputs import CoreInputs
from ..inputs.sample import Sample
from ..results.inference import two_sided
from ..results.rowwise import moments, predictions
from ..specification import Specification

Rows = Float[np.ndarray, " rows"]
Columns = Float[np.ndarray, "rows _"]

# Times form a common schedule if the clusters attend at least this share of it.
_ATTENDANCE = 0.25
# A covariate is not taken for the visit if more than this share of the rows follow a gap in it.
_RETURNS = 0.1


class DropoutTest(NamedTuple):
    """The test's p-value, and whether those who leave had the higher residuals."""

    p_value: float
    higher: bool

    @property
    def z(self) -> float:
        """The normal deviate that has this p-value."""
        return float(-special.ndtri(max(self.p_value, 1e-300) / 2))


def dropout(
    inputs: CoreInputs, model: Specification, theta: Float[np.ndarray, " p"]
) -> DropoutTest | None:
    """The score test of Σ r(d − d̄), where d says that the next visit is missed; None if none is.

    The residuals r are the unweighted fit's, to first order from θ. The variance is the larger of
    the cluster-robust one and the one that holds if d is random within each visit. The first alone
    fails when few leave and the response is a rare event, and the second when those who miss one
    visit miss others.
    """
    sample, equation = inputs.sample, model.estimator.get().equation
    if sample.first_stage or sample.dropout or type(equation).predict is Equation.predict:
        return None
    if (time := sample.time if sample.timed else _visit_in_formula(sample)) is None:
        return None
    cells, visits, leaves = _visits(sample, time)
    rate, rows = (np.bincount(visits, leaves) / np.bincount(visits))[visits], np.bincount(cells)
    if not (rate * (1 - rate)).any():
        return None
    surprise, (errors, slopes) = ((leaves - rate) / rows)[cells], _linearised(inputs, model, theta)
    residuals, unexplained = _unexplained(sample, np.column_stack([errors, surprise]), slopes).T
    if not unexplained @ unexplained > 1e-12 * surprise @ surprise:
        return None
    scores = np.bincount(sample.codes, unexplained * residuals)
    mean = np.bincount(cells, residuals) / rows
    mean -= (np.bincount(visits, mean) / np.bincount(visits))[visits]
    random = (rate * (1 - rate)) @ mean**2 * (unexplained @ unexplained) / (surprise @ surprise)
    t = scores.sum() / np.sqrt(max(scores @ scores, random))
    return DropoutTest(float(two_sided(t, len(scores) - 1)), bool(t > 0))


def _linearised(
    inputs: CoreInputs, model: Specification, theta: np.ndarray
) -> tuple[Rows, Columns]:
    """The Pearson residuals and their derivatives. An ordinal response counts as its code."""
    sample, family = inputs.sample, model.family.get()
    if model.equation_name is None:
        mean, slope, variance = moments(family, sample.predictor(theta))
        slopes = slope[:, None] * sample.z
    else:
        offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        means, slopes = predictions(inputs.mean_equation(model), theta, sample.z, offset)
        codes = np.ones(1) if means.shape[1] == 1 else np.arange(means.shape[1])
        mean, slopes = means @ codes, codes @ slopes
        variance = moments(family, mean)[2]
    precision = np.sqrt((1 if sample.weights is None else sample.weights) / variance)
    return (sample.y - mean) * precision, slopes * precision[:, None]


def _unexplained(sample: Sample, columns: Columns, slopes: Columns) -> Columns:
    """What the model's own columns and any absorbed effects leave of some others."""
    for effect in sample.features.get(ABSORBED, columns[:, :0]).T:
        basis = effect if sample.weights is None else effect * np.sqrt(sample.weights)
        along = np.column_stack([np.bincount(sample.codes, basis * own) for own in columns.T])
        columns = columns - basis[:, None] * along[sample.codes]
    gram = slopes.T @ slopes
    return columns - slopes @ np.linalg.solve(
        gram + np.diag(np.diag(gram) == 0), slopes.T @ columns
    )


def _visit_in_formula(sample: Sample) -> Int[np.ndarray, " rows"] | None:
    """Without `time`, a covariate whose values each cluster takes in turn until it stops."""
    sizes, design, stored = np.bincount(sample.codes), sample.design, sample.inputs or {}
    if sizes.min() == sizes.max():
        return None
    for name in sorted(design.sources):
        if name in stored:
            values = stored[name].loc[sample.keep]
        elif name in design.names:
            values = pd.Series(sample.x[:, design.names.index(name)])
        else:
            continue
        if values.iloc[: 2 * sizes.max()].nunique() > sizes.max():
            continue
        visit, schedule = pd.factorize(values, sort=True, use_na_sentinel=False)
        if values.dtype.kind not in "biufmM":  # the order of names says nothing of time
            visit = np.argsort(np.argsort(-np.bincount(visit), kind="stable"))[visit]
        once = len(pd.unique(sample.codes * len(schedule) + visit)) == len(visit)
        if (
            once
            and len(schedule) == sizes.max()
            and np.mean(visit >= sizes[sample.codes]) < _RETURNS
        ):
            return visit
    return None


def _visits(
    sample: Sample, time: np.ndarray
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """Each row's cell of a cluster and a time; each cell's visit, and whether the next is missed.

    Without a common schedule, visits are counted within each cluster.
    """
    times, schedule = pd.factorize(time, sort=True)
    cells, keys = pd.factorize(sample.codes * len(schedule) + times, sort=True)
    owners, visits = np.divmod(keys, len(schedule))
    if len(keys) < _ATTENDANCE * len(sample.labels) * len(schedule):
        visits = np.arange(len(keys)) - np.searchsorted(owners, owners)
    stays = np.append((np.diff(owners) == 0) & (np.diff(visits) == 1), False)
    return cells, visits, ~stays
