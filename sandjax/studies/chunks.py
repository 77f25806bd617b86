"""The results of a set of replicates, and the bookkeeping of which are still to run."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Integer

from .errors import StudyError


class Outcomes(NamedTuple):
    """What one estimator gave. `se` is NaN for an estimator that reports none.

    If it raised an exception on every one of the replicates, it has no targets.
    """

    estimate: Float[np.ndarray, "replicates targets"]
    se: Float[np.ndarray, "replicates targets"]
    df: Float[np.ndarray, "replicates targets"]
    status: Integer[np.ndarray, " replicates"]
    failed: Bool[np.ndarray, " replicates"]
    message: np.ndarray
    extras: dict[str, Float[np.ndarray, " replicates"]]

    def widened(self, targets: int, names: Iterable[str]) -> "Outcomes":
        """With NaN for the targets, if it has none, and for any of these extras that it lacks."""
        count, extras = len(self.status), self.extras
        extras = {
            name: extras[name] if name in extras else np.full(count, np.nan) for name in names
        }
        if self.estimate.shape[1]:
            return self._replace(extras=extras)
        estimate, se, df = np.full((3, count, targets), np.nan)
        return self._replace(estimate=estimate, se=se, df=df, extras=extras)


class Chunk(NamedTuple):
    """Some replicates' indices, and their outcomes under each estimator in turn."""

    replicate: Integer[np.ndarray, " replicates"]
    outcomes: tuple[Outcomes, ...]


def merge(chunks: Sequence[Chunk], stop: int) -> Chunk:
    """Join chunks into one that holds each of their replicates below `stop` once, in order."""
    replicate, first = np.unique(np.concatenate([c.replicate for c in chunks]), return_index=True)
    kept, each = first[replicate < stop], zip(*(chunk.outcomes for chunk in chunks), strict=True)
    return Chunk(replicate[replicate < stop], tuple(join(parts, kept) for parts in each))


def join(parts: Sequence[Outcomes], rows: np.ndarray | slice = slice(None)) -> Outcomes:
    """Some rows of one estimator's outcomes, laid end to end."""
    names = dict.fromkeys(name for part in parts for name in part.extras)
    targets = max(part.estimate.shape[1] for part in parts)
    alike = (part.widened(targets, names) for part in parts)
    joined = jax.tree.map(lambda *columns: np.concatenate(columns)[rows], *alike)
    return joined._replace(extras={name: joined.extras[name] for name in names})


def check_targets(name: str, fits: Outcomes, replicate: int, seen: dict[str, int]) -> None:
    """Refuse another number of estimates than has been `seen` from this estimator, and note it."""
    if (count := fits.estimate.shape[1]) and seen.setdefault(name, count) != count:
        raise StudyError(
            f"Estimator {name!r} changed shape on replicate {replicate}: it gave {count} "
            f"estimates, and before it gave {seen[name]}. Return NaN for any that it lacks."
        )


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
