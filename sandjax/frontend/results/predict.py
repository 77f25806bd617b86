"""Predictions for new rows, at the fit's γ or with γ tuned for each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ...families import Family
from ..errors import InputError, unknown
from ..inputs.sample import Sample
from ..inputs.sources import Numeric, complete_rows, read_columns, select
from ..inputs.table import Table
from .inference import Inference, interval
from .rowwise import moments


@dataclass(frozen=True)
class Rows:
    """The complete rows of some data, in the fit's orthonormal basis."""

    z: Float[np.ndarray, "rows p"]
    offset: Float[np.ndarray, " rows"]
    index: pd.Index
    keep: Bool[np.ndarray, " input"]

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """A table on the input's index, with missing values in its incomplete rows."""
        table = pd.DataFrame(columns, index=np.flatnonzero(self.keep))
        return table.reindex(np.arange(len(self.keep))).set_axis(self.index)


def read_rows(sample: Sample, data: Any, offset: Any) -> Rows:
    """Code new data with the fit's levels and knots; None stands for the fit's own rows."""
    if data is None:
        if offset is not None:
            raise InputError("offset= is for new data. Pass the data frame with it.")
        own = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        return Rows(sample.z, own, sample.index, sample.keep)
    table = Table(data)
    source = _offset_source(sample, table, offset)
    columns = read_columns(table, [sample.terms, source])
    keep, _ = complete_rows(columns, len(table))
    if not keep.any():
        raise InputError("The new data have no row with a value in every column of the model.")
    columns, labels = select(columns, keep, table.index)
    z = sample.terms.apply(columns, labels) @ sample.transform
    shift = np.zeros(len(z)) if source is None else source.apply(columns, labels)
    return Rows(z, shift, table.index, keep)


def predict(inference: Inference, rows: Rows, family: Family | None, level: float) -> pd.DataFrame:
    """The linear predictor or, given the family, the mean, with its interval."""
    eta, se, df = rows.z @ inference.theta + rows.offset, inference.se(rows.z), inference.df(rows.z)
    return rows.frame(on_scale(eta, se, df, family, level))


def wants_mean(scale: str) -> bool:
    """Whether `scale` asks for the response's scale rather than the link's."""
    if scale not in ("response", "link"):
        raise unknown("scale", scale, ("response", "link"))
    return scale == "response"


def on_scale(
    eta: Float[np.ndarray, " rows"],
    se: Float[np.ndarray, " rows"],
    df: Float[np.ndarray, " rows"],
    family: Family | None,
    level: float,
) -> dict[str, Float[np.ndarray, " rows"]]:
    """Intervals are formed on the link scale and mapped, so that they stay in the mean's range."""
    lower, upper = interval(eta, se, df, level)
    if family is None:
        return {"estimate": eta, "se": se, "lower": lower, "upper": upper}
    mean, slope, _ = moments(family, eta)
    ends = np.where(slope < 0, [upper, lower], [lower, upper])
    lower, upper = (moments(family, end)[0] for end in ends)
    # A link such as 1/μ is monotone on one side of zero only, and an interval may cross zero.
    if family.link.name in ("inverse", "inverse_squared"):
        upper = np.where((eta > 0) & (ends[1] <= 0), np.inf, upper)
        lower = np.where((eta < 0) & (ends[0] >= 0), -np.inf, lower)
    elif family.link.name == "sqrt":
        lower = np.where(ends[0] * ends[1] < 0, 0, lower)
    return {"estimate": mean, "se": np.abs(slope) * se, "lower": lower, "upper": upper}


def _offset_source(sample: Sample, table: Table, offset: Any) -> Numeric | None:
    if offset is None:
        if sample.offset_source is not None and sample.offset_source.array is not None:
            raise InputError(
                "The fit's offset was an array, so new data need offset= too: a column, an array "
                "or one number."
            )
        return sample.offset_source
    if isinstance(offset, (int, float, np.number)):
        offset = np.full(len(table), offset)
    return Numeric(offset, "offset", table, {})
