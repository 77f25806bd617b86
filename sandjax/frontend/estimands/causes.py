"""Why weighting moved an estimate: what the mean model leaves out, by forward selection."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..frames.grouping import positions
from ..inputs.sample import Sample
from .residuals import Residuals

# Given a shift, some cause is expected. Each further one needs more evidence.
_FIRST, _FURTHER = 0.05, 0.005
_MOST_COLUMNS = 30

_CAUSES = {
    "between": (
        "the between and within slopes of {name!r} differ. Put within() + between() of it in the "
        'formula, or in a linear model pass absorb="1"'
    ),
    "size": (
        "cluster size is informative, and the weights change how much large clusters count. Say "
        'which average you want with average_effect(over=...), or use covariance="independence"'
    ),
    "feedback": (
        "feedback, since a response predicts the next value of {name!r}. Use "
        'covariance="independence", and no absorb='
    ),
    "lag": (
        "a lagged effect or feedback, since the previous value of {name!r} predicts the response. "
        'Add the lag to the formula, or use covariance="independence"'
    ),
}
_ALSO = ". The between and within slopes differ too, which feedback alone can bring about"

Candidate = tuple[str, str, Float[np.ndarray, " rows"]]


def likely_causes(fitted: Residuals, suspects: np.ndarray, dropout: bool) -> list[str]:
    """The causes that the data show, the clearest first.

    The columns in `suspects` are examined, and the others only if those show nothing. Under
    `dropout` the causes that it would mimic are passed over: size, and the mean of a time trend.
    """
    for columns in (np.flatnonzero(suspects), np.flatnonzero(~suspects)):
        candidates = list(_candidates(fitted, columns[:_MOST_COLUMNS], dropout))
        found: dict[str, str] = {}
        differ = False
        while candidates:
            p_values = fitted.p_values(np.column_stack([own for *_, own in candidates]))
            tests, best = np.isfinite(p_values).sum(), np.nan_to_num(p_values, nan=1).argmin()
            if not p_values[best] * tests < (_FURTHER if found else _FIRST):
                break
            clear = zip(candidates, p_values * tests < _FURTHER, strict=True)
            differ |= any(kind == "between" and evident for (kind, *_), evident in clear)
            kind, name, column = candidates.pop(best)
            found.setdefault(kind, _CAUSES[kind].format(name=name))
            fitted.admit(column)
        if "feedback" in found:
            found.pop("lag", None)
            found["feedback"] += _ALSO * (differ and "between" not in found)
        if found:
            return list(found.values())
    return []


def _candidates(fitted: Residuals, columns: np.ndarray, dropout: bool) -> Iterator[Candidate]:
    sample, pairs = fitted.sample, _Pairs(fitted.sample)
    size = np.log(fitted.sizes / fitted.sizes.mean())[sample.codes]
    if not dropout:
        yield "size", "", size
    for name, x in zip(np.array(sample.names)[columns].tolist(), sample.x.T[columns], strict=True):
        x = x - x.mean()
        mean = (fitted.totals(x[:, None])[:, 0] / fitted.sizes)[sample.codes]
        if not dropout:
            yield "size", name, size * x
        if np.allclose(x, mean, 0, 1e-9 * x.std()):
            continue
        trend = pairs.ordered and pairs.is_trend(x)
        if not (trend and dropout):
            yield "between", name, mean
        for kind, here, there in pairs.directions if pairs.ordered and not trend else ():
            column = mean.copy()
            column[here] = x[there]
            yield kind, name, column


class _Pairs:
    """Each row and the next in its cluster."""

    def __init__(self, sample: Sample) -> None:
        time = positions(sample.codes) if sample.time is None else sample.time
        order = np.lexsort((time, sample.codes))
        same = np.diff(sample.codes[order]) == 0
        self.earlier, self.later = order[:-1][same], order[1:][same]
        self.directions = ("feedback", self.earlier, self.later), ("lag", self.later, self.earlier)
        self.gaps, self.visit = np.diff(time[order])[same], pd.factorize(time[self.later])[0]
        self.ordered = sample.time_name is not None and same.any() and self.gaps.all()
        if len(np.unique(self.visit)) > len(self.visit) / 4:
            self.visit = positions(sample.codes[self.later]).astype(int)

    def is_trend(self, x: Float[np.ndarray, " rows"]) -> bool:
        """Whether the visit, or the time that has passed, all but settles each change in x."""
        steps = x[self.later] - x[self.earlier]
        by_visit = (np.bincount(self.visit, steps) / np.bincount(self.visit))[self.visit]
        by_gap = self.gaps * (self.gaps @ steps) / (self.gaps @ self.gaps)
        return min(((steps - own) ** 2).sum() for own in (by_visit, by_gap)) < 0.1 * steps @ steps
