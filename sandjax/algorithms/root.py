"""β̃(γ), the root of the estimating equation, and its implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..clusters import Clusters
from ..covariances import Covariance, Independence
from ..numerics.arrays import Scalar, Square, Vector, detach, replace
from ..numerics.derivatives import constant, explicit, push
from ..numerics.linalg import epsilon, full_precision, matvec, solve
from ..numerics.loops import while_loop
from .equation import Equation, Terms
from .targets import Target

_MOST_ITERATIONS = 80
# Fisher scoring can crawl, so after this many iterations Newton's method takes over regardless.
_MOST_FISHER_ITERATIONS = 25
# Newton's method takes over once a step moves the residuals by a tenth of a standard deviation.
_NEAR = 0.1**2
# Saturated means give a weighted equation far roots that estimate nothing. So a β whose Σr² is
# this many times the unweighted fit's counts as outside the equation's domain.
_MOST_MISFIT = 1e4


class Root(NamedTuple):
    """A root of ψ, NaN if none was found, with the inverse of −∂ψ/∂β and Σr² there."""

    beta: Vector
    inverse: Square
    squares: Scalar


class Model(eqx.Module):
    """An equation on some data, with a target.

    Attributes:
        unweighted: the root under independence, on the data as they were first weighted. Only its
            β has a derivative.
        metric: G such that δᵀGδ is the sum of the squared changes in r, over its variance.
        shares: how much of its weight each cluster loses when it is left out.
        linear: whether the equation is linear and P is free of β.
        n_coefficients: the length of β, less any nuisance parameters at its end.
        basis: T, if the coefficients that the user knows are Tβ.
    """

    equation: Equation
    clusters: Clusters
    target: Target
    unweighted: Root
    metric: Square
    shares: Float[Array, " clusters"]
    status: Int[Array, ""]
    linear: bool = eqx.field(static=True)
    n_coefficients: int = eqx.field(static=True)
    basis: Float[Array, "_ _"] | None = None

    @property
    def weights(self) -> Float[Array, " clusters"]:
        """ω."""
        return self.clusters.slot_weights

    @property
    def n_rows(self) -> Scalar:
        return self.weights @ self.clusters.slot_sizes.astype(self.weights.dtype)

    def reweighted(self, weights: Float[Array, " clusters"]) -> Self:
        """The model under other cluster weights. The unweighted estimate stays, as a start."""
        equation, data = self.equation.reweighted(weights), self.clusters.with_slot_weights(weights)
        return replace(self, equation=equation, clusters=data, shares=deleted_shares(weights))

    def refitted(self) -> Self:
        """The model with its unweighted estimate solved afresh."""
        return self.starting_from(self.root(Independence(), self.unweighted.beta).beta)

    def starting_from(self, beta: Vector) -> Self:
        """The model with this for its unweighted estimate, which moves with the data."""
        beta = self.with_implicit_gradient(Independence(), beta)
        return replace(self, unweighted=self.unweighted._replace(beta=beta))

    def held(self, beta: Vector, covariance: Covariance) -> Self:
        """The model with whatever is fitted beside β fixed at its value under this covariance."""
        equation, clusters = self.equation.held(beta, covariance, self.clusters)
        return replace(self, equation=equation, clusters=clusters)

    def score(self, beta: Vector, covariance: Covariance) -> Vector:
        """ψ(β, γ)."""
        return self.equation.score(beta, covariance, self.clusters)

    def squares(self, beta: Vector) -> Scalar:
        """Σr²."""

        def residuals(*data: PyTree) -> tuple[Array, Array]:
            return (r := self.equation.weighted_residuals(beta, *data))[:, None], r

        return self.clusters.cross(residuals)[0]

    def solve(self, matrix: Square, vector: Vector) -> Vector:
        """matrix⁻¹ · vector, for a matrix like ΣM."""
        return solve(matrix, vector, self.equation.inverter()(matrix, matrix))

    def terms(self, covariance: Covariance, beta: Vector | None = None) -> Terms:
        """Mᵢ and uᵢ at β. By default that is one step from the unweighted estimate.

        In a linear model the step reaches β̃(γ). Otherwise it gives the model made linear.
        """
        if beta is not None:
            return self.equation.terms(beta, covariance, self.clusters)
        start = self.unweighted.beta
        terms = self.held(start, Independence()).terms(covariance, start)
        return terms.moved(self.solve(terms.total.information, terms.total.score))

    def root(
        self, covariance: Covariance, start: Vector, warm: bool = True, rough: bool = False
    ) -> Root:
        """β̃(γ) by Fisher scoring with step halving, and then Newton's method. It has no derivative.

        Args:
            warm: whether the start is likely to be near enough for Newton's method.
            rough: stop one step sooner, because the caller will take another.
        """
        return constant(_find_root, self, covariance, start, warm, rough)

    def with_implicit_gradient(self, covariance: Covariance, beta: Vector) -> Vector:
        """A solved β̃(γ), with dβ̃ = −(∂ψ/∂β)⁻¹ dψ for any change in γ or the data."""
        return implicit_root(_score, beta, (self, covariance), _solve)

    def root_near(
        self, covariance_at: Callable[[Array], Covariance], centre: Array, root: Root
    ) -> Callable[[Array], Vector]:
        """β̃ as a function of γ's coordinates that is right to second order around `centre`.

        The tangent line errs by O(δ²), and a Newton step with the Jacobian at the centre
        multiplies that error by O(δ). So the Hessian needs no Jacobian but the one that the root
        has already inverted.
        """

        def step(beta: Vector, z: Array) -> Vector:
            return beta + matvec(root.inverse, self.score(beta, covariance_at(z)))

        slope = jax.jacfwd(lambda z: step(root.beta, z))(centre)
        return lambda z: step(root.beta + matvec(slope, z - centre), z)


def deleted_shares(weights: Float[Array, " clusters"]) -> Float[Array, " clusters"]:
    """All of a weight up to 1, and one copy of a cluster from 2, joined smoothly in between."""
    t = jnp.where(weights < 2, weights - 1, 1)
    return jnp.where(weights <= 1, weights, 1 + t * (1 - t) ** 3 * (1 + 3 * t))


def _score(beta: Vector, arguments: tuple[Model, Covariance]) -> Vector:
    return arguments[0].score(beta, arguments[1])


def _solve(jacobian: Square, vector: Vector, arguments: tuple[Model, Covariance]) -> Vector:
    inverter = replace(arguments[0].equation.inverter(), definite=False)
    return solve(jacobian, vector, inverter(jacobian, jacobian))


def implicit_root(residual: Callable, root: Array, arguments: PyTree, solve: Callable) -> Array:
    """Return `root`, a known zero of `residual(root, arguments)`, with its true derivatives.

    `solve(jacobian, vector, arguments)` solves a linear system. The rule is written in terms of
    the function itself, so it holds to every order, in forward and in reverse mode.
    """
    return _root((explicit(residual, root, arguments), arguments), detach(root), solve=solve)


@eqx.filter_custom_jvp
def _root(equation: tuple[Callable, PyTree], root: Array, *, solve: Callable) -> Array:
    return root


@_root.def_jvp
def _root_jvp(primals: PyTree, tangents: PyTree, *, solve: Callable) -> tuple[Array, Array]:
    (residual, arguments), root = primals[0], _root(*primals, solve=solve)
    if not jax.tree.leaves(tangents[0]):
        return root, jnp.zeros_like(root)
    with full_precision(root):
        change = push(lambda moved: moved[0](root, moved[1]), primals[0], tangents[0])[1]
        return root, -solve(jax.jacfwd(lambda a: residual(a, arguments))(root), change, arguments)


class _Iterate(NamedTuple):
    root: Root
    last_sound: Vector
    size: Scalar
    exact: Bool[Array, ""]
    converged: Bool[Array, ""]
    iteration: Int[Array, ""]


def _find_root(
    model: Model, covariance: Covariance, start: Vector, warm: bool, rough: bool
) -> Root:
    tolerance, near_size = epsilon(start, 0.4 if rough else 2 / 3), _NEAR * model.n_rows

    def iterate(state: _Iterate) -> _Iterate:
        beta, equation = state.root.beta, model.equation
        psi, slope = equation.score_and_slope(beta, covariance, model.clusters, state.exact)
        inverse, squares = equation.inverter()(slope, slope), model.squares(beta)
        step = matvec(inverse, psi)
        size = (step * matvec(model.metric, step)).sum()
        size = jnp.where(squares > _MOST_MISFIT * model.unweighted.squares, jnp.nan, size)
        near = (size < near_size) | (state.iteration >= _MOST_FISHER_ITERATIONS)
        sound = size < 4 * state.size + tolerance
        advance = sound & (near | ~state.exact)
        stay_or_halve = jnp.where(sound, beta, (state.last_sound + beta) / 2)
        # Fisher scoring has failed if there is nowhere left to retreat to.
        failed = jnp.isnan(size) & ~state.exact & ~(jnp.abs(beta - state.last_sound) > 0).any()
        return _Iterate(
            root=Root(jnp.where(advance, beta + step, stay_or_halve), inverse, squares),
            last_sound=jnp.where(advance, beta, state.last_sound),
            size=jnp.where(advance, size, 2 * state.size),
            exact=sound & near,
            converged=advance & state.exact & (size < tolerance),
            iteration=jnp.where(failed, _MOST_ITERATIONS, state.iteration + 1),
        )

    fallback, infinity = model.unweighted.beta, jnp.array(jnp.inf, start.dtype)
    first = Root(jnp.where(jnp.isfinite(start).all(), start, fallback), model.metric, infinity)
    state = _Iterate(first, fallback, infinity, jnp.array(warm), jnp.array(False), jnp.int32(0))
    state = while_loop(
        lambda state: ~state.converged & (state.iteration < _MOST_ITERATIONS), iterate, state
    )
    return state.root._replace(beta=jnp.where(state.converged, state.root.beta, jnp.nan))
