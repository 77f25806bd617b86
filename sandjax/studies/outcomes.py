"""What a study keeps of each fit, in chunks of replicates, and which are still to run."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, PRNGKeyArray, PyTree

from ..clusters import Clusters
from ..covariances import Covariance
from ..covariances.base import natural_scale
from ..errors import StudyError
from ..estimators.selection import Selection
from ..numerics.arrays import Either
from ..numerics.scales import flatten
from ..status import Status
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


class Outcomes(NamedTuple):
    """What one estimator gave. `se` is NaN for an estimator that reports none.

    If it raised an exception on every one of the replicates, it has no targets.
    """

    estimate: Float[np.ndarray, "replicates targets"]
    se: Float[np.ndarray, "replicates targets"]
    df: Float[np.ndarray, "replicates targets"]
    status: Integer[np.ndarray, " replicates"]
    failed: Bool[np.ndarray, " replicates"]
    message: np.ndarray
    extras: dict[str, Float[np.ndarray, " replicates"]]

    def widened(self, targets: int, names: Iterable[str]) -> "Outcomes":
        """With NaN for the targets, if it has none, and for any of these extras that it lacks."""
        count, extras = len(self.status), self.extras
        extras = {
            name: extras[name] if name in extras else np.full(count, np.nan) for name in names
        }
        if self.estimate.shape[1]:
            return self._replace(extras=extras)
        estimate, se, df = np.full((3, count, targets), np.nan)
        return self._replace(estimate=estimate, se=se, df=df, extras=extras)


class Chunk(NamedTuple):
    """Some replicates' indices, and their outcomes under each estimator in turn."""

    replicate: Integer[np.ndarray, " replicates"]
    outcomes: tuple[Outcomes, ...]


def merge(chunks: Sequence[Chunk], stop: int) -> Chunk:
    """Join chunks into one that holds each of their replicates below `stop` once, in order."""
    replicate, first = np.unique(np.concatenate([c.replicate for c in chunks]), return_index=True)
    kept, each = first[replicate < stop], zip(*(chunk.outcomes for chunk in chunks), strict=True)
    return Chunk(replicate[replicate < stop], tuple(join(parts, kept) for parts in each))


def join(parts: Sequence[Outcomes], rows: np.ndarray | slice = slice(None)) -> Outcomes:
    """Some rows of one estimator's outcomes, laid end to end."""
    names = dict.fromkeys(name for part in parts for name in part.extras)
    targets = max(part.estimate.shape[1] for part in parts)
    alike = (part.widened(targets, names) for part in parts)
    joined = jax.tree.map(lambda *columns: np.concatenate(columns)[rows], *alike)
    return joined._replace(extras={name: joined.extras[name] for name in names})


def check_targets(name: str, fits: Outcomes, replicate: int, seen: dict[str, int]) -> None:
    """Refuse another number of estimates than has been `seen` from this estimator, and note it."""
    if (count := fits.estimate.shape[1]) and seen.setdefault(name, count) != count:
        raise StudyError(
            f"Estimator {name!r} changed shape on replicate {replicate}: it gave {count} "
            f"estimates, and before it gave {seen[name]}. Return NaN for any that it lacks."
        )


def missing(chunks: Iterable[Chunk], stop: int) -> list[range]:
    """The runs of replicates below `stop` that no chunk holds."""
    absent = np.ones(stop, dtype=bool)
    for chunk in chunks:
        absent[chunk.replicate[chunk.replicate < stop]] = False
    edges = np.flatnonzero(np.diff(absent, prepend=False, append=False))
    return [range(start, end) for start, end in edges.reshape(-1, 2)]


def split(spans: Iterable[range], size: int) -> list[range]:
    """Cut runs of replicates into pieces no longer than `size`."""
    return [span[at : at + size] for span in spans for at in range(0, len(span), size)]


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
