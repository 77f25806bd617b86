"""`compare`: several working covariances on the same rows, and the best of them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..covariances import Covariance
from ..covariances.space import count_parameters
from ..estimation import Estimate, Selection, Selector
from ..families import Family
from ..numerics.trees import replace
from ..status import Status
from .checks import check_model
from .column_padding import fit_padded
from .core_inputs import CoreInputs
from .defaults import reason_for_no_guard, with_default_df
from .errors import ConvergenceWarning, InputError, warn
from .estimands.effects import Averaged, AverageEffect
from .estimands.means import MarginalMeans
from .fitting import Aim, conclude
from .formulas.scope import caller_scope
from .inputs.reading import read_sample
from .progress import progress_bar
from .results.result import Fit
from .specification import Options, Specification, read_dtype, read_model, request_for
from .types import ClusterIds, Column, Frame, Quantities


class Comparison(NamedTuple):
    """A row for each covariance, and the fit of the one that was chosen."""

    table: pd.DataFrame
    fit: Fit

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return self.table.to_html()


def compare(
    formula: str,
    data: Frame,
    covariances: Sequence[str | Covariance] | Mapping[str, str | Covariance],
    *,
    criterion: str = "variance",
    post_selection: bool = True,
    cluster: "ClusterIds | None" = None,
    time: "Column | None" = None,
    weights: "Column | None" = None,
    offset: "Column | None" = None,
    absorb: str | None = None,
    dropout: str | None = None,
    family: str | Family | Equation = "gaussian",
    target: Quantities | AverageEffect | MarginalMeans | None = None,
    method: str | Objective | None = None,
    variance: str | None = "jackknife",
    dtype: DTypeLike = "float64",
    progress: bool = True,
    **options: Unpack[Options],
) -> Comparison:
    """Fit several working covariances to the same rows, and choose one.

    A covariance that contains another starts from its optimum. The criteria are those of the fits
    before any guard, and the estimates those after it. The arguments not listed here are those of
    `fit`.

    Args:
        covariances: a list of covariances or their names, or a dict of them by label.
        criterion: "variance" (the target's estimated variance, or the geometric mean for
            several targets), "AIC", "QIC" or "CIC". The least value wins.
        post_selection: whether the chosen fit's standard errors come from a jackknife that
            repeats the choice for each left-out cluster. The table's are each candidate's own.

    Returns:
        The pair (`table`, `fit`). The table has each covariance's number of parameters, loss,
        criteria and status, and marks the one chosen; for a single target, also its estimate.

    >>> table, best = sj.compare("Reaction ~ Days", sj.datasets.sleepstudy(),
    ...                          ["independence", "ar1"], cluster="Subject", method="eqml",
    ...                          variance="CR3", criterion="AIC", post_selection=False)
    >>> type(best.covariance).__name__
    'AR1'
    """
    unguarded = reason_for_no_guard(variance, target, weighted=True)
    models = _read_models(covariances, family, method, variance, options, unguarded)
    candidates, dtype = list(models.values()), read_dtype(dtype)
    request = request_for(
        candidates,
        formula,
        absorb,
        dropout,
        cluster=cluster,
        time=time,
        weights=weights,
        offset=offset,
    )
    sample = read_sample(data, request, caller_scope())
    settings = with_default_df(options, variance, sample)
    models = _read_models(covariances, family, method, variance, settings, unguarded)
    for model in (candidates := list(models.values())):
        check_model(sample, model, clustered=cluster is not None)
    aim, names = Aim.read(target, CoreInputs(sample, dtype), candidates[0]), tuple(models)
    selections: list[Selection] = []

    def estimate() -> Estimate:
        estimators = {
            name: aim.inputs.estimator(model, aim.in_basis) for name, model in models.items()
        }
        try:
            selector = Selector(estimators, criterion, post_selection)
        except ValueError as error:
            raise InputError(str(error)) from None
        with progress_bar("jackknife", progress) as report:
            choose = partial(fit_padded, selector, progress=report, baseline=variance is not None)
            selections.append(selection := aim.inputs.run(candidates, choose))
        return _chosen(selection, names[int(selection.chosen)], post_selection)

    first = estimate()
    fit = conclude(aim, candidates[int(selections[0].chosen)], first, estimate)
    ratio = isinstance(aim.target, Averaged) and aim.target.is_ratio
    return Comparison(_table(selections[-1], names, fit, ratio), fit)


def _read_models(
    covariances: object, family: str | Family | Equation, *settings: Any
) -> dict[str, Specification]:
    if not isinstance(covariances, (Mapping, list, tuple)) or not covariances:
        raise InputError('covariances= takes a list, such as ["exchangeable", "ar1"], or a dict.')
    if isinstance(covariances, Mapping):
        return {str(name): read_model(family, c, *settings) for name, c in covariances.items()}
    models: dict[str, Specification] = {}
    for covariance in covariances:
        model = read_model(family, covariance, *settings)
        name = covariance if isinstance(covariance, str) else model.covariance_name
        models[f"{name} #{len(models) + 1}" if name in models else name] = model
    return models


def _chosen(selection: Selection, name: str, post_selection: bool) -> Estimate:
    own = selection.estimates[name]
    shared = ("vcov", "se", "status", "leave_one_out") if post_selection else ("status",)
    variance = "post-selection jackknife" if post_selection else own.variance
    return replace(own, variance=variance, **{key: getattr(selection, key) for key in shared})


def _table(selection: Selection, names: tuple[str, ...], fit: Fit, ratio: bool) -> pd.DataFrame:
    estimates = [selection.estimates[name] for name in names]
    statuses = [Status(int(estimate.status)) for estimate in estimates]
    for name, status in zip(names, statuses, strict=True):
        if not status.ok:
            warn(f"The candidate {name!r} failed. {status.message}", ConvergenceWarning)
    columns: dict[str, object] = {"parameters": [count_parameters(e.covariance) for e in estimates]}
    if len(selection.target) == 1:
        own, shown = np.array([e.target[0] for e in estimates]), fit.target["estimate"].iloc[0]
        columns["estimate"] = np.exp(own) if ratio else own + (shown - selection.target[0])
    columns["loss"] = [float(estimate.loss) for estimate in estimates]
    columns |= {key: selection.criteria[key] for key in ("variance", "AIC", "QIC", "CIC")}
    columns["status"] = [status.name.lower() for status in statuses]
    columns["chosen"] = np.arange(len(names)) == selection.chosen
    return pd.DataFrame(columns, pd.Index(names, name="covariance"))
