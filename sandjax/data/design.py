"""One side of a formula: computed on the whole frame, coded on the rows used, and reused."""

import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser import types as formulaic_types
from jaxtyping import Float

from .. import limits
from ..errors import InputError, LeftBehind, available, listing, quote
from .clusterwise import CODES, SHARES
from .evaluation import Memory, Values, evaluate, rows_of
from .scope import Inputs, Scope, cluster_functions, inputs_of, resolve
from .syntax import Parsed, Term, spell
from .table import (
    FINITE_REMEDY,
    Mask,
    Table,
    absent,
    conform,
    is_rounded,
    is_text,
    match_levels,
    plain,
    refuse_dates,
    refuse_rows,
    template_of,
    wide,
)
from .text import check_factor

# Gives each row's cluster, should a term need it before the rows are chosen.
ClusterCodes = Callable[[], np.ndarray] | None


class Matrix(NamedTuple):
    """A design, the names of its columns, and the columns that belong to each term."""

    values: Float[np.ndarray, "rows k"]
    names: list[str]
    members: dict[str, list[int]]


def count_columns(
    parsed: Parsed, widths: Mapping[int, int], levels: Mapping[int, int], rows: int
) -> int:
    """The design's width, given numeric factors' columns and the others' levels.

    A term spans each subset of its categorical factors, with one level fewer of each.
    """
    labels, spanned, total = [factor.label for factor in parsed.factors], set(), 0
    for term in parsed.terms:
        numeric = frozenset(j for j in term if j in widths)
        coded = sorted(int(j) for j in term if j in levels)
        count = math.prod(levels[j] for j in coded)
        limits.check_design(rows, count, what=f"The factor {spell(term, labels)!r}")
        coded = [j for j in coded if levels[j] > 1]
        for size in range(len(coded) + 1):
            for subset in itertools.combinations(coded, size):
                if (key := numeric.union(subset)) not in spanned:
                    spanned.add(key)
                    columns = math.prod(widths[int(j)] for j in numeric)
                    total += columns * math.prod(levels[j] - 1 for j in subset)
        limits.check_design(rows, total)
    return total


def encode(parsed: Parsed, values: Mapping[int, Values], rows: int) -> Matrix:
    """The design for values without a missing one, whose categories are the levels."""
    terms = [formulaic_types.Term(map(_placeholder, term)) for term in parsed.terms]
    spec = ModelSpec(SimpleFormula(terms), output="numpy", na_action="ignore")  # pyright: ignore[reportArgumentType]
    context = {f"\0{j}\0": _coded(entries) for j, entries in values.items()}
    try:
        with np.errstate(all="ignore"):
            materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(rows)), context)
            result: Any = materializer.get_model_matrix(spec)
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"Cannot evaluate {parsed.text!r}: {error}") from None
    # It refers to itself, so its copies of the columns would wait for the garbage collector.
    for columns in (context, materializer.factor_cache, materializer.encoded_cache):
        columns.clear()
    names, labels = _names(parsed, result.model_spec.column_names)
    places = result.model_spec.term_indices.values()
    members = {spell(term, labels): list(at) for term, at in zip(parsed.terms, places, strict=True)}
    return Matrix(np.asarray(result, dtype=np.float64), names, members)


def _placeholder(part: int | str) -> formulaic_types.Factor:
    if isinstance(part, str):
        return formulaic_types.Factor(part, eval_method="literal")
    return formulaic_types.Factor(f"\0{part}\0", eval_method="lookup")


def _coded(values: Values) -> object:
    data = values.data
    columns = data if data.ndim == 1 else {name: np.asarray(data[name]) for name in data}
    return columns if values.coding is None else FactorValues(columns, values.coding)


def _names(parsed: Parsed, placeheld: list[str]) -> tuple[list[str], list[str]]:
    """The columns' names and the factors' labels. A column such as `a:b` is quoted if need be."""
    labels = [factor.label for factor in parsed.factors]
    quoted = [
        f"`{label}`"
        if f.is_column and (label == "Intercept" or not label.isidentifier())
        else label
        for f, label in zip(parsed.factors, labels, strict=True)
    ]
    for spelling in (labels, quoted):
        names = [
            re.sub("\0(\\d+)\0", lambda m, spelling=spelling: spelling[int(m[1])], n)
            for n in placeheld
        ]
        if len(set(names)) == len(names):
            return names, spelling
    twice = listing(name for name in dict.fromkeys(names) if names.count(name) > 1)
    raise InputError(f"Two terms of {parsed.text!r} would both be named {twice}. Rename a column.")


@dataclass(frozen=True)
class Design:
    """What a formula learnt from the data of a fit, which is all that new data need.

    Attributes:
        sources: the column behind each name, and `borrowed` the caller's values.
        templates: for each name, its type as a short column; for text, the values that occur.
        memory, levels: by the position of a factor.
        fitted: for each factor that is computed, its inputs and its values in the fit's frame.
        names, members: the matrix's columns, and those that belong to each term.
        omitted: the places of the formula's columns that the matrix leaves out.
    """

    parsed: Parsed
    sources: dict[str, Hashable]
    borrowed: dict[str, object]
    templates: dict[str, pd.Series] = field(default_factory=dict)
    memory: dict[int, Memory] = field(default_factory=dict)
    levels: dict[int, pd.Index] = field(default_factory=dict)
    fitted: dict[int, tuple[Inputs, pd.Series | pd.DataFrame]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    members: dict[str, list[int]] = field(default_factory=dict)
    omitted: tuple[int, ...] = ()

    @property
    def clusterwise(self) -> list[int]:
        """The factors that read their clusters' means."""
        factors = self.parsed.used.items()
        return [j for j, factor in factors if cluster_functions(factor) - self.borrowed.keys()]

    @property
    def terms(self) -> list[Term]:
        """The terms that have columns, in the order of `members`."""
        labels = [factor.label for factor in self.parsed.factors]
        return [term for term in self.parsed.terms if spell(term, labels) in self.members]

    def without(self, omitted: Collection[int]) -> "Design":
        """The design less some columns."""
        kept = [j for j in range(len(self.names)) if j not in omitted]
        members = {t: [kept.index(j) for j in at if j in kept] for t, at in self.members.items()}
        return dataclasses.replace(
            self,
            names=[self.names[j] for j in kept],
            members={term: where for term, where in members.items() if where},
            omitted=tuple(sorted(omitted)),
        )

    def compute(self, j: int, columns: Inputs, rows: int) -> Values:
        """The values of the factor at position j."""
        for name in (
            name for name, value in self.borrowed.items() if isinstance(value, LeftBehind)
        ):
            available(LeftBehind(f"{name!r} in the formula"))
        return evaluate(
            self.parsed.factors[j], columns, self.borrowed, rows, self.memory.setdefault(j, {})
        )

    def read(
        self,
        table: Table,
        codes: np.ndarray | None = None,
        given: Mapping[int, Values] | None = None,
    ) -> dict[int, Values]:
        """Each factor's values, unless `given`, on new rows in the clusters with these codes."""
        columns = {
            name: conform(wide(table.column(key)), self.templates.get(name))
            for name, key in self.sources.items()
        }
        columns |= {} if codes is None else {CODES: pd.Series(codes)}
        return self.evaluate(columns, len(table), self.parsed.used, given)

    def evaluate(
        self,
        columns: Inputs,
        rows: int,
        changed: Collection[int],
        given: Mapping[int, Values] | None = None,
    ) -> dict[int, Values]:
        """Each factor's values. Those whose inputs have `changed` must not depend on other rows."""
        # What is learnt of new clusters must not outlive this call.
        learning = {j: copy.deepcopy(self.memory.get(j, {})) for j in self.clusterwise}
        self, values = dataclasses.replace(self, memory=self.memory | learning), dict(given or {})
        for j in (j for j in self.parsed.used if j not in values):
            compute = self._beside_the_fits if j in changed and j in self.fitted else self.compute
            values[j] = compute(j, columns, rows)
        return values

    def _beside_the_fits(self, j: int, columns: Inputs, rows: int) -> Values:
        """A factor on new rows, computed before and after the fit's, whose values must not move."""
        inputs, old = self.fitted[j]

        def together(*parts: Inputs) -> Values:
            joined = {n: wide(pd.concat([a[n] for a in parts], ignore_index=True)) for n in inputs}
            return self.compute(j, joined, len(old) + rows)

        if all(column.equals(columns[name]) for name, column in inputs.items()):
            again = [(found := self.compute(j, columns, rows)).data]
        else:
            found, after = together(columns, inputs), together(inputs, columns)
            again = [found.data.iloc[rows:], after.data.iloc[: len(old)]]
        if not all(are_equal(values, old) for values in again):
            raise InputError(
                f"The term {self.parsed.factors[j].label!r} depends on the other rows, or on "
                "something that has changed since the fit, so it cannot be computed for new data. "
                "Compute it as a column before fitting, write its constants as numbers, or use "
                "center(), scale(), poly() or bs(), which remember the fit's data."
            )
        return Values(found.data.iloc[:rows], found.coding, found.undefined[:rows])

    def matrix(
        self, values: Mapping[int, Values], keep: Mask, index: pd.Index
    ) -> Float[np.ndarray, "rows k"]:
        """The matrix for complete rows of new data."""
        matrix = self.encoded(values, keep, index).values
        return np.delete(matrix, self.omitted, 1) if self.omitted else matrix

    def encoded(self, values: Mapping[int, Values], keep: Mask, index: pd.Index) -> Matrix:
        """The same with the omitted columns, and with names."""
        kept = {}
        for j, factor in self.parsed.used.items():
            data = rows_of(values[j].data, keep)
            if j in self.levels and isinstance(data, pd.Series):
                data = match_levels(data.rename(factor.label), self.levels[j])
            else:
                data = _numeric(data, factor.label, factor.is_column, index[keep])
            kept[j] = values[j]._replace(data=data)
        matrix = encode(self.parsed, kept, int(keep.sum()))
        if len(matrix.names) != len(self.names) + len(self.omitted):
            raise InputError(
                f"On the new data, {self.parsed.text!r} gives the columns {listing(matrix.names)}"
                f", and not the fit's {listing(self.names)}. Use C() for factors."
            )
        return matrix


class Draft:
    """A formula computed on every row of the data of a fit. `select` then drops some."""

    def __init__(
        self,
        parsed: Parsed,
        table: Table,
        scope: Scope,
        codes: ClusterCodes = None,
        functions: Scope | None = None,
    ) -> None:
        """The `functions` take the place of any of the same names."""
        self.design = Design(
            parsed, *resolve(parsed, table, {**functions, **scope} if functions else scope)
        )
        self.design.borrowed.update(functions or {})
        self._factors, self._index, rows = parsed.used, table.index, len(table)
        self._columns = {n: wide(table.column(key)) for n, key in self.design.sources.items()}
        if codes is not None and self.design.clusterwise:
            self._columns[CODES] = pd.Series(codes())
        self.values, width = {}, 0
        for j in self._factors:
            self.values[j] = found = self.design.compute(j, self._columns, rows)
            width += found.data.shape[1] - 1 if found.data.ndim > 1 else 0
            limits.check_design(rows, width)

    def missing(self) -> dict[Hashable, Mask]:
        """The rows without a value, under the column that explains them or else the term."""
        masks: dict[Hashable, Mask] = {}
        for j, factor in self._factors.items():
            rest = whole = absent(self.values[j].data)
            for column in inputs_of(factor, self._columns).values() if whole.any() else ():
                if (gone := absent(column)).any() and whole[gone].all():
                    masks[column.name], rest = gone, rest & ~gone
            if (rest := rest & ~self.values[j].undefined).any():
                masks[factor.label] = rest
        return masks

    def undefined(self) -> dict[str, Mask]:
        """The rows in which a term's arithmetic has no answer."""
        return {
            self._factors[j].label: values.undefined & absent(values.data)
            for j, values in self.values.items()
            if values.undefined.any()
        }

    def regroup(self, codes: np.ndarray, shares: np.ndarray) -> None:
        """Take the clusters' means again, now that each row's weight in them is known."""
        for j in self.design.clusterwise:
            self._columns[CODES], self.design.memory[j] = pd.Series(codes), {}
            columns = self._columns | {SHARES: pd.Series(shares)}
            self.values[j] = self.design.compute(j, columns, len(codes))

    def inputs(self, design: Design) -> dict[str, pd.Series]:
        """The columns that were read, but for those that stand as they are in the design."""
        plain_terms = {term for term, at in design.members.items() if design.names[at[0]] == term}
        return {
            name: column
            for factor in self._factors.values()
            if not (factor.is_column and factor.label in plain_terms)
            for name, column in inputs_of(factor, self._columns).items()
        }

    def references(self, design: Design) -> list[int]:
        """The columns, if any, of the levels that `Treatment` chose as references."""
        parsed, marks = design.parsed, []
        for j, factor in self._factors.items():
            if j in design.levels and re.search(r"[Tt]reatment\((?!\))", factor.label):
                alone = dataclasses.replace(parsed, terms=(("1",), (j,)))
                names = encode(alone, {j: self.values[j]}, len(self._index)).names
                levels = (
                    level for level in design.levels[j] if f"{factor.label}[T.{level}]" not in names
                )
                marks += [f"{factor.label}[{level}]" for level in levels]
        return [j for j, name in enumerate(design.names) if any(mark in name for mark in marks)]

    def rounded(self) -> list[str]:
        """The columns that were stored as float32."""
        return [name for name in self.design.sources if is_rounded(self._columns[name])]

    def rounded_otherwise(self, design: Design, keep: Mask) -> Float[np.ndarray, "rows k"]:
        """The design's matrix, had those columns been off by as much as their rounding allows."""
        columns, random = dict(self._columns), np.random.default_rng(0)
        for name in self.rounded():
            x = columns[name]
            error = np.spacing(x.to_numpy(np.float32)) * random.uniform(-0.5, 0.5, len(x))
            columns[name] = (x + error).clip(x.min(), x.max())
        values = design.evaluate(columns, len(keep), ())
        values |= {j: design.compute(j, self._columns, len(keep)) for j in design.levels}
        return design.matrix(values, keep, pd.RangeIndex(len(keep)))

    def select(self, keep: Mask) -> None:
        """Keep the rows that are used, and what it takes to check new ones against them."""
        self._index = self._index[keep]
        for j, factor in self._factors.items():
            values = self.values[j]
            if not factor.is_column:
                self.design.fitted[j] = inputs_of(factor, self._columns), values.data
            self.values[j] = values._replace(data=rows_of(values.data, keep))
        self.design.templates.update(
            {n: template_of(self._columns[n]) for n in self.design.sources}
        )

    def measure(self) -> int:
        """Settle the levels, and return the matrix's width without forming it."""
        widths, spanning, levels = {}, {}, self.design.levels
        for j, factor in self._factors.items():
            data, coding = self.values[j][:2]
            coded = coding is not None and coding.kind.value == "categorical"
            if isinstance(data, pd.Series):
                text, data = is_text(data), plain(data)
                data = data.astype("category") if coded else data
                if factor.is_column and text:
                    check_factor(data)
            if isinstance(data, pd.Series) and isinstance(data.dtype, pd.CategoricalDtype):
                levels[j] = data.cat.categories
            else:
                data = _numeric(data, factor.label, factor.is_column, self._index)
            count = len(levels[j]) if j in levels else 1 if data.ndim == 1 else data.shape[1]
            spans = j in levels if coding is None else coding.spans_intercept
            (spanning if spans else widths)[j] = count
            self.values[j] = self.values[j]._replace(data=data)
        return count_columns(self.design.parsed, widths, spanning, len(self._index))

    def finish(self) -> tuple[Design, Float[np.ndarray, "rows k"]]:
        """The design and its matrix, after `measure`."""
        matrix, names, members = encode(self.design.parsed, self.values, len(self._index))
        for term, where in members.items():
            if not where:
                raise InputError(
                    f"The term {term!r} has a factor with one level in the rows used. Remove it."
                )
        if not np.isfinite(matrix.sum()):
            for name, column in zip(names, matrix.T, strict=True):
                fault = f"{name!r} is not finite"
                refuse_rows(~np.isfinite(column), self._index, fault, FINITE_REMEDY)
        return dataclasses.replace(self.design, names=names, members=members), matrix


def _numeric(
    data: pd.Series | pd.DataFrame, label: str, is_column: bool, index: pd.Index
) -> pd.Series | pd.DataFrame:
    if isinstance(data, pd.Series) and data.dtype.kind not in "biuf":
        if data.dtype.kind in "mM":
            raise refuse_dates(data.rename(label), is_column)
        raise InputError(f"{quote(label)} held numbers in the fit, and now holds text.")
    data = data.astype(np.float64)
    infinite = np.isinf(np.column_stack([data.to_numpy()])).sum(axis=1) > 0
    fault = f"{quote(label)} is {'infinite' if is_column else 'not finite'}"
    refuse_rows(infinite, index, fault, FINITE_REMEDY)
    return data


def are_equal(found: Any, expected: Any) -> bool:
    """Whether two columns or tables have the same values, to rounding."""
    missing = absent(expected)
    if found.shape != expected.shape or (absent(found) != missing).any():
        return False
    a, b = np.asarray(found[~missing]), np.asarray(expected[~missing])
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        a, b = a.astype(np.float64), b.astype(np.float64)
        return bool(np.allclose(a, b, 1e-10, 1e-13 * np.abs(b[np.isfinite(b)]).max(initial=0)))
    return a.tolist() == b.tolist()
