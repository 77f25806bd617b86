"""Marginal means: as the user asks for them, as rows of the design, and as a table."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .. import limits
from ..data.data import Data
from ..data.design import Matrix
from ..data.evaluation import Values
from ..data.quantities import Affine
from ..data.table import Table, plain
from ..errors import InferenceWarning, InputError, choose, listing, quote, unknown, warn
from . import multiplicity
from .inference import critical_value, with_scale
from .multiplicity import ADJUSTMENTS, Rows
from .predict import on_scale, wants_mean
from .result import Result
from .rowwise import moments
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


def read_means(request: MarginalMeans, data: Data) -> MeansGrid:
    """The grid, in the order of `by` and then of the variable."""
    if data.categories is None:
        data.mean_family()
    choose(request.weights, ("equal", "proportional"), "weights")
    scenarios, name = Scenarios(data), request.variable
    by, at = read_conditions(scenarios, request.by, request.at)
    scenarios.observed(name)
    if name in by:
        raise InputError(f"{name!r} is both the variable and in by=. Leave it out of by=.")
    shown = {
        column: at[column] if column in at else scenarios.groups(column) for column in (*by, name)
    }
    values, width = shown[name], len(data.names)
    _check_size(count := math.prod(map(len, shown.values())), width)
    if request.compare == "pairwise":
        _check_size(count * (len(values) - 1) // 2, width)
    cells = pd.MultiIndex.from_product(list(shown.values()), names=list(shown))
    whole = _averaged(scenarios, data, cells.to_frame(index=False), at, request.weights)
    keys = [(value,) for value in values]
    if (pairs := _pairs(request, values)) is not None:
        keys = [(values[j], values[k]) for j, k in pairs]
        pairs = (np.arange(0, count, len(values))[:, None, None] + pairs).reshape(-1, 2)

    matrix = np.delete(whole.values, data.design.omitted, 1)
    if data.categories is not None:  # the latent mean is measured from the mean of the cuts
        cuts = len(data.categories) - 1
        matrix = np.pad(matrix[:, 1:], ((0, 0), (0, cuts)), constant_values=-1 / cuts)
    usual = 0.0 if data.offset is None else data.offset.mean()
    offset = np.full(len(cells), usual if request.offset is None else float(request.offset))
    rows = list(itertools.product(itertools.product(*(shown[column] for column in by)), keys))
    held = {
        column: only[0] for column, only in at.items() if column not in shown and len(only) == 1
    }
    names = [_label(name, key, dict(zip(by, group, strict=True)) | held) for group, key in rows]
    levels = [*shown, *[VERSUS] * (pairs is not None)]
    index = pd.MultiIndex.from_tuples([(*group, *key) for group, key in rows], names=levels)
    index = index if len(levels) > 1 else index.get_level_values(0)
    means = Affine(list(map(str, cells)), matrix, offset)
    grid = MeansGrid(means, pairs, index, names, len(values))
    _check_estimable(grid.rows(whole.values), whole, data, name, pairs is not None)
    return grid


def _averaged(
    scenarios: Scenarios, data: Data, cells: pd.DataFrame, at: dict[str, list], weights: str
) -> Matrix:
    """The design in each cell. A term is averaged over its own factors, so no grid is large."""
    design, (axes, derived) = data.design, _axes(scenarios, data, at, set(cells))
    counts = np.ones(len(data.y)) if data.weights is None else data.weights
    for axis in axes.values():
        counts = counts if axis.places is None else counts * (axis.places >= 0)
    axes = {key: axis for key, axis in axes.items() if key not in list(cells)}
    needs = [
        tuple(
            key for key, axis in axes.items() if len(axis.values) > 1 and axis.readers & set(term)
        )
        for term in design.parsed.terms
    ]
    parts = {}
    for keys in set(needs):
        shape = [len(axes[key].values) for key in keys]
        _check_size(rows := len(cells) * math.prod(shape), len(data.names))
        shares = np.ones(shape)
        if weights == "proportional":
            shares = shares * _totals([axes[key] for key in keys], counts)
        outer, *inner = np.indices([len(cells), *shape]).reshape(-1, rows)
        places = dict.fromkeys(axes, np.zeros(rows, int)) | dict(zip(keys, inner, strict=True))
        chosen = {key: pd.Series(axes[key].values).array[place] for key, place in places.items()}
        frame = cells.iloc[outer].reset_index(drop=True)
        frame = frame.assign(
            **{key: values for key, values in chosen.items() if isinstance(key, str)}
        )
        given = {
            j: values._replace(data=values.data.iloc[chosen[j]].reset_index(drop=True))
            for j, values in derived.items()
        }
        # Each row is a new cluster, in which between(x) is x.
        table, codes = Table(frame.rename(columns=design.sources)), np.arange(rows)
        values = design.read(table, len(data.labels) + codes, given)
        whole = design.encoded(values, np.ones(rows, bool), frame.index)
        by_cell = whole.values.reshape(len(cells), shares.size, -1)
        parts[keys] = np.average(by_cell, 1, shares.ravel())
    columns = [parts[keys][:, at] for keys, at in zip(needs, whole.members.values(), strict=True)]  # pyright: ignore[reportPossiblyUnboundVariable]
    return whole._replace(values=np.hstack(columns))  # pyright: ignore[reportPossiblyUnboundVariable]


def _axes(
    scenarios: Scenarios, data: Data, at: dict[str, list], shown: set[Hashable]
) -> tuple[dict[str | int, _Axis], dict[int, Values]]:
    """An axis for each variable, and for each derived factor, whose values are rows that have them.

    A factor derived from numbers that are at their means is averaged over as if it were a column.
    One that also reads another variable must follow that, so its numbers are averaged over instead.
    """
    levels = {name: scenarios.levels(name) for name in data.design.sources}
    free = {name for name, known in levels.items() if known is None} - at.keys() - shown
    axes: dict[str | int, _Axis] = {}
    derived, steps = {}, scenarios.derived_factors()
    inputs = {j: {name for name in levels if j in scenarios.readers(name)} for j in steps}
    spread = {name for names in inputs.values() if not names <= free for name in names & free}
    for j, factor in steps.items():
        if inputs[j] and inputs[j] <= free - spread:
            places = pd.factorize(factor.data)[0]
            axes[j], derived[j] = _Axis(np.unique(places, True)[1].tolist(), {j}, places), factor
    for name, factor in levels.items():
        observed, factor = (
            scenarios.observed(name),
            scenarios.groups(name) if name in spread else factor,
        )
        values = at.get(name) or factor or [observed.mean()]
        places, readers = None, set(scenarios.readers(name)) - derived.keys()
        coded = observed.dtype.kind not in "iuf" or readers & data.design.levels.keys()
        if set(values) <= set(factor or ()) and (coded or len(values) > 1):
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
    places = [np.zeros(len(counts), int) if axis.places is None else axis.places for axis in axes]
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
    rows: Float[np.ndarray, "rows k"], whole: Matrix, data: Data, name: str, compared: bool
) -> None:
    moves = np.abs(rows).max(0) > 1e-12 * np.abs(whole.values).max(0)
    if not np.isfinite(rows).all():
        terms = np.array(whole.names)[~np.isfinite(rows).all(0)]
        raise InputError(f"The means cannot be estimated: {listing(terms)} has no value there.")
    if not moves.any() and compared:
        raise InputError(f"The formula treats these values of {name!r} alike. Choose others.")
    if data.absorption is None:
        return
    if not compared:
        raise InputError(
            "The means cannot be estimated, since the absorbed effects hold their level. Their "
            'differences can: pass compare="reference".'
        )
    omitted = set(data.design.omitted)
    lost = [term for term, at in whole.members.items() if moves[at].any() and omitted & set(at)]
    if lost or name in data.absorption.design.sources:
        raise InputError(
            f"The differences in {name!r} cannot be estimated, since the absorbed effects hold "
            f"part of {quote(lost[0] if lost else name)}. Merge two of its levels, or absorb less."
        )


def _label(name: str, key: tuple, conditions: Mapping[str, Hashable]) -> str:
    label = f"{name} = {key[0]}" if len(key) == 1 else f"{name}: {key[0]} - {key[1]}"
    label = label.replace(f" - {key[-1]}", f" - ({key[-1]})") if " - -" in label else label
    return ", ".join([label, *(f"{other} = {value}" for other, value in conditions.items())])


def marginal_means(
    result: Result,
    request: MarginalMeans,
    level: float,
    scale: str | None,
    adjust: str | None,
    exponentiate: bool,
) -> pd.DataFrame:
    """The table of `Fit.marginal_means`. A mean's test and interval are on the link scale."""
    if adjust not in (None, *ADJUSTMENTS):
        raise unknown("adjustment", adjust, ADJUSTMENTS)
    grid = read_means(request, result.data)
    inference = result.inference
    family = None
    usual = "response" if result.data.categories is None else "link"
    if wants_mean(scale or usual) and not exponentiate:
        if result.data.categories is not None:
            raise InputError(
                'An ordinal response has marginal means for scale="link" alone. For the chance of '
                'each category, use average_effect with kind="mean".'
            )
        if result.data.absorbs_counts:
            raise InputError(
                "A difference of Poisson means depends on the absorbed effects. Pass "
                'exponentiate=True for ratios, or scale="link".'
            )
        family = result.data.family
    quantities = grid.quantities()
    if family is not None and grid.pairs is not None:
        mean, slope, _ = moments(family, inference.value(grid.means))
        tangent, family = grid.rows(slope[:, None] * grid.means.matrix), None
        quantities = Affine(grid.names, tangent, grid.rows(mean) - tangent @ inference.beta)
    table = inference.table(quantities, level, exponentiate=False).set_axis(grid.labels)
    estimate, se, t, df = table[["estimate", "se", "t", "df"]].to_numpy().T
    if result.estimate.variance is not None and np.isnan(se).any():
        warn(
            f"There is no standard error for {listing(np.array(grid.names)[np.isnan(se)])}, which "
            "cannot be estimated without some one cluster. Merge rare levels, or leave them out of "
            "the average with at=.",
            InferenceWarning,
        )
    widening, tested = np.ones(len(t)), np.isfinite(t)
    if adjust is not None and tested.any():
        rows = quantities.in_basis(inference.transform)[tested]
        p_values, critical = _adjusted(
            adjust, np.abs(t[tested]), df[tested], level, grid, lambda: inference.roots(rows)
        )
        table.loc[tested, "p_value"] = p_values
        widening[tested] = critical / critical_value(df[tested], level)
    columns = on_scale(estimate, se * widening, df, family, level, pd.Index(grid.names))
    columns["se"] = columns["se"] / widening
    if exponentiate:
        columns = {name: np.exp(column) for name, column in columns.items()} | {
            "se": np.exp(estimate) * se
        }
    link = "identity" if family is None else family.link.name
    return with_scale(table.assign(**columns), "log" if exponentiate else link)


def _adjusted(
    method: str, t: Rows, df: Rows, level: float, grid: MeansGrid, roots: Callable[[], np.ndarray]
) -> tuple[Rows, Rows]:
    """As in emmeans, Tukey's method is Šidák's for rows that are not all the pairs."""
    if method == "mvt":
        return multiplicity.multivariate_t(t, df, level, roots())
    if method == "holm":
        return multiplicity.holm(t, df, level)
    if method == "bonferroni":
        return multiplicity.bonferroni(t, df, level)
    each = len(grid.names) * grid.n_values // len(grid.means.names)
    if grid.pairs is not None and each == math.comb(grid.n_values, 2):
        return multiplicity.tukey(t, df, level, grid.n_values)
    return multiplicity.sidak(t, df, level, each)


def _check_size(rows: int, coefficients: int) -> None:
    remedy = 'Choose fewer values in at=, or compare="reference" in place of all the pairs.'
    limits.check_memory(10 * rows * max(coefficients, 50), f"A grid of {rows:,} means", remedy)
