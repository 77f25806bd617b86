"""Everything that a fit found, from which its tables and plots are made."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ...covariances import Covariance
from ...equations.absorbed import ABSORBED
from ...estimation import Estimate
from ...estimation.crossfit import CrossFitted
from ...numerics.arrays import Dispersion, Either
from ..errors import InputError
from ..estimands.effects import Averaged
from ..estimands.tracks import Track, average_track, linear_without
from ..handover import Handover
from ..inputs.quantities import Affine, Nonlinear
from ..inputs.sample import Sample
from ..portable import Portable
from ..specification import Specification
from .inference import Inference


@dataclass(frozen=True)
class Outcome:
    """The state of a `Fit`. The covariance stands apart from the estimate, as it may not pickle.

    Attributes:
        target: the target, or its tangent at the estimate if it is not linear.
        curved, tracks: a target that is not linear, and its tuned and unweighted values.
    """

    handover: Handover
    model: Specification
    target: Affine
    estimate: Estimate
    covariance: Portable[Covariance]
    dispersion: Dispersion
    inference: Inference
    notes: list[str]
    curved: Portable[Nonlinear | Averaged] | None = None
    tracks: tuple[Track, Track | None] | None = None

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

    @property
    def goal(self) -> Affine | Nonlinear | Averaged:
        """The target itself, or its tangent if pickling left the function behind."""
        return next(iter(self.curved.contents if self.curved else ()), self.target)

    @property
    def is_ratio(self) -> bool:
        """Whether the target is shown as the exponential of what was tuned for."""
        return isinstance(goal := self.goal, Averaged) and goal.is_ratio

    @property
    def predictor(self) -> Float[np.ndarray, " rows"]:
        """The fitted linear predictor."""
        sample = self.sample
        eta = sample.predictor(self.inference.theta)
        if sample.absorption is None:
            return eta
        return eta + (sample.features[ABSORBED] * self._extra[sample.codes]).sum(1)

    @property
    def effects(self) -> Float[np.ndarray, "clusters a"]:
        """One solution for the absorbed effects."""
        assert self.sample.absorption is not None
        return self.sample.absorption.coefficients(self.inference.beta, self._extra)

    def tracked(self) -> "Outcome":
        """With the tangent and the tracks of a target that is not linear."""
        if self.curved is None:
            return self
        tracks, tangent = self._tracks()
        return dataclasses.replace(self, target=tangent, tracks=tracks)

    def both_tracks(self) -> tuple[Track, Track | None]:
        """The target under this fit and, if it was computed, under the unweighted one."""
        return self.tracks or self._tracks()[0]

    def natural_tracks(self) -> tuple[Track, Track | None]:
        """The same, with ratios as ratios."""
        tuned, plain = self.both_tracks()
        if not self.is_ratio:
            return tuned, plain
        return tuned.exponentiated(), plain and plain.exponentiated()

    @property
    def _extra(self) -> Float[np.ndarray, "clusters a"]:
        return np.asarray(self.estimate.absorbed)[: len(self.sample.labels)]

    def _tracks(self) -> tuple[tuple[Track, Track | None], Affine]:
        estimate = self.estimate
        (tuned, tangent), plain = self._track(self.inference, estimate.leave_one_out), None
        if estimate.baseline_beta is not None:
            baseline = dataclasses.replace(
                self.inference,
                theta=np.asarray(estimate.baseline_beta, np.float64),
                covariance=np.asarray(estimate.baseline_vcov, np.float64),
            )
            try:
                plain = self._track(baseline, estimate.baseline_leave_one_out)[0]
            except InputError:  # the target is not finite there
                blank = np.full_like(tuned.without, np.nan)
                plain = Track(blank[0], blank[0], blank)
        return (tuned, plain), tangent

    def _track(self, inference: Inference, thetas: Either | None) -> tuple[Track, Affine]:
        if isinstance(goal := self.goal, Averaged):
            assert thetas is not None
            family = self.model.family.get()
            return average_track(
                goal, self.handover, family, inference, thetas, self.estimate.variance
            )
        tangent = goal.linearise(inference.beta)
        without = None if thetas is None else linear_without(tangent, self.sample, thetas)
        se = inference.se(tangent.in_basis(inference.transform))
        return Track(inference.value(tangent), se, without), tangent
