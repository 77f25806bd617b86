"""Reading everything that a model uses from the data, with incomplete rows dropped together."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...families import Family
from .. import limits
from ..errors import DataWarning, InputError, counted, listing, quote, warn
from ..formulas.design import Design, Draft
from ..formulas.operations import Mask
from ..formulas.scope import Scope
from ..formulas.syntax import parse_model
from ..frames.grouping import positions, read_clusters, read_time, renumber
from ..frames.table import Table, numbers, refuse_rows
from ..types import ClusterIds, Column, Frame
from .arguments import Argument, Feature
from .basis import orthonormalise
from .identification import Identification, identify
from .response import read_response


@dataclass(frozen=True)
class Request:
    """What to read. `needs` maps the covariances' features to their kinds.

    `refits` says whether, with so many clusters, the variance tunes again for each of them.
    """

    formula: str
    cluster: "ClusterIds | None"
    time: "Column | None"
    weights: "Column | None"
    offset: "Column | None"
    family: Family
    needs: Mapping[str, str]
    timings: frozenset[str]
    refits: Callable[[int], bool]


@dataclass(frozen=True)
class Sample:
    """The rows used, in the order of the input. `z = x @ transform` is the orthonormal design."""

    formula: str
    response: str
    event: str | None
    design: Design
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
    offset_source: Design | Hashable | None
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
        return self.design.names

    def predictor(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " rows"]:
        """The linear predictor, for coefficients of the orthonormal design."""
        return self.z @ theta if self.offset is None else self.z @ theta + self.offset


def read_sample(data: Frame, request: Request, scope: Scope) -> Sample:
    """Check the data and turn them into arrays."""
    table = Table(data)
    response, terms = (Draft(side, table, scope) for side in parse_model(request.formula))
    weights, offset, time = (
        None if value is None else Argument(value, role, table, own)
        for value, role, own in (
            (request.weights, "weights", scope),
            (request.offset, "offset", scope),
            (request.time, "time", None),
        )
    )
    features = [Feature(name, kind, table, scope) for name, kind in request.needs.items()]
    parts = [part for part in (response, terms, weights, offset, *features, time) if part]
    keep, missing, weightless = _choose_rows(parts, weights, table.index)
    rows = table.index[keep]
    for draft in (response, terms, *features):
        draft.select(keep)

    every_code, labels = read_clusters(table, request.cluster, keep)
    codes, labels = renumber(every_code[keep], labels)
    width = terms.measure()
    limits.check_design(len(rows), width, len(labels))
    limits.check_work(width, len(labels), request.refits(len(labels)))
    for feature in features:
        feature.check_size(len(labels))

    if time is None:
        # Positions are counted before any row is dropped.
        times = None if keep.all() else positions(every_code)[keep]
        time_name = "row order" if request.timings else None
    else:
        times, time_name = read_time(time.rows(keep), rows, request.timings)
    y, event = read_response(response, rows, request.family)
    design, x = terms.finish()
    z, transform = orthonormalise(x, design.names)
    arrays = {feature.name: feature.array() for feature in features}
    return Sample(
        formula=request.formula,
        response=response.design.parsed.text,
        event=event,
        design=design,
        y=y,
        x=x,
        z=z,
        transform=transform,
        codes=codes,
        labels=labels,
        time=times,
        time_name=time_name,
        weights=weights and weights.numbers(keep),
        offset=offset and offset.numbers(keep),
        offset_source=offset and offset.source,
        features={name: array for name, (array, _) in arrays.items()},
        feature_labels={name: names for name, (_, names) in arrays.items()},
        identification=identify(z, codes),
        index=table.index,
        keep=keep,
        missing=missing,
        n_weightless=weightless,
    )


def _choose_rows(
    parts: Sequence[Draft | Argument], weights: Argument | None, index: pd.Index
) -> tuple[Mask, dict[Hashable, int], int]:
    """The rows to use, the count of missing values by cause, and the count of zero weights."""
    keep, missing, weightless = np.ones(len(index), bool), {}, 0
    for name, absent in (item for part in parts for item in part.missing().items()):
        if absent.any():
            keep, missing[name] = keep & ~absent, int(absent.sum())
    if weights is not None and (known := keep & weights.column.notna().to_numpy()).any():
        values = np.ones(len(index))
        values[known] = numbers(weights.column.loc[known], index[known])
        remedy = "Weights are relative precisions: positive, or zero to leave a row out."
        fault = f"The weight {quote(weights.column.name)} is negative"
        refuse_rows(values < 0, index, fault, remedy)
        keep, weightless = keep & (values > 0), int((values == 0).sum())
    for name, undefined in (item for part in parts for item in part.undefined().items()):
        if (lost := undefined & keep).any():
            keep, missing[name] = keep & ~lost, missing.get(name, 0) + int(lost.sum())
            warn(
                f"{name!r} is undefined, as log(-1) and 0 / 0 are, in "
                f"{counted(int(lost.sum()), 'row')}, first at index {quote(index[lost.argmax()])}. "
                "Those rows were dropped, which can bias the fit. Correct the values or the term.",
                DataWarning,
            )
    if not keep.any():
        worst = sorted(missing, key=missing.__getitem__, reverse=True)
        cause = (
            f"Values are missing in {listing(worst)}." if worst else "Check the data and weights."
        )
        raise InputError(f"Of {counted(len(keep), 'row')}, none is left to fit. {cause}")
    return keep, missing, weightless
