"""One side of a formula: computed on the whole frame, coded on the rows used, and reused."""

import copy
import dataclasses
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import limits
from ..errors import InputError, listing, quote
from ..frames.dtypes import conform, is_text, match_levels, plain, template_of, wide
from ..frames.storage import is_rounded
from ..frames.table import FINITE_REMEDY, Table, refuse_dates, refuse_rows
from ..frames.text import check_factor
from ..portable import Portable
from .clusterwise import CODES, SHARES
from .encoding import Matrix, count_columns, encode
from .evaluation import Memory, Values, evaluate
from .expansion import Term, spell
from .missing import Mask, absent
from .probes import Probe, check_rowwise
from .scope import Inputs, Scope, cluster_functions, inputs_of, resolve
from .syntax import Parsed

# Gives each row's cluster, should a term need it before the rows are chosen.
Codes = Callable[[], np.ndarray] | None


@dataclass(frozen=True)
class Design:
    """What a formula learnt from the data of a fit, which is all that new data need.

    Attributes:
        sources: the column behind each name, and `borrowed` the caller's values.
        templates: for each name, its type as a short column; for text, the values that occur.
        memory, levels, probes: by the position of a factor.
        names, members: the matrix's columns, and those that belong to each term.
        omitted: the places of the formula's columns that the matrix leaves out.
    """

    parsed: Parsed
    sources: dict[str, Hashable]
    borrowed: dict[str, Portable[object]]
    templates: dict[str, pd.Series] = field(default_factory=dict)
    memory: dict[int, Memory] = field(default_factory=dict)
    levels: dict[int, pd.Index] = field(default_factory=dict)
    probes: dict[int, Probe] = field(default_factory=dict)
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
        borrowed = {name: value.get() for name, value in self.borrowed.items()}
        return evaluate(
            self.parsed.factors[j], columns, borrowed, rows, self.memory.setdefault(j, {})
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
        for j, factor in self.parsed.used.items():
            if j in values:
                continue
            values[j] = self.compute(j, columns, rows)
            if j in changed and not factor.is_column:
                check_rowwise(
                    factor.label,
                    lambda columns, rows, j=j: self.compute(j, columns, rows).data,
                    self.probes.get(j),
                    inputs_of(factor, columns),
                    values[j].data,
                )
        return values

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
        codes: Codes = None,
        own: Scope | None = None,
    ) -> None:
        """The functions in `own` take the place of any of the same names."""
        self.design = Design(parsed, *resolve(parsed, table, {**own, **scope} if own else scope))
        self.design.borrowed.update({name: Portable(name, f) for name, f in (own or {}).items()})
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
                if (own := absent(column)).any() and whole[own].all():
                    masks[column.name], rest = own, rest & ~own
            if (rest := rest & ~self.values[j].undefined).any():
                masks[factor.label] = rest
        return masks

    def undefined(self) -> dict[str, Mask]:
        """The rows in which a term's arithmetic has no answer."""
        return {
            self._factors[j].label: own.undefined & absent(own.data)
            for j, own in self.values.items()
            if own.undefined.any()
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
                    own for own in design.levels[j] if f"{factor.label}[T.{own}]" not in names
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
            own = self.values[j]
            if not factor.is_column:
                self.design.probes[j] = Probe.of(inputs_of(factor, self._columns), own.data, keep)
            self.values[j] = own._replace(data=rows_of(own.data, keep))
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


def rows_of(data: pd.Series | pd.DataFrame, keep: Mask) -> pd.Series | pd.DataFrame:
    """Some rows, on a positional index."""
    return data if keep.all() else data.loc[keep].reset_index(drop=True)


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
