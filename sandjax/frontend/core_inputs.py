"""A sample and a target as the core takes them, in the orthonormal basis."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from ..algorithms.equation import Equation
from ..algorithms.targets import TargetLike
from ..clusters import Clusters
from ..covariances.parameters import is_trusted
from ..equations import GLM, Dropout, Instrumented
from ..equations.rotated import Rotated
from ..estimation import Estimate, Estimator, Selection
from ..estimation.estimator import check_equation
from ..estimation.faults import find_fault
from ..estimation.preparation import bind, fields_read
from ..estimation.user_code import is_trusted_equation
from ..numerics.trees import replace
from ..runtime.compilation import usual_rules
from ..status import Status
from .errors import InputError, quote
from .inputs.instruments import INSTRUMENTS
from .inputs.sample import Sample
from .inputs.visits import HISTORY, SEEN
from .specification import Specification

T = TypeVar("T", Estimate, Selection)


@dataclass
class CoreInputs:
    """A sample, and how it is laid out for the core.

    Attributes:
        shows_x: whether the user's own design goes along, for a covariance's `cluster.x`.
        dropout: the |z| of the test for dropout, if that is enough to loosen a guard.
    """

    sample: Sample
    dtype: np.dtype
    shows_x: bool = False
    padding: str = "reusable"
    dropout: float = 0.0

    @contextmanager
    def clusters(self) -> Iterator[Clusters]:
        """The data for the core, with JAX set to their precision while they are in use."""
        sample = self.sample
        with jax.enable_x64(self.dtype == np.float64), usual_rules():
            clusters = Clusters.from_long(
                sample.y,
                sample.z,
                sample.codes,
                time=sample.time,
                weights=sample.weights,
                offset=sample.base,
                features=sample.features,
                covariates=sample.covariates if self.shows_x else None,
                padding=self.padding,
            )
            timing = dataclasses.replace(clusters.timing, given=sample.timed)
            yield replace(clusters, timing=timing)

    def estimator(self, model: Specification, target: TargetLike) -> Estimator:
        """The model's estimator for a target in the orthonormal basis."""
        estimator, fragile = model.estimator.get(), self.sample.identification.fragile
        if type(equation := self.equation(model)) is not GLM:
            estimator = replace(estimator, _equation=equation)
        if model.folds is not None and self.sample.folds is not None:
            estimator = replace(estimator, folds=model.folds, _fold_of=self.sample.folds)
        estimator = replace(
            estimator, target=target, variance=model.variance, estimable_only=fragile
        )
        estimator = (
            replace(estimator, _dropout=np.asarray(self.dropout)) if model.guard else estimator
        )
        try:
            check_equation(estimator)
        except ValueError as error:
            raise InputError(str(error)) from None
        return estimator

    def equation(self, model: Specification) -> Equation:
        """The model's equation in the orthonormal basis."""
        sample, equation = self.sample, self.mean_equation(model)
        if sample.first_stage is not None:
            width, endogenous = sample.z.shape[1], len(sample.first_stage.table)
            spare = sample.features[INSTRUMENTS].shape[1] > width
            equation = Instrumented(INSTRUMENTS, range(width - endogenous * spare, width))
        return equation if sample.dropout is None else Dropout(equation, SEEN, HISTORY)

    def mean_equation(self, model: Specification) -> Equation:
        """The same without instruments or weights for dropout, which do not change its means."""
        if model.equation_name is None:
            return GLM(model.family.get())
        sample, equation = self.sample, model.estimator.get().equation
        if sample.categories is not None:
            return replace(equation, categories=len(sample.categories))
        transform: Any = sample.transform.astype(self.dtype)
        return equation if sample.coefficients else Rotated(equation, transform)

    def predicting(self, model: Specification) -> Equation:
        """That equation, for something that needs each row's mean."""
        if model.equation_name and type(model.estimator.get().equation).predict is Equation.predict:
            raise InputError(
                f"This needs each row's mean, and {model.equation_name} has no method predict. Use "
                'contrast, or predict with scale="link" for the linear predictor.'
            )
        return self.mean_equation(model)

    def run(self, models: Sequence[Specification], compute: Callable[[Clusters], T]) -> T:
        """Compute a result that has a status, unpadded if padding upsets a user's code."""
        trusted = all(is_trusted(model.estimator.get().covariance) for model in models)
        own = models[0].estimator.get().equation
        trusted &= is_trusted_equation(own) and not isinstance(
            self.mean_equation(models[0]), Rotated
        )
        self.shows_x |= not trusted
        if not trusted and self.padding != "none":
            with suppress(TypeError, ValueError):
                result = self._attempt(models, compute)
                if result.status != Status.SEES_PADDING:
                    return result
            self.padding = "none"
        return self._attempt(models, compute)

    def _attempt(self, models: Sequence[Specification], compute: Callable[[Clusters], T]) -> T:
        with self.clusters() as clusters:
            for model in models:
                self._check(model, clusters)
            bound = (bind(model.estimator.get().covariance, clusters) for model in models)
            try:
                if self.shows_x or not any("x" in fields_read(*pair) for pair in bound):
                    return jax.device_get(compute(clusters))
            except ValueError as error:
                raise InputError(str(error)) from error
        self.shows_x = True
        return self._attempt(models, compute)

    def _check(self, model: Specification, clusters: Clusters) -> None:
        estimator = model.estimator.get()
        if self.sample.first_stage and {"x", "mean"} & fields_read(
            *bind(estimator.covariance, clusters)
        ):
            raise InputError(
                f"{model.covariance_name} reads the covariates or the mean, which are endogenous, "
                "and that would bias the estimate. Use one that reads only times and instruments."
            )
        hessian = model.method != "fixed" and estimator.optimizer is None
        fault = find_fault(estimator.covariance, clusters, model.method == "gee", hessian)
        if fault is not None:
            label = "" if fault.cluster is None else quote(self.sample.labels[fault.cluster])
            raise InputError(fault.message.replace("{cluster}", label))
