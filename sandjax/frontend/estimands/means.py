"""Marginal means as the user asks for them, and as rows of the design."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .. import limits
from ..errors import InputError, listing, quote, unknown
from ..formulas.encoding import Matrix
from ..formulas.evaluation import Values
from ..frames.dtypes import plain
from ..frames.locking import one_at_a_time
from ..frames.table import Table
from ..inputs.quantities import Affine
from ..inputs.sample import Sample
from ..specification import Specification
from .scenarios import Scenarios, read_conditions

# The level of a table's index that holds what each value is compared with.
VERSUS = "versus"
_COMPARISONS = ("pairwise", "reference", "consecutive")


@dataclass(frozen=True)
class MarginalMeans:
    """The linear predictor at each value of a variable, as emmeans defines it: a `target` of `fit`.

    The formula's other numbers are at their means. Its other factors are averaged over, however it
    derives them, as are numbers that have just two values. An ordinal response has the latent
    scale, which is the linear predictor less the mean of the cuts.

    Args:
        variable: a column that the formula reads.
        by: a column, or several, at each of whose values to repeat the means.
        at: the values to use for any variable, such as `{"visit": 8}` or `{"age": [40, 60]}`.
        compare: give differences: "pairwise", each value less the "reference", or "consecutive".
        reference: that value, by default the first. Giving it implies `compare="reference"`.
        weights: average over the other factors' levels with "equal" weights, or with weights
            "proportional" to their rows, among those that have the levels in `at`.
        offset: its value; by default its mean. Zero gives a rate for each unit of exposure.

    >>> last = sj.MarginalMeans("trt", at={"period": 4}, compare="reference")
    >>> result = sj.fit("y ~ trt * C(period)", sj.datasets.epil(), cluster="subject",
    ...                 family="poisson", target=last, variance="CR3")
    >>> list(result.target.index)
    ['trt: progabide - placebo, period = 4']
    """

    variable: str
    _: KW_ONLY
    by: str | Sequence[str] | None = None
    at: Mapping[str, Any] | None = None
    compare: str | None = None
    reference: Hashable | None = None
    weights: str = "equal"
    offset: float | None = None


class MeansOptions(TypedDict, total=False):
    """The keywords that pass through to `MarginalMeans`."""

    by: str | Sequence[str] | None
    at: Mapping[str, Any] | None
    compare: str | None
    reference: Hashable | None
    weights: str
    offset: float | None


class MeansGrid(NamedTuple):
    """The means on the link scale. A table's rows are those, or the differences of `pairs`."""

    means: Affine
    pairs: Int[np.ndarray, "rows 2"] | None
    labels: pd.Index
    names: list[str]
    n_values: int

    def rows(self, means: Float[np.ndarray, "means *k"]) -> Float[np.ndarray, "rows *k"]:
        """The table's rows of anything that the means have."""
        return means if self.pairs is None else means[self.pairs[:, 0]] - means[self.pairs[:, 1]]

    def quantities(self) -> Affine:
        """The table's rows on the link scale."""
        return Affine(self.names, self.rows(self.means.matrix), self.rows(self.means.constant))


class _Axis(NamedTuple):
    """Something to average over: its values, their readers, and each row's place among them.

    It is a variable, or a factor that the formula derives from numbers. A number has no `places`.
    """

    values: Sequence[Hashable]
    readers: set[int]
    places: Int[np.ndarray, " rows"] | None


@one_at_a_time
def read_means(request: MarginalMeans, sample: Sample, model: Specification) -> MeansGrid:
    """The grid, in the order of `by` and then of the variable."""
    if sample.categories is None:
        model.mean_family()
    if request.weights not in ("equal", "proportional"):
        raise unknown("weights", request.weights, ("equal", "proportional"))
    scenarios, name = Scenarios(sample), request.variable
    by, at = read_conditions(scenarios, request.by, request.at)
    scenarios.observed(name)
    if name in by:
        raise InputError(f"{name!r} is both the variable and in by=. Leave it out of by=.")
    shown = {own: at[own] if own in at else scenarios.groups(own) for own in (*by, name)}
    values, width = shown[name], len(sample.names)
    limits.check_means(count := math.prod(map(len, shown.values())), width)
    if request.compare == "pairwise":
        limits.check_means(count * (len(values) - 1) // 2, width)
    cells = pd.MultiIndex.from_product(list(shown.values()), names=list(shown))
    whole = _averaged(scenarios, sample, cells.to_frame(index=False), at, request.weights)
    keys = [(value,) for value in values]
    if (pairs := _pairs(request, values)) is not None:
        keys = [(values[j], values[k]) for j, k in pairs]
        pairs = (np.arange(0, count, len(values))[:, None, None] + pairs).reshape(-1, 2)

    matrix = np.delete(whole.values, sample.design.omitted, 1)
    if sample.categories is not None:  # the latent mean is measured from the mean of the cuts
        cuts = len(sample.categories) - 1
        matrix = np.pad(matrix[:, 1:], ((0, 0), (0, cuts)), constant_values=-1 / cuts)
    usual = 0.0 if sample.offset is None else sample.offset.mean()
    offset = np.full(len(cells), usual if request.offset is None else float(request.offset))
    rows = list(itertools.product(itertools.product(*(shown[own] for own in by)), keys))
    held = {own: only[0] for own, only in at.items() if own not in shown and len(only) == 1}
    names = [_label(name, key, dict(zip(by, group, strict=True)) | held) for group, key in rows]
    levels = [*shown, *[VERSUS] * (pairs is not None)]
    index = pd.MultiIndex.from_tuples([(*group, *key) for group, key in rows], names=levels)
    index = index if len(levels) > 1 else index.get_level_values(0)
    means = Affine(list(map(str, cells)), matrix, offset)
    grid = MeansGrid(means, pairs, index, names, len(values))
    _check_estimable(grid.rows(whole.values), whole, sample, name, pairs is not None)
    return grid


def _averaged(
    scenarios: Scenarios, sample: Sample, cells: pd.DataFrame, at: dict[str, list], weights: str
) -> Matrix:
    """The design in each cell. A term is averaged over its own factors, so no grid is large."""
    design, (axes, derived) = sample.design, _axes(scenarios, sample, at, set(cells))
    counts = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    for axis in axes.values():
        counts = counts if axis.places is None else counts * (axis.places >= 0)
    axes = {key: axis for key, axis in axes.items() if key not in list(cells)}
    needs = [
        tuple(key for key, own in axes.items() if len(own.values) > 1 and own.readers & set(term))
        for term in design.parsed.terms
    ]
    parts = {}
    for keys in set(needs):
        shape = [len(axes[key].values) for key in keys]
        limits.check_means(rows := len(cells) * math.prod(shape), len(sample.names))
        shares = np.ones(shape)
        if weights == "proportional":
            shares = shares * _totals([axes[key] for key in keys], counts)
        outer, *inner = np.indices([len(cells), *shape]).reshape(-1, rows)
        places = dict.fromkeys(axes, np.zeros(rows, int)) | dict(zip(keys, inner, strict=True))
        chosen = {key: pd.Series(axes[key].values).array[own] for key, own in places.items()}
        frame = cells.iloc[outer].reset_index(drop=True)
        frame = frame.assign(**{key: own for key, own in chosen.items() if isinstance(key, str)})
        given = {
            j: own._replace(data=own.data.iloc[chosen[j]].reset_index(drop=True))
            for j, own in derived.items()
        }
        # Each row is a new cluster, in which between(x) is x.
        table, codes = Table(frame.rename(columns=design.sources)), np.arange(rows)
        values = design.read(table, len(sample.labels) + codes, given)
        whole = design.encoded(values, np.ones(rows, bool), frame.index)
        by_cell = whole.values.reshape(len(cells), shares.size, -1)
        parts[keys] = np.average(by_cell, 1, shares.ravel())
    columns = [parts[own][:, at] for own, at in zip(needs, whole.members.values(), strict=True)]  # pyright: ignore[reportPossiblyUnboundVariable]
    return whole._replace(values=np.hstack(columns))  # pyright: ignore[reportPossiblyUnboundVariable]


def _axes(
    scenarios: Scenarios, sample: Sample, at: dict[str, list], shown: set[Hashable]
) -> tuple[dict[str | int, _Axis], dict[int, Values]]:
    """An axis for each variable, and for each derived factor, whose values are rows that have them.

    A factor derived from numbers that are at their means is averaged over as if it were a column.
    One that also reads another variable must follow that, so its numbers are averaged over instead.
    """
    levels = {name: scenarios.levels(name) for name in sample.design.sources}
    free = {name for name, own in levels.items() if own is None} - at.keys() - shown
    axes: dict[str | int, _Axis] = {}
    derived, steps = {}, scenarios.derived_factors()
    inputs = {j: {name for name in levels if j in scenarios.readers(name)} for j in steps}
    spread = {name for own in inputs.values() if not own <= free for name in own & free}
    for j, own in steps.items():
        if inputs[j] and inputs[j] <= free - spread:
            places = pd.factorize(own.data)[0]
            axes[j], derived[j] = _Axis(np.unique(places, True)[1].tolist(), {j}, places), own
    for name, own in levels.items():
        observed, own = scenarios.observed(name), scenarios.groups(name) if name in spread else own
        values = at.get(name) or own or [observed.mean()]
        places, readers = None, set(scenarios.readers(name)) - derived.keys()
        coded = observed.dtype.kind not in "iuf" or readers & sample.design.levels.keys()
        if set(values) <= set(own or ()) and (coded or len(values) > 1):
            codes, seen = pd.factorize(plain(observed))
            order = {value: j for j, value in enumerate(values)}
            places = np.array([order.get(value, -1) for value in seen])[codes]
        axes[name] = _Axis(values, readers, places)
    return axes, derived


def _totals(axes: list[_Axis], counts: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "*values"]:
    """The rows at each combination of levels. A number's values count equally."""
    if not axes:
        return np.ones(())
    if not counts.any():
        raise InputError('No row has the levels in at= together. Use weights="equal".')
    totals = np.zeros([1 if axis.places is None else len(axis.values) for axis in axes])
    places = [np.zeros(len(counts), int) if own.places is None else own.places for own in axes]
    np.add.at(totals, tuple(places), counts)
    return totals


def _pairs(request: MarginalMeans, values: list[Hashable]) -> list[tuple[int, int]] | None:
    """The positions of each value and of the one that is subtracted from it."""
    compare, count = request.compare, len(values)
    if request.reference is not None and compare not in (None, "reference"):
        raise InputError(f'reference= is for compare="reference", not {compare!r}.')
    if compare is None and request.reference is None:
        return None
    if compare not in (None, *_COMPARISONS):
        raise unknown("comparison", compare, _COMPARISONS)
    if count < 2:
        raise InputError(f"A comparison needs two values of {request.variable!r} or more in at=.")
    if compare == "pairwise":
        return [(j, k) for k, j in itertools.combinations(range(count), 2)]
    if compare == "consecutive":
        return [(j, j - 1) for j in range(1, count)]
    if (reference := values[0] if request.reference is None else request.reference) not in values:
        raise unknown(f"value of {request.variable!r}", reference, values)
    return [(j, values.index(reference)) for j in range(count) if values[j] != reference]


def _check_estimable(
    rows: Float[np.ndarray, "rows k"], whole: Matrix, sample: Sample, name: str, compared: bool
) -> None:
    moves = np.abs(rows).max(0) > 1e-12 * np.abs(whole.values).max(0)
    if not np.isfinite(rows).all():
        terms = np.array(whole.names)[~np.isfinite(rows).all(0)]
        raise InputError(f"The means cannot be estimated: {listing(terms)} has no value there.")
    if not moves.any() and compared:
        raise InputError(f"The formula treats these values of {name!r} alike. Choose others.")
    if sample.absorption is None:
        return
    if not compared:
        raise InputError(
            "The means cannot be estimated, since the absorbed effects hold their level. Their "
            'differences can: pass compare="reference".'
        )
    omitted = set(sample.design.omitted)
    lost = [term for term, at in whole.members.items() if moves[at].any() and omitted & set(at)]
    if lost or name in sample.absorption.design.sources:
        raise InputError(
            f"The differences in {name!r} cannot be estimated, since the absorbed effects hold "
            f"part of {quote(lost[0] if lost else name)}. Merge two of its levels, or absorb less."
        )


def _label(name: str, key: tuple, conditions: Mapping[str, Hashable]) -> str:
    own = f"{name} = {key[0]}" if len(key) == 1 else f"{name}: {key[0]} - {key[1]}"
    own = own.replace(f" - {key[-1]}", f" - ({key[-1]})") if " - -" in own else own
    return ", ".join([own, *(f"{other} = {value}" for other, value in conditions.items())])
