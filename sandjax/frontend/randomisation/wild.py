"""The restricted wild cluster bootstrap: y* = μ̃ + vᵢ(y − μ̃), for the fit μ̃ under the null."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
from jaxtyping import Array

from ...clusters.bucket import Bucket
from ...estimation.preparation import bind, fields_read
from ...families import Gaussian
from ...numerics.arrays import Vector
from ...numerics.linalg import matvec
from ...numerics.trees import replace
from ..errors import InputError, unknown
from ..inputs.quantities import Affine
from ..inputs.sample import Sample
from ..results.outcome import Outcome
from ..results.rowwise import moments
from .draws import Draws, Hypothesis, check_draws, estimator_for, run_tests

# The first of each is 1, so that the first case is the data themselves.
_WEIGHTS = {"rademacher": [1.0, -1.0], "webb": [s * a**0.5 for a in (1, 0.5, 1.5) for s in (1, -1)]}


def wild_bootstrap(
    outcome: Outcome, quantities: Affine, weights: str, level: float | None, draws: int, seed: int
) -> pd.DataFrame:
    """The table of `Fit.wild_bootstrap`."""
    random, sample = check_draws(outcome, "The wild bootstrap", draws, seed), outcome.sample
    if weights not in _WEIGHTS:
        raise unknown("weights", weights, _WEIGHTS)
    outcome.model.mean_family()
    values, count = _WEIGHTS[weights], len(sample.labels)
    if enumerated := len(values) ** count <= draws + 1:
        cases = np.array(list(itertools.product(values, repeat=count)))
    else:
        cases = np.vstack([np.ones(count), random.choice(values, (draws, count))])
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


def _flipped(bucket: Bucket, weights: Array, null: Vector) -> Bucket:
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
