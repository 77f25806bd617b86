"""Everything that a fit found, from which its tables and plots are made."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...covariances import Covariance
from ...estimation import Estimate
from ...estimation.tuning.crossfit import CrossFitted
from ...numerics.arrays import Dispersion
from ..errors import InputError
from ..handover import Handover
from ..inputs.quantities import Affine
from ..inputs.sample import Sample
from ..portable import Portable
from ..specification import Specification
from .inference import Inference


@dataclass(frozen=True)
class Outcome:
    """The state of a `Fit`. The covariance stands apart from the estimate, as it may not pickle."""

    handover: Handover
    model: Specification
    target: Affine
    estimate: Estimate
    covariance: Portable[Covariance]
    dispersion: Dispersion
    inference: Inference
    notes: list[str]

    @property
    def sample(self) -> Sample:
        return self.handover.sample

    @property
    def loss(self) -> float:
        """The target's sandwich loss, NaN if one cluster alone identifies it."""
        lost = self.sample.identification.lost(self.target.in_basis(self.sample.transform)).any()
        return np.nan if lost else float(self.estimate.loss)

    def one_covariance(self) -> Covariance:
        """The covariance, for a plot that can show only one."""
        if isinstance(covariance := self.covariance.get(), CrossFitted):
            raise InputError(
                "This plot shows one gamma, and a fit with folds= has one for each fold."
            )
        return covariance

    def without(self, quantities: Affine) -> Float[np.ndarray, "clusters k"]:
        """The quantities without each cluster, NaN where that cluster alone identifies them."""
        sample = self.sample
        rows = quantities.in_basis(sample.transform)
        thetas = np.asarray(self.estimate.leave_one_out)[: len(sample.labels)]
        values = thetas @ rows.T + quantities.constant
        quantity, direction = np.nonzero(sample.identification.needs(rows))
        values[sample.identification.owners[direction], quantity] = np.nan
        return values
