"""A sample and a target, handed to the core in the orthonormal basis."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from ..covariances.faults import find_fault
from ..clusters import Clusters
from ..numerics.trees import replace
from ..estimation import Estimator
from ..estimation.equation.binding import stamped
from ..status import Status
from .errors import InputError, quote
from .inputs.sample import Sample
from .specification import Model

T = TypeVar("T")


@dataclass
class Problem:
    """A sample, and how it is laid out for the core. `custom` marks a user's own covariance."""

    sample: Sample
    dtype: np.dtype
    custom: bool
    padding: str = "reusable"

    @classmethod
    def of(cls, sample: Sample, models: Sequence[Model], dtype: np.dtype) -> "Problem":
        """The problem that serves all of these models."""
        builtin = all(model.estimator.get().covariance._builtin for model in models)
        return cls(sample, dtype, custom=not builtin)

    @contextmanager
    def clusters(self, *code: Any) -> Iterator[Clusters]:
        """The data for the core, with JAX set to their precision while they are in use.

        `code` is the covariance and the family, for a program that takes them beside the data.
        """
        sample = self.sample
        with jax.enable_x64(self.dtype == np.float64):
            clusters = Clusters.from_long(
                sample.y,
                sample.z,
                sample.codes,
                time=sample.time,
                weights=sample.weights,
                offset=sample.offset,
                features=sample.features,
                covariates=sample.x if self.custom else None,
                padding=self.padding,
            )
            yield stamped(clusters, *code) if code else clusters

    def estimator(self, model: Model, target: Any) -> Estimator:
        """The model's estimator for a target in the orthonormal basis."""
        variance = model.variance_for(len(self.sample.labels))
        fragile = self.sample.identification.fragile
        return replace(
            model.estimator.get(), target=target, variance=variance, estimable_only=fragile
        )

    def run(self, models: Sequence[Model], compute: Callable[[Clusters], T]) -> T:
        """Compute a result that has a status, unpadded if padding upsets a user's covariance."""
        if self.custom and self.padding != "none":
            with suppress(TypeError, ValueError):
                result: Any = self._attempt(models, compute)
                if result.status != Status.SEES_PADDING:
                    return result
            self.padding = "none"
        return self._attempt(models, compute)

    def _attempt(self, models: Sequence[Model], compute: Callable[[Clusters], T]) -> T:
        with self.clusters() as clusters:
            for model in models:
                self._check(model, clusters)
            try:
                return jax.device_get(compute(clusters))
            except ValueError as error:
                raise InputError(str(error)) from error

    def _check(self, model: Model, clusters: Clusters) -> None:
        estimator = model.estimator.get()
        hessian = model.method != "fixed" and estimator.optimizer is None
        fault = find_fault(estimator.covariance, clusters, model.method == "gee", hessian)
        if fault is not None:
            label = "" if fault.cluster is None else quote(self.sample.labels[fault.cluster])
            raise InputError(fault.message.replace("{cluster}", label))
