"""Tables of average effects."""

import dataclasses

import numpy as np
import pandas as pd

from ..errors import InferenceWarning, listing, warn
from ..estimands.effects import Averaged, AverageEffect, read_effect
from ..estimands.tracks import Track, average_track
from .inference import tabulate
from .outcome import Outcome


def average_effect(outcome: Outcome, effect: AverageEffect, level: float) -> pd.DataFrame:
    """The table of `Fit.average_effect`."""
    family, estimate = outcome.model.family.get(), outcome.estimate
    averaged, sample = read_effect(effect, outcome.sample, family)
    handover = dataclasses.replace(outcome.handover, sample=sample)
    coefficients = np.asarray(estimate.beta), np.asarray(estimate.leave_one_out)
    track = average_track(averaged, handover, family, *coefficients)[0]
    if estimate.variance is not None and (blank := ~np.isfinite(track.se)).any():
        warn(
            f"There is no standard error for {listing(np.array(averaged.names)[blank])}, which "
            "cannot be computed without some one cluster. Merge rare levels, or remove terms that "
            "one cluster alone identifies.",
            InferenceWarning,
        )
    return effect_table(outcome, averaged, track, level)


def effect_table(outcome: Outcome, effect: Averaged, track: Track, level: float) -> pd.DataFrame:
    """The columns of `tidy`. A ratio is tested against 1, on the log scale."""
    se = track.se * (np.nan if outcome.estimate.variance is None else 1)
    df = np.where(np.isfinite(se), outcome.inference.residual_df, np.nan)
    return tabulate(effect.names, track.value, se, df, level, effect.is_ratio)
