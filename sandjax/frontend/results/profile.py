"""The sandwich loss along one coordinate of γ, and where each method lands."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ...clusters import Clusters
from ...covariances import Covariance
from ...covariances.axes import Survey
from ...covariances.reporting import natural_scale
from ...covariances.space import Space, count_parameters
from ...estimation import sandwich_loss
from ...estimation.equation.rows import moments
from ...families import Family
from ...numerics.arrays import Vector
from ...runtime.compilation import stage
from ...status import Status
from ..errors import ConvergenceWarning, InputError, counted, warn
from ..specification import read_model
from .outcome import Outcome

_POINTS = 241


class Profile(NamedTuple):
    """A curve, the name of its horizontal axis, and each method's position and loss."""

    name: str
    positions: Float[np.ndarray, " points"]
    losses: Float[np.ndarray, " points"]
    choices: dict[str, tuple[float, float]]


def profile(fit: Outcome, methods: Sequence[str], parameter: int) -> Profile:
    """Vary one coordinate over the tuner's range, with the others at the fit's values."""
    count = count_parameters(fit.one_covariance())
    if parameter not in range(count):
        raise InputError(
            f"The working covariance has {counted(count, 'free parameter')}, numbered from 0, so "
            f"there is no loss along parameter {parameter!r}."
        )
    target = fit.target.in_basis(fit.sample.transform).astype(fit.handover.dtype)
    with fit.handover.clusters(fit.covariance.get(), fit.model.family.get()) as clusters:
        chosen = _choices(fit, [methods] if isinstance(methods, str) else methods, clusters, target)
        covariances = [covariance for covariance, _ in chosen.values()]
        arguments = (
            fit.estimate.beta,
            clusters,
            fit.model.family.get(),
            target,
            np.int32(parameter),
        )
        coordinate, losses, path = jax.device_get(_trace(covariances, *arguments))
        natural = natural_scale(path, len(coordinate), fit.sample.feature_labels)
    name, positions = _axis(pd.DataFrame(natural), coordinate, parameter)
    marks = zip(chosen.items(), positions[_POINTS:], strict=True)
    choices = {method: (float(position), loss) for (method, (_, loss)), position in marks}
    order = np.argsort(positions[:_POINTS])
    return Profile(name, positions[order], losses[order], choices)


def _choices(
    fit: Outcome, methods: Sequence[str], clusters: Clusters, target: Float[np.ndarray, "k p"]
) -> dict[str, tuple[Covariance, float]]:
    """Each method's γ and its loss, starting with the fit's own."""
    chosen = {fit.model.method: (fit.covariance.get(), fit.loss)}
    start = fit.model.estimator.get().covariance
    for method in (method for method in methods if method not in chosen):
        model = read_model(fit.model.family.get(), start, method, None, {})
        estimate = jax.device_get(fit.handover.estimator(model, target)(clusters))
        status = Status(int(estimate.status))
        if status.ok:
            chosen[method] = estimate.covariance, float(estimate.loss)
        else:
            warn(f"method={method!r} is not marked. {status.message}", ConvergenceWarning)
    return chosen


@stage
def _trace(
    covariances: list[Covariance],
    beta: Vector,
    clusters: Clusters,
    family: Family,
    target: Float[Array, "k p"],
    parameter: Int[Array, ""],
) -> tuple[Float[Array, " all"], Float[Array, " points"], Covariance]:
    """The coordinate and covariance at the curve's points, followed by those of the methods."""
    fitted = [moments(bucket, family, bucket.predictor(beta)) for bucket in clusters.buckets]
    space = Space.of(covariances[0], Survey(clusters, fitted), clusters.dtype)
    marks = jnp.stack([space.locate(covariance) for covariance in covariances])
    values = jnp.linspace(space.lower[parameter], space.upper[parameter], _POINTS)
    curve = jnp.tile(marks[0], (_POINTS, 1)).at[:, parameter].set(values)
    losses = jax.lax.map(
        lambda z: sandwich_loss(space.covariance(z), clusters, family, target), curve
    )
    points = jnp.concatenate([curve, marks])
    return points[:, parameter], losses, eqx.filter_vmap(space.covariance)(points)


def _axis(
    natural: pd.DataFrame, coordinate: Float[np.ndarray, " all"], parameter: int
) -> tuple[str, Float[np.ndarray, " all"]]:
    """The one natural parameter that moves along the curve, or else the tuner's coordinate."""
    curve = natural.to_numpy()[:_POINTS]
    moving = natural.columns[np.ptp(curve, axis=0) > 1e-6 * np.abs(curve).max(axis=0)]
    if len(moving) == 1:
        return str(moving[0]), natural[moving[0]].to_numpy()
    return f"coordinate {parameter} of gamma", coordinate
