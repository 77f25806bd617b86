"""The basis in which the core computes, and its relation to the user's coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...algorithms.equation import Equation
from ...equations import Ordinal
from ..errors import InputError
from .basis import orthonormalise
from .identification import Identification, identify
from .instruments import INSTRUMENTS, instrument
from .sample import Sample


def with_basis(sample: Sample, equation: Equation) -> Sample:
    """With `z` orthonormal in the rows that were seen, unless the equation needs it as it is."""
    auxiliary = type(equation).auxiliary not in (Equation.auxiliary, Ordinal.auxiliary)
    if equation.names or auxiliary:
        names, unchanged = list(equation.names or sample.names), np.eye(sample.x.shape[1])
        none = Identification(np.zeros((0, len(names))), sample.codes[:0], False)
        sample = replace(sample, coefficients=names, transform=np.eye(len(names)))
        return replace(sample, rotation=unchanged, identification=none)
    seen = sample.seen if sample.dropout else slice(None)
    z, transform = orthonormalise(sample.z[seen], sample.names)
    sample = replace(sample, transform=transform, identification=identify(z, sample.codes[seen]))
    return replace(sample, z=sample.z @ transform if sample.dropout else z)


def with_instruments(sample: Sample, instruments: tuple[np.ndarray, list[str]]) -> Sample:
    """With the endogenous columns last in `z`, and the instruments among the features."""
    found = instrument((sample.x, sample.names), instruments, sample.codes, sample.weights)
    z, transform, basis, first_stage = found
    return replace(
        sample,
        z=z,
        transform=transform,
        identification=identify(z, sample.codes),
        features=sample.features | {INSTRUMENTS: basis},
        first_stage=first_stage,
    )


def with_cuts(sample: Sample, categories: pd.Index) -> Sample:
    """With cuts in place of the intercept. The core's are those for the centred columns of `z`."""
    names, old, cuts = sample.design.names, sample.transform, np.ones((len(categories) - 1, 1))
    if names[0] != "Intercept" or len(names) == 1:
        raise InputError("An ordinal model needs a covariate, and its cuts need the intercept.")
    beside = np.zeros((len(names) - 1, len(cuts)))
    transform = np.block([[old[1:, 1:], beside], [-cuts * old[:1, 1:], np.eye(len(cuts))]])
    lost = sample.identification.directions
    lost = np.column_stack([lost[:, 1:], -lost[:, :1] * cuts.T])
    return replace(
        sample,
        z=sample.z[:, 1:],
        transform=transform,
        rotation=old[:, 1:],
        categories=categories,
        coefficients=[*names[1:], *(f"cut[{level}]" for level in categories[:-1])],
        identification=replace(sample.identification, directions=lost),
    )
