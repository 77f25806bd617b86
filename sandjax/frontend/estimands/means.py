"""Marginal means as the user asks for them, and as rows of the design."""

import itertools
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import InputError, listing, quote, unknown
from ..formulas.encoding import Matrix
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

    The formula's other numbers are at their means. Its other factors are averaged over, as are
    numbers that have just two values.

    Args:
        variable: a column that the formula reads.
        by: a column, or several, at each of whose values to repeat the means.
        at: the values to use for any variable, such as `{"visit": 8}` or `{"age": [40, 60]}`.
        compare: give differences: "pairwise", each value less the "reference", or "consecutive".
        reference: that value, by default the first. Giving it implies `compare="reference"`.
        weights: average over the other factors' levels with "equal" weights, or with weights
            "proportional" to their rows.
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
    """The means on the link scale, and the rows of a table as combinations of them."""

    means: Affine
    combinations: Float[np.ndarray, "rows means"]
    labels: pd.Index
    names: list[str]
    n_values: int

    def quantities(self) -> Affine:
        """The table's rows on the link scale."""
        own = self.combinations
        return Affine(self.names, own @ self.means.matrix, own @ self.means.constant)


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
    cells = pd.MultiIndex.from_product(list(shown.values()), names=list(shown))
    whole = _averaged(scenarios, sample, cells.to_frame(index=False), at, request.weights)
    values, pairs = shown[name], _pairs(request, shown[name])
    steps, keys = np.eye(len(values)), [(value,) for value in values]
    if pairs is not None:
        steps = np.array([steps[j] - steps[k] for j, k in pairs])
        keys = [(values[j], values[k]) for j, k in pairs]
    combinations = np.kron(np.eye(len(cells) // len(values)), steps)
    _check_estimable(combinations @ whole.values, whole, sample, name, pairs is not None)

    matrix = np.delete(whole.values, sample.design.omitted, 1)
    if sample.categories is not None:  # the cuts take the intercept's place
        matrix = np.pad(matrix[:, 1:], ((0, 0), (0, len(sample.categories) - 1)))
    usual = 0.0 if sample.offset is None else sample.offset.mean()
    offset = np.full(len(cells), usual if request.offset is None else float(request.offset))
    rows = list(itertools.product(itertools.product(*(shown[own] for own in by)), keys))
    held = {own: only[0] for own, only in at.items() if own not in shown and len(only) == 1}
    names = [_label(name, key, dict(zip(by, group, strict=True)) | held) for group, key in rows]
    levels = [*shown, *[VERSUS] * (pairs is not None)]
    index = pd.MultiIndex.from_tuples([(*group, *key) for group, key in rows], names=levels)
    index = index if len(levels) > 1 else index.get_level_values(0)
    return MeansGrid(
        Affine(list(map(str, cells)), matrix, offset), combinations, index, names, len(values)
    )


def _averaged(
    scenarios: Scenarios, sample: Sample, cells: pd.DataFrame, at: dict[str, list], weights: str
) -> Matrix:
    """The design in each cell. A term is averaged over its own factors, so no grid is large."""
    design, others = sample.design, {}
    for name in design.sources.keys() - set(cells):
        others[name] = at.get(name) or scenarios.levels(name) or [scenarios.observed(name).mean()]
    varying = {name: set(scenarios.readers(name)) for name in others if len(others[name]) > 1}
    needs = [tuple(n for n, own in varying.items() if own & set(t)) for t in design.parsed.terms]
    parts = {}
    for names in set(needs):
        grid = pd.DataFrame(itertools.product(*map(others.get, names)), columns=list(names))  # pyright: ignore
        shares = np.ones(len(grid))
        if weights == "proportional" and (counted := [n for n in names if n not in at]):
            totals = Counter()
            prior = np.ones(len(sample.y)) if sample.weights is None else sample.weights
            for *key, weight in zip(*map(scenarios.observed, counted), prior, strict=True):
                totals[tuple(key)] += weight
            shares = np.array([totals[key] for key in zip(*map(grid.get, counted), strict=True)])  # pyright: ignore
        rest = {name: own[0] for name, own in others.items() if name not in names}
        frame = cells.merge(grid, "cross").assign(**rest).rename(columns=design.sources)
        # Each row is a new cluster, in which between(x) is x.
        values = design.read(Table(frame), len(sample.labels) + np.arange(len(frame)))
        whole = design.encoded(values, np.ones(len(frame), bool), frame.index)
        parts[names] = np.average(whole.values.reshape(len(cells), len(grid), -1), 1, shares)
    columns = [parts[own][:, at] for own, at in zip(needs, whole.members.values(), strict=True)]  # pyright: ignore[reportPossiblyUnboundVariable]
    return whole._replace(values=np.hstack(columns))  # pyright: ignore[reportPossiblyUnboundVariable]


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
