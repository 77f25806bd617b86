"""Tables of average effects."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import special

from ..errors import InferenceWarning, listing, warn
from ..estimands.effects import Averaged, AverageEffect, conditions_of, read_effect
from ..estimands.leave_one_out import LeaveOneOut, average_leave_one_out
from ..inputs.quantities import Affine
from .inference import interval, tabulate
from .outcome import Outcome
from .rowwise import mean_range


def average_effect(outcome: Outcome, effect: AverageEffect, level: float) -> pd.DataFrame:
    """The table of `Fit.average_effect`."""
    names, conditions = conditions_of(effect, outcome.sample)
    tables = [
        _under(outcome, effect, dict(zip(names, own, strict=True)), level) for own in conditions
    ]
    return pd.concat(tables, keys=conditions, names=names) if names else tables[0]


def _under(outcome: Outcome, effect: AverageEffect, condition: dict, level: float) -> pd.DataFrame:
    equation, estimate = outcome.inputs.predicting(outcome.model), outcome.estimate
    averaged, sample = read_effect(effect, outcome.sample, outcome.model.family.get(), condition)
    inputs = dataclasses.replace(outcome.inputs, sample=sample)
    thetas = np.asarray(estimate.leave_one_out)
    found, tangent = average_leave_one_out(
        averaged, inputs, equation, outcome.inference, thetas, estimate.variance
    )
    if estimate.variance is not None and (blank := ~np.isfinite(found.se)).any():
        warn(
            f"There is no standard error for {listing(np.array(averaged.names)[blank])}, which "
            "cannot be computed without some one cluster. Merge rare levels, or remove terms that "
            "one cluster alone identifies.",
            InferenceWarning,
        )
    return _effect_table(outcome, averaged, found, tangent, level)


def target_table(outcome: Outcome, level: float, exponentiate: bool) -> pd.DataFrame:
    """The columns of `tidy` for the fit's target. An average effect stays on its own scale."""
    if isinstance(effect := outcome.exact_target, Averaged):
        return _effect_table(
            outcome, effect, outcome.tuned_and_unweighted()[0], outcome.target, level
        )
    return outcome.inference.table(outcome.target, level, exponentiate)


def _effect_table(
    outcome: Outcome, effect: Averaged, found: LeaveOneOut, tangent: Affine, level: float
) -> pd.DataFrame:
    """A ratio is tested against 1, on the log scale."""
    inference, rows = outcome.inference, tangent.in_basis(outcome.sample.transform)
    se = found.se * (np.nan if outcome.estimate.variance is None else 1)
    # The coefficients' share of the variance has their degrees of freedom, which CR2 lowers.
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.minimum((inference.se(rows) / se) ** 2, 1)
    usual = inference.residual_df
    df = usual / (1 + np.nan_to_num(share) * (usual / inference.df(rows) - 1))
    table = tabulate(effect.names, found.value, se, df, level, effect.is_ratio)
    if effect.average.kind == "mean":
        ordinal = outcome.sample.categories is not None
        bounds = (0, 1) if ordinal else mean_range(outcome.model.family.get())
        table["lower"], table["upper"] = _bounded_interval(found.value, se, df, level, *bounds)
    return table


def _bounded_interval(
    mean: np.ndarray, se: np.ndarray, df: np.ndarray, level: float, least: float, most: float
) -> np.ndarray:
    """Formed on the logit scale for a risk, and on the log scale for a positive mean."""
    plain = np.clip(interval(mean, se, df, level), least, most)
    if least < 0:
        return plain
    with np.errstate(all="ignore"):
        if most == 1:
            logits = interval(special.logit(mean), se / (mean * (1 - mean)), df, level)
            ends = special.expit(logits)
        else:
            ends = np.exp(interval(np.log(mean), se / mean, df, level))
    return np.where((least < mean) & (mean < most), ends, plain)
