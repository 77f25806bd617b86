"""Tables of marginal means, with adjustments for multiplicity."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..errors import InferenceWarning, InputError, listing, unknown, warn
from ..estimands.means import MarginalMeans, MeansGrid, read_means
from ..inputs.quantities import Affine
from . import multiplicity
from .inference import critical_value, with_scale
from .multiplicity import ADJUSTMENTS, Rows
from .outcome import Outcome
from .predict import on_scale, wants_mean
from .rowwise import moments


def marginal_means(
    outcome: Outcome,
    request: MarginalMeans,
    level: float,
    scale: str | None,
    adjust: str | None,
    exponentiate: bool,
) -> pd.DataFrame:
    """The table of `Fit.marginal_means`. A mean's test and interval are on the link scale."""
    if adjust not in (None, *ADJUSTMENTS):
        raise unknown("adjustment", adjust, ADJUSTMENTS)
    grid = read_means(request, outcome.sample, outcome.model)
    inference = outcome.inference
    family = None
    usual = "response" if outcome.sample.categories is None else "link"
    if wants_mean(scale or usual) and not exponentiate:
        if outcome.sample.categories is not None:
            raise InputError(
                'An ordinal response has marginal means for scale="link" alone. For the chance of '
                'each category, use average_effect with kind="mean".'
            )
        family = outcome.model.family.get()
    quantities = grid.quantities()
    if family is not None and grid.pairs is not None:
        mean, slope, _ = moments(family, inference.value(grid.means))
        tangent, family = grid.rows(slope[:, None] * grid.means.matrix), None
        quantities = Affine(grid.names, tangent, grid.rows(mean) - tangent @ inference.beta)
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
        rows = quantities.in_basis(inference.transform)[tested]
        p_values, critical = _adjusted(
            adjust, np.abs(t[tested]), df[tested], level, grid, lambda: inference.roots(rows)
        )
        table.loc[tested, "p_value"] = p_values
        widening[tested] = critical / critical_value(df[tested], level)
    columns = on_scale(estimate, se * widening, df, family, level, pd.Index(grid.names))
    columns["se"] = columns["se"] / widening
    if exponentiate:
        columns = {name: np.exp(own) for name, own in columns.items()} | {
            "se": np.exp(estimate) * se
        }
    link = "identity" if family is None else family.link.name
    return with_scale(table.assign(**columns), "log" if exponentiate else link)


def _adjusted(
    method: str, t: Rows, df: Rows, level: float, grid: MeansGrid, roots: Callable[[], np.ndarray]
) -> tuple[Rows, Rows]:
    """As in emmeans, Tukey's method is Šidák's for rows that are not all the pairs."""
    if method == "mvt":
        return multiplicity.multivariate_t(t, df, level, roots())
    if method == "holm":
        return multiplicity.holm(t, df, level)
    if method == "bonferroni":
        return multiplicity.bonferroni(t, df, level)
    each = len(grid.names) * grid.n_values // len(grid.means.names)
    if grid.pairs is not None and each == math.comb(grid.n_values, 2):
        return multiplicity.tukey(t, df, level, grid.n_values)
    return multiplicity.sidak(t, df, level, each)
