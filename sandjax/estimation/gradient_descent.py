"""Tuning with an optax optimiser, which needs no Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..data.linalg import epsilon
from ..data.trees import all_finite, select
from ..status import Status, first_of
from .newton import RUNNING, Optimum
from .problem import Beta, Gamma, Problem, Scalar


class _State(NamedTuple):
    z: Gamma
    optimizer: Any
    best: Optimum
    history: Float[Array, " steps"]


def follow(
    problem: Problem, z: Gamma, optimizer: Any, max_steps: int
) -> tuple[Optimum, Float[Array, " steps"]]:
    """Run an optimiser in one compiled loop, projecting each step into the box.

    Returns the best iterate, and the objective at every iterate, NaN after the last.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    space, alternating = problem.space, problem.rule == "alternating"

    def iterate(state: _State) -> _State:
        z, steps = state.z, state.best.steps
        profile = problem.profile(z, state.best.beta)
        (value, beta), gradient = jax.value_and_grad(profile, has_aux=True)(z)
        gradient = gradient * ~space.blocked(z, gradient)

        def objective(z: Gamma) -> Scalar:
            # A line search looks far from z, where only a fresh solve for β is right.
            z = space.clip(z)
            fresh = problem.profile(jax.lax.stop_gradient(z), beta)
            value = (fresh if problem.rule == "profiled" else profile)(z)[0]
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        updates, optimizer_state = optimizer.update(
            gradient, state.optimizer, z, value=value, grad=gradient, value_fn=objective
        )
        moved, finite = space.clip(z + jnp.asarray(updates)), all_finite(value, gradient)
        status = _status(gradient, finite, (moved == z).all(), steps >= max_steps)
        # Alternation changes the objective with β, so its latest iterate is its best.
        better = finite & (alternating | (value <= state.best.value) | (status == Status.CONVERGED))
        best = select(better | (steps == 0), Optimum(z, beta, value, status, steps), state.best)
        best = best._replace(status=status, steps=steps + (status == RUNNING))
        return _State(moved, optimizer_state, best, state.history.at[steps].set(value))

    history = jnp.full(max_steps + 1, jnp.nan, z.dtype)
    state = _State(z, optimizer.init(z), unreached(z, problem.model.pilot, RUNNING), history)
    state = jax.lax.while_loop(lambda s: s.best.status == RUNNING, iterate, state)
    edge = (state.best.status == Status.CONVERGED) & space.on_edge(state.best.z)
    return state.best._replace(
        status=jnp.where(edge, Status.EDGE, state.best.status)
    ), state.history


def unreached(z: Gamma, beta: Beta, status: int) -> Optimum:
    """An optimum that any finite value improves on."""
    return Optimum(z, beta, jnp.array(jnp.inf, z.dtype), jnp.int32(status), jnp.int32(0))


def _status(gradient: Gamma, finite: Any, still: Any, exhausted: Any) -> Int[Array, ""]:
    largest = jnp.abs(gradient).max()
    return first_of(
        (~finite, Status.TUNING_FAILED),
        (largest < epsilon(gradient, 0.45), Status.CONVERGED),
        ((still | exhausted) & (largest < epsilon(gradient, 1 / 3)), Status.CONVERGED),
        (exhausted, Status.STOPPED),
        otherwise=RUNNING,
    )
