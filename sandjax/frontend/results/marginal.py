"""Tables of marginal means, with adjustments for multiplicity."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..errors import InferenceWarning, InputError, listing, unknown, warn
from ..estimands.means import VERSUS, MarginalMeans, read_means
from ..inputs.quantities import Affine
from .inference import critical_value, two_sided
from .outcome import Outcome
from .predict import on_scale, wants_mean
from .rowwise import moments

Rows = Float[np.ndarray, " rows"]

_ADJUSTMENTS = ("bonferroni", "holm", "mvt", "tukey")


def marginal_means(
    outcome: Outcome,
    request: MarginalMeans,
    level: float,
    scale: str,
    adjust: str | None,
    exponentiate: bool,
) -> pd.DataFrame:
    """The table of `Fit.marginal_means`. A mean's test and interval are on the link scale."""
    if adjust not in (None, *_ADJUSTMENTS):
        raise unknown("adjustment", adjust, _ADJUSTMENTS)
    if adjust == "tukey" and request.compare != "pairwise":
        raise InputError('adjust="tukey" is for compare="pairwise". For other rows use "mvt".')
    grid = read_means(request, outcome.sample, outcome.model)
    inference = outcome.inference
    family = None
    if wants_mean(scale) and not exponentiate:
        if outcome.sample.categories is not None:
            raise InputError(
                'An ordinal response has marginal means for scale="link" alone. For the chance of '
                'each category, use average_effect with kind="mean".'
            )
        family = outcome.model.family.get()
    quantities = grid.quantities()
    if family is not None and VERSUS in grid.labels.names:
        mean, slope, _ = moments(family, inference.value(grid.means))
        tangent, family = grid.combinations @ (slope[:, None] * grid.means.matrix), None
        quantities = Affine(
            grid.names, tangent, grid.combinations @ mean - tangent @ inference.beta
        )
    table = inference.table(quantities, level, exponentiate=False).set_axis(grid.labels)
    estimate, se, t, df = table[["estimate", "se", "t", "df"]].to_numpy().T
    if outcome.estimate.variance is not None and np.isnan(se).any():
        warn(
            f"There is no standard error for {listing(np.array(grid.names)[np.isnan(se)])}, which "
            "cannot be estimated without some one cluster. Merge rare levels, or leave them out of "
            "the average with at=.",
            InferenceWarning,
        )
    widening, tested = np.ones(len(t)), np.isfinite(t)
    if adjust is not None and tested.any():
        own = Affine([], quantities.matrix[tested], quantities.constant[tested])
        vcov = inference.vcov(own) / np.outer(se[tested], se[tested])
        p_values, critical = _adjusted(
            adjust, np.abs(t[tested]), df[tested], vcov, level, grid.n_values
        )
        table.loc[tested, "p_value"] = p_values
        widening[tested] = critical / critical_value(df[tested], level)
    columns = on_scale(estimate, se * widening, df, family, level, pd.Index(grid.names))
    columns["se"] = columns["se"] / widening
    if exponentiate:
        columns = {name: np.exp(own) for name, own in columns.items()} | {
            "se": np.exp(estimate) * se
        }
    return table.assign(**columns)


def _adjusted(
    method: str, t: Rows, df: Rows, correlation: np.ndarray, level: float, n_means: int
) -> tuple[Rows, Rows]:
    """The p-values, and how many standard errors the intervals reach. Holm's are Bonferroni's."""
    from scipy import optimize, stats  # which are slow to import

    count, plain = len(t), two_sided(t, df)
    widest = special.stdtrit(df, 1 - (1 - level) / (2 * count))
    if method == "tukey":
        ranges = stats.studentized_range(n_means, df)
        return ranges.sf(2**0.5 * t), ranges.ppf(level) / 2**0.5
    if method == "bonferroni" or count == 1:
        return np.minimum(count * plain, 1), widest
    if method == "holm":
        order = np.argsort(plain)
        stepped = np.maximum.accumulate((count - np.arange(count)) * plain[order])
        return np.minimum(stepped, 1)[np.argsort(order)], widest

    def inside(reach: float, df: float) -> float:
        joint: Any = stats.multivariate_t(shape=correlation, df=df, allow_singular=True)  # pyright: ignore
        corner = np.full(count, reach)
        return float(joint.cdf(corner, lower_limit=-corner, maxpts=20_000, random_state=0))

    def reach(df: float) -> float:
        return optimize.brentq(
            lambda own: inside(own, df) - level, 0, 1.1 * widest.max(), xtol=1e-4
        )  # pyright: ignore

    reaches = {own: reach(own) for own in set(df)}
    # The integral is by quasi-Monte Carlo, whose error would swamp a very small p-value.
    p_values = np.clip(1 - np.vectorize(inside)(t, df), plain, count * plain)
    return p_values, np.array([reaches[own] for own in df])
