"""An equation that changes some of another's methods, and passes on the rest."""

from typing import Any, Self

from jaxtyping import Array, Float

from ..algorithms.equation import Equation
from ..clusters import Clusters
from ..covariances import Covariance
from ..numerics.arrays import Vector
from ..numerics.trees import replace

Arguments = tuple[Float[Array, " _"], Clusters]


def of_inner(name: str) -> Any:
    """A member that is that of the wrapped equation."""
    return property(lambda self: getattr(self.inner, name))


class Wrapper(Equation):
    """`inner`, unchanged."""

    inner: Equation

    features, feature_kinds, family = map(of_inner, ("features", "feature_kinds", "family"))
    linear, symmetric, supports = map(of_inner, ("linear", "symmetric", "supports"))
    residuals, instruments, jacobian = map(of_inner, ("residuals", "instruments", "jacobian"))
    moments, columns, terms = map(of_inner, ("moments", "columns", "terms"))
    initial_beta, nonlinearity = map(of_inner, ("initial_beta", "nonlinearity"))
    score, score_and_slope = map(of_inner, ("score", "score_and_slope"))
    inverter, estimable = map(of_inner, ("inverter", "estimable"))
    auxiliary, predict, initial_nuisance = map(
        of_inner, ("auxiliary", "predict", "initial_nuisance")
    )
    rank, information_logdet = map(of_inner, ("rank", "information_logdet"))

    def held(self, beta: Vector, covariance: Covariance, data: Clusters) -> tuple[Self, Clusters]:
        inner, data = self.inner.held(beta, covariance, data)
        return replace(self, inner=inner), data

    def reweighted(self, weights: Float[Array, " clusters"]) -> Self:
        return replace(self, inner=self.inner.reweighted(weights))

    def inner_arguments(self, beta: Vector, clusters: Clusters) -> Arguments:
        """The β and the data at which the terms of `inner` are formed."""
        return beta, clusters


def innermost(equation: Equation) -> Equation:
    """The equation without its wrappers."""
    return innermost(equation.inner) if isinstance(equation, Wrapper) else equation
