"""Every cluster at every planned visit, as the weights for dropout need them."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from jaxtyping import Bool, Float
from scipy import linalg

from ..equations.dropout import risk_sets
from ..errors import InputError, counted, quote
from .arguments import Argument, Feature
from .basis import independent, orthonormalise
from .design import Draft
from .grouping import read_clusters, read_time
from .scope import Scope
from .table import Mask, Table, absent, wide

SEEN, HISTORY, RETURNS = "(seen)", "(history)", "(returns)"
# The least share of the visits between people's first and last that they attend.
_ATTENDANCE = 0.5


class DropoutModel(NamedTuple):
    """The logistic models of staying and of attending. Their designs × `transform` are features.

    Attributes:
        at_risk: which of the data's rows follow a visit that was seen.
        n_added: how many rows for absent visits follow those of the input.
    """

    formula: str
    names: list[str]
    transform: Float[np.ndarray, "a a"]
    at_risk: Bool[np.ndarray, " rows"]
    n_added: int


class Visits(Table):
    """The data, followed by a row for each absent visit. The schedule is every time ever seen.

    At a missed visit, a column is filled in if it never varies within a cluster, or within a visit.
    """

    def __init__(self, table: Table, response: Draft, cluster: Any, time: Any) -> None:
        if cluster is None or time is None:
            raise InputError("dropout= needs cluster=, and time= to number the planned visits.")
        self._table, self.names, self._response = table, table.names, response
        times = wide(table.argument(time, "time"))
        seen = ~np.logical_or.reduce([absent(values.data) for values in response.values.values()])
        seen &= ~absent(times)
        read_time(times.loc[seen], table.index[seen], ())  # which refuses times without an order
        codes, self._labels = read_clusters(table, cluster, seen)
        self._schedule = pd.factorize(times[seen], sort=True)[1]
        visit = pd.Index(self._schedule).get_indexer(times)
        planned = np.isin(codes, codes[seen]) & (visit >= 0)
        self._cluster, self._visit, self.seen = codes, visit, seen
        self._check_schedule(np.flatnonzero(planned))

        grid = np.full((len(self._labels), len(self._schedule)), -1)
        grid[codes[planned], visit[planned]] = np.flatnonzero(planned)
        some_row = grid.max(1)
        added = np.nonzero((grid < 0) & (some_row[:, None] >= 0))
        grid[added] = len(table) + np.arange(count := len(added[0]))
        self.index = table.index.append(table.index[some_row[added[0]]])
        self._cluster, self._visit = np.append(codes, added[0]), np.append(visit, added[1])
        self.seen, self._planned = np.pad(seen, (0, count)), np.append(planned, [True] * count) > 0
        grid, visits = grid[some_row >= 0], np.arange(len(self._schedule))
        # Each row's last earlier visit that was seen, and whether it is in each risk set.
        last = np.maximum.accumulate(np.where(self.seen[grid], visits, -1), axis=1)[:, :-1]
        self._previous = np.full(len(self), -1)
        self._previous[grid[:, 1:]] = np.where(last >= 0, np.take_along_axis(grid, last, 1), -1)
        self._risks = np.zeros((3, len(self)), bool)
        self._risks[:, grid] = risk_sets(self.seen[grid], len(visits))
        self.n_added = count

    def column(self, name: Hashable) -> pd.Series:
        return self._completed(self._table.column(name))

    def argument(self, value: Any, role: str) -> pd.Series:
        return self._completed(self._table.argument(value, role))

    def missing(self) -> dict[Hashable, Mask]:
        """The rows of clusters that were never seen, and those that are off the schedule."""
        return {self._response.design.parsed.text: ~self._planned}

    def undefined(self) -> dict[str, Mask]:
        """Nothing: a response without a value is a missed visit."""
        return {}

    def check(self, keep: Mask, parts: Sequence[Any]) -> None:
        """Refuse clusters that would lose only some of their planned visits."""
        lost = self._planned & ~keep & np.isin(self._cluster, self._cluster[keep])
        remedy = (
            "dropout= needs the covariates and weights of missed visits too. Add rows that hold "
            "them, build the term from columns that are constant within a cluster or a visit, or "
            "move it to the dropout model inside lag()."
        )
        self._refuse_unknown(lost, parts, remedy)

    def filled(self, y: Float[np.ndarray, " seen"], keep: Mask) -> Float[np.ndarray, " rows"]:
        """The response in the rows kept. A missed visit has no weight, and repeats the last."""
        full, missed = np.full(len(self), y[0]), ~self.seen & (self._previous >= 0)
        full[keep & self.seen] = y
        full[missed] = full[self._previous[missed]]
        return full[keep]

    def model(self, formula: str, scope: Scope, keep: Mask) -> tuple[DropoutModel, dict]:
        """The model of staying, that of attending if anyone returns, and their features."""
        _, may_leave, may_miss = self._risks & keep
        returns = (may_miss & ~self.seen).any()
        if self.seen[may_leave].all():
            raise InputError(
                "Every cluster was seen at every visit after its first. Leave out dropout=."
            )
        features = {SEEN: self.seen[keep] * 1.0}
        design, names = self._design(formula, scope, at_risk := may_leave | (may_miss & returns))
        blocks, labels = [], []
        for feature, rows in ((HISTORY, may_leave), (RETURNS, may_miss))[: 1 + returns]:
            columns = design[rows[at_risk]]
            # A term such as C(visit) has levels at which nobody can miss a visit and return.
            kept = independent(columns) if returns else np.arange(len(names))
            labels += [names[j] if feature == HISTORY else f"attending: {names[j]}" for j in kept]
            features[feature] = np.zeros((keep.sum(), len(kept)))
            features[feature][rows[keep]], block = orthonormalise(
                columns[:, kept], labels[-len(kept) :]
            )
            blocks.append(block)
        if not returns and not self.seen[keep & (self._visit == 0)].all():  # some start late
            features[RETURNS] = np.zeros((keep.sum(), 0))
        transform = np.asarray(linalg.block_diag(*blocks))
        return DropoutModel(formula, labels, transform, may_leave[keep], self.n_added), features

    def _design(self, formula: str, scope: Scope, at_risk: Mask) -> tuple[np.ndarray, list[str]]:
        terms = Feature(formula, "design", self, scope, None, {"lag": self._lag})
        masks = [*terms.missing().values(), *terms.undefined().values(), at_risk & False]
        remedy = (
            "The dropout model can use only what is known whether or not a visit is missed. Write "
            "lag(y) for the value at the last visit that was seen, and "
            "I(lag(y, 2).fillna(0)) for an earlier one."
        )
        self._refuse_unknown(at_risk & np.logical_or.reduce(masks), [terms], remedy)
        terms.select(at_risk)
        terms.measure()
        return terms.array()

    def _lag(self, values: Any, visits: int = 1) -> pd.Series:
        if not isinstance(visits, int) or not 0 < visits < len(self._schedule):
            raise ValueError(f"lag goes back by 1 to {len(self._schedule) - 1} visits")
        if isinstance(values, FactorValues):
            raise ValueError("lag goes inside a transform, as in C(lag(y))")
        for _ in range(visits):
            values = pd.Series(values).reindex(self._previous).reset_index(drop=True)
        return values

    def _completed(self, column: pd.Series) -> pd.Series:
        column, source = wide(column), np.arange(len(self))
        values = np.pad(pd.factorize(column)[0], (0, self.n_added), constant_values=-1)
        known = np.flatnonzero(self._planned & (values >= 0))
        for groups in (self._cluster, self._visit):
            donors = np.full(groups.max() + 1, -1)
            donors[groups[known]] = known
            varies = (values[donors[groups[known]]] != values[known]).any()
            if not varies and len(known) > (donors >= 0).sum():
                source = np.where(self._planned & ~self.seen & (values < 0), donors[groups], source)
                break
        return column.reindex(source).reset_index(drop=True)

    def _check_schedule(self, rows: np.ndarray) -> None:
        cells = pd.Index(self._cluster[rows] * len(self._schedule) + self._visit[rows])
        if cells.has_duplicates:
            raise InputError(
                f"There are two rows for {self._where(rows[cells.duplicated().argmax()])}, and "
                "dropout= takes one for each visit. Make cluster= the person who may leave."
            )
        last = pd.Series(self._visit[self.seen]).groupby(self._cluster[self.seen]).max()
        if (share := self.seen.sum() / np.sum(np.asarray(last) + 1)) < _ATTENDANCE:
            raise InputError(
                f"time= has {len(self._schedule):,} values, and up to their last visits the "
                f"clusters were seen at only {share:.0%} of them. dropout= needs the planned "
                "times, which all clusters share, so round each time to its visit."
            )

    def _refuse_unknown(self, rows: Mask, parts: Sequence[Draft | Argument], remedy: str) -> None:
        if rows.any():
            causes = (
                item for part in parts for item in (part.missing() | part.undefined()).items()
            )
            name = next((name for name, mask in causes if mask[rows.argmax()]), "the weight")
            raise InputError(
                f"There is no value of {quote(name)} at {counted(int(rows.sum()), 'planned visit')}"
                f", such as that of {self._where(int(rows.argmax()))}. {remedy}"
            )

    def _where(self, row: int) -> str:
        cluster, time = self._labels[self._cluster[row]], self._schedule[self._visit[row]]
        return f"cluster {quote(cluster)} at time {quote(time)}"
