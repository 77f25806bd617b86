"""Tests that fit many altered copies of the data: what they share, and the wild bootstrap."""

import dataclasses
import numbers
from collections.abc import Callable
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
from ..data.quantities import Affine
from ..equations import GLM
from ..errors import InferenceWarning, InputError, available, counted, unknown, warn
from ..estimators.estimator import Estimator
from ..estimators.runs import columns_read
from ..numerics.arrays import Vector, replace
from ..numerics.linalg import matvec
from ..runtime.threads import threaded_map
from .inference import critical_value
from .result import Result
from .rowwise import moments

# The draws in a call and in a step, and the most rows for which a step has more than one.
_CALL, _STEP, _MOST_ROWS = 128, 16, 2000
# Statistics this close are one statistic, reached by two searches.
_TIE = 1e-6
# A case holds places among these. The first is 1, so that the first case is the data themselves.
_VALUES = [sign * square**0.5 for square in (1, 0.5, 1.5) for sign in (1, -1)]
_WEIGHTS = {"rademacher": _VALUES[:2], "webb": _VALUES}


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
    if weights not in _WEIGHTS:
        raise unknown("weights", weights, _WEIGHTS)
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
