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
from ...numerics.trees import replace
from ..core_inputs import CoreInputs
from ..errors import InputError
from ..estimands.effects import Averaged
from ..estimands.leave_one_out import LeaveOneOut, average_leave_one_out, linear_without
from ..inputs.quantities import Affine, Differentiable
from ..inputs.sample import Sample
from ..portable import Portable
from ..specification import Specification
from .inference import Inference
from .rowwise import moments, predictions


@dataclass(frozen=True)
class Outcome:
    """The state of a `Fit`. The covariance stands apart from the estimate, as it may not pickle.

    Attributes:
        target: the target, or its tangent at the estimate if it is not linear.
        curved, leave_one_out: a target that is not linear, and its tuned and unweighted values.
        centred: the form in which a default target was tuned for.
    """

    inputs: CoreInputs
    model: Specification
    target: Affine
    estimate: Estimate
    covariance: Portable[Covariance]
    dispersion: Dispersion
    inference: Inference
    notes: list[str]
    curved: Portable[Differentiable | Averaged] | None = None
    leave_one_out: tuple[LeaveOneOut, LeaveOneOut | None] | None = None
    centred: Affine | None = None

    @property
    def sample(self) -> Sample:
        return self.inputs.sample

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
    def exact_target(self) -> Affine | Differentiable | Averaged:
        """The target itself, or its tangent if pickling left the function behind."""
        return next(iter(self.curved.contents if self.curved else ()), self.target)

    @property
    def is_ratio(self) -> bool:
        """Whether the target is shown as the exponential of what was tuned for."""
        return isinstance(target := self.exact_target, Averaged) and target.is_ratio

    @property
    def predictor(self) -> Float[np.ndarray, " rows"]:
        """The fitted linear predictor."""
        return self.sample.predictor(self.inference.theta) + self._beyond_least_squares

    @property
    def solution(self) -> Float[np.ndarray, " _"]:
        """The core's root, with any nuisance parameters."""
        nuisance = self.estimate.nuisance
        return np.append(self.inference.theta, [] if nuisance is None else nuisance)

    def fitted(self) -> Float[np.ndarray, " rows"]:
        """Each row's mean, or for an ordinal response the chance of its own category."""
        sample = self.sample
        if self.model.equation_name is None:
            return moments(self.model.family.get(), self.predictor)[0]
        offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        equation = self.inputs.predicting(self.model)
        means = predictions(equation, self.inference.theta, sample.z, offset)[0]
        if sample.categories is None:
            return means[:, 0]
        return np.where(sample.seen, means[np.arange(len(means)), sample.y.astype(int)], np.nan)

    def residuals(self, pearson: bool) -> Float[np.ndarray, " rows"]:
        """y − μ, or that over √(v(μ)/w)."""
        sample, model = self.sample, self.model
        if sample.categories is not None or (pearson and not model.family_name):
            raise InputError(f"{model.equation_name} has no such residuals. Use predict.")
        mean, prior = self.fitted(), 1 if sample.weights is None else sample.weights
        errors = np.where(sample.seen, sample.y - mean, np.nan)
        if not pearson:
            return errors
        eta = mean if model.equation_name else self.predictor
        return errors / np.sqrt(moments(model.family.get(), eta)[2] / prior)

    @property
    def effects(self) -> Float[np.ndarray, "clusters a"]:
        """One solution for the absorbed effects."""
        sample, extra = self.sample, self.estimate.absorbed
        assert sample.absorption is not None
        if sample.factors and (cells := sample.factors.cells):
            extra = np.zeros((len(cells.labels), 1))
            extra[cells.codes, 0] = self._beyond_least_squares
            extra /= sample.absorption.transform[:, 0]
        extra = np.asarray(extra)[: len(sample.cells.labels)]
        return sample.absorption.coefficients(self.inference.beta, extra)

    def with_leave_one_out(self) -> "Outcome":
        """With the tangent and the deletions of a target that is not linear."""
        if self.curved is None:
            return self
        leave_one_out, tangent = self._both()
        return dataclasses.replace(self, target=tangent, leave_one_out=leave_one_out)

    def tuned_and_unweighted(self) -> tuple[LeaveOneOut, LeaveOneOut | None]:
        """The target under this fit and, if it was computed, under the unweighted one."""
        return self.leave_one_out or self._both()[0]

    def before_guard(self) -> "Outcome":
        """With the tuned estimate and its deletions in place of the guard's, if there is one."""
        if (own := self.estimate).tuned_beta is None:
            return self
        estimate = replace(own, beta=own.tuned_beta, leave_one_out=own.tuned_leave_one_out)
        vcov = self.inference.covariance if own.tuned_vcov is None else own.tuned_vcov
        inference = self.inference.about(own.tuned_beta, vcov)
        return dataclasses.replace(
            self, estimate=estimate, inference=inference
        ).with_leave_one_out()

    def on_natural_scale(self) -> tuple[LeaveOneOut, LeaveOneOut | None]:
        """The same, with ratios as ratios."""
        tuned, plain = self.tuned_and_unweighted()
        if not self.is_ratio:
            return tuned, plain
        return tuned.exponentiated(), plain and plain.exponentiated()

    @property
    def _beyond_least_squares(self) -> Float[np.ndarray, " rows"] | float:
        """What the working covariance adds to each row's absorbed effects."""
        sample, along = self.sample, self.estimate.absorbed
        return (
            0.0
            if along is None
            else (sample.features[ABSORBED] * np.asarray(along)[sample.codes]).sum(1)
        )

    def _both(self) -> tuple[tuple[LeaveOneOut, LeaveOneOut | None], Affine]:
        estimate = self.estimate
        (tuned, tangent), plain = self._leave_one_out(self.inference, estimate.leave_one_out), None
        if estimate.baseline_beta is not None:
            baseline = self.inference.about(estimate.baseline_beta, estimate.baseline_vcov)
            try:
                plain = self._leave_one_out(baseline, estimate.baseline_leave_one_out)[0]
            except InputError:  # the target is not finite there
                blank = np.full_like(tuned.without, np.nan)
                plain = LeaveOneOut(blank[0], blank[0], blank)
        return (tuned, plain), tangent

    def _leave_one_out(
        self, inference: Inference, thetas: Either | None
    ) -> tuple[LeaveOneOut, Affine]:
        if isinstance(target := self.exact_target, Averaged):
            assert thetas is not None
            equation = self.inputs.predicting(self.model)
            return average_leave_one_out(
                target, self.inputs, equation, inference, thetas, self.estimate.variance
            )
        tangent = target.linearise(inference.beta)
        without = None if thetas is None else linear_without(tangent, self.sample, thetas)
        se = inference.se(tangent.in_basis(inference.transform))
        return LeaveOneOut(inference.value(tangent), se, without), tangent
