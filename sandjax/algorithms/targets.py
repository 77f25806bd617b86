"""What the user wants to estimate well."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..numerics.arrays import Either, Scalar, Square, Vector, namespace
from ..numerics.linalg import matvec

Targets = Float[Array, " k"]
Changes = Float[Array, "clusters p"]


class Target(eqx.Module):
    """k functions of β. These are the coefficients themselves."""

    def on(self, model: Any) -> "Target":
        """The target on a model's data, if it depends on them."""
        return self

    def value(self, beta: Vector) -> Targets:
        """The targets at β."""
        return beta

    def contrasts(self, beta: Vector) -> Float[Array, "k p"]:
        """Their gradients c at β."""
        return jax.jacfwd(self.value)(beta)

    def project(self, beta: Vector, changes: Changes) -> Float[Array, "clusters k"]:
        """cᵀdᵢ: the first-order change in the targets for each change in β."""
        if type(self) is Target:
            return changes
        c = self.contrasts(beta)
        return matvec(changes, c[0])[:, None] if len(c) == 1 else changes @ c.T

    def se(self, beta: Vector, vcov: Square, changes: Changes) -> Targets:
        """The delta method's standard errors."""
        c = self.contrasts(beta)
        return jnp.sqrt(((c @ vcov) * c).sum(1))

    def mean(self, values: Targets) -> Scalar:
        """The mean over the targets."""
        return values.mean()


class Contrasts(Target):
    """The rows of a matrix, with their `importance` in the geometric mean if that is unequal."""

    matrix: Float[Either, "k p"]
    importance: Float[Either, " k"] | None = None

    def value(self, beta: Vector) -> Targets:
        return matvec(jnp.asarray(self.matrix), beta)

    def contrasts(self, beta: Vector) -> Float[Array, "k p"]:
        return jnp.asarray(self.matrix)

    def mean(self, values: Targets) -> Scalar:
        return values.mean() if self.importance is None else (values * self.importance).sum()


class Function(Target):
    """Any JAX function of β, or of `matrix` · β. It is given the tracers that it closed over."""

    function: Callable[..., Any]
    tracers: list[Array]
    matrix: Float[Either, "_ p"] | None = None

    def value(self, beta: Vector) -> Targets:
        beta = beta if self.matrix is None else jnp.asarray(self.matrix, beta.dtype) @ beta
        return jnp.ravel(jnp.asarray(self.function(beta, *self.tracers), beta.dtype))


class Leading(Target):
    """A target of the first `count` entries of β, which are followed by nuisance parameters."""

    inner: Target
    count: int = eqx.field(static=True)

    def on(self, model: Any) -> Target:
        return Leading(self.inner.on(model), self.count)

    def value(self, beta: Vector) -> Targets:
        return self.inner.value(beta[: self.count])

    def project(self, beta: Vector, changes: Changes) -> Float[Array, "clusters k"]:
        return self.inner.project(beta[: self.count], changes[:, : self.count])

    def se(self, beta: Vector, vcov: Square, changes: Changes) -> Targets:
        kept = slice(self.count)
        return self.inner.se(beta[kept], vcov[kept, kept], changes[:, kept])


def of_vector(function: Callable, count: int, by_name: Callable[[Vector], Any]) -> Callable:
    """A function of the vector β, from one that takes that or the coefficients by their names."""
    named = wraps(function)(lambda beta: function(by_name(beta)))
    for form in (function, named):
        try:
            with suppress(TypeError, IndexError):
                jax.eval_shape(lambda form=form: form(jnp.ones(count)))
                return form
        except KeyError as error:
            if isinstance(error.args[0], str):
                raise ValueError(f"There is no coefficient {error}.") from None
    return function


# Every coefficient, a vector or matrix of contrasts, or a JAX function of β.
TargetLike = ArrayLike | Callable[[Vector], ArrayLike] | Target | None


def as_target(target: TargetLike, coefficients: int, dtype: np.dtype) -> Target:
    """The target for a β of this length."""
    if target is None or isinstance(target, Target):
        return target or Target()
    if callable(target):
        # A closure's derivative would be lost inside the root's custom rule. JAX remembers what it
        # has converted, so it gets a new function, and sees what this one reads now.
        return Function(
            *jax.closure_convert(lambda beta: target(beta), np.ones(coefficients, dtype))
        )
    if isinstance(target, str):
        raise TypeError(f"The core has no column names: give {target!r} as a contrast vector.")
    matrix = namespace(target).asarray(target, dtype)
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != coefficients:
        raise ValueError(f"target has shape {matrix.shape}, but x has {coefficients} columns.")
    return Contrasts(matrix.reshape(-1, coefficients))
