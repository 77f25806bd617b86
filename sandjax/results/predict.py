"""Predictions for new rows, at the fit's γ or with γ tuned for each row."""

from collections.abc import Mapping
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import special

from ..clusters import Clusters
from ..covariances.base import natural_scale
from ..data.arguments import Argument, read_again
from ..data.checks import check_model
from ..data.data import Data
from ..data.grouping import match_clusters
from ..data.table import Column, Frame, Table, absent, numbers, refuse_rows
from ..errors import ConvergenceWarning, InferenceWarning, InputError, choose, counted, quote, warn
from ..estimators.estimator import Estimator
from ..families import Binomial, Family
from ..numerics.arrays import Vector, replace
from ..numerics.loops import batch_bytes, batch_share
from ..runtime.threads import progress_bar, threaded_map
from ..status import Status
from .inference import interval, with_scale
from .result import Result
from .rowwise import mean_range, moments, predictions

Values = Float[np.ndarray, " rows"]
_BATCH_ENTRIES = 20_000_000
_MOST_PER_BATCH = 8


@dataclass(frozen=True)
class Rows:
    """The complete rows of some data, in the fit's orthonormal basis.

    If the offset holds `absorbed` effects, there is no standard error.
    """

    z: Float[np.ndarray, "rows p"]
    offset: Values
    index: pd.Index
    keep: Bool[np.ndarray, " input"]
    absorbed: bool = False

    @property
    def labels(self) -> pd.Index:
        """The complete rows' labels."""
        return self.index[self.keep]

    def table(
        self,
        eta: Values,
        se: Values,
        df: Values,
        family: Family | None,
        level: float,
        more: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """Predictions on the input's index, with missing values in its incomplete rows."""
        columns = on_scale(eta, se, df, family, level, self.labels) | dict(more or {})
        table = pd.DataFrame(columns, index=np.flatnonzero(self.keep))
        table = table.reindex(np.arange(len(self.keep))).set_axis(self.index)
        return with_scale(table, "identity" if family is None else family.link.name, level=level)


def read_rows(result: Result, frame: "Frame | None", offset: "Column | None") -> Rows:
    """Code new data with the fit's levels and knots; None stands for the fit's own rows."""
    data, absorption = result.data, result.data.absorption
    if frame is None:
        if offset is not None:
            raise InputError("offset= is for new data. Pass the data frame with it.")
        added = np.zeros(len(data.y)) if data.offset is None else data.offset
        added = added if absorption is None else result.predictor - data.z @ result.inference.theta
        index, keep = data.index[: data.n_input], data.keep[: data.n_input]
        return Rows(data.z[: keep.sum()], added[: keep.sum()], index, keep, absorption is not None)
    table, codes = Table(frame), None
    if data.design.clusterwise:
        codes = match_clusters(table, data.id_columns, data.labels, "within() and between() need")
    cells = codes
    if absorption is not None:
        need = "With absorbed effects, predict needs"
        cells = match_clusters(table, data.cells.columns, data.cells.labels, need)
    values, shift = data.design.read(table, codes), _read_offset(data, table, offset)
    effects = {} if absorption is None else absorption.design.read(table)
    parts = [shift, *(part.data for part in (*values.values(), *effects.values()))]
    keep = ~np.logical_or.reduce(list(map(absent, parts))) & (codes is None or codes >= 0)
    keep &= cells is None or cells >= 0
    if not keep.any():
        raise InputError("The new data have no row with a value in every term of the model.")
    z = data.rotated(data.design.matrix(values, keep, table.index))
    base = numbers(shift.loc[keep], table.index[keep])
    if absorption is not None and cells is not None:
        added = absorption.design.matrix(effects, keep, table.index)
        base = base + _absorbed_effects(result, added, cells[keep], table.index[keep])
    return Rows(z, base, table.index, keep, absorption is not None)


def predict(result: Result, rows: Rows, scale: str, level: float) -> pd.DataFrame:
    """The linear predictor or the mean, with its interval."""
    data, inference, z = result.data, result.inference, rows.z
    family = result.data.family if wants_mean(scale) else None
    if data.categories is not None and data.rotation is not None and family is None:
        z = np.pad(z - data.rotation[:1], ((0, 0), (0, len(data.categories) - 1)))
    elif result.data.equation_name and (family or data.coefficients):
        return _by_delta_method(result, rows, family, level)
    eta, se, df = z @ inference.theta + rows.offset, inference.se(z), inference.df(z)
    se = se * np.nan if rows.absorbed else se
    return rows.table(eta, se, df, family, level)


def _by_delta_method(
    result: Result, rows: Rows, family: Family | None, level: float
) -> pd.DataFrame:
    """An equation's own means. Each category's chance has its interval on the logit scale."""
    inference, levels = result.inference, result.data.categories
    equation = result.data.predicting()
    means, gradients = predictions(equation, inference.theta, rows.z, rows.offset)
    tables = []
    for mean, gradient in zip(means.T, gradients.swapaxes(0, 1), strict=True):
        se, df = inference.se(gradient), inference.df(gradient)
        if levels is not None:
            mean = np.clip(mean, 1e-300, 1 - 1e-16)
            mean, se, family = special.logit(mean), se / (mean * (1 - mean)), Binomial()
        tables.append(rows.table(mean, se, df, family, level))
    if levels is None:
        return tables[0]
    joined = pd.concat(tables, axis=1, keys=list(levels)).swaplevel(axis=1)
    return with_scale(joined.reindex(columns=tables[0].columns, level=0), **tables[0].attrs)


def wants_mean(scale: str) -> bool:
    """Whether `scale` asks for the response's scale rather than the link's."""
    choose(scale, ("response", "link"), "scale")
    return scale == "response"


def on_scale(
    eta: Values,
    se: Values,
    df: Values,
    family: Family | None,
    level: float,
    labels: pd.Index,
) -> dict[str, Values]:
    """Intervals are formed on the link scale and mapped, so that they stay in the mean's range."""
    lower, upper = interval(eta, se, df, level)
    if family is None:
        return {"estimate": eta, "se": se, "lower": lower, "upper": upper}
    mean, slope, variance = moments(family, eta)
    outside = np.isfinite(eta) & ~(np.asarray(family.supports(mean)) & (variance >= 0))
    if outside.any():
        warn(
            f"The predicted mean is outside the {family.name} family's range in "
            f"{counted(int(outside.sum()), 'row')}: it is {mean[outside.argmax()]:.4g} at index "
            f"{quote(labels[outside.argmax()])}. The {family.link.name} link does not keep it in "
            "range, so the model cannot hold there. Predict nearer the data, or use another link.",
            InferenceWarning,
        )
    ends = np.where(slope < 0, [upper, lower], [lower, upper])
    lower, upper = (moments(family, end)[0] for end in ends)
    # A link such as 1/μ is monotone on one side of zero only, and an interval may cross zero.
    if family.link.name in ("inverse", "inverse_squared"):
        upper = np.where((eta > 0) & (ends[1] <= 0), np.inf, upper)
        lower = np.where((eta < 0) & (ends[0] >= 0), -np.inf, lower)
    elif family.link.name == "sqrt":
        lower = np.where(ends[0] * ends[1] < 0, 0, lower)
    lower, upper = np.where(outside, [lower, upper], np.clip([lower, upper], *mean_range(family)))
    return {"estimate": mean, "se": np.abs(slope) * se, "lower": lower, "upper": upper}


def _absorbed_effects(
    result: Result, z: Float[np.ndarray, "rows a"], codes: np.ndarray, labels: pd.Index
) -> Values:
    absorption, unseen = result.data.absorption, codes >= len(result.data.cells.labels)
    assert absorption is not None
    remedy = "Its absorbed effects are unknown: drop those rows, or use contrast for differences."
    refuse_rows(unseen, labels, "The cluster or level is not one of the fit's", remedy)
    fault = "The cluster had too few rows to determine its trend"
    refuse_rows(~absorption.identifies(z, codes), labels, fault, remedy)
    return (z * result.effects[codes]).sum(1)


def _read_offset(data: Data, table: Table, offset: "Column | None") -> pd.Series:
    if offset is None and data.offset is not None:
        if data.offset_source is None:
            raise InputError(
                "The fit's offset was an array, so new data need offset= too: a column, an array "
                "or one number."
            )
        return read_again(data.offset_source, table)
    if offset is None or isinstance(offset, (int, float, np.number)):
        offset = np.full(len(table), offset or 0.0)
    return Argument(offset, "offset", table, {}).column


def predict_pointwise(
    result: Result,
    rows: Rows,
    scale: str,
    level: float,
    variance: str | None,
) -> pd.DataFrame:
    """The table of `Fit.pointwise`."""
    data = result.data
    family = data.mean_family() if wants_mean(scale) or data.coefficients else None
    _check_rows(data, rows)
    estimator = result.estimator(None, **({} if variance is None else {"variance": variance}))
    check_model(data, estimator, clustered=True)
    eta, se, df, loss, status, covariances = _run(data, estimator, rows.z)
    statuses = [Status(int(code)) for code in status]
    _warn_of_failures(statuses)
    eta = np.where(status >= Status.BETA_FAILED, np.nan, eta + rows.offset)
    natural = natural_scale(covariances, len(eta), data.column_names)
    more = {"loss": loss, **natural, "status": [each.name.lower() for each in statuses]}
    return rows.table(eta, se, df, family, level, more)


def _run(data: Data, estimator: Estimator, targets: Float[np.ndarray, "k p"]) -> tuple:
    """Vmap over the targets, in equal batches: a large one waits on its slowest member."""
    refits = min(len(data.labels), 300) if estimator.variance and estimator.variance.retunes else 1
    each = refits * (data.z.size + 8 * len(data.labels) * data.z.shape[1] ** 2)
    most = max(int(np.clip(_BATCH_ENTRIES // each, 1, _MOST_PER_BATCH)), batch_bytes() // each)
    count = -(-len(targets) // most)
    size = -(-len(targets) // count)
    batches = np.resize(targets, (count, size, targets.shape[1])).astype(data.dtype)
    results = []
    with data.clusters() as clusters, progress_bar("targets", True) as report:
        for result in threaded_map(estimator.compiled_around(_batch, clusters), list(batches)):
            results.append(result)
            if report is not None:
                report(len(results), count)
    arrays, static = zip(*(eqx.partition(result, eqx.is_array) for result in results), strict=True)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(targets)], *arrays)
    return eqx.combine(joined, static[0])


def _batch(estimator: Estimator, clusters: Clusters, targets: Float[Array, "k p"]) -> tuple:
    def one(target: Vector) -> tuple:
        estimate = replace(estimator, target=target)(clusters)
        se = estimate.target * np.nan if estimate.se is None else estimate.se
        numbers = (estimate.target[0], se[0], estimate.df[0], estimate.loss, estimate.status)
        return *numbers, estimate.covariance

    with batch_share(1 / len(targets)):
        return eqx.filter_vmap(one)(targets)


def _check_rows(data: Data, rows: Rows) -> None:
    labels, identification = rows.labels, data.identification
    needs = identification.needs(rows.z)
    if needs.any():
        row, direction = np.argwhere(needs)[0]
        cluster = data.labels[identification.owners[direction]]
        raise InputError(
            f"The row at index {quote(labels[row])} cannot be a target: cluster {quote(cluster)} "
            "alone identifies its mean."
        )
    empty = ~rows.z.any(axis=1)
    if empty.any():
        raise InputError(
            f"The row at index {quote(labels[empty.argmax()])} cannot be a target: every term is "
            "zero there."
        )


def _warn_of_failures(statuses: list[Status]) -> None:
    failures = [status for status in statuses if not status.ok]
    if failures:
        warn(
            f"The fit failed for {counted(len(failures), 'row')}; see the status column. "
            f"{failures[0].message}",
            ConvergenceWarning,
        )
