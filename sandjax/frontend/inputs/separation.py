"""Finding a direction in which the coefficients can grow without bound."""

import numpy as np
from jaxtyping import Bool, Float

_BATCH = 2_000
_ROUNDS = 50
_SLACK = 1e-6


def separating_columns(
    x: Float[np.ndarray, "rows p"], side: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " p"] | None:
    """The columns of a sparse b with side · xb ≥ 0, xb = 0 where side is 0, and xb not all 0.

    `side` is -1 or 1 for a response at the lower or upper end of the mean's range. The linear
    program starts from a few rows and takes in those that its solution violates.
    """
    scales = np.sqrt(np.mean(x**2, axis=0))
    signed = x / np.where(scales > 0, scales, 1) * np.where(side == 0, 1, side)[:, None]
    inner = side == 0
    if inner.all():
        return None
    total = signed[~inner].mean(axis=0)
    active = np.arange(0, len(x), max(1, len(x) // _BATCH))
    for _ in range(_ROUNDS):
        direction = _sparsest(signed[active], inner[active], total)
        if direction is None:
            return None
        margins = signed @ direction
        violations = np.where(inner, np.abs(margins), -margins)
        worst = np.argsort(-violations)[:_BATCH]
        if violations[worst[0]] < _SLACK:
            return np.abs(direction) > _SLACK * np.abs(direction).max()
        active = np.union1d(active, worst[violations[worst] >= _SLACK])
    return None


def _sparsest(
    signed: Float[np.ndarray, "rows p"],
    inner: Bool[np.ndarray, " rows"],
    total: Float[np.ndarray, " p"],
) -> Float[np.ndarray, " p"] | None:
    """The feasible b of least ‖b‖₁, written as the difference of two non-negative vectors."""
    from scipy.optimize import linprog

    split = np.hstack([signed, -signed])
    result = linprog(
        np.ones(split.shape[1]),
        A_ub=np.vstack([-split[~inner], np.concatenate([-total, total])]),
        b_ub=np.append(np.zeros((~inner).sum()), -1),
        A_eq=split[inner],
        b_eq=np.zeros(inner.sum()),
    )
    return np.subtract(*np.split(result.x, 2)) if result.success else None
