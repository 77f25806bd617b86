"""What a study keeps of an estimator's result."""

import dataclasses
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..clusters import Clusters
from ..covariances import Covariance
from ..covariances.base import natural_scale
from ..estimators.selection import Selection
from ..numerics.arrays import Either
from ..numerics.scales import flatten
from ..status import Status
from .chunks import Outcomes
from .errors import StudyError
from .task import Fitter, apply, in_working_precision

_COLUMNS = (
    "replicate",
    "estimator",
    "target",
    "estimate",
    "se",
    "df",
    "status",
    "failed",
    "message",
)
# A covariance's larger arrays, such as a matrix of distances, are not copied for every replicate.
_LARGEST_LEAF = 1024
_MOST_PARAMETERS = 100


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Skeleton:
    """The parts of a covariance that are not arrays."""

    tree: PyTree


class Recorded(NamedTuple):
    """One fit as arrays, or a stack of fits. `se` is None for an estimator that has none."""

    estimate: Either
    se: Either | None
    df: Either
    status: Either
    failed: Either
    extras: dict[str, Either]
    gamma: tuple[PyTree, _Skeleton] | None


def record(estimator: Fitter, given: tuple[Clusters, PRNGKeyArray]) -> Recorded:
    """Fit one data set, in JAX. Beside it is the key of its replicate."""
    result = apply(in_working_precision(estimator), given[0], lambda: given[1])
    if not hasattr(result, "target"):
        raise StudyError(
            f"An estimator returned {type(result).__name__}, which has no `.target`. Return an "
            "object with `.target` and, if it has them, `.se`, `.df` and `.status`."
        )
    return read_result(result, jnp)


def read_result(result: Any, xp: ModuleType) -> Recorded:
    """The numbers in a result that has a `target`, as arrays of NumPy or JAX."""
    estimate = xp.ravel(xp.asarray(result.target, float))
    se, df = getattr(result, "se", None), getattr(result, "df", None)
    status = xp.asarray(getattr(result, "status", Status.CONVERGED), np.int32).reshape(())
    ok = xp.isin(status, np.array([code for code in Status if code.ok], np.int32))
    ok &= xp.isfinite(estimate).all()

    def per_target(value: Any, default: float) -> Either:
        value = xp.asarray(default if value is None else value, float)
        if value.size not in (1, estimate.size):
            raise StudyError(
                f"An estimator gave {estimate.size} targets, but {value.size} se or df."
            )
        return xp.broadcast_to(value.ravel(), estimate.shape)

    ok &= ((per_target(se, 0.0) < np.inf) & (per_target(se, 0.0) >= 0)).all()
    ok &= (per_target(df, np.inf) > 0).all() | (se is None)
    errors = None if se is None else per_target(se, 0.0)
    extras = {name: _numbers(name, value, xp) for name, value in _extras(result).items()}
    return Recorded(estimate, errors, per_target(df, np.inf), status, ~ok, extras, _gamma(result))


def outcomes_of(fits: Recorded) -> Outcomes:
    """A stack of fits in NumPy, with γ on its natural scale among the extras."""
    count, extras = len(fits.status), flatten(fits.extras, leading=1)
    loss = {"loss": extras.pop("loss")} if "loss" in extras else {}
    gamma = {
        f"gamma.{name}" if name in (*_COLUMNS, *fits.extras) else name: values
        for name, values in _natural(fits.gamma, count).items()
    }
    se = np.full_like(fits.estimate, np.nan) if fits.se is None else fits.se
    numbers = map(np.asarray, (fits.estimate, se, fits.df, fits.status, fits.failed))
    return Outcomes(*numbers, message=np.full(count, ""), extras=loss | gamma | extras)


def _extras(result: object) -> dict[str, object]:
    given_extras, loss = getattr(result, "extras", None), getattr(result, "loss", None)
    found = {"loss": loss} if eqx.is_array_like(loss) and not getattr(loss, "ndim", 0) else {}
    found |= {"chosen": result.chosen} if isinstance(result, Selection) else {}
    return found | (dict(given_extras) if isinstance(given_extras, Mapping) else {})


def _numbers(name: str, value: object, xp: ModuleType) -> Either:
    if not isinstance(name, str) or name in _COLUMNS:
        raise StudyError(f"An extra needs a name that is not one of {_COLUMNS}, unlike {name!r}.")
    try:
        return xp.asarray(value, float)
    except (TypeError, ValueError):
        raise StudyError(f"The extra {name!r} must be numbers, not {value!r:.60}.") from None


def _gamma(result: object) -> tuple[PyTree, _Skeleton] | None:
    if not isinstance(covariance := getattr(result, "covariance", None), Covariance):
        return None
    arrays, rest = eqx.partition(covariance, eqx.is_array)
    return jax.tree.map(lambda a: a if a.size <= _LARGEST_LEAF else None, arrays), _Skeleton(rest)


def _natural(gamma: tuple[PyTree, _Skeleton] | None, count: int) -> dict[str, np.ndarray]:
    if gamma is None:
        return {}
    covariance = eqx.combine(gamma[0], gamma[1].tree)
    try:
        with np.errstate(all="ignore"):
            columns = natural_scale(covariance, count)
    except Exception as error:  # which must not cost the estimates
        name = type(covariance).__name__
        warnings.warn(f"gamma is not recorded: {name}.dispersion raised {error!r}.", stacklevel=2)
        return {}
    return columns if len(columns) <= _MOST_PARAMETERS else {}
