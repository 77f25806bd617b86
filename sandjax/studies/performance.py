"""Measures of an estimator's performance on one target, with their Monte Carlo errors.

Every measure is a mean or a ratio of two means over replicates, so one delta-method formula gives
all the errors.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

MEASURES = ("bias", "mse", "relative_mse", "coverage", "width", "variance_ratio")

Replicates = Float[np.ndarray, " replicates"]


def performance(
    error: Replicates, se: Replicates, df: Replicates, baseline_error: Replicates, level: float
) -> dict[str, float]:
    """Each of `MEASURES` and its `_mcse`, over the replicates whose `error` is not NaN."""
    ok = ~np.isnan(error)
    paired = ok & ~np.isnan(baseline_error)
    measures = {
        "bias": _ratio_of_means(error[ok]),
        "mse": _ratio_of_means(error[ok] ** 2),
        "relative_mse": _ratio_of_means(error[paired] ** 2, baseline_error[paired] ** 2),
    }
    if ok.any() and not np.isnan(se[ok]).any():
        measures |= _intervals(error[ok], se[ok].astype(float), df[ok].astype(float), level)
    columns: dict[str, float] = {"replicates": len(error), "failures": int((~ok).sum())}
    for name in MEASURES:
        columns[name], columns[f"{name}_mcse"] = measures.get(name, (np.nan, np.nan))
    return columns


def rejection(gap: Replicates, se: Replicates, df: Replicates, level: float) -> dict[str, float]:
    """How often the interval leaves out a value, from which the estimates differ by `gap`."""
    ok, missed, error = ~np.isnan(gap), np.nan, np.nan
    if ok.any() and not np.isnan(se[ok]).any():
        covered, error = _intervals(gap[ok], se[ok], df[ok].astype(float), level)["coverage"]
        missed = 1 - covered
    return {"rejection": missed, "rejection_mcse": error}


def _intervals(
    error: Replicates, se: Replicates, df: Replicates, level: float
) -> dict[str, tuple[float, float]]:
    distinct, where = np.unique(df, return_inverse=True)
    half_width = special.stdtrit(distinct, (1 + level) / 2)[where] * se
    spread = (error - error.mean()) ** 2 * len(error) / max(len(error) - 1, 1)
    return {
        "coverage": _ratio_of_means((np.abs(error) <= half_width).astype(float)),
        "width": _ratio_of_means(2 * half_width),
        "variance_ratio": _ratio_of_means(se**2, spread),
    }


def _ratio_of_means(top: Replicates, bottom: Replicates | None = None) -> tuple[float, float]:
    """mean(top) / mean(bottom) and its standard error; without `bottom`, the plain mean."""
    bottom = np.ones_like(top) if bottom is None else bottom
    if not bottom.any():
        return np.nan, np.nan
    ratio = top.mean() / bottom.mean()
    if len(top) < 2:
        return ratio, np.nan
    influence = (top - ratio * bottom) / bottom.mean()
    return ratio, influence.std(ddof=1) / np.sqrt(len(top))
