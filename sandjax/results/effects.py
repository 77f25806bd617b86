"""Average effects: as the user asks for them, as the core takes them, and as a table."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from .. import limits
from ..data.data import Data
from ..data.design import Design
from ..data.grouping import by_group
from ..data.quantities import Affine, Averaged
from ..equations.averages import ARMS, KINDS, OBSERVED, Average
from ..errors import InferenceWarning, InputError, choose, listing, quote, unknown, warn
from ..families import Binomial
from .inference import interval, tabulate
from .result import LeaveOneOut, Result, average_leave_one_out
from .rowwise import mean_range
from .scenarios import Scenarios, read_conditions, read_values

_OVER = ("rows", "clusters", "weights")
_JOINS = {"difference": "{} - {}", "ratio": "{} / {}", "odds_ratio": "odds {} / {}"}


@dataclass(frozen=True)
class AverageEffect:
    """The effect of a variable on the mean response, averaged over the data: a `target` of `fit`.

    Args:
        variable: a column that the formula reads.
        kind: "difference", "ratio" or "odds_ratio" of the mean at each value against the first;
            the "mean" at each value; or the "slope". By default a difference, or a slope for
            a number that has more than two values.
        over: "rows" gives each row the same say, "clusters" each cluster, and "weights" gives
            each row its prior weight.
        values: the values to set the variable to; by default its levels.
        augmented: for a treatment randomised by cluster, add each arm's mean residual, so that the
            effect is consistent whatever the mean model and γ.
        probability: each value's chance in the randomisation, or for two values that of the
            second. By default each arm's share of the clusters.
        by: a variable, or several, within each of whose values to average. For a target, none.
        at: values to set other variables to in every row, such as `{"visit": 8}`. A list of values
            gives an effect at each, though a target takes only one.

    >>> target = sj.AverageEffect("urban", kind="ratio")
    >>> result = sj.fit("use ~ urban + age", sj.datasets.contraception(), cluster="district",
    ...                 family="binomial", target=target, variance="CR3")
    >>> list(result.target.index)
    ['urban: Y / N']
    """

    variable: str
    _: KW_ONLY
    kind: str | None = None
    over: str = "rows"
    values: Sequence[Hashable] | None = None
    augmented: bool = False
    probability: float | Sequence[float] | None = None
    by: str | Sequence[str] | None = None
    at: Mapping[str, Any] | None = None


def conditions_of(effect: AverageEffect, data: Data) -> tuple[list[str], list[tuple]]:
    """The variables of `by` and `at`, and each combination of their values that has an effect."""
    by, at = read_conditions(scenarios := Scenarios(data), effect.by, effect.at)
    if effect.variable in (*by, *at):
        raise InputError(f"Give the values of {effect.variable!r} as values=, not in by= or at=.")
    split = [name for name in by if name not in at]
    seen = set(zip(*map(scenarios.observed, split), strict=True))
    orders = [{value: j for j, value in enumerate(scenarios.groups(name))} for name in split]
    groups = sorted(seen, key=lambda group: [*map(dict.get, orders, group)])
    count = max(len(groups), 1) * math.prod(map(len, at.values()))
    _check_size(count * np.array(effect.values, object).size, 0)
    return [*split, *at], [
        (*g, *v) for g in groups or [()] for v in itertools.product(*at.values())
    ]


def read_effect(
    effect: AverageEffect, data: Data, condition: Mapping[str, Hashable]
) -> tuple[Averaged, Data]:
    """The effect under one of its conditions, and the data with the features that it needs."""
    if effect.kind not in (None, *KINDS):
        raise unknown("kind of effect", effect.kind, KINDS)
    choose(effect.over, _OVER, "value of over")
    scenarios, name = Scenarios(data), effect.variable
    held = {other: value for other, value in condition.items() if other in (effect.at or {})}
    observed, weights = scenarios.observed(name), _row_weights(effect.over, data)
    for other in condition.keys() - held.keys():
        weights = weights * (scenarios.observed(other) == condition[other]).to_numpy(bool)
    values = (
        scenarios.levels(name) if effect.values is None else read_values(effect.values, "values=")
    )
    kind = effect.kind or ("slope" if values is None else "difference")
    _check(effect, kind, values, data)
    if kind == "slope" or values is None:
        designs, names = [scenarios.at(held), scenarios.derivative(name, held)], [f"{name}: slope"]
        moves = designs[1].any()
    else:
        _check_size(len(values), (len(values) > 2) * len(values) * data.x.size)
        designs = [scenarios.at(held | {name: value}) for value in values]
        moves = kind == "mean" or any((design != designs[0]).any() for design in designs[1:])
        names = [f"{name} = {value}" for value in values]
        if kind != "mean":
            names = [f"{name}: {_JOINS[kind].format(value, values[0])}" for value in values[1:]]
    if data.categories is not None:
        names = [f"{name}, on P({level})" for name in names for level in data.categories]
    if not moves and not held:
        cause = "The formula treats these values alike, so choose others."
        if data.design.clusterwise:
            cause = "The means of between() are held fixed, so it needs its own term, or within()."
        raise InputError(f"Changing {name!r} changes no prediction. {cause}")
    arm, probability = np.full(len(data.y), -1), None
    if effect.augmented and values is not None:
        arm = _arms(observed, values, data)
        probability = _read_probability(effect.probability, len(values))
    offset = np.zeros(len(arm)) if data.offset is None else data.offset
    features = {
        ARMS: np.concatenate([data.rotated(design) for design in designs], axis=1),
        OBSERVED: np.column_stack([offset, weights, data.y, arm]),
    }
    averaged = Averaged(names, Average(kind, bool(effect.augmented), probability))
    return averaged, dataclasses.replace(data, features=data.features | features)


def _check(effect: AverageEffect, kind: str, values: list | None, data: Data) -> None:
    name, source, absorption = effect.variable, data.offset_source, data.absorption
    elsewhere = [*source.sources] if isinstance(source, Design) else [source]
    elsewhere += [] if absorption is None else [*absorption.design.sources]
    refusals = {
        f"{name!r} is in the offset or in absorb= too, and those are held fixed.": (
            name in elsewhere
        ),
        "augmented=True adds the observed residuals, so it takes by= and not at=.": (
            effect.augmented and bool(effect.at)
        ),
        'A slope is taken at each row\'s own value. For values=, use kind="difference".': (
            kind == "slope" and effect.values is not None
        ),
        f"kind={kind!r} needs the values of {name!r} to compare, such as values=(0, 1).": (
            kind != "slope" and len(values or ()) < 1 + (kind != "mean")
        ),
        'An odds ratio needs the binomial family. Use kind="ratio".': (
            kind == "odds_ratio"
            and not isinstance(data.family, Binomial)
            and data.categories is None
        ),
        "In a Poisson model an average effect depends on the absorbed effects, which have no "
        "standard error. For the ratio of rates, use contrast with exponentiate=True.": (
            data.absorbs_counts
        ),
        "With absorbed effects, the level of the mean has no standard error, so an effect must be "
        "a plain difference or a slope.": (
            absorption is not None and (effect.augmented or kind not in ("difference", "slope"))
        ),
        "augmented=True compares the arms of a trial, so it needs a treatment with levels.": (
            effect.augmented and kind == "slope"
        ),
        "augmented=True needs a response that is a number, in every planned row.": (
            effect.augmented and (data.categories is not None or data.dropout is not None)
        ),
        "probability= is for augmented=True.": (
            effect.probability is not None and not effect.augmented
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _row_weights(over: str, data: Data) -> Float[np.ndarray, " rows"]:
    if over == "clusters":
        return 1 / np.bincount(data.codes)[data.codes]
    weighted = over == "weights" and data.weights is not None
    return np.asarray(data.weights) if weighted else np.ones(len(data.y))


def _arms(observed: pd.Series, values: list[Hashable], data: Data) -> np.ndarray:
    """Each row's position among the values, or -1. A cluster must lie in one arm."""
    codes, levels = pd.factorize(observed)
    arm_of, mixed = by_group(codes, data.codes)
    if mixed.any():
        raise InputError(
            f"augmented=True is for a treatment randomised by cluster, and {quote(observed.name)} "
            f"varies within cluster {quote(data.labels[data.codes[mixed.argmax()]])}."
        )
    places = np.array([values.index(level) if level in values else -1 for level in levels])
    if few := [value for j, value in enumerate(values) if (places[arm_of] == j).sum() < 2]:
        raise InputError(
            f"augmented=True needs two clusters or more in each arm, and {listing(few)} has fewer."
        )
    return places[codes]


def _read_probability(given: Any, arms: int) -> Float[np.ndarray, " arms"] | None:
    if given is None:
        return None
    chances = np.atleast_1d(np.asarray(given, np.float64))
    chances = np.append(1 - chances, chances) if chances.shape == (1,) and arms == 2 else chances
    if chances.shape != (arms,) or not (chances.min() > 0 and chances.sum() <= 1 + 1e-9):
        raise InputError(
            f"probability= takes a positive chance for each of the {arms} values, with a sum of at "
            f"most 1, not {given!r}."
        )
    return chances


def average_effect(result: Result, effect: AverageEffect, level: float) -> pd.DataFrame:
    """The table of `Fit.average_effect`."""
    names, conditions = conditions_of(effect, result.data)
    tables = [
        _under(result, effect, dict(zip(names, condition, strict=True)), level)
        for condition in conditions
    ]
    return pd.concat(tables, keys=conditions, names=names) if names else tables[0]


def _under(result: Result, effect: AverageEffect, condition: dict, level: float) -> pd.DataFrame:
    result.data.predicting()  # which refuses an equation without means
    estimate = result.estimate
    averaged, data = read_effect(effect, result.data, condition)

    thetas = np.asarray(estimate.leave_one_out)
    found, tangent = average_leave_one_out(
        averaged, data, result.inference, thetas, estimate.variance
    )
    if estimate.variance is not None and (blank := ~np.isfinite(found.se)).any():
        warn(
            f"There is no standard error for {listing(np.array(averaged.names)[blank])}, which "
            "cannot be computed without some one cluster. Merge rare levels, or remove terms that "
            "one cluster alone identifies.",
            InferenceWarning,
        )
    return _effect_table(result, averaged, found, tangent, level)


def target_table(result: Result, level: float, exponentiate: bool) -> pd.DataFrame:
    """The columns of `tidy` for the fit's target. An average effect stays on its own scale."""
    if isinstance(effect := result.exact_target, Averaged):
        return _effect_table(result, effect, result.tuned_and_unweighted()[0], result.target, level)
    return result.inference.table(result.target, level, exponentiate)


def _effect_table(
    result: Result, effect: Averaged, found: LeaveOneOut, tangent: Affine, level: float
) -> pd.DataFrame:
    """A ratio is tested against 1, on the log scale."""
    inference, rows = result.inference, tangent.in_basis(result.data.transform)
    se = found.se * (np.nan if result.estimate.variance is None else 1)
    # The coefficients' share of the variance has their degrees of freedom, which CR2 lowers.
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.minimum((inference.se(rows) / se) ** 2, 1)
    usual = inference.residual_df
    df = usual / (1 + np.nan_to_num(share) * (usual / inference.df(rows) - 1))
    table = tabulate(effect.names, found.value, se, df, level, effect.is_ratio)
    if effect.average.kind == "mean":
        ordinal = result.data.categories is not None
        bounds = (0, 1) if ordinal else mean_range(result.data.family)
        table["lower"], table["upper"] = _bounded_interval(found.value, se, df, level, *bounds)
    return table


def _bounded_interval(
    mean: np.ndarray, se: np.ndarray, df: np.ndarray, level: float, least: float, most: float
) -> np.ndarray:
    """Formed on the logit scale for a risk, and on the log scale for a positive mean."""
    plain = np.clip(interval(mean, se, df, level), least, most)
    if least < 0:
        return plain
    with np.errstate(all="ignore"):
        if most == 1:
            logits = interval(special.logit(mean), se / (mean * (1 - mean)), df, level)
            ends = special.expit(logits)
        else:
            ends = np.exp(interval(np.log(mean), se / mean, df, level))
    return np.where((least < mean) & (mean < most), ends, plain)


def _check_size(effects: int, entries: int) -> None:
    what, remedy = f"A table of {effects:,} average effects", "Choose fewer in values= or at=."
    limits.check_work(effects * 20_000_000, what, remedy)
    limits.check_memory(3 * entries, what, remedy)
