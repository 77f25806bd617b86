"""Whether a term gives a row the same value whatever other rows come with it."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .missing import Mask, absent
from .scope import Inputs

Data = pd.Series | pd.DataFrame
Compute = Callable[[Inputs, int], Data]

_SPACED_ROWS = 8


class Probe(NamedTuple):
    """A few telling rows of a fit: a term's inputs and values there, and a hash of all inputs."""

    rows: np.ndarray
    inputs: dict[str, pd.Series]
    values: Data
    digest: str

    @classmethod
    def of(cls, inputs: Inputs, values: Data, keep: Mask) -> "Probe":
        rows = _telling_rows(inputs, values, keep)
        return cls(rows, _take(inputs, rows), values.iloc[rows], _digest(inputs))


def check_rowwise(
    label: str, compute: Compute, probe: Probe | None, inputs: Inputs, values: Data
) -> None:
    """Refuse a term whose `values` on new `inputs` need not mean what they meant in the fit."""
    own_data = probe is not None and probe.digest == _digest(inputs)
    if probe is not None and own_data and _equal(values.iloc[probe.rows], probe.values):
        return
    if probe is None:
        stable = _ignores_company(compute, inputs, values)
    else:
        joined = {name: pd.concat([probe.inputs[name], inputs[name]]) for name in inputs}
        inputs, values = joined, pd.concat([probe.values, values])
        stable = _same(compute, inputs, values, np.arange(len(values)))
    rows = _telling_rows(inputs, values, ~absent(values))
    if not (stable and all(_same(compute, inputs, values, [row, row]) for row in rows)):
        raise InputError(
            f"The term {label!r} depends on the other rows, or on something that has changed "
            "since the fit, so it cannot be computed for new data. Compute it as a column before "
            "fitting, write its constants as numbers, or use center(), scale(), poly() or bs(), "
            "which remember the fit's data."
        )


def _ignores_company(compute: Compute, inputs: Inputs, values: Data) -> bool:
    """For a fit that kept no probe, whether made-up rows beside the new ones change nothing."""
    joined = {
        name: pd.concat([column, column + 1 if column.dtype.kind in "if" else column])
        for name, column in inputs.items()
    }
    try:
        found = compute(_take(joined, np.arange(2 * len(values))), 2 * len(values))
    except InputError:
        return True
    return _equal(found.iloc[: len(values)], values)


def _same(compute: Compute, inputs: Inputs, values: Data, rows: np.ndarray | list[int]) -> bool:
    try:
        return _equal(compute(_take(inputs, rows), len(rows)), values.iloc[rows])
    except InputError:
        return False


def _equal(found: Data, expected: Data) -> bool:
    missing = absent(expected)
    if found.shape != expected.shape or (absent(found) != missing).any():
        return False
    a, b = np.asarray(found[~missing]), np.asarray(expected[~missing])
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        a, b = a.astype(np.float64), b.astype(np.float64)
        return bool(np.allclose(a, b, 1e-10, 1e-13 * np.abs(b[np.isfinite(b)]).max(initial=0)))
    return a.tolist() == b.tolist()


def _telling_rows(inputs: Inputs, values: Data, keep: Mask) -> np.ndarray:
    """Evenly spaced rows, and for each input and the values, the extremes and a missing one."""
    kept = np.flatnonzero(keep)
    chosen = np.linspace(0, len(kept) - 1, min(_SPACED_ROWS, len(kept))).astype(int).tolist()
    for column in [*inputs.values(), values if values.ndim == 1 else values.iloc[:, 0]]:
        own = column.iloc[kept]
        if not (missing := absent(own)).all():
            order = own if own.dtype.kind in "biuf" else pd.Series(pd.factorize(own)[0])
            chosen += [order.argmin(), order.argmax(), missing.argmax()]
    return kept[np.unique(np.array(chosen, int))]


def _take(columns: Inputs, rows: np.ndarray | list[int]) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def _digest(columns: Inputs) -> str:
    hasher = pd.util.hash_pandas_object  # pyright: ignore[reportAttributeAccessIssue]
    hashes = (hasher(column, index=False).to_numpy() for column in columns.values())
    return hashlib.sha256(b"".join(part.tobytes() for part in hashes)).hexdigest()
