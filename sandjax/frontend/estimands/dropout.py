"""Whether a cluster's residual at one visit predicts that its next visit is missing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..inputs.sample import Sample
from ..results.inference import two_sided
from .residuals import Residuals

# Times form a common schedule if the clusters attend at least this share of it.
_ATTENDANCE = 0.25


class DropoutTest(NamedTuple):
    """The test's p-value, and whether those who leave had the higher residuals."""

    p_value: float
    higher: bool


def dropout(sample: Sample, residuals: Callable[[], Residuals]) -> DropoutTest | None:
    """The score test of Σ r(d − d̄), where d says that the next visit is missed; None if none is.

    Its variance is the larger of the cluster-robust one and the one that holds if d is random
    within each visit. The first alone fails when few leave and the response is a rare event, and
    the second when those who miss one visit miss others.
    """
    cells, visits, leaves = _visits(sample)
    rate = (np.bincount(visits, leaves) / np.bincount(visits))[visits]
    if not (rate * (1 - rate)).any():
        return None
    fitted, rows = residuals(), np.bincount(cells)
    surprise = ((leaves - rate) / rows)[cells, None]
    if ((unexplained := fitted.unexplained(surprise)) ** 2).sum() <= 1e-12 * (surprise**2).sum():
        return None
    scores = fitted.totals(unexplained * fitted.values)[:, 0]
    mean = np.bincount(cells, fitted.values[:, 0]) / rows
    mean -= (np.bincount(visits, mean) / np.bincount(visits))[visits]
    random = (rate * (1 - rate) * mean**2).sum() * (unexplained**2).sum() / (surprise**2).sum()
    t = scores.sum() / np.sqrt(max(scores @ scores, random))
    return DropoutTest(float(two_sided(t, len(scores) - 1)), bool(t > 0))


def _visits(
    sample: Sample,
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """Each row's cell of a cluster and a time; each cell's visit, and whether the next is missed.

    Without a common schedule, visits are counted within each cluster.
    """
    times, schedule = pd.factorize(np.asarray(sample.time), sort=True)
    cells, keys = pd.factorize(sample.codes * len(schedule) + times, sort=True)
    owners, visits = np.divmod(keys, len(schedule))
    if len(keys) < _ATTENDANCE * len(sample.labels) * len(schedule):
        visits = np.arange(len(keys)) - np.searchsorted(owners, owners)
    stays = np.append((np.diff(owners) == 0) & (np.diff(visits) == 1), False)
    return cells, visits, ~stays
