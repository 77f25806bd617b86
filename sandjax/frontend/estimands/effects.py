"""An average effect as the user asks for it, and as the core takes it."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...equations.averages import ARMS, KINDS, OBSERVED, Average
from ...families import Binomial, Family
from .. import limits
from ..errors import InputError, listing, quote, unknown
from ..formulas.design import Design
from ..frames.grouping import by_group
from ..frames.locking import one_at_a_time
from ..inputs.sample import Sample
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


@dataclass(frozen=True)
class Averaged:
    """An effect for the core, which finds the rows' designs among the sample's features."""

    names: list[str]
    average: Average

    @property
    def is_ratio(self) -> bool:
        """Whether the core works with its logarithm."""
        return self.average.kind.endswith("ratio")

    def in_basis(self, transform: Float[np.ndarray, "p p"]) -> Average:
        """The target for the core. Its designs are in the orthonormal basis already."""
        return self.average


@one_at_a_time
def conditions_of(effect: AverageEffect, sample: Sample) -> tuple[list[str], list[tuple]]:
    """The variables of `by` and `at`, and each combination of their values that has an effect."""
    by, at = read_conditions(scenarios := Scenarios(sample), effect.by, effect.at)
    if effect.variable in (*by, *at):
        raise InputError(f"Give the values of {effect.variable!r} as values=, not in by= or at=.")
    split = [name for name in by if name not in at]
    seen = set(zip(*map(scenarios.observed, split), strict=True))
    orders = [{value: j for j, value in enumerate(scenarios.groups(name))} for name in split]
    groups = sorted(seen, key=lambda own: [*map(dict.get, orders, own)])
    limits.check_average_effects(
        max(len(groups), 1)
        * math.prod(map(len, at.values()))
        * np.array(effect.values, object).size
    )
    return [*split, *at], [
        (*g, *v) for g in groups or [()] for v in itertools.product(*at.values())
    ]


@one_at_a_time
def read_effect(
    effect: AverageEffect, sample: Sample, family: Family, condition: Mapping[str, Hashable]
) -> tuple[Averaged, Sample]:
    """The effect under one of its conditions, and the sample with the features that it needs."""
    if effect.kind not in (None, *KINDS):
        raise unknown("kind of effect", effect.kind, KINDS)
    if effect.over not in _OVER:
        raise unknown("value of over", effect.over, _OVER)
    scenarios, name = Scenarios(sample), effect.variable
    held = {other: value for other, value in condition.items() if other in (effect.at or {})}
    observed, weights = scenarios.observed(name), _row_weights(effect.over, sample)
    for other in condition.keys() - held.keys():
        weights = weights * (scenarios.observed(other) == condition[other]).to_numpy(bool)
    values = (
        scenarios.levels(name) if effect.values is None else read_values(effect.values, "values=")
    )
    kind = effect.kind or ("slope" if values is None else "difference")
    _check(effect, kind, values, sample, family)
    if kind == "slope" or values is None:
        designs, names = [scenarios.at(held), scenarios.derivative(name, held)], [f"{name}: slope"]
        moves = designs[1].any()
    else:
        limits.check_average_effects(len(values), len(values), sample.x.size)
        designs = [scenarios.at(held | {name: value}) for value in values]
        moves = kind == "mean" or any((design != designs[0]).any() for design in designs[1:])
        names = [f"{name} = {value}" for value in values]
        if kind != "mean":
            names = [f"{name}: {_JOINS[kind].format(value, values[0])}" for value in values[1:]]
    if sample.categories is not None:
        names = [f"{own}, on P({level})" for own in names for level in sample.categories]
    if not moves and not held:
        cause = "The formula treats these values alike, so choose others."
        if sample.design.clusterwise:
            cause = "The means of between() are held fixed, so it needs its own term, or within()."
        raise InputError(f"Changing {name!r} changes no prediction. {cause}")
    arm, probability = np.full(len(sample.y), -1), None
    if effect.augmented and values is not None:
        arm = _arms(observed, values, sample)
        probability = _read_probability(effect.probability, len(values))
    offset = np.zeros(len(arm)) if sample.offset is None else sample.offset
    features = {
        ARMS: np.concatenate([sample.rotated(design) for design in designs], axis=1),
        OBSERVED: np.column_stack([offset, weights, sample.y, arm]),
    }
    averaged = Averaged(names, Average(kind, bool(effect.augmented), probability))
    return averaged, dataclasses.replace(sample, features=sample.features | features)


def _check(
    effect: AverageEffect, kind: str, values: list | None, sample: Sample, family: Family
) -> None:
    name, source, absorption = effect.variable, sample.offset_source, sample.absorption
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
            kind == "odds_ratio" and not isinstance(family, Binomial) and sample.categories is None
        ),
        "With absorbed effects, the level of the mean has no standard error, so an effect must be "
        "a plain difference or a slope.": (
            absorption is not None and (effect.augmented or kind not in ("difference", "slope"))
        ),
        "augmented=True compares the arms of a trial, so it needs a treatment with levels.": (
            effect.augmented and kind == "slope"
        ),
        "augmented=True needs a response that is a number, in every planned row.": (
            effect.augmented and (sample.categories is not None or sample.dropout is not None)
        ),
        "probability= is for augmented=True.": (
            effect.probability is not None and not effect.augmented
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _row_weights(over: str, sample: Sample) -> Float[np.ndarray, " rows"]:
    if over == "clusters":
        return 1 / np.bincount(sample.codes)[sample.codes]
    weighted = over == "weights" and sample.weights is not None
    return np.asarray(sample.weights) if weighted else np.ones(len(sample.y))


def _arms(observed: pd.Series, values: list[Hashable], sample: Sample) -> np.ndarray:
    """Each row's position among the values, or -1. A cluster must lie in one arm."""
    codes, levels = pd.factorize(observed)
    own, mixed = by_group(codes, sample.codes)
    if mixed.any():
        raise InputError(
            f"augmented=True is for a treatment randomised by cluster, and {quote(observed.name)} "
            f"varies within cluster {quote(sample.labels[sample.codes[mixed.argmax()]])}."
        )
    places = np.array([values.index(level) if level in values else -1 for level in levels])
    if few := [value for j, value in enumerate(values) if (places[own] == j).sum() < 2]:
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
