"""Reading everything that a model uses from the data, with incomplete rows dropped together."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...families import Family
from .. import limits
from ..errors import InputError, counted, listing, quote
from .basis import orthonormalise
from .grouping import positions, read_clusters, read_time, renumber
from .identification import Identification, identify
from .response import read_response
from .scope import Scope
from .sources import Feature, Numeric, complete_rows, read_columns, select
from .syntax import parse_model
from .table import Table, refuse_rows
from .terms import Terms

_TIME = ("argument", "time")


@dataclass(frozen=True)
class Request:
    """What to read. `needs` maps the covariances' features to their kinds."""

    formula: str
    cluster: Any
    time: Any
    weights: Any
    offset: Any
    family: Family
    needs: Mapping[str, str]
    timings: frozenset[str]


@dataclass(frozen=True)
class Sample:
    """The rows used, in the order of the input. `z = x @ transform` is the orthonormal design."""

    formula: str
    response: str
    event: str | None
    terms: Terms
    y: Float[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows p"]
    z: Float[np.ndarray, "rows p"]
    transform: Float[np.ndarray, "p p"]
    codes: Int[np.ndarray, " rows"]
    labels: pd.Index
    time: Float[np.ndarray, " rows"] | None
    time_name: str | None
    weights: Float[np.ndarray, " rows"] | None
    offset: Float[np.ndarray, " rows"] | None
    offset_source: Numeric | None
    features: dict[str, np.ndarray]
    feature_labels: dict[str, list[str]]
    identification: Identification
    index: pd.Index
    keep: Bool[np.ndarray, " input"]
    missing: dict[Hashable, int]
    n_weightless: int

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return self.terms.names

    def predictor(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " rows"]:
        """The linear predictor, for coefficients of the orthonormal design."""
        return self.z @ theta if self.offset is None else self.z @ theta + self.offset


def read_sample(data: Any, request: Request, scope: Scope) -> Sample:
    """Check the data and turn them into arrays."""
    table = Table(data)
    response, terms = (Terms(side, table, scope) for side in parse_model(request.formula))
    weights = Numeric.of(request.weights, "weights", table, scope)
    offset = Numeric.of(request.offset, "offset", table, scope)
    features = [Feature(name, kind, table, scope) for name, kind in request.needs.items()]
    columns = read_columns(table, [response, terms, weights, offset, *features])
    if request.time is not None:
        columns[_TIME] = table.argument(request.time, "time")
    complete, missing = complete_rows(columns, len(table))
    prior = _read_weights(weights, columns, complete, table.index)
    keep = complete if prior is None else prior > 0
    _check_any_left(keep, missing)
    columns, rows = select(columns, keep, table.index)

    every_code, labels = read_clusters(table, request.cluster, keep)
    codes, labels = renumber(every_code[keep], labels)
    time, time_name = _read_time(request, columns, rows, every_code, keep)
    y, event = read_response(response, columns, rows, request.family)
    x = terms.learn(columns, rows)
    limits.check_design(len(x), x.shape[1], len(labels))
    z, transform = orthonormalise(x, terms.names)
    return Sample(
        formula=request.formula,
        response=response.text,
        event=event,
        terms=terms,
        y=y,
        x=x,
        z=z,
        transform=transform,
        codes=codes,
        labels=labels,
        time=time,
        time_name=time_name,
        weights=None if prior is None else prior[keep],
        offset=offset and offset.learn(columns, rows),
        offset_source=offset,
        features={feature.name: feature.learn(columns, rows) for feature in features},
        feature_labels={feature.name: feature.labels for feature in features},
        identification=identify(z, codes),
        index=table.index,
        keep=keep,
        missing=missing,
        n_weightless=int(complete.sum() - keep.sum()),
    )


def _read_weights(
    weights: Numeric | None,
    columns: Mapping[Hashable, pd.Series],
    complete: Bool[np.ndarray, " input"],
    index: pd.Index,
) -> Float[np.ndarray, " input"] | None:
    """Prior weights for every row of the input, with zero for the incomplete rows."""
    if weights is None or not complete.any():
        return None
    values = np.zeros(len(index))
    own = {key: columns[key] for key in weights.keys}
    values[complete] = weights.learn(*select(own, complete, index))
    remedy = "Weights are relative precisions: positive, or zero to leave a row out."
    refuse_rows(values < 0, index, f"The weight {quote(weights.name)} is negative", remedy)
    return values


def _check_any_left(keep: Bool[np.ndarray, " input"], missing: dict[Hashable, int]) -> None:
    if not keep.any():
        worst = sorted(missing, key=missing.__getitem__, reverse=True)
        cause = (
            f"Values are missing in {listing(worst)}." if worst else "Check the data and weights."
        )
        raise InputError(f"Of {counted(len(keep), 'row')}, none is left to fit. {cause}")


def _read_time(
    request: Request,
    columns: Mapping[Hashable, pd.Series],
    rows: pd.Index,
    every_code: Int[np.ndarray, " input"],
    keep: Bool[np.ndarray, " input"],
) -> tuple[Float[np.ndarray, " rows"] | None, str | None]:
    """The times given, or else positions counted before any row was dropped."""
    if request.time is not None:
        return read_time(columns[_TIME], rows, whole="integer" in request.timings)
    time = None if keep.all() else positions(every_code)[keep]
    return time, "row order" if request.timings else None
