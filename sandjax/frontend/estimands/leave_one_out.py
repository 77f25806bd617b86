"""A target's values with and without each cluster."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from ...algorithms.equation import Equation
from ...equations.averages import average_without_each
from ...numerics.arrays import Either
from ...runtime.compilation import cached_jit
from ..core_inputs import CoreInputs
from ..errors import InputError
from ..inputs.quantities import Affine
from ..inputs.sample import Sample
from ..results.inference import Inference
from .effects import Averaged

Targets = Float[np.ndarray, " k"]
Thetas = Float[Either, "slots p"]


@dataclass(frozen=True)
class LeaveOneOut:
    """One estimator's targets, their standard errors, and the targets without each cluster."""

    value: Targets
    se: Targets
    without: Float[np.ndarray, "clusters k"] | None

    def exponentiated(self) -> "LeaveOneOut":
        """The same for ratios, from their logarithms."""
        without = None if self.without is None else np.exp(self.without)
        return LeaveOneOut(np.exp(self.value), np.exp(self.value) * self.se, without)


def jackknife_se(changes: Float[np.ndarray, "clusters k"], count: float) -> Targets:
    """From the change that leaving out each cluster makes, of which `count` carry information."""
    return np.sqrt((changes**2).sum(axis=0) * (1 - 1 / count))


def linear_without(
    quantities: Affine, sample: Sample, thetas: Thetas
) -> Float[np.ndarray, "clusters k"]:
    """The quantities without each cluster, NaN where that cluster alone identifies them."""
    rows = quantities.in_basis(sample.transform)
    values = np.asarray(thetas)[: len(sample.labels)] @ rows.T + quantities.constant
    quantity, direction = np.nonzero(sample.identification.needs(rows))
    values[sample.identification.owners[direction], quantity] = np.nan
    return values


def average_leave_one_out(
    effect: Averaged,
    inputs: CoreInputs,
    equation: Equation,
    inference: Inference,
    thetas: Thetas,
    variance: str | None,
) -> tuple[LeaveOneOut, Affine]:
    """An average effect with and without each cluster, and its tangent in the coefficients.

    Leaving out a cluster moves the effect through β and through the rows that are averaged. A
    jackknife takes the two together. Any other variance takes the first by the delta method, so
    an effect that is a coefficient has that coefficient's standard error.
    """
    sample, theta, count = inputs.sample, inference.theta, len(inputs.sample.labels)
    thetas, informative = np.asarray(thetas, np.float64)[:count], inference.residual_df + 1
    with inputs.clusters() as clusters:

        def without_each(thetas: np.ndarray) -> list[np.ndarray]:
            filler = np.tile(theta, (clusters.n_clusters - len(thetas), 1))
            padded = np.concatenate([thetas, filler])
            found = cached_jit(average_without_each)(
                effect.average, clusters, equation, theta, padded
            )
            return [np.asarray(a, np.float64) for a in jax.device_get(found)]

        value, without, rows = without_each(thetas)
        if not np.isfinite(value).all():
            raise InputError(
                f"The effect {effect.names[int(np.isfinite(value).argmin())]!r} is not finite. A "
                "ratio needs positive means, and an odds ratio means below 1 too. Use "
                'kind="difference".'
            )
        without = np.where(sample.identification.lost(rows), np.nan, without[:count])
        changes, through_beta = without - value, (thetas - theta) @ rows.T
        spread, wanted = jackknife_se(through_beta, informative), inference.se(rows)
        if variance in ("CR0", "CR2", "CR3", "model"):
            bias = 0 if inference.bias is None else rows @ inference.bias
            scaled = np.sqrt(np.maximum(wanted**2 - bias**2, 0))
            through_beta, spread = through_beta * scaled / np.where(spread > 0, spread, 1), scaled
            changes = through_beta + without_each(thetas[:0])[1][:count] - value
    # The guard's variance holds more than its deletions show.
    se = np.sqrt(np.maximum(jackknife_se(changes, informative) ** 2 + wanted**2 - spread**2, 0))
    matrix = np.linalg.solve(sample.transform.T, rows.T).T
    tangent = Affine(effect.names, matrix, value - rows @ theta)
    return LeaveOneOut(value, se, without), tangent
