"""What is wrong with a covariance, in words: on the data of a fit, or over its search box."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algorithms.root import Model
from ..clusters import Cluster, Clusters, Stack
from ..clusters.bucket import block_size
from ..covariances import Covariance, Fault, Product
from ..covariances.base import (
    FEATURE_KINDS,
    TIME_RULES,
    evaluate,
    feature_kinds,
    from_summary,
    is_dense,
    overrides,
    pairs_in,
)
from ..covariances.dense import MOST_DENSE_ROWS, STRUCTURED, ShapeError, is_skew, padded_matrix
from ..covariances.parameters import descendants, leaves, names_in
from ..covariances.space import MOST_NEWTON_PARAMETERS, Space, Survey, count_parameters
from ..covariances.structures.rows import first_fault
from ..estimates.unweighted import as_equation, space_of
from ..families import Family
from ..numerics.arrays import Coordinates, Either, Series, all_finite
from ..numerics.jaxprs import fingerprint, trace
from ..numerics.linalg import epsilon, whiten
from ..runtime.programs import by_structure, compiled
from ..status import Status
from ..tuning.starts import given_start
from .runs import Setup, bind, columns_read, set_up
from .user_code import is_users, sees_padding

# Entries in one stack of dense matrices: 2 GB, of which derivatives hold several.
MOST_DENSE_ENTRIES = 2**28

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


def find_fault(
    covariance: Covariance, clusters: Clusters, dense: bool = False, hessian: bool = False
) -> Fault | None:
    """The first thing wrong, if any.

    `dense` says that the objective may form P itself, and `hessian` that Newton's method may run.
    """
    return next(_faults(covariance, clusters, dense, hessian), None)


def _faults(
    covariance: Covariance, clusters: Clusters, dense: bool, hessian: bool
) -> Iterator[Fault]:
    for part in descendants(covariance):
        yield from _unexcused(_time_faults(part, clusters), part, covariance)
        if is_dense(part) or (dense and not overrides(part, "gee_moments")):
            yield from _size_faults(part, clusters)
    try:
        clusters = clusters.paired(pairs_in(descendants(covariance)))
        covariance = bind(covariance, clusters)[0]
    except ValueError as error:
        yield Fault(None, str(error))
    if hessian:
        yield from _hessian_faults(covariance, clusters)
    yield from declared_faults(covariance, clusters)
    if is_users(*descendants(covariance)) or _factors(covariance):
        yield from _matrix_faults(covariance, clusters)


def declared_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    """What the parts of an initialized covariance themselves object to."""
    for part in descendants(covariance):
        yield from _unexcused(part.find_faults(clusters), part, covariance)


def _factors(covariance: Covariance) -> list[Covariance]:
    """All that is inside some product."""
    products = (part for part in descendants(covariance) if isinstance(part, Product))
    return [inner for product in products for inner in descendants(product)]


def _unexcused(faults: Iterable[Fault], part: Covariance, whole: Covariance) -> Iterator[Fault]:
    multiplied = any(part is factor for factor in _factors(whole))
    return (fault for fault in faults if not (fault.tie and multiplied))


def _time_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    def gaps(stack: Stack) -> np.ndarray:
        return np.where(stack.real[:, 1:], np.diff(stack.time), 1)

    name = type(covariance).__name__
    if covariance.time_rule in ("integer", "distinct"):
        yield from first_fault(
            clusters,
            lambda stack: (gaps(stack) == 0).any(1),
            f"Cluster {{cluster}} has two rows at the same time, which {name} would correlate "
            "perfectly. Check the cluster and time columns, or use ContinuousAR1(nugget=True).",
            tie=True,
        )
    if covariance.time_rule == "integer":
        yield from first_fault(
            clusters,
            lambda stack: (gaps(stack) % 1 != 0).any(1),
            f"{name} needs whole-number times, and cluster {{cluster}} has a fractional gap. "
            "Use ContinuousAR1, or number the visits.",
        )


def _size_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    name = type(covariance).__name__
    remedy = f'Use {STRUCTURED}; ARMA and variance models also form P under method="gee".'
    yield from first_fault(
        clusters,
        lambda stack: stack.real.sum(1) > MOST_DENSE_ROWS,
        f"Cluster {{cluster}} is too large for {name}, which forms a dense matrix and takes at "
        f"most {MOST_DENSE_ROWS} rows. {remedy}",
    )
    unshared = [bucket for bucket in clusters.buckets if bucket.grid is None]
    if (entries := sum(b.y.size * b.y.shape[1] for b in unshared)) > MOST_DENSE_ENTRIES:
        limit = f"{entries:,} entries in all, and the limit is {MOST_DENSE_ENTRIES:,}"
        yield Fault(None, f"{name} would form dense matrices with {limit}. {remedy}")


def _hessian_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    """A Hessian holds a copy of each array that depends on γ for every parameter."""
    count, columns = count_parameters(covariance), clusters.n_coefficients + 1
    if not 2 < count <= MOST_NEWTON_PARAMETERS:
        return
    dense, entries = any(map(is_dense, descendants(covariance))), 0
    summary = by_structure(_summary_size, covariance, clusters.example())
    for bucket in clusters.buckets:
        width, share = bucket.y.shape[1], bucket.y.shape[1] / clusters.buckets[0].y.shape[1]
        each = max(share * summary, columns**2)
        each = max(each, width**2) if dense and bucket.grid is None else each
        entries += count * int(each) * (block_size(bucket) or len(bucket.y))
    if entries > 2 * MOST_DENSE_ENTRIES:
        yield Fault(
            None,
            f"{type(covariance).__name__} has too many parameters for memory: with {count} of "
            f"them its Hessian needs arrays of {entries:,} entries, and the limit is "
            f"{2 * MOST_DENSE_ENTRIES:,}. Use fewer, or optimizer=optax.lbfgs() with folds=5.",
        )


def _summary_size(covariance: Covariance, cluster: Cluster) -> int:
    b = np.ones((len(cluster.time), cluster.x.shape[1] + 1), cluster.time.dtype)
    fitted = cluster.with_moments(cluster.mean, cluster.variance)
    summary = eqx.filter_eval_shape(covariance.gram_summary, fitted, b)
    return sum(part.size for part in jax.tree.leaves(summary))


def _matrix_faults(covariance: Covariance, clusters: Clusters) -> Iterator[Fault]:
    name, data = type(covariance).__name__, clusters.stripped(False)
    try:
        examples = [bucket.example() for bucket in data.buckets]
        code = fingerprint(trace(lambda c, a: [_flags(c, b) for b in a], covariance, examples))
        results = compiled(_inspect, code)(covariance, data)
    except ShapeError as error:
        yield Fault(int(clusters.stacks()[0].ids[0]), f"On cluster {{cluster}}: {error}")
        return
    definite = "It must be so at every value of its parameters."
    if _factors(covariance):
        definite = "Look for two rows that no factor tells apart, such as a repeated measurement."
    causes = (
        ("has an entry that is not finite", "Look for a division by zero or a log of zero."),
        ("is not symmetric", "Entry (j, k) must equal entry (k, j)."),
        ("is not positive definite", definite),
    )
    for (cause, remedy), flags in zip(causes, np.asarray(results).T, strict=True):
        message = f"{name}.matrix {cause} on cluster {{cluster}}. {remedy}"
        yield from first_fault(clusters, lambda stack, flags=flags: flags[stack.ids], message)


def _inspect(covariance: Covariance, clusters: Clusters) -> Bool[Array, "clusters 3"]:
    def inspect(y: Series, cluster: Cluster) -> Bool[Array, " 3"]:
        # No fit exists yet, so the mean response stands in for every fitted mean.
        return _flags(covariance, cluster.with_moments(jnp.full_like(y, mean), jnp.ones_like(y)))

    mean = clusters.mean_response
    return clusters.map(inspect)


def _flags(covariance: Covariance, cluster: Cluster) -> Bool[Array, " 3"]:
    """Whether P is not finite, not symmetric, and singular."""
    cluster = cluster.with_moments(cluster.mean, cluster.variance)
    ones = cluster.mask[:, None].astype(cluster.time.dtype)
    singular = ~jnp.isfinite(covariance.gram(cluster, ones)[0, 0])
    if not is_dense(covariance):
        return jnp.array([False, False, singular])
    matrix = padded_matrix(covariance, cluster)
    return jnp.array([~jnp.isfinite(matrix).all(), is_skew(matrix), singular])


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
        flags = np.asarray(setup.run(_failed_checks, setup.model, space, z, direction))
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


def _failed_checks(model: Model, space: Space, z: Coordinates, direction: Coordinates) -> Array:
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
