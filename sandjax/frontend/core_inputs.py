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
from ..equations import GLM
from ..equations.rotated import Rotated
from ..estimation import Estimate, Estimator, Selection
from ..estimation.faults import find_fault
from ..estimation.preparation import bind, fields_read
from ..numerics.trees import replace
from ..runtime.compilation import usual_rules
from ..status import Status
from .errors import InputError, quote
from .inputs.sample import Sample
from .specification import Specification

T = TypeVar("T", Estimate, Selection)


@dataclass
class CoreInputs:
    """A sample, and how it is laid out for the core.

    Attributes:
        shows_x: whether the user's own design goes along, for a covariance's `cluster.x`.
    """

    sample: Sample
    dtype: np.dtype
    shows_x: bool = False
    padding: str = "reusable"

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
                covariates=sample.x if self.shows_x else None,
                padding=self.padding,
            )
            timing = dataclasses.replace(clusters.timing, given=sample.timed)
            yield replace(clusters, timing=timing)

    def estimator(self, model: Specification, target: TargetLike) -> Estimator:
        """The model's estimator for a target in the orthonormal basis."""
        variance = model.variance_for(len(self.sample.labels))
        estimator, fragile = model.estimator.get(), self.sample.identification.fragile
        if model.equation_name is not None:
            estimator = replace(estimator, _equation=self.equation(model))
        return replace(estimator, target=target, variance=variance, estimable_only=fragile)

    def equation(self, model: Specification) -> Equation:
        """The model's equation in the orthonormal basis."""
        if model.equation_name is None:
            return GLM(model.family.get())
        transform: Any = self.sample.transform.astype(self.dtype)
        return Rotated(model.estimator.get().equation, transform)

    def run(self, models: Sequence[Specification], compute: Callable[[Clusters], T]) -> T:
        """Compute a result that has a status, unpadded if padding upsets a user's code."""
        trusted = all(is_trusted(model.estimator.get().covariance) for model in models)
        trusted &= models[0].equation_name is None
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
        hessian = model.method != "fixed" and estimator.optimizer is None
        fault = find_fault(estimator.covariance, clusters, model.method == "gee", hessian)
        if fault is not None:
            label = "" if fault.cluster is None else quote(self.sample.labels[fault.cluster])
            raise InputError(fault.message.replace("{cluster}", label))
