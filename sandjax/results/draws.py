"""Tests that fit many altered copies of the data: the wild bootstrap and the permutation test.

In the second, the clusters of a stratum swap their sequences of treatment. To test an effect τ,
what it would add in the observed assignment goes into the offset.
"""

import dataclasses
import itertools
import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .. import limits
from ..clusters import Clusters
from ..clusters.bucket import Bucket
from ..data.data import Data
from ..data.grouping import Codes, by_group
from ..data.quantities import Affine, coefficients
from ..data.table import Quantities, Table
from ..equations import GLM
from ..errors import (
    InferenceWarning,
    InputError,
    available,
    choose,
    counted,
    listing,
    quote,
    unknown,
    warn,
)
from ..estimators.estimator import Estimator
from ..estimators.runs import columns_read
from ..numerics.arrays import Vector, replace
from ..numerics.linalg import matvec
from ..runtime.threads import threaded_map
from .inference import critical_value
from .result import Result
from .rowwise import moments
from .scenarios import Scenarios

# The draws in a call and in a step, and the most rows for which a step has more than one.
_CALL, _STEP, _MOST_ROWS = 128, 16, 2000
# Statistics this close are one statistic, reached by two searches.
_TIE = 1e-6
# A case holds places among these. The first is 1, so that the first case is the data themselves.
_VALUES = [sign * square**0.5 for square in (1, 0.5, 1.5) for sign in (1, -1)]
_WEIGHTS = {"rademacher": _VALUES[:2], "webb": _VALUES}

Designs = Float[np.ndarray, "rows sequences columns"]

# Each row's design under each sequence, side by side: as the core takes it, and as it was typed.
_ROTATED, _PLAIN = "(rotated designs)", "(designs)"
# Positions among the treatment's values, and -1 where one is unknown.
Schedule = Int[np.ndarray, "clusters periods"]


class Draws(NamedTuple):
    """The cases, of which the first is the observed one, and how each alters the data.

    `alter(bucket, case, null)` gives the data of a case, if the coefficients are `null`.
    """

    cases: Int[np.ndarray, "cases clusters"]
    alter: Callable[[Bucket, Array, Vector], Bucket]
    enumerated: bool


class Hypothesis(NamedTuple):
    """That `contrast` of θ is τ, with the coefficients `origin` + τ · `direction`.

    If the data are only those of a model made linear, `estimate` is the fit's own for the contrast.
    """

    contrast: Float[np.ndarray, " p"]
    origin: Float[np.ndarray, " p"]
    direction: Float[np.ndarray, " p"]
    estimate: float | None = None


def check_draws(result: Result, what: str, draws: object, seed: object) -> np.random.Generator:
    """Refuse what neither test can do, and return the source of the draws."""
    if isinstance(draws, bool) or not isinstance(draws, numbers.Integral) or draws < 1:
        raise InputError(f"draws= must be a whole number from 1 up, not {draws!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed= must be a whole number from 0 up, not {seed!r}.")
    if result.data.first_stage or result.data.dropout:
        raise InputError(
            f"{what} does not allow for instruments or dropout=. Use the fit's own t tests."
        )
    return np.random.default_rng(int(seed))


def estimator_for(result: Result, studentised: bool = True) -> Estimator:
    """The fit's, with any variance holding γ, and with a curved target's tangent."""
    target = (result.centred or result.target).in_basis(result.data.transform)
    variance = "CR0" if result.options["variance"] == "CR0" else "CR3"
    estimator = result.estimator(target, variance=variance if studentised else None, df=None)
    return replace(estimator, estimable_only=len(result.data.identification.owners) > 0)


def check_count(draws: int, clusters: int) -> None:
    """Refuse more draws than a test could hold or finish."""
    remedy = "With 9,999 draws, a p-value near 0.05 has a Monte Carlo error of 0.002."
    limits.check_work(draws * max(200_000, 1000 * clusters), f"draws={draws:,}", remedy)


def run_tests(
    data: Data,
    estimator: Estimator,
    draws: Draws,
    quantities: Affine,
    hypotheses: list[Hypothesis],
    level: float | None,
) -> pd.DataFrame:
    """A row for each quantity. Without a variance the statistic is the estimate itself."""
    if level is not None:
        critical_value(1, level)  # which checks it
    lost = data.identification.lost(quantities.in_basis(data.transform))
    if lost.any() and estimator.variance is not None:
        raise InputError(
            f"One cluster alone identifies {quantities.names[int(lost.argmax())]!r}, so it has no "
            "t statistic. If it is a treatment that was assigned by cluster, use permutation_test."
        )
    padding = "none" if data.padding == "none" else "compact"
    data = dataclasses.replace(data, dtype=np.dtype(np.float64), padding=padding)
    count, width = draws.cases.shape
    step = _STEP if estimator.equation.linear and len(data.y) <= _MOST_ROWS else None
    with data.clusters() as clusters:
        # As a Partial, which function it is becomes part of the program's identity.
        program, alter = (
            estimator.compiled_around(_fit_each, clusters),
            jax.tree_util.Partial(draws.alter),
        )

        def call(hypothesis: Hypothesis, null: np.ndarray, first: int) -> Array:
            cases = draws.cases[np.arange(first, first + _CALL) % count].astype(np.int32)
            cases = np.pad(cases, ((0, 0), (0, clusters.n_clusters - width)))
            return program(alter, hypothesis.contrast, null, step, cases)

        def statistics(hypothesis: Hypothesis, value: float) -> np.ndarray:
            run = partial(call, hypothesis, hypothesis.origin + value * hypothesis.direction)
            found = np.concatenate(list(threaded_map(run, range(0, count, _CALL))))[:count].T
            if estimator.variance is None:  # one unit for all, in which to search for the ends
                found[1] = found[1, 0]
            return found

        def error(hypothesis: Hypothesis) -> float:
            """What making the model linear takes from the estimate."""
            if hypothesis.estimate is None:
                return 0.0
            return hypothesis.estimate - float(call(hypothesis, hypothesis.origin, 0)[0, 0])

        parts = zip(quantities.names, hypotheses, quantities.constant, strict=True)
        rows = [
            _row(name, partial(statistics, hypothesis), c + error(hypothesis), level)
            for name, hypothesis, c in parts
        ]
    table = pd.DataFrame(rows, pd.Index(quantities.names, name="term"))
    table = table.assign(se=np.nan, t=np.nan) if estimator.variance is None else table
    return table.assign(draws=count - (not draws.enumerated), enumerated=draws.enumerated)


def _fit_each(
    estimator: Estimator,
    clusters: Clusters,
    alter: Callable[[Bucket, Array, Vector], Bucket],
    contrast: Vector,
    null: Vector,
    step: int | None,
    cases: Int[Array, "cases clusters"],
) -> Float[Array, "cases 2"]:
    def fit(case: Array) -> Array:
        altered = clusters.with_buckets(
            lambda bucket, places: alter(bucket, places, null), clusters.by_slot(case)
        )
        found: Any = estimator(altered)
        vcov = found.model_vcov if found.vcov is None else found.vcov
        return jnp.stack([contrast @ found.beta, jnp.sqrt(contrast @ vcov @ contrast)])

    return jax.lax.map(fit, cases, batch_size=step)


def _row(
    name: str, statistics: Callable[[float], np.ndarray], constant: float, level: float | None
) -> dict[str, float]:
    """The test that the quantity is zero, and the values that it would not reject."""

    def sizes(value: float, found: np.ndarray) -> tuple[float, np.ndarray]:
        """The observed |t| and the draws'. A tie or a failed fit counts as more extreme."""
        t = np.abs(found[0] - value) / found[1]
        return t[0], np.where(np.abs(t - t[0]) > _TIE * t[0], t, np.inf)

    found = statistics(-constant)
    (estimate, se), (observed, others) = found[:, 0], sizes(-constant, found)
    if not np.isfinite(observed):
        raise InputError(f"There is no standard error for {name!r}, so there is no t statistic.")
    if failed := int(np.isnan(found).any(0).sum()):
        warn(
            f"The fit failed in {counted(failed, 'draw')} of {len(others):,}, as it does when a "
            "draw makes a term collinear or separates the response. Those count against rejecting.",
            InferenceWarning,
        )
    row = {"estimate": estimate + constant, "se": se, "t": (estimate + constant) / se}
    row |= {"p_value": np.mean(others >= observed), "lower": np.nan, "upper": np.nan}
    if level is None:
        return row
    rank = int((1 - level) * len(others) + 1e-9)
    if not np.isfinite(guess := np.sort(others)[-1 - rank]):
        warn(
            f"No p-value for {name!r} can be under {np.isinf(others).mean():.2g} with these "
            f"{len(others):,} cases, so its {level:.0%} interval has no ends. Lower level=, or "
            'take more draws, or for the bootstrap weights="webb".',
            InferenceWarning,
        )
        return row | {"lower": -np.inf, "upper": np.inf}

    def excess(distance: float, side: int) -> float:
        """Positive where the test rejects, at so many standard errors from the estimate."""
        value = estimate + side * distance * se
        observed, others = sizes(value, statistics(value))
        return max(observed - np.sort(others)[-1 - rank], -1e3)

    lower, upper = (_crossing(cache(partial(excess, side=side)), guess) for side in (-1, 1))
    return row | {"lower": row["estimate"] - lower * se, "upper": row["estimate"] + upper * se}


def _crossing(excess: Callable[[float], float], guess: float) -> float:
    """Where a function that starts below zero, and rises with a slope near 1, first passes it."""
    from scipy import optimize  # which is slow to import

    near = far = guess
    for attempt in range(30):
        near, far = far, float(np.clip(far - (1.2 + attempt) * excess(far), far / 4, 2 * far + 1))
        if excess(near) * excess(far) <= 0:
            return optimize.brentq(excess, near, far, xtol=1e-3)  # pyright: ignore[reportReturnType]
    return np.inf if excess(far) < 0 else np.nan


def wild_bootstrap(
    result: Result, quantities: Affine, weights: str, level: float | None, draws: int, seed: int
) -> pd.DataFrame:
    """The table of `Fit.wild_bootstrap`."""
    random, data = check_draws(result, "The wild bootstrap", draws, seed), result.data
    choose(weights, _WEIGHTS, "weights")
    result.data.mean_family()
    if data.absorbs_counts:
        raise InputError("The wild bootstrap does not allow for Poisson effects. Use the t tests.")
    values, count = _WEIGHTS[weights], len(data.labels)
    enumerated = len(values) ** count <= draws + 1
    check_count(min(draws, len(values) ** count), count)
    if enumerated:
        cases = np.indices([len(values)] * count, np.int8).reshape(count, -1).T
    else:
        cases = np.zeros((draws + 1, count), np.int8)
        for part in np.array_split(cases[1:], 1 + cases.size // 2**20):
            part[:] = random.integers(len(values), size=part.shape)
    if not (linear := (estimator := estimator_for(result)).equation.linear):
        data, estimator = _working_data(result), replace(estimator, equation=GLM())
    # Under the null, the fit at the tuned γ moves along the model-based covariance.
    theta, spread = result.inference.theta, np.asarray(result.estimate.model_vcov, np.float64)
    hypotheses = []
    for contrast in quantities.in_basis(data.transform):
        direction = spread @ contrast / (contrast @ spread @ contrast)
        origin = theta - direction * (estimate := contrast @ theta)
        hypotheses.append(Hypothesis(contrast, origin, direction, None if linear else estimate))
    return run_tests(
        data, estimator, Draws(cases, _flipped, enumerated), quantities, hypotheses, level
    )


def _flipped(bucket: Bucket, places: Array, null: Vector) -> Bucket:
    weights = jnp.array(_VALUES, bucket.y.dtype)[places]
    mean = matvec(bucket.x, null) + (0 if bucket.offset is None else bucket.offset)
    return replace(bucket, y=mean + weights[:, None] * (bucket.y - mean))


def _working_data(result: Result) -> Data:
    """The linear model of one step of iterated least squares, which has the fit's own terms."""
    data = result.data
    with result.data.clusters() as clusters:
        if "mean" in columns_read(available(result.options["covariance"]), clusters):
            raise InputError(
                f"{result.covariance_name} reads the mean, which the bootstrap of a GLM does not "
                "keep. Use permutation_test, or the fit's own t tests."
            )
    mean, slope, variance = moments(data.family, result.predictor)
    y = data.z @ result.inference.theta + (data.y - mean) / slope
    weights = slope**2 / variance * (1 if data.weights is None else data.weights)
    return dataclasses.replace(data, y=y, weights=weights, offset=None)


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
