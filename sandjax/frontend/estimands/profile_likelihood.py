"""Intervals for some increasing functions g of shares θ, from the profile of a deviance D."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Shares = Float[np.ndarray, " q"]

_LEAST, _MOST = 1e-10, 1 - 1e-6


class Expansion(NamedTuple):
    """D and g at some shares, with their gradients."""

    deviance: Any
    values: Any
    gradient: Any
    jacobian: Any


class ProfileLikelihood:
    """The shares that minimise D, and how D rises when one of the functions is held elsewhere."""

    def __init__(self, expand: Callable[[Shares], Expansion], start: Shares) -> None:
        remembered = cache(lambda shares: expand(np.array(shares)))
        self._at = lambda shares: remembered(tuple(shares))
        self._scale = 1 + np.abs(self._at(start).gradient).max()
        self.best = self._minimise(start, [])
        self.optimum: Expansion = self._at(self.best)
        self._ends = [self._at(np.full_like(start, end)).values for end in (_LEAST, _MOST)]

    def inflation(self, hessian: np.ndarray, scores: np.ndarray) -> Float[np.ndarray, " k"]:
        """Each function's cluster-robust variance over the likelihood's, or at least 1."""
        free = (self.best > 100 * _LEAST) & (self.best < _MOST - 100 * _LEAST)
        slopes = self.optimum.jacobian[:, free]
        steps = slopes @ np.linalg.pinv(hessian[np.ix_(free, free)])
        robust = scores.shape[1] * (steps @ scores[free]).var(1, ddof=1)
        own = 2 * (steps * slopes).sum(1)
        return np.maximum(robust / np.where(own > 0, own, np.inf), 1)

    def summarise(self, k: int, critical: float, inflation: float) -> list[float]:
        """Function k's estimate, standard error, t at its least value, and limits."""
        from scipy import optimize  # which is slow to import

        estimate, (least, most) = self.optimum.values[k], (own[k] for own in self._ends)

        @cache
        def t(value: float) -> float:
            held = {"fun": lambda x: self._at(x).values[k] - max(value, least + 1e-8), "type": "eq"}
            held |= {"jac": lambda x: self._at(x).jacobian[k]}
            # A product of shares vanishes with either of them, so each is tried. It is held just
            # above its least value, which only both together reach.
            starts = np.where(np.eye(len(self.best)), _LEAST, self.best)
            found = [
                self._minimise(own, [held]) for own in (starts if value == least else [self.best])
            ]
            rise = min(self._at(own).deviance for own in found) - self.optimum.deviance
            return np.sqrt(max(rise, 0) / inflation)

        def limit(end: float, size: float) -> float:
            # D is steep toward the end, so the bracket is found from the estimate outward.
            for far in estimate + (end - estimate) * np.array([1 / 16, 1 / 4, 3 / 4, 1]):
                if t(far) > size:
                    return optimize.brentq(lambda v: t(v) - size, estimate, far, xtol=1e-8)  # pyright: ignore
            return end

        se = (limit(most, 1) - limit(least, 1)) / 2
        numbers = np.array([estimate, limit(least, critical), limit(most, critical)])
        near = np.isclose(numbers[:, None], [least, most], 0, 1e-8)
        estimate, lower, upper = np.where(near.any(1), near[:, 1], numbers)
        return [estimate, se, t(least) * (estimate > 0), lower, upper]

    def _minimise(self, start: Shares, constraints: list[dict]) -> Shares:
        from scipy import optimize

        def scaled(shares: Shares) -> tuple[float, Shares]:
            return (own := self._at(shares)).deviance / self._scale, own.gradient / self._scale

        limits = {"bounds": [(_LEAST, _MOST)] * len(start), "constraints": constraints}
        options = {"ftol": 1e-13, "maxiter": 100}
        return optimize.minimize(
            scaled, start, jac=True, method="SLSQP", options=options, **limits
        ).x
