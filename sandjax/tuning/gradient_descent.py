"""Tuning with an optax optimiser, which needs no Hessian."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..algorithms.problem import Optimum, Problem
from ..numerics.arrays import Coordinates, Scalar, Vector, all_finite, select
from ..numerics.linalg import epsilon
from ..status import Status, first_of
from .newton import RUNNING


@runtime_checkable
class Optimizer(Protocol):
    """An optax optimiser, or anything like one."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...


class _Progress(NamedTuple):
    z: Coordinates
    optimizer: PyTree
    best: Optimum
    steps: Int[Array, ""]
    history: Float[Array, " steps"]


def follow(
    problem: Problem,
    z: Coordinates,
    optimizer: Optimizer,
    max_steps: int,
    must_improve: Bool[Array, ""],
) -> tuple[Optimum, Float[Array, " steps"]]:
    """Run an optimiser in one compiled loop, projecting each step into the box.

    Returns the best iterate, and the objective at every iterate, NaN after the last.
    """
    space, alternating, start = problem.space, problem.rule == "alternating", z
    update, optimizer_state, needs_positive = _adapt(optimizer, z, problem.unrolled)

    def iterate(state: _Progress) -> _Progress:
        z, steps = state.z, state.steps
        profile = problem.profile(z, state.best.beta)
        (value, beta), gradient = jax.value_and_grad(profile, has_aux=True)(z)
        gradient = gradient * ~space.blocked(z, gradient)
        history = state.history.at[steps].set(value)

        def objective(z: Coordinates) -> Scalar:
            # A line search looks far from z, where only a fresh solve for β is right.
            z = space.clip(z)
            fresh = problem.profile(jax.lax.stop_gradient(z), beta)
            value = (fresh if problem.rule == "profiled" else profile)(z)[0]
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        # Objectives are logarithms, so the ratio to the start is a loss that is never negative.
        ratio = jnp.exp(value - history[0])
        shown = select(needs_positive, (ratio, ratio * gradient), (value, gradient))
        updates, optimizer_state = update(*shown, state.optimizer, z, objective)
        moved, finite = space.clip(z + jnp.asarray(updates)), all_finite(value, gradient)
        status = _status(gradient, finite, (moved == z).all(), steps >= max_steps)
        # Alternation changes the objective with β, so its latest iterate is its best.
        tie = jnp.where(status == Status.CONVERGED, epsilon(z, 0.5), 0)
        better = finite & (alternating | (value <= state.best.value + tie))
        status = jnp.where((status == Status.CONVERGED) & ~better, Status.STOPPED, status)
        latest = state.best._replace(z=z, beta=beta, value=value, status=status)
        best = select(better | (steps == 0), latest, state.best)
        return _Progress(moved, optimizer_state, best._replace(status=status), steps + 1, history)

    # jax_debug_nans would take the usual filler for a fault.
    filler = jnp.inf if jax.debug_nans.value else jnp.nan
    history = jnp.full(max_steps + 1, filler, z.dtype)
    best = unreached(z, problem.model.unweighted.beta, RUNNING)
    state = _Progress(z, optimizer_state, best, jnp.int32(0), history)
    state = problem.loop(lambda s: s.best.status == RUNNING, iterate, state, max_steps + 1)
    best = state.best
    held = problem.held(best.z, best.beta)
    rose = alternating and held(best.z)[0] > held(start)[0]
    idle = must_improve & (best.status == Status.STOPPED) & ((best.z == start).all() | rose)
    status = first_of(
        ((best.status == Status.CONVERGED) & space.on_edge(best.z), Status.EDGE),
        (idle, Status.TUNING_FAILED),
        otherwise=best.status,
    )
    return best._replace(status=status), state.history


def one_update(optimizer: Optimizer, z: Coordinates, gradient: Coordinates) -> PyTree:
    """All that an optimiser computes, for tracing."""
    update, state, _ = _adapt(optimizer, z)
    return update(z.sum(), gradient, state, z, jnp.sum)


def _adapt(
    optimizer: Optimizer, z: Coordinates, unrolled: bool = False
) -> tuple[Callable[..., PyTree], PyTree, Bool[Array, ""]]:
    """Try an optimiser on a parabola, to learn what it needs.

    Returns its update, its first state, and whether it takes a negative loss for its minimum.
    """
    import optax

    supported = optax.with_extra_args_support(cast("optax.GradientTransformation", optimizer))
    calls = []

    def parabola(at: Coordinates) -> Scalar:
        calls.append(at)
        return ((at - z + 1) ** 2).sum() / 2

    def update(
        value: Scalar, gradient: Coordinates, state: PyTree, at: Coordinates, function: PyTree
    ) -> PyTree:
        given = {"value": value, "grad": gradient} | dict.fromkeys(names, function)
        return supported.update(gradient, state, at, **given)

    def descends(value: float) -> Bool[Array, ""]:
        return update(jnp.array(value, z.dtype), jnp.ones_like(z), state, z, parabola)[0].sum() < 0

    failure = None
    for names in (["value_fn"], ["value_fn", "obj_fn"]):  # noqa: B007
        try:
            state = supported.init(z)
            jax.eval_shape(lambda: descends(1.0))
        except (TypeError, ValueError, AttributeError) as error:
            failure = failure or error
        else:
            if calls and unrolled:
                raise ValueError(
                    f"The optimizer {_name(optimizer.update)} searches along a line, so its steps "
                    "cannot be differentiated. Leave out max_steps to differentiate its optimum, "
                    "or use one such as optax.sgd."
                )
            return update, state, jnp.array(False) if calls else descends(1.0) & ~descends(-1e-3)
    raise ValueError(
        f"The optimizer {_name(optimizer.update)} needs something other than the parameters, the "
        f"gradient, and the objective and its value, so it cannot tune gamma ({failure}). Choose "
        "another, such as optax.adam or optax.lbfgs, or write the loop yourself."
    ) from failure


def _name(update: Callable[..., PyTree]) -> str:
    """The optax functions that made an update function, such as "chain(lookahead)"."""
    outer = getattr(update, "__qualname__", type(update).__name__).partition(".")[0]
    held = inspect.getclosurevars(update).nonlocals if inspect.isfunction(update) else {}
    inner = [*held.get("update_fns", ()), *(a.update for a in held.values() if hasattr(a, "init"))]
    parts = ", ".join(map(_name, inner))
    return parts if outer == "with_extra_args_support" else f"{outer}({parts})" if parts else outer


def unreached(z: Coordinates, beta: Vector, status: int) -> Optimum:
    """An optimum that any finite value improves on."""
    zero = jnp.zeros((), z.dtype)
    return Optimum(z, beta, zero + jnp.inf, jnp.int32(status), jnp.zeros(2 * z.shape, z.dtype))


def _status(
    gradient: Coordinates,
    finite: Bool[Array, ""],
    still: Bool[Array, ""],
    exhausted: Bool[Array, ""],
) -> Int[Array, ""]:
    largest = jnp.abs(gradient).max()
    return first_of(
        (~finite, Status.TUNING_FAILED),
        (largest < epsilon(gradient, 0.45), Status.CONVERGED),
        ((still | exhausted) & (largest < epsilon(gradient, 1 / 3)), Status.CONVERGED),
        (exhausted, Status.STOPPED),
        otherwise=RUNNING,
    )
