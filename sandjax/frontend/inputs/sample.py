"""Reading everything that a model uses from the data, with incomplete rows dropped together."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...covariances.structures.ranks import DESIGN
from ...equations.absorbed import ABSORBED
from ...families import Family
from .. import limits
from ..errors import DataWarning, InputError, counted, listing, quote, warn
from ..formulas.design import Design, Draft
from ..formulas.missing import Mask
from ..formulas.scope import Scope
from ..formulas.syntax import parse_model
from ..frames.grouping import id_columns, positions, read_clusters, read_time, renumber
from ..frames.locking import one_at_a_time
from ..frames.table import Table, numbers, refuse_rows
from ..types import ClusterIds, Column, Frame
from .absorbed import Absorption, absorb, check_request
from .arguments import Argument, Feature, source_name
from .basis import check_rounding, orthonormalise
from .identification import Identification, identify
from .response import read_response

ROW_ORDER = "row order"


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
    absorb: str | None
    family: Family
    needs: Mapping[str, str]
    timings: frozenset[str]
    refits: Callable[[int], bool]


@dataclass(frozen=True)
class Sample:
    """The rows used, in the order of the input. `z = x @ transform` is the orthonormal design.

    Attributes:
        id_columns: the columns of the cluster ids, unless they came as an array.
        inputs: the formula's columns in every row, less those that `x` holds as they are.
        absorption: any absorbed effects, which are then swept out of `z` but not out of `x`.
        weights_name: the weights' column or expression, unless they came as an array.
    """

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
    id_columns: tuple[Hashable, ...] = ()
    inputs: dict[str, pd.Series] | None = None
    absorption: Absorption | None = None
    weights_name: str | None = None

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return self.design.names

    @property
    def column_names(self) -> dict[str, list[str]]:
        """The names of the design's columns and of each feature's, for a covariance to report."""
        return self.feature_labels | {DESIGN: self.names}

    @property
    def timed(self) -> bool:
        """Whether the user gave the times."""
        return self.time_name not in (None, ROW_ORDER)

    @property
    def base(self) -> Float[np.ndarray, " rows"] | None:
        """What the linear predictor holds beside `z`: the offset and the clusters' own levels."""
        if self.absorption is None:
            return self.offset
        return self.absorption.level + (0 if self.offset is None else self.offset)

    def predictor(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " rows"]:
        """The linear predictor for coefficients of `z`, with any effects by least squares."""
        return self.z @ theta if (base := self.base) is None else self.z @ theta + base


@one_at_a_time
def read_sample(data: Frame, request: Request, scope: Scope) -> Sample:
    """Check the data and turn them into arrays."""
    table, clustered = Table(data), request.cluster is not None
    if request.absorb is not None:
        check_request(request.absorb, request.family, clustered)

    def early_codes() -> Int[np.ndarray, " input"]:
        return read_clusters(table, request.cluster, np.zeros(len(table), bool))[0]

    ids = cache(early_codes) if clustered else None
    response, terms = (Draft(side, table, scope, ids) for side in parse_model(request.formula))
    weights, offset, time = (
        None if value is None else Argument(value, role, table, own)
        for value, role, own in (
            (request.weights, "weights", scope),
            (request.offset, "offset", scope),
            (request.time, "time", None),
        )
    )
    features = [Feature(name, kind, table, scope, ids) for name, kind in request.needs.items()]
    effects = [] if request.absorb is None else [_effects(request, table, scope)]
    drafts = [response, terms, *features, *effects]
    parts = [part for part in (response, terms, weights, offset, *drafts[2:], time) if part]
    keep, missing, weightless = _choose_rows(parts, weights, table.index)
    rows, prior = table.index[keep], weights and weights.numbers(keep)

    every_code, labels = read_clusters(table, request.cluster, keep)
    codes, labels = renumber(every_code[keep], labels)
    for draft in drafts:
        if draft.design.clusterwise:
            draft.regroup(
                _spread(codes, keep, -1), _spread(1.0 if prior is None else prior, keep, 0.0)
            )
        draft.select(keep)
    width = terms.measure()
    limits.check_design(len(rows), width, len(labels))
    limits.check_work(width, len(labels), request.refits(len(labels)))
    for feature in (*features, *effects):
        feature.check_size(len(labels))

    if time is None:
        # Positions are counted before any row is dropped.
        times = None if keep.all() else positions(every_code)[keep]
        time_name = ROW_ORDER if request.timings else None
    else:
        times, time_name = read_time(time.rows(keep), rows, request.timings)
    y, event = read_response(response, rows, request.family)
    design, x = terms.finish()
    shift, absorption, swept, basis = offset and offset.numbers(keep), None, x, {}
    for own in effects:
        centred = y if shift is None else y - shift
        absorption, basis[ABSORBED], design, x, swept = absorb(
            own.finish(), (design, x), centred, codes, prior
        )
    z, transform = orthonormalise(swept, design.names)
    check_rounding(terms, design, keep, x, transform)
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
        weights=prior,
        offset=shift,
        offset_source=offset and offset.source,
        features={name: array for name, (array, _) in arrays.items()} | basis,
        feature_labels={name: names for name, (_, names) in arrays.items()},
        identification=identify(z, codes),
        index=table.index,
        keep=keep,
        missing=missing,
        n_weightless=weightless,
        id_columns=id_columns(table, request.cluster),
        inputs=terms.inputs(design),
        absorption=absorption,
        weights_name=weights and source_name(weights.source),
    )


def _effects(request: Request, table: Table, scope: Scope) -> Feature:
    effects = Feature(str(request.absorb), "design", table, scope, None)
    if set(id_columns(table, request.cluster)) == set(effects.design.sources.values()) != set():
        raise InputError(
            f"absorb={request.absorb!r} names the clusters, which cluster= has done. It takes the "
            'terms of which each cluster has its own: "1" for an intercept, "1 + year" for a trend.'
        )
    return effects


def _spread(values: np.ndarray | float, keep: Mask, filler: float) -> np.ndarray:
    full = np.full(len(keep), filler)
    full[keep] = values
    return full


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
