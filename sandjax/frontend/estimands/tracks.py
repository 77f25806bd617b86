"""A target's values with and without each cluster."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from ...covariances import Independence
from ...estimation.equation.averages import average_without_each
from ...families import Family
from ...numerics.arrays import Either
from ..errors import InputError
from ..handover import Handover
from ..inputs.quantities import Affine
from ..inputs.sample import Sample
from .effects import Averaged

Targets = Float[np.ndarray, " k"]
Thetas = Float[Either, "slots p"]


@dataclass(frozen=True)
class Track:
    """One estimator's targets, their standard errors, and the targets without each cluster."""

    value: Targets
    se: Targets
    without: Float[np.ndarray, "clusters k"] | None

    def exponentiated(self) -> "Track":
        """The same for ratios, from their logarithms."""
        without = None if self.without is None else np.exp(self.without)
        return Track(np.exp(self.value), np.exp(self.value) * self.se, without)


def jackknife_se(changes: Float[np.ndarray, "clusters k"]) -> Targets:
    """From the change that leaving out each cluster makes."""
    return np.sqrt((changes**2).sum(axis=0) * (1 - 1 / len(changes)))


def linear_without(
    quantities: Affine, sample: Sample, thetas: Thetas
) -> Float[np.ndarray, "clusters k"]:
    """The quantities without each cluster, NaN where that cluster alone identifies them."""
    rows = quantities.in_basis(sample.transform)
    values = np.asarray(thetas)[: len(sample.labels)] @ rows.T + quantities.constant
    quantity, direction = np.nonzero(sample.identification.needs(rows))
    values[sample.identification.owners[direction], quantity] = np.nan
    return values


def average_track(
    effect: Averaged, handover: Handover, family: Family, theta: np.ndarray, thetas: Thetas
) -> tuple[Track, Affine]:
    """An average effect's jackknife, and its tangent in the coefficients."""
    sample, theta, thetas = handover.sample, np.asarray(theta), np.asarray(thetas)
    with handover.clusters(Independence(), family) as clusters:
        filler = np.tile(theta, (clusters.n_clusters - len(sample.labels), 1))
        thetas = np.concatenate([thetas[: len(sample.labels)], filler])
        found = average_without_each(effect.average, clusters, family, theta, thetas)
    value, without, rows = (np.asarray(a, np.float64) for a in jax.device_get(found))
    if not np.isfinite(value).all():
        raise InputError(
            f"The effect {effect.names[int(np.isfinite(value).argmin())]!r} is not finite. A ratio "
            'needs positive means, and an odds ratio means below 1 too. Use kind="difference".'
        )
    without = np.where(sample.identification.lost(rows), np.nan, without[: len(sample.labels)])
    matrix = np.linalg.solve(sample.transform.T, rows.T).T
    tangent = Affine(effect.names, matrix, value - rows @ theta)
    return Track(value, jackknife_se(without - value), without), tangent
