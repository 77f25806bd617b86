"""Whether the weights have changed what is estimated, and what to tell the user if so."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from ...covariances import Independence
from ...estimation.estimator import JACKKNIVES
from ...numerics.trees import replace
from ..errors import InferenceWarning, counted, warn
from ..results.inference import two_sided
from ..results.layout import number
from ..results.outcome import Outcome
from .dropout import DropoutTest
from .leave_one_out import jackknife_se

LEVEL = 0.005
# Estimates this many standard errors apart differ only by the tolerances of their solvers.
_SAME = {"float64": 1e-6, "float32": 1e-2}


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


def warn_of_bias(outcome: Outcome, leaving: DropoutTest | None) -> list[str]:
    """Warn of dropout, and of a shift that no guard holds back. Return the summary's notes.

    Dropout is only noted if the fit is already the remedy, or if the evidence is weak.
    """
    sample, model = outcome.sample, outcome.model
    linear = model.family_name == "gaussian"
    unweighted = isinstance(outcome.covariance.get(), Independence)
    likelihood = linear and model.method in ("eqml", "reml") and not model.guard
    remedied = sample.weights is not None if unweighted else likelihood
    evident, notes = leaving is not None and leaving.p_value < LEVEL, {}
    if leaving is not None and (evident or outcome.inputs.dropout):
        message = _dropout_message(*leaving, linear, unweighted, remedied)
        notes[message] = evident and not remedied
    # Dropout moves the two estimates apart, and the unweighted one is then no standard.
    if outcome.estimate.baseline_beta is not None and not (unweighted or model.guard or evident):
        p_values = _columns(outcome)["p_value"]
        if (moved := p_values * np.isfinite(p_values).sum() < LEVEL).any():
            row = shift_table(outcome).iloc[int(np.nanargmin(p_values))]
            notes[_shift_message(row, int(moved.sum()) - 1)] = True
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
