"""Whether the weights have changed what is estimated, and what to tell the user if so."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pandas as pd

from ...covariances import Independence
from ...estimation.estimator import JACKKNIVES
from ...families import Gaussian
from ...numerics.trees import replace
from ..errors import InferenceWarning, counted, warn
from ..results.inference import two_sided
from ..results.layout import number
from ..results.outcome import Outcome
from .causes import likely_causes
from .dropout import dropout
from .leave_one_out import jackknife_se
from .residuals import Residuals

LEVEL = 0.005
# Estimates this many standard errors apart differ only by the tolerances of their solvers.
_SAME = {"float64": 1e-6, "float32": 1e-2}
_INSTRUMENTS = (
    "an instrument is correlated with the errors of the cluster's other rows, which only "
    'covariance="independence" allows'
)
_REMEDY = 'guard=True keeps to what the unweighted fit estimates: see "When not to tune".'
# A move of fewer standard errors than this costs a 95% interval under 3 points of coverage.
_SMALL_MOVE = 0.5


def shift_table(outcome: Outcome) -> pd.DataFrame:
    """Each target beside the unweighted estimate, with the paired jackknife's test."""
    return pd.DataFrame(_columns(outcome), pd.Index(outcome.target.names, name="term"))


def _columns(outcome: Outcome) -> dict[str, np.ndarray]:
    tuned, plain = outcome.before_guard().on_natural_scale()
    if plain is None or plain.without is None:
        tuned, plain = _with_baseline(outcome).on_natural_scale()
    assert plain is not None and plain.without is not None and tuned.without is not None
    difference, count = tuned.value - plain.value, outcome.inference.residual_df + 1
    se = jackknife_se(tuned.without - plain.without - difference, count)
    tiny = _SAME[outcome.inputs.dtype.name] * jackknife_se(plain.without - plain.value, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(np.abs(difference) <= tiny, 0 * se, difference / se)
    columns = {"tuned": tuned.value, "unweighted": plain.value, "difference": difference, "se": se}
    return columns | {"p_value": two_sided(t, count - 1)}


def describe_move(outcome: Outcome) -> list[str]:
    """How far the weights moved the target that they moved most, and what that means."""
    tuned, plain = outcome.on_natural_scale()
    if plain is None or plain.without is None or outcome.model.guard:
        return []
    own, other = outcome.tuned_and_unweighted()
    assert other is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.nan_to_num(np.abs(own.value - other.value) / own.se, nan=-1)
    if (move := moves[j := int(moves.argmax())]) < 0:
        return []
    lead = (
        f"The weights moved {outcome.target.names[j]!r} by {move:.1f} of its standard errors, from "
        f"{number(plain.value[j])} to {number(tuned.value[j])}"
        f"{', and the other targets by less' * (len(moves) > 1)}."
    )
    if move < _SMALL_MOVE:
        return [f"{lead} The two fits agree, so the conclusion does not hang on the weights."]
    return [
        f"{lead} If the mean model is exactly right, that was noise in the unweighted fit. If not, "
        "the two estimate different things, which the interval does not allow for and the shift's "
        "p-value often misses. For what the unweighted fit estimates, use guard=True."
    ]


def warn_of_bias(outcome: Outcome) -> list[str]:
    """Warn of dropout and of a shift, and return the notes for the summary.

    Dropout is only noted if the fit is already the remedy, and so is the shift that it explains.
    """
    sample, model = outcome.sample, outcome.model
    if outcome.estimate.variance is None:
        return []
    fitted = cache(lambda: Residuals(sample, model.family.get(), outcome.inference.theta))
    has_mean = not (model.equation_name or sample.first_stage or sample.dropout)
    leaving = dropout(sample, fitted) if sample.timed and has_mean else None
    leaving = leaving if leaving is not None and leaving.p_value < LEVEL else None
    linear = isinstance(model.family.get(), Gaussian)
    unweighted = isinstance(outcome.covariance.get(), Independence)
    remedied = (
        sample.weights is not None if unweighted else linear and model.method in ("eqml", "reml")
    )
    notes: dict[str, bool] = {}
    if leaving is not None:
        notes[_dropout_message(*leaving, linear, unweighted, remedied)] = not remedied
    if outcome.estimate.baseline_beta is not None and not (unweighted or model.guard):
        p_values = _columns(outcome)["p_value"]
        p_values = p_values * np.isfinite(p_values).sum()
        if (moved := p_values < LEVEL).any():
            worst = int(np.nanargmin(p_values))
            suspects = _suspects(outcome, worst)
            causes = likely_causes(fitted(), suspects, leaving is not None) if has_mean else []
            causes += [_INSTRUMENTS] * bool(sample.first_stage)
            excused = leaving is not None and remedied and not causes
            causes += ["dropout, which biases the unweighted estimate too"] * (leaving is not None)
            row = shift_table(outcome).iloc[worst]
            notes[_shift_message(row, int(moved.sum()) - 1, causes)] = not excused
    for message in filter(notes.get, notes):
        warn(message, InferenceWarning)
    return list(notes)


def _with_baseline(outcome: Outcome) -> Outcome:
    """For a fit that did not need the unweighted estimate, or was stored without its deletions."""
    plain = outcome.estimate
    if not any(isinstance(own, Independence) for own in outcome.covariance.contents):
        variance = plain.variance if plain.variance in JACKKNIVES else "CR3"
        model = outcome.model.varied(Independence(), "fixed", variance)
        with outcome.inputs.clusters() as clusters:
            plain = jax.device_get(outcome.inputs.estimator(model, None)(clusters))
    fields = {f"baseline_{name}": getattr(plain, name) for name in ("beta", "leave_one_out")}
    vcov = np.full_like(outcome.inference.covariance, np.nan)
    estimate = replace(outcome.estimate, baseline_vcov=vcov, **fields)
    return dataclasses.replace(outcome, estimate=estimate).with_leave_one_out()


def _suspects(outcome: Outcome, target: int) -> np.ndarray:
    """The columns that make up most of a target."""
    weights = np.abs(outcome.target.matrix[target]) * outcome.inference.se(outcome.sample.transform)
    return weights >= 0.5 * np.nanmax(weights)


def _shift_message(row: pd.Series, others: int, causes: list[str]) -> str:
    more = f" It moved {counted(others, 'other target')} too." if others else ""
    reasons = [
        f"{'Another' if j else 'Likely'} cause: {cause}." for j, cause in enumerate(causes)
    ] or ["No single cause was found: look for a term that the mean model lacks."]
    tuned, plain, p_value = row[["tuned", "unweighted", "p_value"]]
    return (
        f"The weights changed what is estimated: {row.name!r} is {number(tuned)}, against "
        f"{number(plain)} unweighted (p = {p_value:.2g}).{more} {' '.join(reasons)} {_REMEDY}"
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
