"""The objective as a function of γ's coordinates z, with its exact gradient and Hessian."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..covariances import Independence
from ..covariances.space import Space
from ..numerics.arrays import Coordinates, Scalar, Vector, detach, nan_unless, replace, select
from ..numerics.loops import checkpointed_loop, varying_like, while_loop
from .loss import BetaRule, Objective, WorkingFit
from .root import Model, implicit_root

# Up to this many parameters, forward mode twice is cheaper than forward over reverse.
_FORWARD_LIMIT = 2
# Under a strong working correlation a root can run off and then vanish. So a γ is searched only
# while the Σr² of its fit stays within this multiple of the unweighted fit's.
_MOST_MISFIT = 10.0

S = TypeVar("S")
# The objective and the β that it saw.
Profile = Callable[[Coordinates], tuple[Scalar, Vector]]


class Point(NamedTuple):
    """The objective's second-order expansion at z, with β and its derivative `slope`."""

    z: Coordinates
    value: Scalar
    gradient: Coordinates
    hessian: Float[Array, "q q"]
    beta: Vector
    slope: Float[Array, "p q"]


class Optimum(NamedTuple):
    """Where a search ended. `curvature` is its last estimate of the Hessian, or zero."""

    z: Coordinates
    beta: Vector
    value: Scalar
    status: Int[Array, ""]
    curvature: Float[Array, "q q"]


class Problem(eqx.Module):
    """An objective on a model, over a space of covariances.

    Attributes:
        rule: which β the objective sees.
        unrolled: whether a search of it is to be differentiated step by step. Every β then has all
            its derivatives, and the loops are of a kind that reverse mode can follow.
    """

    model: Model
    space: Space
    objective: Objective
    rule: BetaRule = eqx.field(static=True)
    unrolled: bool = eqx.field(static=True, default=False)

    @property
    def reads_unweighted(self) -> bool:
        """Whether the objective depends on the unweighted estimate, and never solves for β̃(γ)."""
        return self.rule in ("unweighted", "linearised")

    def reweighted(self, weights: Float[Array, " clusters"]) -> Self:
        """The problem under other cluster weights."""
        model = self.model.reweighted(weights)
        return replace(self, model=model.refitted() if self.reads_unweighted else model)

    def fit(self, z: Coordinates, beta: Vector | None = None) -> WorkingFit:
        return WorkingFit(self.model, self.space.covariance(z), beta, self.space.ridge(z))

    def value(self, z: Coordinates, beta: Vector | None = None) -> tuple[Scalar, Vector]:
        """The objective and β. By default β is that of the model made linear."""
        fit = self.fit(z, beta)
        return self.objective.value(fit).astype(z.dtype), fit.beta

    def solve(self, z: Coordinates, guess: Vector) -> Vector:
        """β̃ at z."""
        if self.model.linear:
            return self.fit(z).beta
        beta = self.model.root(self.space.covariance(z), guess).beta
        return self.differentiable(z, beta) if self.unrolled else beta

    def differentiable(self, z: Coordinates, beta: Vector) -> Vector:
        """β̃(z) with derivatives of every order, given its value."""
        if self.model.linear:
            return self.fit(z).beta
        return self.model.with_implicit_gradient(self.space.covariance(z), beta)

    def held(self, centre: Coordinates, beta: Vector) -> Profile:
        """The objective with the mean model held as it was solved at `centre`."""
        anchor = Independence() if self.rule == "unweighted" else self.space.covariance(centre)
        return lambda z: replace(self, model=self.model.held(beta, anchor)).value(z, beta)

    def profile(self, centre: Coordinates, guess: Vector) -> Profile:
        """The objective as a function that is right to second order around `centre`."""
        model = self.model
        if self.rule == "unweighted":
            return self.held(centre, model.unweighted.beta)
        if self.rule == "alternating":
            return self.held(centre, self.solve(centre, guess))
        if self.rule == "linearised" or model.linear:
            return self.value
        root = model.root(self.space.covariance(centre), guess, rough=not self.unrolled)
        sound = nan_unless(root.squares <= _MOST_MISFIT * model.unweighted.squares)
        if self.unrolled:
            return lambda z: self.value(z, self.differentiable(z, sound * root.beta))
        path = model.root_near(self.space.covariance, centre, root._replace(beta=sound * root.beta))
        return lambda z: self.value(z, path(z))

    def expand(self, z: Coordinates, guess: Vector, given: Array | None = None) -> Point:
        """The value, the gradient and, unless it is `given`, the Hessian, from one solve for β."""
        if given is not None and len(z) > 1:
            gradient, value, beta = _with_gradient(self.profile(z, guess))(z)
            return Point(z, value, gradient, given, beta, jnp.zeros((len(beta), len(z)), z.dtype))
        if given is not None:
            (value, beta), (gradient, slope) = _jacobian(self.profile(z, guess), z)
            return Point(z, value, gradient, given, beta, slope)
        with_gradient = _with_gradient(self.profile(z, guess))
        (gradient, value, beta), (hessian, _, slope) = _jacobian(with_gradient, z)
        return Point(z, value, gradient, (hessian + hessian.T) / 2, beta, slope)

    def gradient(self, z: Coordinates, beta: Vector) -> Coordinates:
        """What tuning sets to zero, with derivatives of every order in z and the data."""
        problem, model = self, self.model
        if self.reads_unweighted:
            problem = replace(self, model=model.starting_from(model.unweighted.beta))
        if self.rule == "alternating":
            return _with_gradient(self.held(z, self.differentiable(z, beta)))(z)[0]
        if self.reads_unweighted or model.linear:
            return _with_gradient(problem.profile(z, beta))(z)[0]
        return _with_gradient(lambda z: self.value(z, self.differentiable(z, beta)))(z)[0]

    def loop(
        self, condition: Callable[[S], Array], step: Callable[[S], S], state: S, most: int
    ) -> S:
        """A search's `while_loop`, which takes at `most` so many steps."""
        if self.unrolled:
            return checkpointed_loop(condition, step, state, most)
        return while_loop(condition, step, state)

    def with_implicit_gradient(
        self, optimum: Optimum, free: Bool[Array, " q"], sound: Bool[Array, ""]
    ) -> Optimum:
        """γ̂ and β̂ with their derivatives, which are NaN unless the optimum is `sound`.

        The `free` coordinates keep the gradient at zero. The others keep the derivative they have.
        """
        z, beta = optimum.z, optimum.beta
        if len(z):
            z = implicit_root(_free_gradient, z, (self, z, detach(beta), free, sound), _solve)
        beta = self.model.with_implicit_gradient(self.space.covariance(z), beta)
        return optimum._replace(z=z, beta=beta)


def _free_gradient(z: Coordinates, arguments: tuple) -> Coordinates:
    problem, given, beta, free, sound = arguments
    return select(free, problem.gradient(z, beta), z - given) * nan_unless(sound)


def _solve(hessian: Float[Array, "q q"], vector: Coordinates, _: tuple) -> Coordinates:
    return jnp.linalg.solve(hessian, vector)


def _jacobian(function: Callable[[Coordinates], PyTree], z: Coordinates) -> tuple[PyTree, PyTree]:
    """A function's value, and its derivatives along a last axis, in forward mode."""
    if len(z) == 1:
        value, tangent = jax.jvp(function, (z,), (jnp.ones_like(z),))
        return value, jax.tree.map(lambda a: a[..., None], tangent)
    basis = varying_like(jnp.eye(len(z), dtype=z.dtype), z)
    return jax.vmap(lambda v: jax.jvp(function, (z,), (v,)), out_axes=(None, -1))(basis)


def _with_gradient(profile: Profile) -> Callable[[Coordinates], tuple[Coordinates, Scalar, Vector]]:
    def with_gradient(z: Coordinates) -> tuple[Coordinates, Scalar, Vector]:
        if len(z) <= _FORWARD_LIMIT:
            (value, beta), (gradient, _) = _jacobian(profile, z)
        else:
            (value, beta), gradient = jax.value_and_grad(profile, has_aux=True)(z)
        return gradient, value, beta

    return with_gradient
