"""The permutation test: the clusters of a stratum swap their sequences of treatment.

To test an effect τ, what it would add in the observed assignment goes into the offset.
"""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ...clusters.bucket import Bucket
from ...equations.absorbed import ABSORBED
from ...numerics.arrays import Vector
from ...numerics.linalg import matvec
from ...numerics.trees import replace
from .. import limits
from ..errors import InputError, quote, unknown
from ..estimands.scenarios import Scenarios
from ..frames.locking import one_at_a_time
from ..frames.table import Table
from ..inputs.absorbed import sweep
from ..inputs.factors import NestedEffects
from ..inputs.quantities import Affine, coefficients
from ..inputs.sample import Sample
from ..results.outcome import Outcome
from ..types import Quantities
from .draws import Draws, Hypothesis, check_draws, estimator_for, run_tests

Codes = Int[np.ndarray, " _"]

# Each row's design under each sequence, side by side: as the core takes it, and as it was typed.
_ROTATED, _PLAIN = "(rotated designs)", "(designs)"


def permutation_test(
    outcome: Outcome,
    name: str,
    design: tuple[Any, Any, pd.DataFrame | None],
    contrast: Quantities | None,
    level: float | None,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """The table of `Fit.permutation_test`. The `design` is its strata, period and schedule."""
    random, sample = check_draws(outcome, "The permutation test", draws, seed), outcome.sample
    if sample.categories is None:
        outcome.model.mean_family()
    assigned, strata, designs = _read_design(sample, name, *design)
    members = [np.flatnonzero(strata == own) for own in np.unique(strata)]
    if (total := math.prod(_count(assigned[own]) for own in members)) == 1:
        raise InputError(f"In each stratum the clusters have the same {name!r}, so none can swap.")
    if enumerated := total <= draws + 1:
        parts = np.array(
            [
                np.concatenate(own)
                for own in itertools.product(
                    *(list(_arrangements(assigned[own])) for own in members)
                )
            ]
        )
    else:
        parts = np.hstack(
            [random.permuted(np.tile(assigned[own], (draws, 1)), axis=1) for own in members]
        )
    cases = parts[:, np.argsort(np.concatenate(members))]
    cases = np.vstack([assigned, cases[(cases != assigned).any(1) | (not enumerated)]])

    moved = np.flatnonzero(np.ptp(designs, axis=1).any(0)) - (sample.categories is not None)
    quantities = _read_contrast(outcome, name, contrast, moved)
    rotated = sample.rotated(
        _swept(sample, designs.reshape(len(designs), -1)).reshape(designs.shape)
    )
    features = {_ROTATED: rotated.reshape(len(designs), -1)}
    if outcome.inputs.shows_x:
        features[_PLAIN] = designs[:, :, -sample.covariates.shape[1] :].reshape(len(designs), -1)
    inputs = dataclasses.replace(
        outcome.inputs, sample=dataclasses.replace(sample, features=sample.features | features)
    )
    hypotheses = [
        Hypothesis(
            row @ sample.transform, 0 * row, np.linalg.solve(sample.transform, row / (row @ row))
        )
        for row in quantities.matrix
    ]
    own = Draws(cases, _reassigned, enumerated)
    return run_tests(inputs, estimator_for(outcome, inputs), own, quantities, hypotheses, level)


def _reassigned(bucket: Bucket, sequences: Array, null: Vector) -> Bucket:
    def chosen(name: str, like: Array) -> Array:
        designs = bucket.features[name].reshape(*like.shape[:2], -1, like.shape[2])
        return jnp.take_along_axis(designs, sequences[:, None, None, None], axis=2)[:, :, 0]

    x, covariates = chosen(_ROTATED, bucket.x), bucket.covariates
    offset = matvec(bucket.x - x, null[: x.shape[2]]) + (
        0 if bucket.offset is None else bucket.offset
    )
    covariates = None if covariates is None else chosen(_PLAIN, covariates)
    return replace(bucket, x=x, offset=offset, covariates=covariates)


@one_at_a_time
def _read_design(
    sample: Sample, name: str, strata: Any, period: Any, schedule: pd.DataFrame | None
) -> tuple[Codes, Codes, Float[np.ndarray, "rows sequences p"]]:
    """Each cluster's sequence and stratum, and the design under each sequence."""
    scenarios, count = Scenarios(sample), len(sample.labels)
    treated, values = pd.factorize(scenarios.observed(name), sort=True)
    readers = [
        *sample.feature_labels,
        *(sample.absorption.design.sources if sample.absorption else ()),
    ]
    if set(scenarios.readers(name)) & set(sample.design.clusterwise) or any(
        re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) for text in readers
    ):
        raise InputError(
            f"{name!r} is read by within(), between(), absorb= or the working covariance, which "
            "the draws cannot change. Fit the model without that."
        )

    def column(given: Any, role: str) -> pd.Series:
        if isinstance(given, str):
            if given not in sample.design.sources:
                hint = f" For any other, pass its values: {role}=data[{given!r}]."
                raise unknown("column of the formula", given, sample.design.sources, hint)
            return scenarios.observed(given)
        own = Table(pd.DataFrame(index=sample.index)).argument(given, role).loc[sample.keep]
        if own.isna().any():
            raise InputError(f"{role}= has missing values in rows that the fit uses. Fill them in.")
        return own

    times = pd.Series(np.zeros(len(treated)))
    if _mixed(treated, sample.codes).any() or schedule is not None:
        times = (
            column(period, "period")
            if period is not None
            else pd.Series(sample.time)
            if sample.timed
            else times
        )
    steps, periods = pd.factorize(times, sort=True)
    if (mixed := _mixed(treated, sample.codes * len(periods) + steps)).any():
        remedy = "If it changes by period, as in a stepped wedge, pass period=."
        raise InputError(
            f"{name!r} was not assigned by cluster: it varies within cluster "
            f"{quote(sample.labels[sample.codes[mixed.argmax()]])}"
            + (f". {remedy}" if len(periods) == 1 else " in one period. Use wild_bootstrap.")
        )
    table = np.full((count, len(periods)), -1)
    table[sample.codes, steps] = treated
    table = _completed(table, schedule, values, sample.labels, periods)
    sequences, assigned = np.unique(table, axis=0, return_inverse=True)
    limits.check_design(len(treated) * max(len(sequences), len(values)), sample.x.shape[1])
    at = np.stack([scenarios.at({name: value}) for value in values])
    designs = at[sequences.T[steps], np.arange(len(treated))[:, None]]

    several = (
        isinstance(strata, list | tuple)
        and set(map(type, strata)) == {str}
        and len(strata) != len(sample.keep)
    )
    parts = (
        []
        if strata is None
        else [column(own, "strata") for own in (strata if several else [strata])]
    )
    rows = np.column_stack([0 * treated, *(pd.factorize(own)[0] for own in parts)])
    by_row, groups = np.unique(rows, axis=0, return_inverse=True)[1].ravel(), np.zeros(count, int)
    if (mixed := _mixed(by_row, sample.codes)).any():
        cluster = quote(sample.labels[sample.codes[mixed.argmax()]])
        raise InputError(f"Cluster {cluster} is in several strata. Give all its rows one.")
    groups[sample.codes] = by_row
    return assigned.ravel(), groups, designs


def _completed(
    table: np.ndarray, schedule: pd.DataFrame | None, values: Any, labels: pd.Index, periods: Any
) -> np.ndarray:
    """The treatments in periods without a row: the schedule's, or what a stepped wedge implies."""
    if schedule is not None:
        given = pd.DataFrame(schedule).reindex(index=labels, columns=periods).to_numpy()
        filled = pd.Index(values).get_indexer(given.ravel()).reshape(table.shape)  # pyright: ignore
        if (clash := (table >= 0) & (filled >= 0) & (filled != table)).any():
            raise InputError(
                f"schedule= contradicts the rows of cluster {quote(labels[clash.any(1).argmax()])}."
            )
    else:
        least = np.maximum.accumulate(np.maximum(table, 0), axis=1)
        most = np.minimum.accumulate(np.where(table < 0, len(values) - 1, table)[:, ::-1], axis=1)[
            :, ::-1
        ]
        filled = np.where((least == most) & (least <= most).all(), least, -1)
    if ((table := np.where(table < 0, filled, table)) < 0).any():
        cluster, period = np.argwhere(table < 0)[0]
        raise InputError(
            f"The treatment of cluster {quote(labels[cluster])} in period {quote(periods[period])} "
            "is unknown, and other clusters need it when they take its sequence. Pass schedule=, "
            "a table with a row for each cluster and a column for each period."
        )
    return table


def _read_contrast(
    outcome: Outcome, name: str, contrast: Quantities | None, moved: Codes
) -> Affine:
    sample = outcome.sample
    if contrast is None:
        return coefficients(sample.names, moved)
    found = sample.read(contrast, None)
    if not isinstance(found, Affine) or np.delete(found.matrix, moved, 1).any():
        raise InputError(f"contrast= must be a linear combination of the coefficients of {name!r}.")
    return found


def _swept(sample: Sample, x: np.ndarray) -> np.ndarray:
    if sample.absorption is None:
        return x
    weights = np.ones(len(x)) if sample.weights is None else sample.weights
    if ABSORBED in sample.features:
        return sweep(x, sample.features[ABSORBED], sample.codes, weights)[0]
    return NestedEffects(sample.cells.factors, sample.codes, weights).sweep(x)


def _mixed(values: Codes, groups: Codes) -> np.ndarray:
    """The rows that differ from the last of their group."""
    last = np.zeros(groups.max() + 1, int)
    last[groups] = values
    return last[groups] != values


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
