"""Reading everything that a model uses from a frame, with incomplete rows dropped together."""

import dataclasses
import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..algorithms.equation import Equation
from ..covariances import Covariance, Independence
from ..covariances.base import feature_kinds
from ..covariances.parameters import descendants
from ..equations import GLM, Ordinal
from ..equations.conditional import LEVELS
from ..errors import DataWarning, InputError, counted, listing, quote, warn
from ..estimates.variances import CR2, ExactJackknife, Refit
from ..estimators.estimator import Estimator
from ..families.links import Identity
from .absorbed import (
    FactorColumns,
    absorb,
    check_family,
    check_request,
    count_levels,
    is_counting,
    redundant,
    warn_of_implicit_intercept,
    with_events,
)
from .arguments import Argument, Feature, Pairs, read_categories, read_response, source_name
from .basis import COLLINEAR, Identification, check_rounding, identify, orthonormalise
from .data import ROW_ORDER, Data
from .design import Draft
from .evaluation import calls_in
from .grouping import Codes, by_group, id_columns, positions, read_clusters, read_time, renumber
from .instruments import INSTRUMENTS, instrument
from .scope import Scope, inputs_of
from .syntax import Factor, endogenous_terms, parse_model, split_factors, split_instruments
from .table import ClusterIds, Column, Frame, Mask, Table, numbers, refuse_rows
from .visits import Visits


class Roles(NamedTuple):
    """The arguments of `fit` that read the frame, beside its formula."""

    cluster: "ClusterIds | None" = None
    time: "Column | None" = None
    weights: "Column | None" = None
    offset: "Column | None" = None
    absorb: str | None = None
    dropout: str | None = None
    folds: "Column | None" = None
    pairs: Mapping[str, pd.DataFrame] | None = None


def read_data(
    formula: str,
    frame: Frame,
    roles: Roles,
    estimators: Sequence[Estimator],
    scope: Scope,
    dtype: np.dtype,
) -> Data:
    """Check a frame, and turn it into the arrays that all the estimators need."""
    _check_arguments(formula, roles, estimators[0].equation)
    reader = _Reader(formula, Table(frame), roles, estimators, scope)
    reader.choose_rows()
    swept = reader.absorb(reader.arrays(dtype))
    if (data := with_basis(swept)).coefficients is None:
        check_rounding(reader.terms, data.design, data.keep, data.x, data.transform)
    if reader.instruments is not None:
        data = with_instruments(swept, *reader.instruments.array(), reader.omitted)
    return data if data.categories is None else with_cuts(data, data.categories)


def check_jackknife(estimator: Estimator, coefficients: int, clusters: int) -> None:
    """Refuse a fit that solves too many large systems: one per cluster, in every refit."""
    variance, tunes = estimator.variance_for(clusters), estimator.objective is not None
    refits = tunes and isinstance(variance, ExactJackknife | Refit)
    faster = 'variance="jackknife-linear" or "CR3", or ' * refits
    what = f"A fit with {coefficients:,} coefficients and {clusters:,} clusters"
    limits.check_work(clusters ** (1 + refits) * coefficients**3, what, f"Use {faster}fewer terms.")


class _Reader:
    """Each part of a model, computed on every row of the frame, and then on those that are used."""

    def __init__(
        self,
        formula: str,
        table: Table,
        roles: Roles,
        estimators: Sequence[Estimator],
        scope: Scope,
    ) -> None:
        self.formula, self.roles, self.estimators, self.scope = formula, roles, estimators, scope
        (model, barred), absorbed = split_factors(formula), roles.absorb
        model, instruments = split_instruments(model)
        if absorbed is not None and barred is None and (barred := _large_factor(absorbed, table)):
            absorbed = None
        self.table, self.visits, self.factors = table, None, None
        if barred is not None:
            self.factors = FactorColumns(model, barred, table, self._every_code())
            model += self.factors.dummies
            instruments = instruments and instruments + self.factors.dummies
        left, right = parse_model(model)
        ids = None if roles.cluster is None else self._every_code
        self.response = Draft(left, table, scope, ids)
        if roles.dropout is not None:
            self.table = table = self.visits = Visits(
                table, self.response, roles.cluster, roles.time
            )
        self.terms = Draft(right, table, scope, ids)
        self.weights, self.offset, self.time, self.folds = (
            None if value is None else Argument(value, role, table, scope if computed else None)
            for role, computed in (("weights", 1), ("offset", 1), ("time", 0), ("folds", 0))
            for value in [getattr(roles, role)]
        )
        self.parts = [part for e in estimators for part in descendants(e.covariance)]
        needs = _features_needed([*self.parts, estimators[0].equation])
        self.pairs = [Pairs(name, roles.pairs, table) for name in needs if needs[name] == "pairs"]
        for name in (name for name in roles.pairs or () if needs.get(name) != "pairs"):
            raise InputError(f'Nothing reads pairs[{name!r}]. It needs feature_kinds of "pairs".')
        needs = {name: kind for name, kind in needs.items() if kind != "pairs"}
        self.features = [Feature(name, kind, table, scope, ids) for name, kind in needs.items()]
        self.effects, family = self._read_effects(absorbed), estimators[0].family
        self.counting = is_counting(family) and bool(self.effects or self.factors)
        if self.effects is not None:
            trends = self.effects.design.parsed.terms != (("1",),)
            check_family(family, trends)
        self.instruments = (
            None if instruments is None else Feature(instruments, "design", table, scope, ids)
        )
        if self.instruments is not None:
            _check_exogenous(formula, self.terms, self.instruments, self.features)
        self.columns = [*self.features, *filter(None, (self.effects, self.instruments))]
        for draft in (self.response, self.terms, *self.columns) if ids else ():
            _check_lags(draft)

    def choose_rows(self) -> None:
        """Keep the complete rows, and refuse a model that is too large before it is formed."""
        table, visits = self.table, self.visits
        others = self.terms, self.weights, self.offset, *self.columns, self.time, self.folds
        parts = [part for part in (*others, *self.pairs, self.factors) if part]
        given = len(table) - (0 if visits is None else visits.n_added)
        first = self.response if visits is None else visits
        keep, self.missing, self.weightless = _complete(
            [first, *parts], self.weights, table.index, given
        )
        self.eventless = 0, 0
        if visits is not None:
            visits.check(keep, parts)
        elif self.counting:
            keep = self._with_events(keep)
        self.keep, self.seen = keep, keep if visits is None else (keep & visits.seen)[:given]
        self.prior = self.weights and self.weights.numbers(keep)
        self.all_codes, labels = read_clusters(table, self.roles.cluster, keep)
        self.codes, self.labels = renumber(self.all_codes[keep], labels)
        for draft in (self.response, self.terms, *self.columns):
            if draft.design.clusterwise:
                shares = _spread(1.0 if self.prior is None else self.prior, keep, 0.0)
                draft.regroup(_spread(self.codes, keep, -1), shares)
            draft.select(self.seen if draft is self.response else keep)
        width, count = self.terms.measure(), len(self.labels)
        limits.check_design(len(self.codes), width, count)
        check_jackknife(self.estimators[0], width, count)
        for feature in self.columns:
            feature.check_size(count)

    def arrays(self, dtype: np.dtype) -> Data:
        """The data before any effects are absorbed, in the basis of the user's design."""
        keep, index, equation = self.keep, self.table.index, self.estimators[0].equation
        ordinal, glm = isinstance(equation, Ordinal), type(equation) is GLM
        family = self.estimators[0].family
        family = family if glm else replace(family, link=Identity())
        (time, time_name), event, categories, dropout, history = self._times(), None, None, None, {}
        if ordinal:
            y, categories = read_categories(self.response)
        else:
            y, event = read_response(self.response, index[: len(self.seen)][self.seen], family)
        if self.visits is not None:
            y = self.visits.filled(y, keep)
            dropout, history = self.visits.model(str(self.roles.dropout), self.scope, keep)
        design, x = self.terms.finish()
        arrays = {feature.name: feature.array() for feature in self.features}
        arrays |= {pairs.name: (pairs.array(keep, self.codes), []) for pairs in self.pairs}
        return Data(
            formula=self.formula,
            response=self.response.design.parsed.text,
            event=event,
            design=design,
            y=y,
            x=x,
            z=x,
            transform=np.eye(x.shape[1]),
            codes=self.codes,
            labels=self.labels,
            time=time,
            time_name=time_name,
            weights=self.prior,
            offset=self.offset and self.offset.numbers(keep),
            offset_source=self.offset and self.offset.source,
            features={name: array for name, (array, _) in arrays.items()} | history,
            feature_labels={name: names for name, (_, names) in arrays.items()},
            identification=Identification(x[:0], self.codes[:0], False),
            index=index,
            keep=keep,
            missing=self.missing,
            n_weightless=self.weightless,
            eventless=self.eventless,
            equation=equation,
            family=family,
            family_name="ordinal" if ordinal else family.name if equation.family else "",
            link_name=(equation if isinstance(equation, Ordinal) else family).link.name,
            equation_name=None if glm else type(equation).__name__,
            dtype=dtype,
            id_columns=id_columns(self.table, self.roles.cluster),
            weights_name=self.weights and source_name(self.weights.source),
            categories=categories,
            dropout=dropout,
            factors=self.factors and self.factors.finish(design, keep),
            folds=self.folds and _read_folds(self.folds.rows(keep), self.codes, self.labels),
        )

    def absorb(self, data: Data) -> Data:
        """With any effects swept out, and without the columns that they make redundant."""
        design, x, factors, found = data.design, data.x, data.factors, {}
        references = self.terms.references(design) if factors or self.effects else []
        if self.effects is not None:
            # Least squares needs no more of the effects than to have them swept out.
            plain = all(type(e.covariance) is Independence for e in self.estimators)
            least_squares = plain and not isinstance(self.estimators[0].variance, CR2)
            options = factors, references, least_squares, self.counting
            y = data.y if data.offset is None else data.y - data.offset
            given = self.effects.finish(), (design, x), y, data.codes, data.weights
            absorption, basis, design, x, swept = absorb(*given, *options)
            if self.counting:
                cells = data.cells.codes
                basis[LEVELS] = count_levels(data.y, data.weights, cells, data.codes, not plain)
            found = {"absorption": absorption, "features": data.features | basis, "z": swept}
        elif factors:
            omitted = redundant(x, x, design, "", factors, references)
            design, x = design.without(omitted), np.delete(x, omitted, 1)
        self.omitted = set(data.design.names) - set(design.names)
        found = {"z": x, "inputs": self.terms.inputs(design)} | found
        return dataclasses.replace(data, design=design, x=x, **found)

    def _with_events(self, keep: Mask) -> Mask:
        """A level whose counts are all zero has an effect of −∞, and says nothing of β."""
        factors = [*self.factors.levels.values()] if self.factors else []
        factors += [self._every_code()] if self.effects and not self._has_nested else []
        column = self.response.values[0].data if len(self.response.values) == 1 else None
        if not isinstance(column, pd.Series) or column.dtype.kind not in "biuf":
            return keep  # which reading the response will judge
        y = column.to_numpy(np.float64, na_value=np.nan)
        found, levels = with_events(y, keep & (np.min(factors, axis=0) >= 0), factors)
        if not found.any():
            return keep
        found |= keep & (np.min(factors, axis=0) < 0)
        self.eventless = int((keep & ~found).sum()), levels
        return found

    @property
    def _has_nested(self) -> bool:
        return bool(self.factors and self.factors.nested)

    def _every_code(self) -> Codes:
        """Each row's cluster, before it is known which rows are used."""
        return read_clusters(self.table, self.roles.cluster, np.zeros(len(self.table), bool))[0]

    def _times(self) -> tuple[np.ndarray | None, str | None]:
        rules, keep = {part.time_rule for part in self.parts if part.time_rule}, self.keep
        if self.time is not None:
            return read_time(self.time.rows(keep), self.table.index[keep], rules)
        # Positions are counted before any row is dropped.
        return None if keep.all() else positions(self.all_codes)[keep], ROW_ORDER if rules else None

    def _read_effects(self, absorb: str | None) -> Feature | None:
        """The terms of which each cluster has its own, or each cell of its nested factors."""
        table, factors = self.table, self.factors
        if absorb is None:
            return Feature("1", "design", table, self.scope, None) if self._has_nested else None
        effects = Feature(absorb, "design", table, self.scope, None)
        if (
            set(id_columns(table, self.roles.cluster))
            == set(effects.design.sources.values())
            != set()
        ):
            raise InputError(
                f"absorb={absorb!r} names the clusters, which cluster= has done. It takes the "
                'terms of which each cluster has its own: "1" for an intercept, "1 + year" for a '
                "trend."
            )
        intercept = ("1",) in effects.design.parsed.terms
        if factors and (factors.finer or (factors.nested and not intercept)):
            raise InputError(
                "Beside absorb=, factors after | must cross the clusters, or be the clusters with "
                '"1 +" in absorb=. Put the trends in the formula instead, as C(state):year.'
            )
        warn_of_implicit_intercept(absorb)
        return effects


def _check_arguments(formula: object, roles: Roles, equation: Equation) -> None:
    if not isinstance(formula, str):
        raise InputError(
            f'The first argument is a formula such as "y ~ x", not {type(formula).__name__}.'
        )
    if not isinstance(roles.dropout, str | None):
        raise InputError(
            f'dropout= takes terms, such as "C(visit) + lag(y)", not {roles.dropout!r}.'
        )
    name = None if type(equation) is GLM else type(equation).__name__
    instrumented = split_instruments(formula)[1] is not None
    if (factors := split_factors(formula)[1] is not None) or roles.absorb is not None:
        if name or roles.dropout is not None:
            raise InputError(
                f"{'A formula with |' if factors else 'absorb='} is for a family's model, and not "
                f"for {name or 'dropout='}. Use dummies, as C(year), or within(x) + between(x)."
            )
        check_request(roles.absorb, roles.cluster is not None)
    if instrumented and (name or not equation.linear):
        raise InputError(
            "Instruments in brackets are for the linear model. For another, write an sj.Equation."
        )


def _features_needed(readers: Sequence[Covariance | Equation]) -> dict[str, str]:
    """Each feature's kind."""
    needs: dict[str, str] = {}
    for name, kind in (need for reader in readers for need in feature_kinds([reader]).items()):
        if {needs.setdefault(name, kind), kind} == {"columns", "coordinates"}:
            needs[name] = "coordinates"
        elif needs[name] != kind:
            raise InputError(
                f"Two covariances read {name!r} in different ways. Spell one of them differently, "
                f'such as "1 + {name}" for random effects.'
            )
    return needs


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
        term for term in terms.design.parsed.products if term in instruments.design.parsed.products
    ]
    for inner, outer in itertools.product(endogenous_terms(formula), outside):
        if variables(inner) and variables(inner) <= variables(outer):
            inner, outer = (":".join(sorted(f.label for f in term)) for term in (inner, outer))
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


def _spread(values: np.ndarray | float, keep: Mask, filler: float) -> np.ndarray:
    full = np.full(len(keep), filler)
    full[keep] = values
    return full


def _complete(
    parts: Sequence[Draft | Argument | Visits | Pairs | FactorColumns],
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


def with_basis(data: Data) -> Data:
    """With `z` orthonormal in the rows that were seen, unless the equation needs it as it is."""
    equation = data.equation
    auxiliary = type(equation).auxiliary not in (Equation.auxiliary, Ordinal.auxiliary)
    if equation.names or auxiliary:
        names, unchanged = list(equation.names or data.names), np.eye(data.x.shape[1])
        none = Identification(np.zeros((0, len(names))), data.codes[:0], False)
        data = dataclasses.replace(data, coefficients=names, transform=np.eye(len(names)))
        return dataclasses.replace(data, rotation=unchanged, identification=none)
    seen = data.seen if data.dropout else slice(None)
    z, transform = orthonormalise(data.z[seen], data.names)
    data = dataclasses.replace(
        data, transform=transform, identification=identify(z, data.codes[seen])
    )
    return dataclasses.replace(data, z=data.z @ transform if data.dropout else z)


def with_instruments(data: Data, columns: np.ndarray, names: list[str], omitted: set[str]) -> Data:
    """With the endogenous columns last in `z`, and the instruments among the features."""
    if data.absorption or data.factors:
        kept = [j for j, name in enumerate(names) if name not in omitted]
        columns, names = columns[:, kept], [names[j] for j in kept]
        lengths, columns = np.linalg.norm(columns, axis=0), data.swept(columns)
        if (gone := np.linalg.norm(columns, axis=0) < COLLINEAR * lengths).any():
            raise InputError(
                f"The absorbed effects take the instrument {listing(np.array(names)[gone])}, which "
                "does not vary within them. Use instruments that do, or absorb less."
            )
    given = (data.z, data.names), (columns, names), data.codes, data.weights
    z, transform, basis, first_stage = instrument(*given, absorbed=data.absorption is not None)
    return dataclasses.replace(
        data,
        z=z,
        transform=transform,
        identification=identify(z, data.codes),
        features=data.features | {INSTRUMENTS: basis},
        first_stage=first_stage,
    )


def with_cuts(data: Data, categories: pd.Index) -> Data:
    """With cuts in place of the intercept. The core's are those for the centred columns of `z`."""
    names, old, cuts = data.design.names, data.transform, np.ones((len(categories) - 1, 1))
    if names[0] != "Intercept" or len(names) == 1:
        raise InputError("An ordinal model needs a covariate, and its cuts need the intercept.")
    beside = np.zeros((len(names) - 1, len(cuts)))
    transform = np.block([[old[1:, 1:], beside], [-cuts * old[:1, 1:], np.eye(len(cuts))]])
    lost = data.identification.directions
    lost = np.column_stack([lost[:, 1:], -lost[:, :1] * cuts.T])
    return dataclasses.replace(
        data,
        z=data.z[:, 1:],
        transform=transform,
        rotation=old[:, 1:],
        coefficients=[*names[1:], *(f"cut[{level}]" for level in categories[:-1])],
        identification=dataclasses.replace(data.identification, directions=lost),
    )
