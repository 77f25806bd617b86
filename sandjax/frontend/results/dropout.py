"""The fitted model of dropout, and its weights."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..inputs.visits import HISTORY, SEEN
from .inference import tabulate
from .outcome import Outcome


def chances(outcome: Outcome) -> Float[np.ndarray, " rows"]:
    """λ, the chance of being seen given seen at the visit before, or 1 if there is none."""
    model, history = outcome.sample.dropout, outcome.sample.features[HISTORY]
    assert model is not None
    alpha = outcome.solution[-len(model.names) :]
    return np.where(model.at_risk, special.expit(history @ alpha), 1)


def weights(outcome: Outcome) -> Float[np.ndarray, " rows"]:
    """seen / π."""
    sample, found = outcome.sample, np.empty(len(outcome.sample.y))
    order = np.lexsort((np.asarray(sample.time), sample.codes))
    found[order] = chances(outcome)[order].reshape(len(sample.labels), -1).cumprod(1).ravel()
    return sample.features[SEEN] / np.where(sample.features[SEEN] > 0, found, 1)


def model_table(outcome: Outcome, level: float = 0.95) -> pd.DataFrame:
    """The logistic coefficients, with the standard errors of their likelihood."""
    model, history, seen = (
        outcome.sample.dropout,
        outcome.sample.features[HISTORY],
        chances(outcome),
    )
    assert model is not None
    inverse = np.linalg.inv(history.T @ (history * (seen * (1 - seen))[:, None]))
    se = np.sqrt(((model.transform @ inverse) * model.transform).sum(1))
    alpha = model.transform @ outcome.solution[-len(se) :]
    df = np.full(len(se), float(outcome.inference.residual_df))
    return tabulate(model.names, alpha, se, df, level, exponentiate=False)
