"""`pool`: Rubin's rules for the fits to multiply imputed data."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..errors import InputError, listing, unknown
from ..families import Binomial, Family, Poisson
from .fit import Fit
from .inference import tabulate, with_scale
from .predict import on_scale
from .rowwise import linked, moments

_POOLED = "tidy, target, contrast, marginal_means, average_effect, predict, pointwise and icc"


def pool(
    fits: Iterable[Fit],
    table: Callable[[Fit], pd.DataFrame] = Fit.tidy,
    level: float = 0.95,
) -> pd.DataFrame:
    """The columns of `tidy`, pooled over imputations by Rubin's rules.

    With m fits, the variance is W + (1 + 1/m)B, where W is the mean of their variances and B the
    variance of their estimates. The degrees of freedom are those of Barnard and Rubin (1999).
    A table is pooled on the scale that its `attrs["scale"]` names: ratios as logarithms, and means
    on the link scale. An ordinal response's predictions get a row for each category.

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
    _check_alike([_layout_of(each) for each in tables])
    first, scale = tables[0], tables[0].attrs["scale"]
    family = _family_of(fits[0], scale)
    most = fits[0]._inference.residual_df  # noqa: SLF001
    estimates, ses, dfs = np.stack([_on_link_scale(each, family, most) for each in tables], 1)
    between = (1 + 1 / len(fits)) * estimates.var(0, ddof=1)
    total, complete = (ses**2).mean(0) + between, dfs.mean(0)
    missing = between / np.where(total > 0, total, np.nan)
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    numbers = estimates.mean(0), np.sqrt(total), 1 / (missing**2 / (len(fits) - 1) + 1 / observed)
    index = first.index
    if first.columns.nlevels > 1:  # each category's chance takes a row
        index = first["estimate"].notna().stack().index
    pooled = tabulate([""] * len(index), *numbers, level, False).set_axis(index)
    pooled = pooled.assign(**on_scale(*numbers, family, level, index))
    if scale == "share":
        pooled[["lower", "upper"]] = pooled[["lower", "upper"]].clip(0, 1)
    return with_scale(pooled, scale)


def _layout_of(table: Any) -> dict[str, object]:
    columns = list(table.columns.unique(0)) if isinstance(table, pd.DataFrame) else []
    attrs = table.attrs if columns else {}
    needed = {"estimate", "se"} | ({"lower", "upper"} if "level" in attrs else {"df"})
    if not needed <= set(columns) or "scale" not in attrs:
        what = f"table with the columns {listing(columns, 9)}" if columns else type(table).__name__
        raise InputError(
            f"pool cannot take this {what}. It takes the tables of {_POOLED}. One of your own "
            'needs the columns estimate, se and df, and attrs["scale"] = "identity" or "log".'
        )
    return {"rows of the table": list(table.index), "table's scale": table.attrs["scale"]}


def _family_of(fit: Fit, scale: str) -> Family | None:
    """A family whose link is the table's scale, unless that is the identity."""
    known = {"identity": None, "share": None, "log": Poisson(), "logit": Binomial()}
    if scale not in known and scale != fit._result.data.link_name:  # noqa: SLF001
        raise unknown("scale", scale, known)
    return known.get(scale, fit.family)


def _on_link_scale(table: pd.DataFrame, family: Family | None, most: float) -> np.ndarray:
    """The estimates, standard errors and df. A prediction's df are read from its interval."""

    def column(name: str) -> np.ndarray:
        values = np.asarray(table[name], np.float64).ravel()
        return (
            linked(family, values) if family and name in ("estimate", "lower", "upper") else values
        )

    estimate = column("estimate")
    se = column("se") / (1 if family is None else np.abs(moments(family, estimate)[1]))
    if "df" in table:
        return np.array([estimate, se, column("df")])
    with np.errstate(all="ignore"):
        halves = np.abs([column("lower") - estimate, column("upper") - estimate])
        reach = np.where(np.isfinite(halves), halves, 0).max(0) / se
    df = special.stdtridf((1 + table.attrs["level"]) / 2, reach)
    return np.array([estimate, se, np.where(df > 0, np.minimum(df, most), most)])


def _model_of(fit: Fit) -> dict[str, object]:
    result = fit._result  # noqa: SLF001
    data = result.data
    if fit.variance is None:
        raise InputError("A fit with variance=None has no variance to pool. Fit it again with one.")
    return {
        "formula": "".join(fit.formula.split()),
        "family": (data.family_name, data.link_name, data.equation_name),
        "coefficients": list(fit.coef.index),
        "working covariance": result.covariance_name,
        "method": (fit.method, "guarded") if result.guard else fit.method,
        "variance": getattr(variance := result.options["variance"], "name", variance),
        "target": result.target.names,
        "absorbed effects": data.absorption and data.absorption.design.names,
        "weights and offset": (data.weights is not None, data.offset is not None),
        "model of dropout": data.dropout and data.dropout.formula,
        "number of clusters": fit.n_clusters,
        "number of rows": fit.n_rows,
    }


def _check_alike(descriptions: list[dict[str, object]]) -> None:
    for place, facts in enumerate(descriptions):
        for what, first in descriptions[0].items():
            if facts[what] != first:
                raise InputError(
                    f"The fits differ in their {what}: the first has {first!r:.80}, and that at "
                    f"position {place} has {facts[what]!r:.80}. Pool only the fits of one model to "
                    "imputations of one data set."
                )
