"""Targets and contrasts: linear combinations of the coefficients, or a JAX function of them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from ...algorithms.targets import Target, as_target, of_vector
from ...runtime.compilation import cached_jit
from ..errors import InputError, unknown
from ..types import Quantities
from .linear import read_linear


@dataclass(frozen=True)
class Affine:
    """The named quantities `matrix @ beta + constant`."""

    names: list[str]
    matrix: Float[np.ndarray, "k p"]
    constant: Float[np.ndarray, " k"]

    def linearise(self, beta: Float[np.ndarray, " p"]) -> "Affine":
        """Itself."""
        return self

    def in_basis(self, transform: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "k p"]:
        """The target for the core, which works in another basis."""
        return self.matrix @ transform

    def of(self, shown: "Affine") -> "Affine":
        """Of all the coefficients, if it is now of those `shown`."""
        return Affine(self.names, self.matrix @ shown.matrix, self.constant)


@dataclass(frozen=True)
class Differentiable:
    """The named values of a JAX function of the coefficients."""

    names: list[str]
    function: Callable[[Array], ArrayLike]

    def linearise(self, beta: Float[np.ndarray, " p"]) -> Affine:
        """The tangent at `beta`, by automatic differentiation."""
        with jax.enable_x64():
            target = as_target(self.function, len(beta), beta.dtype)
            value, jacobian = map(np.asarray, cached_jit(_tangent)(target, beta))
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            raise InputError(
                f"The function {self.names[0]!r}, or its gradient, is not finite at the estimate."
            )
        return Affine(self.names, jacobian, value - jacobian @ beta)

    def in_basis(self, transform: Float[np.ndarray, "p p"]) -> Callable[[Array], ArrayLike]:
        """The target for the core, which works in another basis."""
        return lambda theta: self.function(jnp.asarray(transform, theta.dtype) @ theta)

    def of(self, shown: Affine) -> "Differentiable":
        """Of all the coefficients, if it is now of those `shown`."""
        return Differentiable(self.names, partial(_of_some, self.function, shown.matrix.argmax(1)))


def _of_some(function: Callable, places: np.ndarray, beta: Float[Array, " p"]) -> ArrayLike:
    return function(beta[places])


def _tangent(target: Target, beta: Float[Array, " p"]) -> tuple[Array, Array]:
    return target.value(beta), target.contrasts(beta)


def coefficients(
    names: Sequence[str], which: slice | list[int] | np.ndarray = slice(None)
) -> Affine:
    """Every coefficient, or those at some positions."""
    chosen = np.arange(len(names))[which]
    return Affine(
        [names[int(j)] for j in chosen], np.eye(len(names))[chosen], np.zeros(len(chosen))
    )


def read_quantities(
    spec: Quantities, names: list[str], by_name: Callable | None = None
) -> Affine | Differentiable:
    """Quantities given as text, a list of texts, weights by name, a matrix or a function."""
    if callable(spec):
        return _from_function(
            spec, len(names), by_name or (lambda b: dict(zip(names, b, strict=True)))
        )
    if isinstance(spec, (pd.Index, np.ndarray, tuple)) and np.ndim(spec) == 1:
        spec = list(spec)
    if isinstance(spec, str):
        spec = [spec]
    if isinstance(spec, list) and spec and all(isinstance(text, str) for text in spec):
        rows = np.array([row for text in spec for row in read_linear(str(text), names)])
        return _checked(rows[:, :-1], rows[:, -1], names)
    if isinstance(spec, (Mapping, pd.Series)):
        spec = pd.DataFrame([dict(spec)])
    if isinstance(spec, pd.DataFrame):
        return _from_frame(spec, names)
    matrix = _as_matrix(spec, len(names))
    return _checked(matrix, np.zeros(len(matrix)), names)


def _from_frame(frame: pd.DataFrame, names: list[str]) -> Affine:
    for name in frame.columns.difference(names):
        raise unknown("coefficient", name, names)
    matrix = _as_matrix(frame.reindex(columns=names, fill_value=0), len(names))
    result = _checked(matrix, np.zeros(len(matrix)), names)
    if isinstance(frame.index, pd.RangeIndex):
        return result
    return Affine([str(label) for label in frame.index], result.matrix, result.constant)


def _as_matrix(spec: Any, width: int) -> Float[np.ndarray, "k p"]:
    try:
        matrix = np.atleast_2d(np.asarray(spec, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read {spec!r} as coefficients' names, contrasts or a function."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] != width or not len(matrix):
        raise InputError(
            f"A contrast needs one weight for each of the {width} coefficients, but its shape is "
            f"{np.shape(spec)}."
        )
    return matrix


def _checked(matrix: np.ndarray, constant: np.ndarray, names: list[str]) -> Affine:
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise InputError("Each contrast must have finite weights, and not all of them zero.")
    labels = [_label(row, shift, names) for row, shift in zip(matrix, constant, strict=True)]
    return Affine(labels, matrix, constant)


def _label(weights: Float[np.ndarray, " p"], constant: float, names: list[str]) -> str:
    parts = [
        (weight, name if abs(weight) == 1 else f"{abs(weight):g} * {name}")
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    parts += [(constant, f"{abs(constant):g}")] if constant else []
    text = " ".join(f"{'-' if sign < 0 else '+'} {part}" for sign, part in parts)
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def _from_function(function: Callable, width: int, by_name: Callable) -> Differentiable:
    beta = jax.ShapeDtypeStruct((width,), np.float64)
    try:
        with jax.enable_x64():
            _check_indices(function := of_vector(function, width, by_name), width)
            size = jax.eval_shape(lambda b: jnp.asarray(function(b)), beta).size
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"The function must map the {width} coefficients, indexed by position or by name, to "
            f"numbers, using jax.numpy. It failed with: {str(error).splitlines()[0]}"
        ) from None
    name = getattr(function, "__name__", "f").replace("<lambda>", "f")
    return Differentiable([name] if size == 1 else [f"{name}[{j}]" for j in range(size)], function)


def _check_indices(function: Callable, width: int) -> None:
    """JAX clamps an index that is out of range, so try the function on NumPy, which raises."""
    with np.errstate(all="ignore"), suppress(TypeError, ValueError, AttributeError):
        jax.eval_shape(lambda: function(np.ones(width)))
