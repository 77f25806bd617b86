"""Predictions for new rows, at the fit's γ or with γ tuned for each row."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from ...families import Binomial, Family
from ..errors import InferenceWarning, InputError, counted, quote, unknown, warn
from ..formulas.missing import absent
from ..frames.grouping import match_clusters
from ..frames.locking import one_at_a_time
from ..frames.table import Table, numbers, refuse_rows
from ..inputs.arguments import Argument, read_again
from ..inputs.sample import Sample
from ..types import Column, Frame
from .inference import interval, with_scale
from .outcome import Outcome
from .rowwise import mean_range, moments, predictions

Values = Float[np.ndarray, " rows"]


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


@one_at_a_time
def read_rows(outcome: Outcome, data: "Frame | None", offset: "Column | None") -> Rows:
    """Code new data with the fit's levels and knots; None stands for the fit's own rows."""
    sample, absorption = outcome.sample, outcome.sample.absorption
    if data is None:
        if offset is not None:
            raise InputError("offset= is for new data. Pass the data frame with it.")
        own = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        own = own if absorption is None else outcome.predictor - sample.z @ outcome.inference.theta
        index, keep = sample.index[: sample.n_input], sample.keep[: sample.n_input]
        return Rows(sample.z[: keep.sum()], own[: keep.sum()], index, keep, absorption is not None)
    table, codes = Table(data), None
    if sample.design.clusterwise:
        codes = match_clusters(
            table, sample.id_columns, sample.labels, "within() and between() need"
        )
    cells = codes
    if absorption is not None:
        need = "With absorbed effects, predict needs"
        cells = match_clusters(table, sample.cells.columns, sample.cells.labels, need)
    values, shift = sample.design.read(table, codes), _read_offset(sample, table, offset)
    effects = {} if absorption is None else absorption.design.read(table)
    parts = [shift, *(own.data for own in (*values.values(), *effects.values()))]
    keep = ~np.logical_or.reduce(list(map(absent, parts))) & (codes is None or codes >= 0)
    keep &= cells is None or cells >= 0
    if not keep.any():
        raise InputError("The new data have no row with a value in every term of the model.")
    z = sample.rotated(sample.design.matrix(values, keep, table.index))
    base = numbers(shift.loc[keep], table.index[keep])
    if absorption is not None and cells is not None:
        own = absorption.design.matrix(effects, keep, table.index)
        base = base + _own_effects(outcome, own, cells[keep], table.index[keep])
    return Rows(z, base, table.index, keep, absorption is not None)


def predict(outcome: Outcome, rows: Rows, scale: str, level: float) -> pd.DataFrame:
    """The linear predictor or the mean, with its interval."""
    sample, inference, z = outcome.sample, outcome.inference, rows.z
    family = outcome.model.family.get() if wants_mean(scale) else None
    if sample.categories is not None and sample.rotation is not None and family is None:
        z = np.pad(z - sample.rotation[:1], ((0, 0), (0, len(sample.categories) - 1)))
    elif outcome.model.equation_name and (family or sample.coefficients):
        return _by_delta_method(outcome, rows, family, level)
    eta, se, df = z @ inference.theta + rows.offset, inference.se(z), inference.df(z)
    se = se * np.nan if rows.absorbed else se
    return rows.table(eta, se, df, family, level)


def _by_delta_method(
    outcome: Outcome, rows: Rows, family: Family | None, level: float
) -> pd.DataFrame:
    """An equation's own means. Each category's chance has its interval on the logit scale."""
    inference, levels = outcome.inference, outcome.sample.categories
    equation = outcome.inputs.predicting(outcome.model)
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
    if scale not in ("response", "link"):
        raise unknown("scale", scale, ("response", "link"))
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


def _own_effects(
    outcome: Outcome, z: Float[np.ndarray, "rows a"], codes: np.ndarray, labels: pd.Index
) -> Values:
    absorption, unseen = outcome.sample.absorption, codes >= len(outcome.sample.cells.labels)
    assert absorption is not None
    remedy = "Its absorbed effects are unknown: drop those rows, or use contrast for differences."
    refuse_rows(unseen, labels, "The cluster or level is not one of the fit's", remedy)
    fault = "The cluster had too few rows to determine its trend"
    refuse_rows(~absorption.identifies(z, codes), labels, fault, remedy)
    return (z * outcome.effects[codes]).sum(1)


def _read_offset(sample: Sample, table: Table, offset: "Column | None") -> pd.Series:
    if offset is None and sample.offset is not None:
        if sample.offset_source is None:
            raise InputError(
                "The fit's offset was an array, so new data need offset= too: a column, an array "
                "or one number."
            )
        return read_again(sample.offset_source, table)
    if offset is None or isinstance(offset, (int, float, np.number)):
        offset = np.full(len(table), offset or 0.0)
    return Argument(offset, "offset", table, {}).column
