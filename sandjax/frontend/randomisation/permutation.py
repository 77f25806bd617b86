"""The permutation test: the clusters of a stratum swap their sequences of treatment.

To test an effect τ, what it would add in the observed assignment goes into the offset.
"""

import dataclasses
import re
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ...clusters.bucket import Bucket
from ...equations.absorbed import ABSORBED
from ...numerics.arrays import Vector
from ...numerics.linalg import matvec
from ...numerics.trees import replace
from .. import limits
from ..errors import InputError, listing
from ..estimands.scenarios import Scenarios
from ..frames.locking import one_at_a_time
from ..inputs.absorbed import sweep
from ..inputs.factors import NestedEffects
from ..inputs.quantities import Affine, coefficients
from ..inputs.sample import Sample
from ..results.outcome import Outcome
from ..types import Quantities
from .assignment import Codes, read_assignment, read_strata, reassignments
from .draws import Draws, Hypothesis, check_draws, estimator_for, run_tests

Designs = Float[np.ndarray, "rows sequences columns"]

# Each row's design under each sequence, side by side: as the core takes it, and as it was typed.
_ROTATED, _PLAIN = "(rotated designs)", "(designs)"


def permutation_test(
    outcome: Outcome,
    name: str,
    design: tuple[Any, Any, pd.DataFrame | None],
    contrast: Quantities | None,
    level: float | None,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """The table of `Fit.permutation_test`. The `design` is its strata, period and schedule."""
    random, sample = check_draws(outcome, "The permutation test", draws, seed), outcome.sample
    if sample.categories is None:
        outcome.model.mean_family()
    assigned, strata, designs = _read_design(sample, name, *design)
    cases, enumerated = reassignments(assigned, strata, draws, random)
    if len(cases) == 1:
        raise InputError(f"In each stratum the clusters have the same {name!r}, so none can swap.")
    quantities, rows = _read_contrast(sample, name, contrast, designs), len(designs)

    swept = _swept(sample, designs.reshape(rows, -1)).reshape(designs.shape)
    features = sample.features | {_ROTATED: sample.rotated(swept).reshape(rows, -1)}
    if outcome.inputs.shows_x:
        features[_PLAIN] = designs[:, :, -sample.covariates.shape[1] :].reshape(rows, -1)
    inputs = dataclasses.replace(
        outcome.inputs, sample=dataclasses.replace(sample, features=features)
    )
    hypotheses = [
        Hypothesis(c @ sample.transform, 0 * c, np.linalg.solve(sample.transform, c / (c @ c)))
        for c in quantities.matrix
    ]
    own = Draws(cases, _reassigned, enumerated)
    return run_tests(inputs, estimator_for(outcome, inputs), own, quantities, hypotheses, level)


def _reassigned(bucket: Bucket, sequences: Array, null: Vector) -> Bucket:
    def chosen(name: str, like: Array) -> Array:
        designs = bucket.features[name].reshape(*like.shape[:2], -1, like.shape[2])
        return jnp.take_along_axis(designs, sequences[:, None, None, None], axis=2)[:, :, 0]

    x, covariates = chosen(_ROTATED, bucket.x), bucket.covariates
    offset = matvec(bucket.x - x, null[: x.shape[2]])
    offset += 0 if bucket.offset is None else bucket.offset
    covariates = None if covariates is None else chosen(_PLAIN, covariates)
    return replace(bucket, x=x, offset=offset, covariates=covariates)


@one_at_a_time
def _read_design(
    sample: Sample, name: str, strata: Any, period: Any, schedule: pd.DataFrame | None
) -> tuple[Codes, list[Codes], Designs]:
    """Each cluster's sequence, the clusters of each stratum, and the design under each sequence."""
    scenarios, absorbed = Scenarios(sample), sample.absorption and sample.absorption.design.sources
    values, under, assigned = read_assignment(scenarios, sample, name, period, schedule)
    elsewhere = " ".join([*sample.feature_labels, *(absorbed or ())])
    clusterwise = set(scenarios.readers(name)) & set(sample.design.clusterwise)
    if clusterwise or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", elsewhere):
        raise InputError(
            f"{name!r} is read by within(), between(), absorb= or the working covariance, which "
            "the draws cannot change. Fit the model without that."
        )
    limits.check_design(len(under) * max(under.shape[1], len(values)), sample.x.shape[1])
    at = np.stack([scenarios.at({name: value}) for value in values])
    return (
        assigned,
        read_strata(scenarios, sample, strata),
        at[under, np.arange(len(under))[:, None]],
    )


def _read_contrast(
    sample: Sample, name: str, contrast: Quantities | None, designs: Designs
) -> Affine:
    """An effect of the treatment is a combination of the ways in which it changes the design."""
    changes = (designs - designs[:, :1]).reshape(-1, designs.shape[2])
    if sample.categories is not None:  # the cuts take the intercept's place
        changes = np.pad(changes[:, 1:], ((0, 0), (0, len(sample.categories) - 1)))
    lengths = np.linalg.norm(changes, axis=0)
    found = (
        coefficients(sample.names, lengths > 0) if contrast is None else sample.read(contrast, None)
    )
    if isinstance(found, Affine) and found.names:
        changes, c = (own / np.where(lengths > 0, lengths, 1) for own in (changes, found.matrix))
        gram = changes.T @ changes
        if np.allclose(c @ np.linalg.pinv(gram, 1e-12) @ gram, c, 0, 1e-6 * np.abs(c).max()):
            return found
    raise InputError(
        f"{listing(found.names)} is not a difference between values of {name!r}. Pass contrast=, "
        f"with a linear combination of the coefficients of {name!r} that is one."
    )


def _swept(sample: Sample, x: np.ndarray) -> np.ndarray:
    if sample.absorption is None:
        return x
    weights = np.ones(len(x)) if sample.weights is None else sample.weights
    if ABSORBED in sample.features:
        return sweep(x, sample.features[ABSORBED], sample.codes, weights)[0]
    return NestedEffects(sample.cells.factors, sample.codes, weights).sweep(x)
