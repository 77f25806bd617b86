"""`pool`: Rubin's rules for the fits to multiply imputed data."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import special

from .errors import InputError
from .results.inference import interval, scale_of, tabulate
from .results.result import Fit

# From the scale of a table to that of its tests, the way back, and that way's derivative.
_SCALES = {
    "identity": (np.positive, np.positive, np.ones_like),
    "log": (np.log, np.exp, np.positive),
    "logit": (special.logit, special.expit, lambda mean: mean * (1 - mean)),
}


def pool(
    fits: Iterable[Fit],
    table: Callable[[Fit], pd.DataFrame] = Fit.tidy,
    level: float = 0.95,
) -> pd.DataFrame:
    """The columns of `tidy`, pooled over imputations by Rubin's rules.

    With m fits, the variance is W + (1 + 1/m)B, where W is the mean of their variances and B the
    variance of their estimates. The degrees of freedom are those of Barnard and Rubin (1999).
    Ratios are pooled as logarithms, and risks that were tested as log odds are pooled as those.

    Args:
        fits: the same model, fitted to each imputed data set.
        table: what to pool, as a function of a fit. By default it is the coefficients. Others are
            `lambda fit: fit.target` and `lambda fit: fit.marginal_means("arm", by="visit")`.
        level: the intervals' coverage.

    >>> data = sj.datasets.sleepstudy()
    >>> fits = [sj.fit("Reaction ~ Days", data.assign(Reaction=data.Reaction + step),
    ...                cluster="Subject", method="fixed", variance="CR3") for step in (-1, 1)]
    >>> sj.pool(fits)["estimate"].round(2).tolist()
    [251.41, 10.47]
    """
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits) or not callable(table):
        raise InputError(
            "pool takes two fits or more, one for each imputation, and then a function that gives "
            "a fit's table, as in sj.pool(fits, lambda fit: fit.target)."
        )
    _check_alike([_model_of(fit) for fit in fits])
    tables = [table(fit) for fit in fits]
    _check_alike([{"rows of the table": list(own.index)} for own in tables])
    if (scale := scale_of(pd.concat(tables))) is None:
        raise InputError('This table was tested on the link scale. Pool it with scale="link".')
    forward, back, slope = _SCALES[scale]
    estimates, ses, dfs = np.stack(
        [own[["estimate", "se", "df"]].to_numpy().T for own in tables], 1
    )
    estimates, ses = forward(estimates), ses / slope(estimates)
    between = (1 + 1 / len(fits)) * estimates.var(0, ddof=1)
    total, complete = (ses**2).mean(0) + between, dfs.mean(0)
    missing = between / np.where(total > 0, total, np.nan)
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    estimate = estimates.mean(0)
    se = np.sqrt(total)
    df = 1 / (missing**2 / (len(fits) - 1) + 1 / observed)
    pooled = tabulate([""] * len(df), estimate, se, df, level, False).set_axis(tables[0].index)
    lower, upper = back(interval(estimate, se, df, level))
    return pooled.assign(
        estimate=back(estimate), se=se * slope(back(estimate)), lower=lower, upper=upper
    )


def _model_of(fit: Fit) -> dict[str, object]:
    outcome = fit._outcome  # noqa: SLF001
    sample, model = outcome.sample, outcome.model
    if fit.variance is None:
        raise InputError("A fit with variance=None has no variance to pool. Fit it again with one.")
    return {
        "formula": "".join(fit.formula.split()),
        "family": (model.family_name, model.link_name, model.equation_name),
        "coefficients": list(fit.coef.index),
        "working covariance": model.covariance_name,
        "method": (fit.method, "guarded") if model.guard else fit.method,
        "variance": model.variance,
        "target": outcome.target.names,
        "absorbed effects": sample.absorption and sample.absorption.design.names,
        "weights and offset": (sample.weights is not None, sample.offset is not None),
        "model of dropout": sample.dropout and sample.dropout.formula,
        "number of clusters": fit.n_clusters,
        "number of rows": fit.n_rows,
    }


def _check_alike(descriptions: list[dict[str, object]]) -> None:
    for place, own in enumerate(descriptions):
        for what, first in descriptions[0].items():
            if own[what] != first:
                raise InputError(
                    f"The fits differ in their {what}: the first has {first!r:.80}, and that at "
                    f"position {place} has {own[what]!r:.80}. Pool only the fits of one model to "
                    "imputations of one data set."
                )
