"""The restricted wild cluster bootstrap: y* = μ̃ + vᵢ(y − μ̃), for the fit μ̃ under the null."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...clusters.bucket import Bucket
from ...estimation.preparation import bind, fields_read
from ...families import Gaussian
from ...numerics.arrays import Vector
from ...numerics.linalg import matvec
from ...numerics.trees import replace
from .. import limits
from ..errors import InputError, unknown
from ..inputs.quantities import Affine
from ..inputs.sample import Sample
from ..results.outcome import Outcome
from ..results.rowwise import moments
from .draws import Draws, Hypothesis, check_draws, estimator_for, run_tests

# A case holds places among these. The first is 1, so that the first case is the data themselves.
_VALUES = [sign * square**0.5 for square in (1, 0.5, 1.5) for sign in (1, -1)]
_WEIGHTS = {"rademacher": _VALUES[:2], "webb": _VALUES}


def wild_bootstrap(
    outcome: Outcome, quantities: Affine, weights: str, level: float | None, draws: int, seed: int
) -> pd.DataFrame:
    """The table of `Fit.wild_bootstrap`."""
    random, sample = check_draws(outcome, "The wild bootstrap", draws, seed), outcome.sample
    if weights not in _WEIGHTS:
        raise unknown("weights", weights, _WEIGHTS)
    outcome.model.mean_family()
    values, count = _WEIGHTS[weights], len(sample.labels)
    enumerated = len(values) ** count <= draws + 1
    limits.check_draws(min(draws, len(values) ** count), count)
    if enumerated:
        cases = np.indices([len(values)] * count, np.int8).reshape(count, -1).T
    else:
        cases = np.zeros((draws + 1, count), np.int8)
        for part in np.array_split(cases[1:], 1 + cases.size // 2**20):
            part[:] = random.integers(len(values), size=part.shape)
    inputs = outcome.inputs
    if not (linear := (estimator := estimator_for(outcome, inputs)).equation.linear):
        inputs = dataclasses.replace(inputs, sample=_working_sample(outcome))
        estimator = replace(estimator, family=Gaussian())
    # Under the null, the fit at the tuned γ moves along the model-based covariance.
    theta, spread = outcome.inference.theta, np.asarray(outcome.estimate.model_vcov, np.float64)
    hypotheses = []
    for contrast in quantities.in_basis(sample.transform):
        direction = spread @ contrast / (contrast @ spread @ contrast)
        origin = theta - direction * (estimate := contrast @ theta)
        hypotheses.append(Hypothesis(contrast, origin, direction, None if linear else estimate))
    return run_tests(
        inputs, estimator, Draws(cases, _flipped, enumerated), quantities, hypotheses, level
    )


def _flipped(bucket: Bucket, places: Array, null: Vector) -> Bucket:
    weights = jnp.array(_VALUES, bucket.y.dtype)[places]
    mean = matvec(bucket.x, null) + (0 if bucket.offset is None else bucket.offset)
    return replace(bucket, y=mean + weights[:, None] * (bucket.y - mean))


def _working_sample(outcome: Outcome) -> Sample:
    """The linear model of one step of iterated least squares, which has the fit's own terms."""
    sample, model = outcome.sample, outcome.model
    with outcome.inputs.clusters() as clusters:
        if "mean" in fields_read(*bind(model.estimator.get().covariance, clusters)):
            raise InputError(
                f"{model.covariance_name} reads the mean, which the bootstrap of a GLM does not "
                "keep. Use permutation_test, or the fit's own t tests."
            )
    mean, slope, variance = moments(model.family.get(), outcome.predictor)
    y = sample.z @ outcome.inference.theta + (sample.y - mean) / slope
    weights = slope**2 / variance * (1 if sample.weights is None else sample.weights)
    return dataclasses.replace(sample, y=y, weights=weights, offset=None)
