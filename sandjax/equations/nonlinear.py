"""A mean that is any differentiable function of the parameters."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, Shaped
from numpy.typing import ArrayLike

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..families import Family, Gaussian
from ..numerics.arrays import Either, Scalar, Series, Vector
from .glm import GLM

_MOST_STEPS = 200
# The operations whose slope is infinite at zero, and those whose slope at infinity is no number.
_ROOTS = {"pow", "sqrt", "cbrt"}
_CURVED = _ROOTS | {"mul", "div", "integer_pow", "square", "rsqrt", "exp", "exp2", "expm1", "log"}
_CURVED |= {"log1p", "logistic", "tanh", "atan", "erf", "erfc"}


class Nonlinear(Equation):
    """The equation Σ DᵀW(y − μ) = 0 with μ = mean(beta, x), where D comes by autodiff.

    Args:
        mean: a JAX function of the parameters and of one row of the design.
        start: the parameters' first values, as a vector or as a dict by name. `mean` receives them
            in the same form, and so may a target.
        family: gives the variance function. Its link is not used.

    >>> def emax(p, x):
    ...     return p["top"] * x[0] / (p["ed50"] + x[0])
    >>> sj.Nonlinear(emax, {"top": 1.0, "ed50": 5.0}).names
    ('top', 'ed50')
    """

    mean: Callable[[Any, Any], Array]
    start: np.ndarray
    family: Family
    shapes: tuple[tuple[str, tuple[int, ...]], ...] | None = eqx.field(static=True)
    symmetric = True

    def __init__(
        self,
        mean: Callable[[Any, Array], Array],
        start: ArrayLike | Mapping[str, ArrayLike],
        family: Family | str = "gaussian",
    ) -> None:
        parts = list(start.values()) if isinstance(start, Mapping) else [start]
        if not callable(mean) or not sum(map(np.size, parts)):
            raise TypeError("Nonlinear takes a function mean(beta, x), and then its start.")
        self.mean, self.family = mean, GLM(family).family
        self.start = np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])
        named = isinstance(start, Mapping)
        self.shapes = (
            tuple((name, np.shape(value)) for name, value in start.items()) if named else None
        )

    @property
    def names(self) -> tuple[str, ...]:
        shapes = self.shapes or (("beta", np.shape(self.start)),)
        return tuple(f"{name}{list(j) or ''}" for name, shape in shapes for j in np.ndindex(shape))

    def parameters(self, beta: Either) -> Any:
        """β in the form that the start had."""
        found, end = {}, 0
        for name, shape in self.shapes or ():
            found[name] = beta[end : (end := end + int(np.prod(shape)))].reshape(shape)
        return found or beta

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Series:
        def mean(beta: Vector, row: Array) -> Scalar:
            return jnp.reshape(self.mean(self.parameters(beta), row), ())

        means = jax.vmap(lambda row: _with_limits(jax.make_jaxpr(mean)(beta, row), beta, row)[0])(x)
        return means.astype(x.dtype) + offset

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        mean = self.predict(beta, cluster.x, 0.0 if cluster.offset is None else cluster.offset)
        return mean, self.family.variance(mean)

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        mean = self.moments(beta, cluster)[0]
        return (y - mean) * self._precision(mean)

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        slopes, mean = jax.jacfwd(lambda b: (self.moments(b, cluster)[0],) * 2, has_aux=True)(beta)
        return slopes * self._precision(mean)[:, None]

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        return self.instruments(beta, cluster)

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return self.family.supports(y)

    def initialize(self, clusters: Clusters) -> Self:
        """JAX clamps an index that is out of range, so the mean is tried on NumPy's arrays."""
        beta, row = np.ones(len(self.names)), np.ones(clusters.n_coefficients)
        try:
            with np.errstate(all="ignore"), contextlib.suppress(TypeError, AttributeError):
                jax.eval_shape(lambda: self.mean(self.parameters(beta), row))
        except (IndexError, KeyError, ValueError) as error:
            raise ValueError(
                f"The mean failed with {error!r}. It receives the parameters {self.names}, and a "
                f"row of the design as a vector of length {len(row)}."
            ) from error
        return self

    def initial_beta(self, clusters: Clusters) -> Vector:
        """Levenberg and Marquardt's ascent of the quasi-likelihood, which forgives a poor start."""

        def quasi_loglik(beta: Vector) -> Scalar:
            def rows(y: Series, cluster: Cluster) -> tuple[Design, Series]:
                mean = self.moments(beta, cluster)[0]
                valid = jnp.isfinite(self._precision(mean))
                terms = jnp.where(valid, self.family.quasi_loglik(y, mean), jnp.nan)
                return cluster.root_weights[:, None] ** 2, terms

            return clusters.cross(rows)[0]

        def climb(state: tuple) -> tuple:
            beta, height, damping, steps = state
            gram = clusters.cross(lambda *rows: (self.columns(beta, *rows),) * 2)
            score, size = gram[-1, :-1], jnp.diagonal(gram)[:-1]
            step = jnp.linalg.solve(gram[:-1, :-1] + damping * jnp.diag(size + (size == 0)), score)
            up = (reached := quasi_loglik(beta + step)) > height
            level = ~(step @ score > jnp.finfo(beta.dtype).eps ** 0.5 * gram[-1, -1])
            beta, height = jnp.where(up, beta + step, beta), jnp.where(up, reached, height)
            damping = jnp.where(up, damping / 10, damping * 4)
            return beta, height, damping, jnp.where(level, _MOST_STEPS, steps + 1)

        start = jnp.asarray(self.start, clusters.dtype)
        # Under `jax.shard_map` all of the state must come from the data.
        zero = jnp.zeros_like(height := quasi_loglik(start))
        state = start + zero, height, 0.01 + zero, zero.astype(jnp.int32)
        return jax.lax.while_loop(lambda state: state[3] < _MOST_STEPS, climb, state)[0]

    def _precision(self, mean: Series) -> Series:
        """1/√v(μ), and NaN where μ is out of the family's range."""
        if isinstance(self.family, Gaussian):
            return jnp.ones_like(mean)
        return jnp.where(self.family.supports(mean), self.family.variance(mean), jnp.nan) ** -0.5


def _with_limits(traced: ClosedJaxpr, *arguments: Array) -> list[Array]:
    """Run a traced function, with each step that is at a limit held constant.

    At dose zero a Hill curve passes through 0ʰ or log 0, whatever its parameters are. The mean is
    smooth in them there, but the chain rule would multiply an infinite slope by zero.
    """
    steps = [
        step.replace(primitive=_Limiting(step.primitive))
        if step.primitive.name in {*_CURVED, "jit"}
        else step
        for step in traced.jaxpr.eqns
    ]
    return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr.replace(eqns=steps), traced.consts))(*arguments)


class _Limiting:
    """One of JAX's operations, with no derivative where it takes or gives an infinity, or is 0ʰ."""

    def __init__(self, operation: Any) -> None:
        self.operation = operation

    def __getattr__(self, name: str) -> Any:
        return getattr(self.operation, name)

    def bind(self, *inputs: Any, **options: Any) -> Any:
        if self.name == "jit":
            return _with_limits(options["jaxpr"], *inputs)
        value = self.operation.bind(*jax.lax.stop_gradient(inputs), **options)
        limit = jnp.isinf(value) | ((inputs[0] == 0) & (self.name in _ROOTS))
        for operand in inputs:
            limit |= jnp.isinf(operand)
        safe = (jnp.where(limit, jnp.ones_like(operand), operand) for operand in inputs)
        return jnp.where(limit, value, self.operation.bind(*safe, **options))
