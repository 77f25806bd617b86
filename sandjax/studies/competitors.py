"""Fitting replicates with an estimator that is ordinary Python."""

from collections.abc import Mapping
from types import SimpleNamespace

import jax
import numpy as np

from ..clusters import Clusters
from ..status import Status
from .chunks import Outcomes
from .errors import StudyError
from .host import OnHost
from .recording import outcomes_of, read_result

_LONGEST_MESSAGE = 500


def compete(name: str, competitor: OnHost, clusters: Clusters) -> Outcomes:
    """The outcome on one data set. An exception is a failure, but an unreadable result an error."""
    try:
        result = competitor(clusters)
    except Exception as error:
        nothing, message = np.zeros((1, 0)), f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]
        status = np.array([Status.RAISED], np.int32)
        return Outcomes(
            nothing, nothing, nothing, status, np.array([True]), np.array([message]), {}
        )
    fit = read_result(_with_target(name, result), np)
    return outcomes_of(jax.tree.map(lambda a: np.asarray(a)[None], fit))


def check_targets(name: str, fits: Outcomes, replicate: int, seen: dict[str, int]) -> None:
    """Refuse another number of estimates than has been `seen` from this estimator, and note it."""
    if (count := fits.estimate.shape[1]) and seen.setdefault(name, count) != count:
        raise StudyError(
            f"Estimator {name!r} changed shape on replicate {replicate}: it gave {count} "
            f"estimates, and before it gave {seen[name]}. Return NaN for any that it lacks."
        )


def _with_target(name: str, result: object) -> object:
    if isinstance(result, Mapping):
        result = SimpleNamespace(**{str(key): value for key, value in result.items()})
    if hasattr(result, "target"):
        return result
    # A pair is as likely to be an estimate and its standard error as two estimates.
    if (
        isinstance(result, tuple)
        or np.asarray(result).dtype.kind not in "fiu"
        or not np.asarray(result).size
    ):
        raise StudyError(
            f"Estimator {name!r} returned {type(result).__name__}. Return an array of estimates, "
            'or a dict such as {"target": estimates, "se": standard_errors}.'
        )
    return SimpleNamespace(target=result)
