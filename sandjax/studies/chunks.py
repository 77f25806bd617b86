"""The results of a set of replicates, and the bookkeeping of which are still to run."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Integer


class Outcomes(NamedTuple):
    """What one estimator gave. `se` is NaN for an estimator that reports none."""

    estimate: Float[np.ndarray, "replicates targets"]
    se: Float[np.ndarray, "replicates targets"]
    df: Float[np.ndarray, "replicates targets"]
    status: Integer[np.ndarray, " replicates"]
    failed: Bool[np.ndarray, " replicates"]


class Chunk(NamedTuple):
    """Some replicates' indices, and their outcomes under each estimator in turn."""

    replicate: Integer[np.ndarray, " replicates"]
    outcomes: tuple[Outcomes, ...]


def merge(chunks: Sequence[Chunk], stop: int) -> Chunk:
    """Join chunks into one that holds each of their replicates below `stop` once, in order."""
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    replicate, first = np.unique(joined.replicate, return_index=True)
    return jax.tree.map(lambda column: column[first[replicate < stop]], joined)


def missing(chunks: Iterable[Chunk], stop: int) -> list[range]:
    """The runs of replicates below `stop` that no chunk holds."""
    absent = np.ones(stop, dtype=bool)
    for chunk in chunks:
        absent[chunk.replicate[chunk.replicate < stop]] = False
    edges = np.flatnonzero(np.diff(absent, prepend=False, append=False))
    return [range(start, end) for start, end in edges.reshape(-1, 2)]


def split(spans: Iterable[range], size: int) -> list[range]:
    """Cut runs of replicates into pieces no longer than `size`."""
    return [span[at : at + size] for span in spans for at in range(0, len(span), size)]
