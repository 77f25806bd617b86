"""The sandwich loss and the estimate along one coordinate of γ, and where each method lands."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ...algorithms.root import Model
from ...algorithms.targets import TargetLike
from ...clusters import Clusters
from ...covariances import Covariance
from ...covariances.reporting import natural_scale
from ...covariances.space import count_parameters
from ...estimation.preparation import fit_at_root, has_family, set_up
from ...estimation.runs import space_of
from ...numerics.arrays import Vector
from ...status import Status
from ..errors import ConvergenceWarning, InputError, counted, warn
from ..inputs.quantities import Affine
from .inference import interval
from .outcome import Outcome

_POINTS = 241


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


def profile(fit: Outcome, methods: Sequence[str], parameter: int, centred: bool = True) -> Profile:
    """Vary one coordinate over the tuner's range, with the others at the fit's values.

    The fit's own loss is that of the `centred` target, if it has one.
    """
    count = count_parameters(fit.one_covariance())
    if parameter not in range(count):
        raise InputError(
            f"The working covariance has {counted(count, 'free parameter')}, numbered from 0, so "
            f"there is no loss along parameter {parameter!r}."
        )
    target = ((centred and fit.centred) or fit.exact_target).in_basis(fit.sample.transform)
    with fit.inputs.clusters() as clusters:
        chosen = _choices(fit, [methods] if isinstance(methods, str) else methods, clusters, target)
        covariances = [covariance for covariance, _ in chosen.values()]
        equation, fragile = fit.inputs.equation(fit.model), fit.sample.identification.fragile
        setup = set_up(equation, covariances[0], clusters, target, fragile)
        found = setup.run(_curve, covariances, setup.model, np.int32(parameter))
        coordinate, (losses, estimates, variances), path = jax.device_get(found)
        natural = natural_scale(path, len(coordinate), fit.sample.column_names)
    name, positions = _axis(pd.DataFrame(natural), coordinate, parameter)
    marks = zip(chosen.items(), positions[_POINTS:], strict=True)
    choices = {method: (float(position), loss) for (method, (_, loss)), position in marks}
    order = np.argsort(positions[:_POINTS])
    if isinstance(fit.exact_target, Affine):
        estimates = estimates + fit.exact_target.constant
    return Profile(
        name, positions[order], losses[order], choices, estimates[order], variances[order]
    )


def _choices(
    fit: Outcome, methods: Sequence[str], clusters: Clusters, target: TargetLike
) -> dict[str, tuple[Covariance, float]]:
    """Each method's γ and its loss, starting with the fit's own."""
    chosen = {fit.model.method: (fit.covariance.get(), fit.loss)}
    for method in (method for method in methods if method not in chosen):
        start = fit.model.estimator.get().covariance
        if method in ("eqml", "reml") and not has_family(fit.inputs.equation(fit.model)):
            continue
        model = fit.model.varied(start, method, None)
        estimate = jax.device_get(fit.inputs.estimator(model, target)(clusters))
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
