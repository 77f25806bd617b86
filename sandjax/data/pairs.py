"""A square frame, such as a matrix of kinship, as a feature of the pairs of each cluster's rows."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import limits
from ..errors import InputError, listing, quote
from .columns import Mask, absent
from .grouping import Codes, positions
from .table import Table


class Pairs:
    """The frame for one feature, and each row's place in it.

    Labels are matched as text, since a file's header is read as text and its index as numbers.
    """

    def __init__(self, name: str, frames: Mapping[str, pd.DataFrame] | None, table: Table) -> None:
        frame = frames.get(name) if isinstance(frames, Mapping) else None
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"The feature {name!r} is of pairs of rows. Give pairs={{{name!r}: frame}}, with a "
                "square pandas frame whose index and columns are ids."
            )
        column = name if frame.index.name is None else frame.index.name
        if table.find(column) is None:
            raise InputError(
                f"The index of pairs[{name!r}] must be named after the data's column of ids, as "
                f'by frame.rename_axis("id"). The data have no column {quote(column)}.'
            )
        self.name, self.ids, self.labels = name, table.column(column), _as_text(frame.index)
        across = _as_text(frame.columns)
        if odd := {*self.labels.symmetric_difference(across), *across[across.duplicated()]}.union(
            self.labels[self.labels.duplicated()]
        ):
            raise InputError(
                f"pairs[{name!r}] must have each id once in its index and once in its columns, "
                f"which is not so for {listing(sorted(odd))}."
            )
        try:
            self.matrix = frame.to_numpy(np.float64)[:, across.get_indexer(self.labels)]
        except (TypeError, ValueError) as error:
            raise InputError(f"pairs[{name!r}] must hold numbers: {error}.") from None

    def missing(self) -> dict[Hashable, Mask]:
        """The rows without an id."""
        return {self.ids.name: absent(self.ids)}

    def undefined(self) -> dict[str, Mask]:
        return {}

    def array(self, keep: Mask, codes: Codes) -> Float[np.ndarray, "rows largest"]:
        """Each row's entries for the rows of its cluster, in the order in which those come."""
        numbers, distinct = pd.factorize(self.ids[keep])
        found = self.labels.get_indexer(texts := _as_text(distinct))
        if (found < 0).any():
            raise InputError(
                f"pairs[{self.name!r}] has no row for {listing(texts[found < 0])} of "
                f"{quote(self.ids.name)}. Add them to it, or drop those rows."
            )
        places, within = found[numbers], positions(codes).astype(int)
        what, remedy = f"The feature {self.name!r}", "Use smaller clusters."
        limits.check_memory(5 * len(codes) * (int(within.max()) + 1), what, remedy)
        # A cluster's spare columns repeat one of its rows.
        members = np.zeros((codes.max() + 1, within.max() + 1), int)
        members[codes[within == 0]] = places[within == 0, None]
        members[codes, within] = places
        values = self.matrix[places[:, None], members[codes]]
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            pair = listing(self.labels[[places[row], members[codes[row], column]]])
            raise InputError(f"pairs[{self.name!r}] has no finite value for {pair}. Give it one.")
        return values


def _as_text(labels: pd.Index | np.ndarray) -> pd.Index:
    whole = (int(a) if isinstance(a, float) and a.is_integer() else a for a in labels)
    return pd.Index([str(label).strip() for label in whole], dtype=object)
