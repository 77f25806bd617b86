"""Finding the root of an estimating equation, and differentiating it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...numerics.arrays import Square, Vector
from ...numerics.linalg import epsilon, matvec

_MOST_ITERATIONS = 80
# Fisher scoring can crawl, so after this many iterations Newton's method takes over regardless.
_MOST_FISHER_ITERATIONS = 25
# Newton's method takes over once a step moves the means by a tenth of a standard deviation.
_NEAR = 0.1**2
# Saturated means give a weighted equation far roots that estimate nothing. So a β whose Pearson
# statistic is this many times the unweighted fit's counts as outside the support.
_MOST_MISFIT = 1e4


class Root(NamedTuple):
    """A root of ψ, NaN if none was found, with the inverse of −∂ψ/∂β and Pearson's Σr² there."""

    value: Vector
    inverse: Square
    pearson: Float[Array, ""]


class Metric(NamedTuple):
    """Measures a step in β by the squared change in the means, in standard deviations.

    `pearson` is the unweighted fit's Σr², or infinity while that fit is being found.
    """

    matrix: Square
    rows: Float[Array, ""]
    pearson: Float[Array, ""]

    def size(self, step: Vector) -> Float[Array, ""]:
        return (step * matvec(self.matrix, step)).sum()


class _Iterate(NamedTuple):
    beta: Vector
    anchor: Vector
    size: Float[Array, ""]
    exact: Bool[Array, ""]
    inverse: Square
    pearson: Float[Array, ""]
    converged: Bool[Array, ""]
    iteration: Int[Array, ""]


def find_root(
    system: Callable[[Vector, Bool[Array, ""]], tuple[Vector, Square, Float[Array, ""]]],
    start: Vector,
    fallback: Vector,
    metric: Metric,
    warm: bool,
    rough: bool,
) -> Root:
    """Fisher scoring with step halving, finished by Newton steps on the true Jacobian.

    Args:
        system: gives ψ(β); the inverse of −∂ψ/∂β if `exact`, or else of the information; and Σr².
        fallback: a β inside the family's support, toward which a bad start retreats.
        warm: whether the start is likely to be near enough for Newton's method.
        rough: stop one step sooner, because the caller will take another.
    """
    tolerance = epsilon(start, 0.4 if rough else 2 / 3)

    def iterate(state: _Iterate) -> _Iterate:
        psi, inverse, pearson = system(state.beta, state.exact)
        step = matvec(inverse, psi)
        size = jnp.where(pearson > _MOST_MISFIT * metric.pearson, jnp.nan, metric.size(step))
        near = (size < _NEAR * metric.rows) | (state.iteration >= _MOST_FISHER_ITERATIONS)
        sound = size < 4 * state.size + tolerance
        advance = sound & (near | ~state.exact)
        stay_or_halve = jnp.where(sound, state.beta, (state.anchor + state.beta) / 2)
        return _Iterate(
            beta=jnp.where(advance, state.beta + step, stay_or_halve),
            anchor=jnp.where(advance, state.beta, state.anchor),
            size=jnp.where(advance, size, 2 * state.size),
            exact=sound & near,
            inverse=inverse,
            pearson=pearson,
            converged=advance & state.exact & (size < tolerance),
            iteration=jnp.where(_hopeless(state, size), _MOST_ITERATIONS, state.iteration + 1),
        )

    infinity = jnp.array(jnp.inf, start.dtype)
    exact, converged = jnp.array(warm), jnp.array(False)
    state = _Iterate(
        start, fallback, infinity, exact, metric.matrix, infinity, converged, jnp.int32(0)
    )
    state = jax.lax.while_loop(
        lambda state: ~state.converged & (state.iteration < _MOST_ITERATIONS), iterate, state
    )
    return Root(jnp.where(state.converged, state.beta, jnp.nan), state.inverse, state.pearson)


def _hopeless(state: _Iterate, size: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether Fisher scoring fails with nowhere left to retreat to."""
    return jnp.isnan(size) & ~state.exact & ~(jnp.abs(state.beta - state.anchor) > 0).any()


@eqx.filter_custom_jvp
def implicit_root(
    arguments: PyTree, root: Vector, *, residual: Callable[[Vector, PyTree], Vector]
) -> Vector:
    """Return `root`, a known zero of `residual(root, arguments)`, with its true derivatives.

    The rule is written in terms of this function itself, so it holds to every order, in forward
    and in reverse mode.
    """
    return root


@implicit_root.def_jvp
def _implicit_root_jvp(
    primals: PyTree, tangents: PyTree, *, residual: Callable[[Vector, PyTree], Vector]
) -> tuple[Vector, Vector]:
    arguments, root = primals[0], implicit_root(*primals, residual=residual)
    if not jax.tree.leaves(tangents[0]):
        return root, jnp.zeros_like(root)
    moving = jax.tree.map(lambda a, t: t is not None, arguments, tangents[0], is_leaf=_is_none)
    varied, held = eqx.partition(arguments, moving, is_leaf=_is_none)
    push = jax.jvp(lambda a: residual(root, eqx.combine(a, held)), (varied,), (tangents[0],))[1]
    return root, -jnp.linalg.solve(jax.jacfwd(residual)(root, arguments), push)


def _is_none(leaf: object) -> bool:
    return leaf is None
