"""Testing a new working covariance before trusting it."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algorithms.root import Model
from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..covariances.dense import ShapeError, is_skew, padded_matrix
from ..covariances.hooks import (
    FEATURE_KINDS,
    TIME_RULES,
    evaluate,
    feature_kinds,
    from_summary,
    overrides,
    pairs_in,
)
from ..covariances.parameters import descendants, leaves, names_in
from ..covariances.space import Space, Survey
from ..estimates.unweighted import as_equation, space_of
from ..families import Family
from ..numerics.arrays import Coordinates, Either, Series, all_finite
from ..numerics.linalg import epsilon, whiten
from ..status import Status
from ..tuning.starts import given_start
from .faults import declared_faults
from .runs import Setup, columns_read, set_up
from .user_code import sees_padding

_POINTS = 8
_MOST_DIRECTIONS = 100
_FAULTS = {
    "finite": "P has an entry that is not finite",
    "symmetric": "P is not symmetric",
    "positive definite": "P is not positive definite",
    "finite derivatives": "a first or second derivative of P is not finite (look for sqrt, abs or "
    "a power at zero, and for `where` around an invalid branch)",
    "fast path": "`gram`, `logdet` or `gram_and_logdet` disagrees with `matrix` or its derivative",
    "gram_summary": "`gram_summary` depends on gamma",
    "solve_vector": "`solve_vector` disagrees with `matrix` or its derivative",
    "gee_moments": "`gee_moments` disagrees with `matrix` or its derivative",
    "search_axes": "a `mirror` changes P, or an axis's `encode` does not undo its `decode`",
}


@dataclass(frozen=True)
class CovarianceReport:
    """What `check_covariance` found: for each check, None or what is wrong. Print it.

    >>> report = sj.check_covariance(sj.AR1(0.5))
    >>> report.ok, len(report.problems)
    (True, 0)
    """

    name: str
    checks: dict[str, str | None]

    @property
    def problems(self) -> dict[str, str]:
        """The checks that failed."""
        return {check: problem for check, problem in self.checks.items() if problem is not None}

    @property
    def ok(self) -> bool:
        """Whether every check passed, but perhaps that for redundancy, which does no harm."""
        return self.problems.keys() <= {"no redundancy"}

    def __repr__(self) -> str:
        lines = [f"  {check:<20}{problem or 'ok'}" for check, problem in self.checks.items()]
        return "\n".join([f"{self.name}: {'passed' if self.ok else 'FAILED'}", *lines])


def check_covariance(
    covariance: Covariance, clusters: Clusters | None = None, family: Family | str = "gaussian"
) -> CovarianceReport:
    """Check a covariance at its own values and at several others in its search box.

    It checks that P has the right shape, is symmetric and positive definite, has finite
    derivatives, agrees with each optional method, and ignores padding. It notes any redundant
    parameter. Without `clusters` it makes up ragged data with gaps in time, one column for each
    feature or a correlation matrix for one of pairs, and as few columns of x as the covariance
    accepts, from two or else one up to 32.

    Args:
        covariance: the covariance to check.
        clusters: the data to check it on.
        family: a `Family`, its name, or an `Equation`.

    >>> sj.check_covariance(sj.AR1(0.5)).ok
    True
    """
    name = type(covariance).__name__
    with jax.enable_x64(clusters is None or clusters.dtype == np.float64):
        if problem := next(_misdeclared(covariance), None):
            return CovarianceReport(name, {"declarations": problem})
        clusters = _example(covariance) if clusters is None else clusters
        try:
            setup = set_up(as_equation(family), covariance, clusters)
            model, covariance = setup.model, setup.covariance
            space, padded, unknown = setup.run(_space, model, covariance)
            status = Status(int(model.status))
            if not status.ok and status not in (Status.SEES_PADDING, Status.INVALID_COVARIANCE):
                raise ValueError(f"The unweighted fit to these clusters failed. {status.message}")
            checks = _run_checks(setup, space)
        except ShapeError as error:
            return CovarianceReport(name, {"shape": str(error)})
    padding = {
        "padding": Status.SEES_PADDING.message if padded and not checks["symmetric"] else None
    }
    if unknown:
        checks["search_axes"] = (
            f"`bounds` or `search_axes` names {unknown[0]!r}, which is no field."
        )
    found = declared_faults(covariance, clusters.paired(pairs_in(descendants(covariance))))
    faults = (message.replace("{cluster}", str(cluster)) for cluster, message, _ in found)
    checks |= padding | {"find_faults": next(faults, None)}
    return CovarianceReport(name, {"declarations": None, "shape": None} | checks)


def _misdeclared(covariance: Covariance) -> Iterator[str]:
    for part in descendants(covariance):
        if part.time_rule not in TIME_RULES:
            yield f"time_rule is {part.time_rule!r}, and must be one of {TIME_RULES}."
        for feature, kind in part.feature_kinds.items():
            if feature not in names_in(part.features) or kind not in FEATURE_KINDS:
                yield f"feature_kinds must give names in `features` one of {FEATURE_KINDS}."
        if overrides(part, "gram_summary") and not overrides(part, "gram_and_logdet"):
            yield "`gram_summary` needs a `gram_and_logdet` that reads it."


def _run_checks(setup: Setup, space: Space) -> dict[str, str | None]:
    rng, start = np.random.default_rng(0), np.asarray(given_start(space))
    offsets = rng.uniform(-1, 1, (_POINTS, space.size)) * np.asarray(space.spread)
    points = np.clip(np.asarray(space.origin) + offsets, space.lower, space.upper)
    checks: dict[str, str | None] = dict.fromkeys(_FAULTS)
    for z in [start, *points.astype(start.dtype)]:
        direction = rng.normal(size=space.size).astype(start.dtype)
        flags = np.asarray(setup.run(_faults, setup.model, space, z, direction))
        for check, flagged in zip(_FAULTS, flags.T, strict=True):
            if flagged.any() and checks[check] is None:
                where = "its own values" if z is start else _describe(space, z)
                checks[check] = f"{_FAULTS[check]} on cluster {flagged.argmax()}, at {where}."
    return checks | {"no redundancy": _redundancy(setup, space, points[0].astype(start.dtype))}


def _space(model: Model, covariance: Covariance) -> tuple[Space, Array, list[str]]:
    """The search box, whether P sees the padding, and any axes for fields that do not exist."""
    beta, parts = model.unweighted.beta, descendants(covariance)
    survey = Survey(model.clusters, lambda cluster: model.equation.fitted(beta, cluster))
    unknown = [n for p in parts for n in (*p.bounds(), *p.search_axes(survey)) if n not in vars(p)]
    padded = sees_padding(model.equation, beta, covariance, model.clusters)
    return space_of(model, covariance), padded, unknown


def _faults(model: Model, space: Space, z: Coordinates, direction: Coordinates) -> Array:
    """For each cluster, which checks fail. A failure hides those that follow from it."""

    def check(y: Series, cluster: Cluster) -> Array:
        b = model.equation.columns(model.unweighted.beta, y, cluster)
        cluster = model.equation.fitted(model.unweighted.beta, cluster)

        def matrix(z: Array) -> Array:
            return padded_matrix(space.covariance(z), cluster)

        def dense(z: Array) -> list[tuple[Array, ...]]:
            white, logdet = whiten(p := matrix(z), b)
            p_real, pair = p * cluster.mask[:, None], (white.T @ white, logdet)
            moments = r @ p @ r, (p_real**2).sum(), jnp.trace(p_real)
            return [pair * 2, (jnp.linalg.solve(p, r),), moments]

        def fast(z: Array) -> list[tuple[Array, ...]]:
            at_z = space.covariance(z)
            pairs = evaluate(at_z, cluster, b) + from_summary(at_z, cluster, summary(z))
            return [pairs, (at_z.solve_vector(cluster, r),), at_z.gee_moments(cluster, r)]

        def summary(z: Array) -> object:
            return space.covariance(z).gram_summary(cluster, b)

        p, r = matrix(z), b[:, -1]
        slow, quick = (jax.jvp(route, (z,), (direction,)) for route in (dense, fast))
        derivatives = jax.jvp(jax.grad(lambda z: (matrix(z) ** 2).sum()), (z,), (direction,))
        finite, definite, smooth = all_finite(p), all_finite(slow[0]), all_finite(derivatives)
        routes = [_differ([a[k] for a in slow], [a[k] for a in quick]) for k in range(3)]
        varies = _differ(summary(z), summary(space.clip(z + direction)))
        images = [matrix(signs * z) for signs in space.mirrors]
        axes = _differ([z, *[p] * len(images)], [space.locate(space.covariance(z)), *images])
        hooks = [routes[0], varies, routes[1] & ~routes[0], routes[2], axes]
        basics = jnp.stack([is_skew(p), ~definite, ~smooth]) & finite
        return jnp.concatenate([~finite[None], basics, jnp.stack(hooks) & finite & ~basics.any()])

    return model.clusters.map(check)


def _differ(expected: object, actual: object) -> Array:
    def differs(a: Array, b: Array) -> Array:
        tolerance = epsilon(a * 1.0, 0.45) * (1 + jnp.abs(a).max(initial=0))
        return ~(jnp.abs(a - b) <= tolerance).all()

    return jnp.stack(jax.tree.leaves(jax.tree.map(differs, expected, actual))).any()


def _redundancy(setup: Setup, space: Space, z: np.ndarray) -> str | None:
    """Whether some direction of γ changes no P, or only the scale of them all."""
    if not 0 < space.size <= _MOST_DIRECTIONS:
        return None
    overlaps = np.asarray(setup.run(_overlaps, setup.model, space, z))
    if not np.isfinite(overlaps).all():
        return None
    norms = np.sqrt(np.maximum(np.diagonal(overlaps), epsilon(z) ** 2 * overlaps[-1, -1]))
    values, vectors = np.linalg.eigh(overlaps / np.outer(norms, norms))
    if values[0] > epsilon(z, 0.7):
        return None
    involved = np.abs(vectors[:, 0]) > 1e-3
    paths = [
        leaf.path for leaf in leaves(space.template) if leaf.tuned for _ in range(leaf.value.size)
    ]
    names = ", ".join(dict.fromkeys(np.array(paths)[involved[:-1]]))
    effect = "only rescales P, which cancels" if involved[-1] else "leaves P unchanged"
    return f"some change in {names} {effect}. Fits are valid, but gamma is not unique."


def _overlaps(model: Model, space: Space, z: Coordinates) -> Float[Array, "k k"]:
    """The inner products of each ∂P/∂z and of P itself, over all clusters."""

    def overlap(_: Series, cluster: Cluster) -> Array:
        cluster = model.equation.fitted(model.unweighted.beta, cluster)

        def entries(z: Array) -> Array:
            real = cluster.mask[:, None] & cluster.mask[None, :]
            return jnp.where(real, padded_matrix(space.covariance(z), cluster), 0).ravel()

        columns = jnp.concatenate([jax.jacfwd(entries)(z), entries(z)[:, None]], axis=1)
        return columns.T @ columns

    return model.clusters.map_slots(overlap).sum(0)


def _describe(space: Space, z: Either) -> str:
    values = jax.device_get(space.covariance(jnp.asarray(z))).dispersion()
    return ", ".join(f"{name}={np.round(value, 3).tolist()}" for name, value in values.items())


def _example(covariance: Covariance) -> Clusters:
    failure = None
    for columns in (2, 1, *range(3, 33)):
        clusters = _made_up(covariance, columns)
        try:
            columns_read(covariance, clusters)
        except (TypeError, ValueError) as error:
            failure = failure or error
        else:
            return clusters
    if isinstance(failure, ShapeError):
        return _made_up(covariance, 2)
    raise ValueError(
        f"{type(covariance).__name__} fails on made-up data ({failure}). Pass clusters= like those "
        "that it is meant for."
    ) from failure


def _made_up(covariance: Covariance, columns: int) -> Clusters:
    rng = np.random.default_rng(0)
    times = [np.sort(rng.permutation(7)[:size]) for size in (1, 3, 4, 5, 6, 6, 7, 7)]
    ids = np.repeat(np.arange(len(times)), [len(visits) for visits in times])
    x = np.column_stack([np.ones(len(ids)), rng.normal(size=(len(ids), max(columns - 1, 1)))])
    features: dict = {
        name: rng.integers(3, size=len(ids)) if kind == "groups" else rng.normal(size=len(ids))
        for name, kind in feature_kinds(descendants(covariance)).items()
    }
    # A correlation matrix can stand for kinship, for distances or for a network.
    loadings = rng.uniform(size=(len(ids), 8))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    features |= dict.fromkeys(pairs_in(descendants(covariance)), loadings @ loadings.T)
    y = 1 / (1 + np.exp(-x[:, 1] - rng.normal(size=len(ids)) / 2))
    return Clusters.from_long(
        y, x[:, -columns:], ids, time=np.concatenate(times), features=features
    )
