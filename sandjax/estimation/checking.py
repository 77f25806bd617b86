"""Testing a new working covariance before trusting it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..covariances import Covariance
from ..covariances.axes import Sample
from ..covariances.dense import ShapeError, is_skew, padded_matrix
from ..covariances.padding import sees_padding
from ..covariances.parameters import with_dtype
from ..covariances.space import Space
from ..clusters import Cluster, Clusters
from ..numerics.linalg import epsilon, whiten
from ..numerics.trees import all_finite
from ..families import Family, as_family
from ..runtime.compilation import stage
from ..status import Status
from .equation.model import Model
from .tuning.starts import given_start
from .tuning.tuner import build_model

_POINTS = 8
_MOST_DIRECTIONS = 100
_FAULTS = {
    "finite": "P has an entry that is not finite",
    "symmetric": "P is not symmetric",
    "positive definite": "P is not positive definite",
    "finite derivatives": "a first or second derivative of P is not finite (look for sqrt, abs or "
    "a power at zero, and for `where` around an invalid branch)",
    "fast path": "`gram` or `logdet` disagrees with `matrix`, or its derivative does",
}


@dataclass(frozen=True)
class CovarianceReport:
    """What `check_covariance` found: for each check, None or what is wrong. Print it."""

    name: str
    checks: dict[str, str | None]

    @property
    def problems(self) -> dict[str, str]:
        """The checks that failed."""
        return {check: problem for check, problem in self.checks.items() if problem is not None}

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    def __repr__(self) -> str:
        lines = [f"  {check:<20}{problem or 'ok'}" for check, problem in self.checks.items()]
        return "\n".join([f"{self.name}: {'passed' if self.ok else 'FAILED'}", *lines])


def check_covariance(
    covariance: Covariance, clusters: Clusters | None = None, family: Family | str = "gaussian"
) -> CovarianceReport:
    """Check a covariance at its own values and at several others in its search box.

    It checks that P has the right shape, is symmetric and positive definite, has finite
    derivatives, agrees with its fast path, ignores padding, and has no redundant parameter.
    Without `clusters` it makes up ragged data with gaps in time and one column per feature.

    >>> from sandjax import AR1
    >>> check_covariance(AR1(0.5)).ok
    True
    """
    name = type(covariance).__name__
    with jax.enable_x64(clusters is None or clusters.dtype == np.float64):
        clusters = _example(covariance) if clusters is None else clusters
        try:
            model, covariance = build_model(covariance, clusters, as_family(family), None, False)
            space, padded = _space(model, with_dtype(covariance, clusters.dtype))
            if not (status := Status(int(model.status))).ok:
                raise ValueError(f"The unweighted fit to these clusters failed. {status.message}")
            checks = _run_checks(model, space)
        except ShapeError as error:
            return CovarianceReport(name, {"shape": str(error)})
    padding = {"padding": Status.SEES_PADDING.message if padded else None}
    return CovarianceReport(name, {"shape": None} | checks | padding)


def _run_checks(model: Model, space: Space) -> dict[str, str | None]:
    rng, start = np.random.default_rng(0), np.asarray(given_start(space))
    offsets = rng.uniform(-1, 1, (_POINTS, space.size)) * np.asarray(space.spread)
    points = np.clip(np.asarray(space.origin) + offsets, space.lower, space.upper)
    checks: dict[str, str | None] = dict.fromkeys(_FAULTS)
    for z in [start, *points.astype(start.dtype)]:
        direction = rng.normal(size=space.size).astype(start.dtype)
        flags = np.asarray(_faults(model, space, z, direction))
        for check, flagged in zip(_FAULTS, flags.T, strict=True):
            if flagged.any() and checks[check] is None:
                where = "its own values" if z is start else _describe(space, z)
                checks[check] = f"{_FAULTS[check]} on cluster {flagged.argmax()}, at {where}."
    return checks | {"no redundancy": _redundancy(model, space, points[0].astype(start.dtype))}


@stage
def _space(model: Model, covariance: Covariance) -> tuple[Space, Array]:
    moments = model.moments(model.pilot)
    space = Space.of(covariance, Sample(model.clusters, moments), model.pilot.dtype)
    return space, sees_padding(covariance, model.clusters, moments)


@stage
def _faults(model: Model, space: Space, z: Any, direction: Any) -> Array:
    """For each cluster, which checks fail. A failure hides those that follow from it."""

    def check(cluster: Cluster, b: Float[Array, "n k"]) -> Array:
        def matrix(z: Array) -> Array:
            return padded_matrix(space.covariance(z), cluster)

        def dense(z: Array) -> tuple[Array, Array]:
            white, logdet = whiten(matrix(z), b)
            return white.T @ white, logdet

        def fast(z: Array) -> tuple[Array, Array]:
            return space.covariance(z).gram(cluster, b), space.covariance(z).logdet(cluster)

        p, slow = matrix(z), jax.jvp(dense, (z,), (direction,))
        derivatives = jax.jvp(jax.grad(lambda z: (matrix(z) ** 2).sum()), (z,), (direction,))
        gaps = jax.tree.map(_differs, slow, jax.jvp(fast, (z,), (direction,)))
        finite, definite, smooth = all_finite(p), all_finite(slow[0]), all_finite(derivatives)
        agrees = ~jnp.stack(jax.tree.leaves(gaps)).any() | ~definite | ~smooth | is_skew(p)
        passes = [finite, *(a | ~finite for a in (~is_skew(p), definite, smooth, agrees))]
        return ~jnp.stack(passes)

    pairs = zip(model.clusters._buckets, model.moments(model.pilot), strict=True)
    flags = [b.map(check, moments, model.columns_of(b, model.pilot)) for b, moments in pairs]
    return model.clusters._by_id(jnp.concatenate(flags))


def _differs(expected: Array, actual: Array) -> Array:
    tolerance = epsilon(expected, 0.45) * (1 + jnp.abs(expected).max())
    return ~(jnp.abs(expected - actual) <= tolerance).all()


def _redundancy(model: Model, space: Space, z: np.ndarray) -> str | None:
    """Whether some direction of γ changes no P, or only the scale of them all."""
    if not 0 < space.size <= _MOST_DIRECTIONS:
        return None
    overlaps = np.asarray(_overlaps(model, space, z))
    if not np.isfinite(overlaps).all():
        return None
    norms = np.sqrt(np.maximum(np.diagonal(overlaps), epsilon(z) ** 2 * overlaps[-1, -1]))
    values, vectors = np.linalg.eigh(overlaps / np.outer(norms, norms))
    if values[0] > epsilon(z, 0.7):
        return None
    involved = np.abs(vectors[:, 0]) > 1e-3
    names = ", ".join(dict.fromkeys(np.array(_coordinate_names(space))[involved[:-1]]))
    effect = "only rescales P, which cancels" if involved[-1] else "leaves P unchanged"
    return f"some change in {names} {effect}. Remove or hold a parameter."


@stage
def _overlaps(model: Model, space: Space, z: Any) -> Float[Array, "q+1 q+1"]:
    """The inner products of each ∂P/∂z and of P itself, over all clusters."""

    def overlap(cluster: Cluster) -> Array:
        def entries(z: Array) -> Array:
            real = cluster.mask[:, None] & cluster.mask[None, :]
            return jnp.where(real, padded_matrix(space.covariance(z), cluster), 0).ravel()

        columns = jnp.concatenate([jax.jacfwd(entries)(z), entries(z)[:, None]], axis=1)
        return columns.T @ columns

    pairs = zip(model.clusters._buckets, model.moments(model.pilot), strict=True)
    return jnp.concatenate([bucket.map(overlap, moments) for bucket, moments in pairs]).sum(0)


def _coordinate_names(space: Space) -> list[str]:
    leaves = zip(jax.tree.leaves_with_path(space.template), space.axes, strict=True)
    named = [
        (jax.tree_util.keystr(path)[1:], leaf) for (path, leaf), axis in leaves if axis is not None
    ]
    return [name for name, leaf in named for _ in range(leaf.size)]


def _describe(space: Space, z: Any) -> str:
    values = jax.device_get(space.covariance(jnp.asarray(z))).dispersion()
    return ", ".join(f"{name}={np.round(value, 3).tolist()}" for name, value in values.items())


def _example(covariance: Covariance) -> Clusters:
    rng = np.random.default_rng(0)
    times = [np.sort(rng.permutation(7)[:size]) for size in (1, 3, 4, 5, 6, 6, 7, 7)]
    ids = np.repeat(np.arange(len(times)), [len(own) for own in times])
    x = np.column_stack([np.ones(len(ids)), rng.normal(size=len(ids))])
    features = {
        name: rng.integers(3, size=len(ids)) if kind == "groups" else rng.normal(size=len(ids))
        for name, kind in covariance._needs().items()
    }
    y = 1 / (1 + np.exp(-x[:, 1] - rng.normal(size=len(ids)) / 2))
    return Clusters.from_long(y, x, ids, time=np.concatenate(times), features=features)
