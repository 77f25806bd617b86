"""The fitted working covariance: one cluster's matrix, the correlogram, and the loss along γ."""

import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ..algorithms.equation import Equation
from ..algorithms.root import Model
from ..algorithms.targets import TargetLike
from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..covariances.base import natural_scale, pairs_in
from ..covariances.dense import checked_matrix
from ..covariances.parameters import descendants
from ..covariances.space import count_parameters
from ..data.quantities import Affine
from ..errors import ConvergenceWarning, InputError, counted, unknown, warn
from ..estimates.unweighted import fit_at_root, has_family, space_of
from ..estimators.crossfit import FOLD
from ..estimators.runs import at_beta, set_up
from ..numerics.arrays import Series, Vector
from ..runtime.programs import usual_rules
from ..status import Status
from .inference import interval
from .result import Result

_MOST_ROWS = 256
_MOST_ENTRIES = 4_000_000
_MOST_LAGS = 20
_POINTS = 241


def working_covariance(result: Result, label: Hashable, correlation: bool) -> pd.DataFrame:
    """φA^½PA^½ on the cluster's rows, in time order."""
    data, folds = result.data, result.folds
    code = next((j for j, label_here in enumerate(data.labels) if label_here == label), None)
    if code is None:
        raise unknown("cluster", label, list(data.labels))
    rows = np.flatnonzero(data.codes == code)
    time = np.arange(len(rows)) if data.time is None else data.time[rows]
    rows = rows[np.argsort(time, kind="stable")]
    weights, offset = (None if a is None else a[rows] for a in (data.weights, data.base))
    if data.absorption is not None and not data.absorbs_counts:
        offset = (result.predictor - data.z @ result.inference.theta)[rows]
    features = {name: np.column_stack([a[rows]]) for name, a in data.features.items()}
    for name in pairs_in([*descendants(result.covariance), data.core_equation]):
        features[name] = features[name][:, rows.argsort().argsort()]
    fold = code % (folds or 1) if data.folds is None else data.folds[code]
    features |= {FOLD: np.full((len(rows), 1), fold)} if folds else {}
    with jax.enable_x64(), usual_rules():
        time, equation = np.sort(time) * 1.0, result.data.core_equation
        features = {name: a * 1.0 for name, a in features.items()}
        given = (features, np.int32(len(rows)), None, weights, offset, data.covariates[rows])
        cluster = Cluster(*jax.tree.map(jnp.asarray, (data.z[rows], time, time, time, *given)))
        cluster = equation.fitted(jnp.asarray(result.solution), cluster)
        variance = np.asarray(cluster.variance)
        covariance = jax.tree.map(_on_device, result.covariance)
        try:
            matrix = np.asarray(checked_matrix(covariance, cluster))
        except ValueError as error:
            raise InputError(str(error)) from error
    sd = np.diagonal(matrix) ** -0.5 if correlation else np.sqrt(result.estimate.scale * variance)
    labels = data.index[data.keep][rows]
    return pd.DataFrame(sd[:, None] * matrix * sd[None, :], labels, labels)


def _on_device(leaf: object) -> object:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def leave_one_out_dispersion(result: Result) -> pd.DataFrame:
    """γ̂ without each cluster. If the fit held γ in its deletions, they are made now."""
    data, estimate, count = result.data, result.estimate, len(result.data.labels)
    if result.method == "fixed" or not count_parameters(result.one_covariance()):
        raise InputError("This fit tuned no parameter, so gamma is the same without any cluster.")
    if estimate.leave_one_out_gamma is None:
        target = (result.centred or result.exact_target).in_basis(data.transform)
        estimator = result.estimator(target, variance="jackknife", guard=False, df=None)
        with data.clusters() as clusters:
            estimate = jax.device_get(estimator(clusters))
    batch = jax.tree.map(
        lambda a: a[:count] if eqx.is_array(a) else a, estimate.leave_one_out_covariance
    )
    return pd.DataFrame(natural_scale(batch, count, data.column_names), data.labels)


def correlogram(result: Result) -> pd.DataFrame:
    """Columns lag, working, empirical and pairs. Many distinct lags are pooled by quantile.

    In large data it reads the first 256 rows of evenly spaced clusters.
    """
    with result.data.clusters() as clusters:
        given = result.solution, result.one_covariance(), clusters, result.data.core_equation
        pairs = pd.concat(_pairs(*view) for view in jax.device_get(at_beta(_views, *given)))
    if pairs.empty:
        raise InputError("No cluster has two rows, so there is no correlation to show.")
    lag = pairs["lag"].to_numpy()
    groups = (
        lag
        if len(np.unique(lag)) <= _MOST_LAGS
        else pd.qcut(lag, _MOST_LAGS, False, duplicates="drop")
    )
    grouped = pairs.groupby(np.asarray(groups))
    means = pd.DataFrame(grouped.mean())
    empirical = means["product"] / np.sqrt(means["first"] * means["second"])
    table = means.assign(empirical=empirical, pairs=grouped.size())
    return table.loc[:, ["lag", "working", "empirical", "pairs"]].reset_index(drop=True)


def _views(
    beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation
) -> list[tuple[Array, ...]]:
    """P, the residuals, the times and the real rows, for part of each bucket."""

    def rows(y: Series, cluster: Cluster) -> tuple[Cluster, Series]:
        first, pairs = slice(_MOST_ROWS), pairs_in(descendants(covariance))
        r = equation.weighted_residuals(beta, y, cluster)
        return equation.fitted(beta, cluster).rows(first, pairs), r[first]

    parts = []
    for bucket in equation.held(beta, covariance, clusters)[1].buckets:
        width = min(bucket.y.shape[1], _MOST_ROWS)
        kept = slice(None, None, -(-len(bucket.y) * width**2 // _MOST_ENTRIES))
        whole = (*bucket.map(rows), bucket.row_weights[:, :width] > 0)
        views, residual, real = jax.tree.map(operator.itemgetter(kept), whole)
        parts.append((jax.vmap(covariance.matrix)(views), residual, views.time, real))
    return parts


def _pairs(
    matrix: np.ndarray, residual: np.ndarray, time: np.ndarray, real: np.ndarray
) -> pd.DataFrame:
    """One row for each pair of rows in a cluster."""
    sd = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    cluster, j, k = np.nonzero(np.triu(real[:, :, None] & real[:, None, :], 1))
    first, second = (residual / sd)[cluster, j], (residual / sd)[cluster, k]
    columns = {
        "lag": time[cluster, k] - time[cluster, j],
        "working": matrix[cluster, j, k] / (sd[cluster, j] * sd[cluster, k]),
    }
    return pd.DataFrame(
        columns | {"product": first * second, "first": first**2, "second": second**2}
    )


class Profile(NamedTuple):
    """A curve, the name of its horizontal axis, and each method's position and loss."""

    name: str
    positions: Float[np.ndarray, " points"]
    losses: Float[np.ndarray, " points"]
    choices: dict[str, tuple[float, float]]
    estimates: Float[np.ndarray, "points k"]
    variances: Float[np.ndarray, "points k"]

    def band(self, target: int, df: float, level: float, ratio: bool) -> np.ndarray:
        """One target's estimate along the curve, and the ends of its interval."""
        estimate, se = self.estimates[:, target], np.sqrt(self.variances[:, target])
        band = np.array([estimate, *interval(estimate, se, np.full(len(se), df), level)])
        with np.errstate(over="ignore"):
            return np.exp(band) if ratio else band


def profile(
    result: Result, methods: Sequence[str], parameter: int, centred: bool = True
) -> Profile:
    """Vary one coordinate over the tuner's range, with the others at the fit's values.

    The fit's own loss is that of the `centred` target, if it has one.
    """
    count = count_parameters(result.one_covariance())
    if parameter not in range(count):
        raise InputError(
            f"The working covariance has {counted(count, 'free parameter')}, numbered from 0, so "
            f"there is no loss along parameter {parameter!r}."
        )
    target = ((centred and result.centred) or result.exact_target).in_basis(result.data.transform)
    with result.data.clusters() as clusters:
        chosen = _choices(
            result, [methods] if isinstance(methods, str) else methods, clusters, target
        )
        covariances = [covariance for covariance, _ in chosen.values()]
        equation, fragile = result.data.core_equation, result.data.identification.fragile
        setup = set_up(equation, covariances[0], clusters, target, fragile)
        found = setup.run(_curve, covariances, setup.model, np.int32(parameter))
        coordinate, (losses, estimates, variances), path = jax.device_get(found)
        natural = natural_scale(path, len(coordinate), result.data.column_names)
    name, positions = _axis(pd.DataFrame(natural), coordinate, parameter)
    marks = zip(chosen.items(), positions[_POINTS:], strict=True)
    choices = {method: (float(position), loss) for (method, (_, loss)), position in marks}
    order = np.argsort(positions[:_POINTS])
    if isinstance(result.exact_target, Affine):
        estimates = estimates + result.exact_target.constant
    return Profile(
        name, positions[order], losses[order], choices, estimates[order], variances[order]
    )


def _choices(
    result: Result, methods: Sequence[str], clusters: Clusters, target: TargetLike
) -> dict[str, tuple[Covariance, float]]:
    """Each method's γ and its loss, starting with the fit's own."""
    chosen = {result.method: (result.covariance, result.loss)}
    for method in (method for method in methods if method not in chosen):
        if method in ("eqml", "reml") and not has_family(result.data.core_equation):
            continue
        options = {"covariance": result.options["covariance"], "method": method, "variance": None}
        estimate = jax.device_get(result.data.estimator(options, target)(clusters))
        status = Status(int(estimate.status))
        if status.ok:
            chosen[method] = estimate.covariance, float(estimate.loss)
        else:
            warn(f"method={method!r} is not marked. {status.message}", ConvergenceWarning)
    return chosen


def _curve(
    covariances: list[Covariance], model: Model, parameter: Int[Array, ""]
) -> tuple[Float[Array, " all"], tuple[Array, Array, Array], Covariance]:
    """The coordinate and covariance at the curve's points, followed by those of the methods.

    Between them come the curve's losses, targets and variances.
    """
    space = space_of(model, covariances[0])
    marks = jnp.stack([space.locate(covariance) for covariance in covariances])
    values = jnp.linspace(space.lower[parameter], space.upper[parameter], _POINTS)
    curve = jnp.tile(marks[0], (_POINTS, 1)).at[:, parameter].set(values)

    def visit(z: Vector) -> tuple[Array, Array, Array]:
        fit = fit_at_root(model, space.covariance(z))
        return jnp.exp(fit.log_loss), fit.target.value(fit.beta), fit.target_variances

    points = jnp.concatenate([curve, marks])
    return (
        points[:, parameter],
        jax.lax.map(visit, curve),
        eqx.filter_vmap(space.covariance)(points),
    )


def _axis(
    natural: pd.DataFrame, coordinate: Float[np.ndarray, " all"], parameter: int
) -> tuple[str, Float[np.ndarray, " all"]]:
    """The one natural parameter that moves along the curve, or else the tuner's coordinate."""
    curve = natural.to_numpy()[:_POINTS]
    moving = natural.columns[np.ptp(curve, axis=0) > 1e-6 * np.abs(curve).max(axis=0)]
    if len(moving) == 1:
        return str(moving[0]), natural[moving[0]].to_numpy()
    return f"coordinate {parameter} of gamma", coordinate
