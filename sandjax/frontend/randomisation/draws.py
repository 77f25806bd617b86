"""What the two tests share: t statistics for all the draws, their p-value, and its inversion."""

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

from ...clusters import Clusters
from ...clusters.bucket import Bucket
from ...estimation import Estimator
from ...estimation.estimator import jit_around
from ...numerics.arrays import Vector
from ...numerics.trees import replace
from ...runtime.threads import threaded_map
from ..core_inputs import CoreInputs
from ..errors import InferenceWarning, InputError, counted, warn
from ..inputs.quantities import Affine
from ..results.inference import critical_value
from ..results.outcome import Outcome

# The draws in a call and in a step, and the most rows for which a step has more than one.
_CALL, _STEP, _MOST_ROWS = 128, 16, 2000
# Statistics this close are one statistic, reached by two searches.
_TIE = 1e-6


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


def check_draws(outcome: Outcome, what: str, draws: object, seed: object) -> np.random.Generator:
    """Refuse what neither test can do, and return the source of the draws."""
    if isinstance(draws, bool) or not isinstance(draws, numbers.Integral) or draws < 1:
        raise InputError(f"draws= must be a whole number from 1 up, not {draws!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed= must be a whole number from 0 up, not {seed!r}.")
    if outcome.sample.first_stage or outcome.sample.dropout:
        raise InputError(
            f"{what} does not allow for instruments or dropout=. Use the fit's own t tests."
        )
    return np.random.default_rng(int(seed))


def estimator_for(outcome: Outcome, inputs: CoreInputs) -> Estimator:
    """The fit's own, with a variance that holds γ, and with a curved target's tangent."""
    target = (outcome.centred or outcome.target).in_basis(inputs.sample.transform)
    estimator = inputs.estimator(outcome.model, target)
    variance = "CR0" if estimator.variance == "CR0" else "CR3"
    fragile = len(inputs.sample.identification.owners) > 0
    return replace(estimator, variance=variance, df=None, estimable_only=fragile)


def run_tests(
    inputs: CoreInputs,
    estimator: Estimator,
    draws: Draws,
    quantities: Affine,
    hypotheses: list[Hypothesis],
    level: float | None,
) -> pd.DataFrame:
    """A row for each quantity."""
    sample = inputs.sample
    if level is not None:
        critical_value(1, level)  # which checks it
    if (lost := sample.identification.lost(quantities.in_basis(sample.transform))).any():
        name = quantities.names[int(lost.argmax())]
        raise InputError(f"One cluster alone identifies {name!r}, so it has no t statistic.")
    padding = "none" if inputs.padding == "none" else "compact"
    inputs = dataclasses.replace(inputs, dtype=np.dtype(np.float64), padding=padding)
    count, width = draws.cases.shape
    step = _STEP if estimator.equation.linear and len(sample.y) <= _MOST_ROWS else None
    with inputs.clusters() as clusters:
        program, alter = jit_around(_fit_each, estimator, clusters), _Alter(draws.alter)

        def call(own: Hypothesis, null: np.ndarray, first: int) -> Array:
            cases = draws.cases[np.arange(first, first + _CALL) % count].astype(np.int32)
            cases = np.pad(cases, ((0, 0), (0, clusters.n_clusters - width)))
            return program(alter, own.contrast, null, step, cases)

        def statistics(own: Hypothesis, value: float) -> np.ndarray:
            run = partial(call, own, own.origin + value * own.direction)
            return np.concatenate(list(threaded_map(run, range(0, count, _CALL))))[:count].T

        def error(own: Hypothesis) -> float:
            """What making the model linear takes from the estimate."""
            return (
                0.0
                if own.estimate is None
                else own.estimate - float(call(own, own.origin, 0)[0, 0])
            )

        parts = zip(quantities.names, hypotheses, quantities.constant, strict=True)
        rows = [
            _row(name, partial(statistics, own), c + error(own), level) for name, own, c in parts
        ]
    table = pd.DataFrame(rows, pd.Index(quantities.names, name="term"))
    return table.assign(draws=count - (not draws.enumerated), enumerated=draws.enumerated)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Alter:
    """A function of ours, which as a plain argument would be taken for a user's."""

    function: Callable[[Bucket, Array, Vector], Bucket]


def _fit_each(
    estimator: Estimator,
    clusters: Clusters,
    alter: _Alter,
    contrast: Vector,
    null: Vector,
    step: int | None,
    cases: Int[Array, "cases clusters"],
) -> Float[Array, "cases 2"]:
    def fit(case: Array) -> Array:
        own = clusters.with_buckets(
            lambda bucket, own: alter.function(bucket, own, null), clusters.by_slot(case)
        )
        found: Any = estimator(own)
        return jnp.stack([contrast @ found.beta, jnp.sqrt(contrast @ found.vcov @ contrast)])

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
