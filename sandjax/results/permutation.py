"""The permutation test: the clusters of a stratum swap their sequences of treatment.

To test an effect τ, what it would add in the observed assignment goes into the offset.
"""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .. import limits
from ..clusters.bucket import Bucket
from ..data.data import Data
from ..data.grouping import Codes, by_group
from ..data.quantities import Affine, coefficients
from ..data.table import Quantities, Table
from ..errors import InputError, listing, quote, unknown
from ..numerics.arrays import Vector, replace
from ..numerics.linalg import matvec
from .draws import Draws, Hypothesis, check_count, check_draws, estimator_for, run_tests
from .result import Result
from .scenarios import Scenarios

Designs = Float[np.ndarray, "rows sequences columns"]

# Each row's design under each sequence, side by side: as the core takes it, and as it was typed.
_ROTATED, _PLAIN = "(rotated designs)", "(designs)"
# Positions among the treatment's values, and -1 where one is unknown.
Schedule = Int[np.ndarray, "clusters periods"]


def permutation_test(
    result: Result,
    name: str,
    design: tuple[Any, Any, pd.DataFrame | None],
    contrast: Quantities | None,
    level: float | None,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """The table of `Fit.permutation_test`. The `design` is its strata, period and schedule."""
    random, data = check_draws(result, "The permutation test", draws, seed), result.data
    if data.categories is None:
        result.data.mean_family()
    assigned, strata, designs = _read_design(data, name, *design)
    cases, enumerated = reassignments(assigned, strata, draws, random)
    if len(cases) == 1:
        raise InputError(f"In each stratum the clusters have the same {name!r}, so none can swap.")
    quantities, rows = _read_contrast(data, name, contrast, designs), len(designs)

    swept = data.swept(designs.reshape(rows, -1)).reshape(designs.shape)
    features = data.features | {_ROTATED: data.rotated(swept).reshape(rows, -1)}
    if result.data.shows_x:
        features[_PLAIN] = designs[:, :, -data.covariates.shape[1] :].reshape(rows, -1)
    data = dataclasses.replace(data, features=features)
    hypotheses = [
        Hypothesis(c @ data.transform, 0 * c, np.linalg.solve(data.transform, c / (c @ c)))
        for c in quantities.matrix
    ]
    reassigned = Draws(cases, _reassigned, enumerated)
    lost = data.identification.lost(quantities.in_basis(data.transform)).any()
    return run_tests(
        data, estimator_for(result, not lost), reassigned, quantities, hypotheses, level
    )


def _reassigned(bucket: Bucket, sequences: Array, null: Vector) -> Bucket:
    def chosen(name: str, like: Array) -> Array:
        designs = bucket.features[name].reshape(*like.shape[:2], -1, like.shape[2])
        return jnp.take_along_axis(designs, sequences[:, None, None, None], axis=2)[:, :, 0]

    x, covariates = chosen(_ROTATED, bucket.x), bucket.covariates
    offset = matvec(bucket.x - x, null[: x.shape[2]])
    offset += 0 if bucket.offset is None else bucket.offset
    covariates = None if covariates is None else chosen(_PLAIN, covariates)
    return replace(bucket, x=x, offset=offset, covariates=covariates)


def _read_design(
    data: Data, name: str, strata: Any, period: Any, schedule: pd.DataFrame | None
) -> tuple[Codes, list[Codes], Designs]:
    """Each cluster's sequence, the clusters of each stratum, and the design under each sequence."""
    scenarios, absorbed = Scenarios(data), data.absorption and data.absorption.design.sources
    values, under, assigned = read_assignment(scenarios, data, name, period, schedule)
    elsewhere = " ".join([*data.feature_labels, *(absorbed or ())])
    clusterwise = set(scenarios.readers(name)) & set(data.design.clusterwise)
    if clusterwise or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", elsewhere):
        raise InputError(
            f"{name!r} is read by within(), between(), absorb= or the working covariance, which "
            "the draws cannot change. Fit the model without that."
        )
    limits.check_design(len(under) * max(under.shape[1], len(values)), data.x.shape[1])
    at = np.stack([scenarios.at({name: value}) for value in values])
    return (
        assigned,
        read_strata(scenarios, data, strata),
        at[under, np.arange(len(under))[:, None]],
    )


def _read_contrast(data: Data, name: str, contrast: Quantities | None, designs: Designs) -> Affine:
    """An effect of the treatment is a combination of the ways in which it changes the design."""
    changes = (designs - designs[:, :1]).reshape(-1, designs.shape[2])
    if data.categories is not None:  # the cuts take the intercept's place
        changes = np.pad(changes[:, 1:], ((0, 0), (0, len(data.categories) - 1)))
    lengths = np.linalg.norm(changes, axis=0)
    found = coefficients(data.names, lengths > 0) if contrast is None else data.read(contrast)
    if isinstance(found, Affine) and found.names:
        changes, c = (
            matrix / np.where(lengths > 0, lengths, 1) for matrix in (changes, found.matrix)
        )
        gram = changes.T @ changes
        if np.allclose(c @ np.linalg.pinv(gram, 1e-12) @ gram, c, 0, 1e-6 * np.abs(c).max()):
            return found
    raise InputError(
        f"{listing(found.names)} is not a difference between values of {name!r}. Pass contrast=, "
        f"with a linear combination of the coefficients of {name!r} that is one."
    )


class Assignment(NamedTuple):
    """The treatment's values, each row's under each sequence, and each cluster's own sequence."""

    values: pd.Index
    under: Int[np.ndarray, "rows sequences"]
    assigned: Codes


def read_assignment(
    scenarios: Scenarios, data: Data, name: str, period: Any, schedule: pd.DataFrame | None
) -> Assignment:
    """The fit's time serves for the period only if the treatment then makes a stepped wedge."""
    treated, values = pd.factorize(scenarios.observed(name), sort=True)
    times, varies = np.zeros(len(treated)), by_group(treated, data.codes)[1]
    if varies.any() and period is not None:
        times = _column(scenarios, data, period, "period")
    elif varies.any() and data.timed:
        times = data.time
    steps, periods = pd.factorize(pd.Series(times), sort=True)
    table = np.full((len(data.labels), len(periods)), -1)
    table[data.codes, steps] = treated
    implied, mixed = _stepped(table, len(values)), table[data.codes, steps] != treated
    if mixed.any() or (implied is None and period is None and schedule is None):
        cluster = quote(data.labels[data.codes[(mixed if mixed.any() else varies).argmax()]])
        remedy = ". If the clusters were assigned to sequences of it, pass period=."
        if mixed.any() and len(periods) > 1:
            remedy = " in one period. Use wild_bootstrap."
        raise InputError(
            f"{name!r} was not assigned by cluster: it varies within cluster {cluster}{remedy}"
        )
    if schedule is not None and varies.any():
        given = pd.DataFrame(schedule).reindex(index=data.labels, columns=periods).to_numpy()
        implied = pd.Index(values).get_indexer(given.ravel()).reshape(table.shape)  # pyright: ignore
        if (clash := ((table >= 0) & (implied >= 0) & (implied != table)).any(1)).any():
            cluster = quote(data.labels[clash.argmax()])
            raise InputError(f"schedule= contradicts the rows of cluster {cluster}.")
    table = table if implied is None else np.where(table < 0, implied, table)
    for cluster, step in np.argwhere(table < 0)[:1]:
        raise InputError(
            f"The treatment of cluster {quote(data.labels[cluster])} in period "
            f"{quote(periods[step])} is unknown, and other clusters need it when they take its "
            "sequence. Pass schedule=, a table with a row for each cluster and a column for each "
            "period."
        )
    sequences, assigned = np.unique(table, axis=0, return_inverse=True)
    return Assignment(pd.Index(values), sequences.T[steps], assigned.ravel())


def read_strata(scenarios: Scenarios, data: Data, strata: Any) -> list[Codes]:
    """The clusters of each stratum."""
    names = isinstance(strata, list | tuple) and len(strata) != len(data.keep)
    given = strata if names else [] if strata is None else [strata]
    columns = [
        pd.factorize(_column(scenarios, data, column, "strata"), sort=True)[0] for column in given
    ]
    rows = np.column_stack([0 * data.codes, *columns])
    by_row = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    groups, mixed = by_group(by_row, data.codes)
    if mixed.any():
        cluster = quote(data.labels[data.codes[mixed.argmax()]])
        raise InputError(f"Cluster {cluster} is in several strata. Give all its rows one.")
    return [np.flatnonzero(groups == stratum) for stratum in np.unique(groups)]


def reassignments(
    assigned: Codes, strata: list[Codes], draws: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, "cases clusters"], bool]:
    """The observed assignment and the others, and whether those are all that there are."""
    assigned = assigned.astype(np.min_scalar_type(assigned.max()))
    total = math.prod(map(_count, parts := [assigned[stratum] for stratum in strata]))
    check_count(min(draws, total), len(assigned))
    if enumerated := total <= draws + 1:
        cases = np.array([*map(np.concatenate, itertools.product(*map(_arrangements, parts)))])
        cases = cases[(cases != np.concatenate(parts)).any(1)]
    else:
        cases = np.hstack([random.permuted(np.tile(part, (draws, 1)), axis=1) for part in parts])
    return np.vstack([assigned, cases[:, np.argsort(np.concatenate(strata))]]), enumerated


def _column(scenarios: Scenarios, data: Data, given: Any, role: str) -> pd.Series:
    if isinstance(given, str):
        if given not in data.design.sources:
            hint = f" For any other, pass its values: {role}=data[{given!r}]."
            raise unknown("column of the formula", given, data.design.sources, hint)
        return scenarios.observed(given)
    values = Table(pd.DataFrame(index=data.index)).argument(given, role).loc[data.keep]
    if values.isna().any():
        raise InputError(f"{role}= has missing values in rows that the fit uses. Fill them in.")
    return values


def _stepped(table: Schedule, count: int) -> Schedule | None:
    """If every cluster moves one way through the values, all that this implies; otherwise None."""
    for way in (slice(None), slice(None, None, -1)):
        ordered = table[:, way]
        least = np.maximum.accumulate(np.maximum(ordered, 0), axis=1)
        most = np.minimum.accumulate(np.where(ordered < 0, count - 1, ordered)[:, ::-1], axis=1)[
            :, ::-1
        ]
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
            arrangement = np.full_like(values, values[0])
            arrangement[list(places)] = rest
            yield arrangement
