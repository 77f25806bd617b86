"""What a call of `fit` gets for the choices that it leaves open.

Under the adaptive method none of them depends on how the model is spelt. The other methods keep
the defaults of the paper and of their peers.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..covariances import Covariance, Exchangeable, Independence
from . import limits
from .estimands.effects import AverageEffect
from .formulas.scope import inputs_of
from .inputs.quantities import Affine, coefficients
from .inputs.sample import Sample

# The guard can keep none of a change that does not exist.
NO_ROOT = "the tuned weights leave the equation with no root. The fit is the unweighted one"


def reason_for_no_guard(variance: str | None, target: object, weighted: bool) -> str | None:
    """Why a call that names no method goes without the guard, if it does."""
    augmented = isinstance(target, AverageEffect) and target.augmented
    reasons = {
        "the fit is the unweighted one": not weighted,
        'variance="model" trusts the model': variance == "model",
        "an augmented effect needs none. The coefficients trust the model": augmented,
    }
    return next(filter(reasons.get, reasons), None)


def with_default_df(
    options: Mapping[str, Any], variance: str | None, sample: Sample
) -> dict[str, Any]:
    """The options, with Satterthwaite's degrees of freedom wherever they are defined and fit."""
    entries = len(sample.labels) * len(sample.names) ** 2
    possible = (
        variance not in (None, "CR0", "model") and entries <= limits.MAX_SATTERTHWAITE_ENTRIES
    )
    return {**options, "df": options.get("df") or ("satterthwaite" if possible else None)}


def covariance_beside_effects(sample: Sample) -> Covariance:
    """`Exchangeable`, as with dummies, unless an absorbed intercept leaves it nothing to do."""
    absorption = sample.absorption
    idle = absorption is not None and "1" in absorption.design.members
    return Independence() if idle else Exchangeable()


def slopes(sample: Sample, among: Affine) -> Affine:
    """Some coefficients, less any intercept or cuts, unless that would leave none."""
    kept = np.array([name != "Intercept" for name in among.names])
    if sample.categories is not None:
        kept = among.matrix.argmax(1) < len(sample.design.names) - 1
    return coefficients(among.names, kept).of(among) if kept.any() else among


def centred(sample: Sample, target: Affine) -> Affine:
    """Some coefficients as they would be if each term were orthogonal to those that it contains.

    In `x * w` the coefficient of x is its slope at w = 0, and so changes with w's origin. Centred,
    it is the slope at a typical w. Where no term contains another, the slopes stay as they are.
    """
    if sample.coefficients is not None and sample.categories is None:
        return target
    first = int(sample.categories is not None)  # an ordinal model's columns are centred already
    count = len(sample.design.names) - first
    columns = np.linalg.inv(sample.transform)[:count, :count]  # with the design's inner products
    lengths, change = np.linalg.norm(columns, axis=0), np.eye(len(sample.names))
    for upper, lower in _containments(sample):
        upper, lower = ([j - first for j in at if j >= first] for at in (upper, lower))
        shares = np.linalg.lstsq(columns[:, lower] / lengths[lower], columns[:, upper])[0]
        change[np.ix_(lower, upper)] = -shares / lengths[lower, None]
    matrix = np.linalg.solve(change.T, target.matrix.T).T
    lost = sample.identification.lost(matrix @ sample.transform)
    return Affine(target.names, np.where(lost[:, None], target.matrix, matrix), target.constant)


def _containments(sample: Sample) -> list[tuple[list[int], list[int]]]:
    """Each term's columns, and those of the simpler terms that read only its variables."""
    design, terms = sample.design, []
    for term, (label, at) in zip(design.terms, design.members.items(), strict=True):
        factors = [design.parsed.factors[j] for j in term if isinstance(j, int)]
        variables = {name for factor in factors for name in inputs_of(factor, design.templates)}
        # Without an intercept, a factor with a column for each level stands for the constant.
        constant = label == "1" or (len(at) > 1 and (sample.x[:100, at].sum(1) == 1).all())
        order = len(factors) * (not constant), sum(not own.is_column for own in factors), at
        terms.append((order, set() if constant else variables, at))
    return [
        (
            at,
            [
                j
                for other, inside, lower in terms
                if other < order and inside <= outside
                for j in lower
            ],
        )
        for order, outside, at in terms
    ]
