"""How a treatment was assigned: each cluster's sequence of its values, and each one's stratum."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from .. import limits
from ..errors import InputError, quote, unknown
from ..estimands.scenarios import Scenarios
from ..frames.grouping import Codes, by_group
from ..frames.table import Table
from ..inputs.sample import Sample

# Positions among the treatment's values, and -1 where one is unknown.
Schedule = Int[np.ndarray, "clusters periods"]


class Assignment(NamedTuple):
    """The treatment's values, each row's under each sequence, and each cluster's own sequence."""

    values: pd.Index
    under: Int[np.ndarray, "rows sequences"]
    assigned: Codes


def read_assignment(
    scenarios: Scenarios, sample: Sample, name: str, period: Any, schedule: pd.DataFrame | None
) -> Assignment:
    """The fit's time serves for the period only if the treatment then makes a stepped wedge."""
    treated, values = pd.factorize(scenarios.observed(name), sort=True)
    times, varies = np.zeros(len(treated)), by_group(treated, sample.codes)[1]
    if varies.any() and period is not None:
        times = _column(scenarios, sample, period, "period")
    elif varies.any() and sample.timed:
        times = sample.time
    steps, periods = pd.factorize(pd.Series(times), sort=True)
    table = np.full((len(sample.labels), len(periods)), -1)
    table[sample.codes, steps] = treated
    implied, mixed = _stepped(table, len(values)), table[sample.codes, steps] != treated
    if mixed.any() or (implied is None and period is None and schedule is None):
        cluster = quote(sample.labels[sample.codes[(mixed if mixed.any() else varies).argmax()]])
        remedy = ". If the clusters were assigned to sequences of it, pass period=."
        if mixed.any() and len(periods) > 1:
            remedy = " in one period. Use wild_bootstrap."
        raise InputError(
            f"{name!r} was not assigned by cluster: it varies within cluster {cluster}{remedy}"
        )
    if schedule is not None and varies.any():
        given = pd.DataFrame(schedule).reindex(index=sample.labels, columns=periods).to_numpy()
        implied = pd.Index(values).get_indexer(given.ravel()).reshape(table.shape)  # pyright: ignore
        if (clash := ((table >= 0) & (implied >= 0) & (implied != table)).any(1)).any():
            cluster = quote(sample.labels[clash.argmax()])
            raise InputError(f"schedule= contradicts the rows of cluster {cluster}.")
    table = table if implied is None else np.where(table < 0, implied, table)
    for cluster, step in np.argwhere(table < 0)[:1]:
        raise InputError(
            f"The treatment of cluster {quote(sample.labels[cluster])} in period "
            f"{quote(periods[step])} is unknown, and other clusters need it when they take its "
            "sequence. Pass schedule=, a table with a row for each cluster and a column for each "
            "period."
        )
    sequences, assigned = np.unique(table, axis=0, return_inverse=True)
    return Assignment(pd.Index(values), sequences.T[steps], assigned.ravel())


def read_strata(scenarios: Scenarios, sample: Sample, strata: Any) -> list[Codes]:
    """The clusters of each stratum."""
    names = isinstance(strata, list | tuple) and len(strata) != len(sample.keep)
    given = strata if names else [] if strata is None else [strata]
    columns = [
        pd.factorize(_column(scenarios, sample, own, "strata"), sort=True)[0] for own in given
    ]
    rows = np.column_stack([0 * sample.codes, *columns])
    by_row = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    groups, mixed = by_group(by_row, sample.codes)
    if mixed.any():
        cluster = quote(sample.labels[sample.codes[mixed.argmax()]])
        raise InputError(f"Cluster {cluster} is in several strata. Give all its rows one.")
    return [np.flatnonzero(groups == own) for own in np.unique(groups)]


def reassignments(
    assigned: Codes, strata: list[Codes], draws: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, "cases clusters"], bool]:
    """The observed assignment and the others, and whether those are all that there are."""
    assigned = assigned.astype(np.min_scalar_type(assigned.max()))
    total = math.prod(map(_count, parts := [assigned[own] for own in strata]))
    limits.check_draws(min(draws, total), len(assigned))
    if enumerated := total <= draws + 1:
        cases = np.array([*map(np.concatenate, itertools.product(*map(_arrangements, parts)))])
        cases = cases[(cases != np.concatenate(parts)).any(1)]
    else:
        cases = np.hstack([random.permuted(np.tile(own, (draws, 1)), axis=1) for own in parts])
    return np.vstack([assigned, cases[:, np.argsort(np.concatenate(strata))]]), enumerated


def _column(scenarios: Scenarios, sample: Sample, given: Any, role: str) -> pd.Series:
    if isinstance(given, str):
        if given not in sample.design.sources:
            hint = f" For any other, pass its values: {role}=data[{given!r}]."
            raise unknown("column of the formula", given, sample.design.sources, hint)
        return scenarios.observed(given)
    own = Table(pd.DataFrame(index=sample.index)).argument(given, role).loc[sample.keep]
    if own.isna().any():
        raise InputError(f"{role}= has missing values in rows that the fit uses. Fill them in.")
    return own


def _stepped(table: Schedule, count: int) -> Schedule | None:
    """If every cluster moves one way through the values, all that this implies; otherwise None."""
    for way in (slice(None), slice(None, None, -1)):
        own = table[:, way]
        least = np.maximum.accumulate(np.maximum(own, 0), axis=1)
        most = np.minimum.accumulate(np.where(own < 0, count - 1, own)[:, ::-1], axis=1)[:, ::-1]
        if (least <= most).all():
            return np.where(least == most, least, -1)[:, way]
    return None


def _count(values: Codes) -> int:
    repeats = map(math.factorial, Counter(values.tolist()).values())
    return math.factorial(len(values)) // math.prod(repeats)


def _arrangements(values: Codes) -> Iterator[Codes]:
    """Each distinct order of some values."""
    if not len(others := values[values != values[0]]):
        yield values
        return
    for places in itertools.combinations(range(len(values)), len(others)):
        for rest in _arrangements(others):
            own = np.full_like(values, values[0])
            own[list(places)] = rest
            yield own
