"""Reading everything that a model uses from the data, with incomplete rows dropped together."""

import itertools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...algorithms.equation import Equation
from ...equations import GLM, Ordinal
from ...families import Family
from .. import limits
from ..errors import DataWarning, InputError, counted, listing, quote, warn
from ..formulas.design import Draft
from ..formulas.evaluation import calls_in
from ..formulas.missing import Mask
from ..formulas.scope import Scope, inputs_of
from ..formulas.syntax import (
    Factor,
    endogenous_terms,
    parse_model,
    split_factors,
    split_instruments,
)
from ..frames.grouping import by_group, id_columns, positions, read_clusters, read_time, renumber
from ..frames.locking import one_at_a_time
from ..frames.table import Table, numbers, refuse_rows
from ..types import ClusterIds, Column, Frame
from .absorbed import absorb, check_request, redundant, warn_of_implicit_intercept
from .arguments import Argument, Feature, source_name
from .basis import check_rounding
from .coefficients import with_basis, with_cuts, with_instruments
from .factors import FactorColumns
from .identification import Identification
from .response import read_categories, read_response
from .sample import ROW_ORDER, Sample
from .visits import Visits


@dataclass(frozen=True)
class Request:
    """What to read. `needs` maps the covariances' features to their kinds.

    `refits` says whether, with so many clusters, the variance tunes again for each of them.
    `least_squares` says that the fit needs no more of absorbed effects than to have them swept out.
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
    equation: Equation = field(default_factory=GLM)
    dropout: str | None = None
    folds: "Column | None" = None
    least_squares: bool = False


@one_at_a_time
def read_sample(data: Frame, request: Request, scope: Scope) -> Sample:
    """Check the data and turn them into arrays."""
    table, clustered = Table(data), request.cluster is not None
    formula, listed = split_instruments(request.formula)
    (formula, barred), absorbed = split_factors(formula), request.absorb
    if absorbed is not None or barred is not None:
        check_request(absorbed, barred is not None, request.family, clustered)
    if absorbed is not None and barred is None and (barred := _large_factor(absorbed, table)):
        absorbed = None

    def early_codes() -> Int[np.ndarray, " input"]:
        return read_clusters(table, request.cluster, np.zeros(len(table), bool))[0]

    columns = None if barred is None else FactorColumns(formula, barred, table, early_codes())
    left, right = parse_model(formula if columns is None else columns.formula)
    response, visits = Draft(left, table, scope, early_codes if clustered else None), None
    if request.dropout is not None:
        table = visits = Visits(table, response, request.cluster, request.time)
    ids = cache(early_codes) if clustered else None
    terms = Draft(right, table, scope, ids)
    weights, offset, time, folds = (
        None if value is None else Argument(value, role, table, own)
        for value, role, own in (
            (request.weights, "weights", scope),
            (request.offset, "offset", scope),
            (request.time, "time", None),
            (request.folds, "folds", None),
        )
    )
    features = [Feature(name, kind, table, scope, ids) for name, kind in request.needs.items()]
    effects = _effects(absorbed, columns, request, table, scope)
    instruments = [] if listed is None else [Feature(listed, "design", table, scope, ids)]
    drafts = [terms, *features, *effects, *instruments]
    for own in instruments:
        _check_exogenous(request.formula, terms, own, features)
    for own in (response, *drafts) if clustered else ():
        _check_lags(own)
    others = [part for part in (terms, weights, offset, *drafts[1:], time, folds, columns) if part]
    given = len(table) - (0 if visits is None else visits.n_added)
    first = response if visits is None else visits
    keep, missing, weightless = _choose_rows([first, *others], weights, table.index, given)
    if visits is not None:
        visits.check(keep, others)
    seen = keep if visits is None else (keep & visits.seen)[:given]
    rows, prior = table.index[keep], weights and weights.numbers(keep)

    every_code, labels = read_clusters(table, request.cluster, keep)
    codes, labels = renumber(every_code[keep], labels)
    for draft in (response, *drafts):
        if draft.design.clusterwise:
            draft.regroup(
                _spread(codes, keep, -1), _spread(1.0 if prior is None else prior, keep, 0.0)
            )
        draft.select(seen if draft is response else keep)
    width = terms.measure()
    limits.check_design(len(rows), width, len(labels))
    limits.check_work(width, len(labels), request.refits(len(labels)))
    for feature in (*features, *effects, *instruments):
        feature.check_size(len(labels))

    if time is None:
        # Positions are counted before any row is dropped.
        times = None if keep.all() else positions(every_code)[keep]
        time_name = ROW_ORDER if request.timings else None
    else:
        times, time_name = read_time(time.rows(keep), rows, request.timings)
    event, categories, dropout, basis = None, None, None, {}
    if isinstance(request.equation, Ordinal):
        y, categories = read_categories(response)
    else:
        y, event = read_response(response, table.index[:given][seen], request.family)
    if visits is not None:
        y = visits.filled(y, keep)
        dropout, basis = visits.model(str(request.dropout), scope, keep)
    design, x = terms.finish()
    shift, absorption, swept = offset and offset.numbers(keep), None, x
    factors = columns and columns.finish(design, keep)
    references = terms.references(design) if factors or effects else []
    for own in effects:
        centred, options = (
            y if shift is None else y - shift,
            (factors, references, request.least_squares),
        )
        absorption, basis, design, x, swept = absorb(
            own.finish(), (design, x), centred, codes, prior, *options
        )
    if factors and not effects:
        omitted = redundant(x, x, design, "", factors, references)
        design, x = design.without(omitted), (swept := np.delete(x, omitted, 1))
    arrays = {feature.name: feature.array() for feature in features}
    sample = Sample(
        formula=request.formula,
        response=response.design.parsed.text,
        event=event,
        design=design,
        y=y,
        x=x,
        z=swept,
        transform=np.eye(x.shape[1]),
        codes=codes,
        labels=labels,
        time=times,
        time_name=time_name,
        weights=prior,
        offset=shift,
        offset_source=offset and offset.source,
        features={name: array for name, (array, _) in arrays.items()} | basis,
        feature_labels={name: names for name, (_, names) in arrays.items()},
        identification=Identification(x[:0], codes[:0], False),
        index=table.index,
        keep=keep,
        missing=missing,
        n_weightless=weightless,
        id_columns=id_columns(table, request.cluster),
        inputs=terms.inputs(design),
        absorption=absorption,
        weights_name=weights and source_name(weights.source),
        dropout=dropout,
        factors=factors,
        folds=folds and _read_folds(folds.rows(keep), codes, labels),
    )
    if (sample := with_basis(sample, request.equation)).coefficients is None:
        check_rounding(terms, design, keep, x, sample.transform)
    for own in instruments:
        sample = with_instruments(sample, own.array())
    return sample if categories is None else with_cuts(sample, categories)


def _check_lags(draft: Draft) -> None:
    for factor in draft.design.parsed.used.values():
        if any(getattr(call.func, "id", "") == "lag" for call in calls_in(factor.code)):
            raise InputError(
                f"{factor.label!r} would take a value from the row above, even in another cluster. "
                "Sort the rows by time, and write I(x.groupby(id).shift(1)) for the lag in each."
            )


def _check_exogenous(
    formula: str, terms: Draft, instruments: Feature, features: list[Feature]
) -> None:
    """Neither a term outside the brackets nor the working covariance may read what is inside."""

    columns = dict.fromkeys(terms.design.sources, pd.Series())

    def variables(term: frozenset[Factor]) -> set[str]:
        return {name for factor in term for name in inputs_of(factor, columns)}

    outside = [
        own for own in terms.design.parsed.products if own in instruments.design.parsed.products
    ]
    for inner, outer in itertools.product(endogenous_terms(formula), outside):
        if variables(inner) and variables(inner) <= variables(outer):
            inner, outer = (":".join(sorted(f.label for f in own)) for own in (inner, outer))
            raise InputError(
                f"{inner!r} is endogenous, but {outer!r} stands outside the brackets, where it "
                'would be its own instrument. Move it inside, as in "[x + x:w ~ z + z:w]". If it '
                "is exogenous, compute it as a column first."
            )
    endogenous = terms.design.sources.keys() - instruments.design.sources.keys()
    if read := endogenous & {name for feature in features for name in feature.design.sources}:
        raise InputError(
            f"The working covariance reads {listing(read)}, which is endogenous, and that would "
            "bias the estimate. Let it read the instruments instead."
        )


def _read_folds(column: pd.Series, codes: np.ndarray, labels: pd.Index) -> np.ndarray:
    folds, mixed = by_group(pd.factorize(column, sort=True)[0], codes)
    if mixed.any():
        cluster = quote(labels[codes[mixed.argmax()]])
        raise InputError(f"Cluster {cluster} is in several folds. Give all its rows one label.")
    if not folds.any():
        raise InputError("folds= has only one label, and cross-fitting needs two or more.")
    return folds


def _large_factor(absorb: str, table: Table) -> str | None:
    """The factor of absorb="C(county)", if it has more levels than a design may have."""
    match = re.fullmatch(r"\s*(?:1\s*\+\s*)?C\((\w+)\)\s*", absorb)
    if match is None or table.find(match[1]) is None:
        return None
    return match[1] if table.column(match[1]).nunique() > limits.MAX_COEFFICIENTS else None


def _effects(
    absorb: str | None, columns: FactorColumns | None, request: Request, table: Table, scope: Scope
) -> list[Feature]:
    """The terms of which each cluster has its own, or each cell of the factors that divide it."""
    if absorb is None:
        return [Feature("1", "design", table, scope, None)] if columns and columns.nested else []
    effects = Feature(absorb, "design", table, scope, None)
    if set(id_columns(table, request.cluster)) == set(effects.design.sources.values()) != set():
        raise InputError(
            f"absorb={absorb!r} names the clusters, which cluster= has done. It takes the "
            'terms of which each cluster has its own: "1" for an intercept, "1 + year" for a trend.'
        )
    intercept = ("1",) in effects.design.parsed.terms
    if columns and (columns.finer or (columns.nested and not intercept)):
        raise InputError(
            "Beside absorb=, factors after | must cross the clusters, or be the clusters with "
            '"1 +" in absorb=. Put the trends in the formula instead, as C(state):year.'
        )
    warn_of_implicit_intercept(absorb)
    return [effects]


def _spread(values: np.ndarray | float, keep: Mask, filler: float) -> np.ndarray:
    full = np.full(len(keep), filler)
    full[keep] = values
    return full


def _choose_rows(
    parts: Sequence[Draft | Argument | Visits | FactorColumns],
    weights: Argument | None,
    index: pd.Index,
    given: int,
) -> tuple[Mask, dict[Hashable, int], int]:
    """The rows to use, the count of missing values by cause, and the count of zero weights."""
    keep, missing, weightless = np.ones(len(index), bool), {}, 0
    for name, absent in (item for part in parts for item in part.missing().items()):
        if absent.any():
            keep, missing[name] = keep & ~absent, int(absent[:given].sum())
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
