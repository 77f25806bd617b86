"""Algorithm 2: the jackknife, with γ tuned again without each cluster.

    γ̂₋ᵢ = argmin L₋ᵢ        β̂₋ᵢ = β̃₋ᵢ(γ̂₋ᵢ)        V̂ = (I − 1)/I · Σ (β̂₋ᵢ − β̂)(β̂₋ᵢ − β̂)ᵀ

γ̂₋ᵢ comes from a search (`leave_out`), from the paper's one Newton step (`newton_step`), or for all
the clusters at once from a first-order formula (`first_order`).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..numerics.arrays import Coordinates, Scalar, Square, Vector, replace
from ..numerics.linalg import cross, epsilon
from ..status import Status
from .loss import PerCluster
from .problem import Optimum, Problem
from .root import Model
from .targets import Changes

T = TypeVar("T")
Index = Int[Array, ""]
# In place of the index of a cluster to leave out.
NO_CLUSTER = np.int32(-1)


def weights_without(model: Model, i: Index) -> PerCluster:
    """ω with cluster i left out. A negative i leaves out none."""
    return model.weights - jnp.where(jnp.arange(len(model.weights)) == i, model.shares, 0)


def leave_out(problem: Problem, i: Index, minimise: Callable[[Problem], T]) -> T:
    """γ̂₋ᵢ and β̂₋ᵢ, by a search."""
    return minimise(problem.reweighted(weights_without(problem.model, i)))


def newton_step(problem: Problem, optimum: Optimum, gradient: Coordinates) -> Optimum:
    """γ̂₋ᵢ = γ̂ − (∇²L₋ᵢ)⁻¹(∇L₋ᵢ − ∇L), kept inside the box, and β̂₋ᵢ.

    The `problem` is L₋ᵢ, and ∇L is the `gradient`.
    """
    point = problem.expand(optimum.z, optimum.beta)
    step = -_solve_unless_flat(point.hessian, (point.gradient - gradient)[:, None])[:, 0]
    z = problem.space.clip(optimum.z + step)
    return optimum._replace(z=z, beta=problem.solve(z, point.beta), status=jnp.int32(0))


class FirstOrder(NamedTuple):
    """β̂₋ᵢ − β̂; γ̂₋ᵢ − γ̂, and that kept `inside` the box; and whether γ̂ is stationary."""

    changes: Changes
    steps: Float[Array, "clusters q"]
    inside: Float[Array, "clusters q"]
    stationary: Bool[Array, ""]


def first_order(problem: Problem, optimum: Optimum, influence: Changes) -> FirstOrder:
    """γ̂₋ᵢ = γ̂ + (∇²L)⁻¹ ∂∇L/∂ωᵢ, and β̂₋ᵢ = β̂ − dᵢ moved along dβ̃/dγ, given the `influence` dᵢ.

    One reverse pass for each component of γ gives ∂∇L/∂ωᵢ for every cluster.
    """
    model, space, z, beta = problem.model, problem.space, optimum.z, optimum.beta
    if not len(z):
        return FirstOrder(-influence, influence[:, :0], influence[:, :0], jnp.array(True))

    def gradient(z: Coordinates, weights: PerCluster) -> tuple[Coordinates, ...]:
        reweighted = replace(model, clusters=model.clusters.with_slot_weights(weights))
        return (replace(problem, model=reweighted).gradient(z, beta),) * 2

    (hessian, mixed), slope = jax.jacrev(gradient, (0, 1), has_aux=True)(z, model.weights)
    free = ~space.on_face(z) & (optimum.status != Status.FLAT)
    level = jnp.abs(slope) < epsilon(z, 0.2) * (1 + jnp.abs(hessian).max())
    stationary = (level | ~free).all() & (optimum.status <= Status.FLAT)
    steps = _solve_unless_flat(hessian * (free[:, None] & free[None, :]), mixed).T
    steps = jnp.where(stationary, steps, 0)
    inside = jax.vmap(lambda step: space.clip(z + jnp.clip(step, -1, 1)) - z)(steps)
    along = jax.jacfwd(lambda z: problem.differentiable(z, beta))(z)
    return FirstOrder(inside @ along.T - influence, steps, inside, stationary)


def changes_per_copy(shares: PerCluster, beta: Vector, without: Changes) -> Changes:
    """β̂₋ᵢ − β̂, scaled to a deletion of weight 1."""
    return (without - beta[None, :]) / jnp.where(shares > 0, shares, 1)[:, None]


def sum_of_squares(weights: PerCluster, changes: Changes) -> Square:
    """Σ ωᵢ changeᵢ changeᵢᵀ."""
    changes = jnp.where(weights[:, None] > 0, changes, 0)
    return cross(weights[:, None] * changes, changes)


def jackknife_variance(weights: PerCluster, changes: Changes, n_clusters: Scalar) -> Square:
    """V̂."""
    return (n_clusters - 1) / n_clusters * sum_of_squares(weights, changes)


def _solve_unless_flat(hessian: Float[Array, "q q"], b: Float[Array, "q k"]) -> Float[Array, "q k"]:
    """H⁻¹b, with no step along directions in which the objective is flat."""
    size = jnp.maximum(jnp.abs(hessian).max(), epsilon(b, 0.25))
    floor = (epsilon(b, 0.45) * size) ** 2 * jnp.eye(len(b), dtype=b.dtype)
    return jnp.linalg.solve(hessian.T @ hessian + floor, hessian.T @ b)
