"""The checker that holds the core to its shape annotations while the tests run."""

import functools
import operator
import types
import typing

import beartype
import jax
import jaxtyping

PACKAGES = ["numerics", "clusters", "families", "covariances", "algorithms", "equations"]
PACKAGES += ["tuning", "estimates", "estimators", "sampling"]


def is_shape(annotation):
    return isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)


def has_shape(annotation):
    return is_shape(annotation) or any(map(has_shape, typing.get_args(annotation)))


def in_any_library(annotation):
    """The same shapes and dtypes, for NumPy's arrays and scalars as well, which JAX also takes."""
    origin, parts = typing.get_origin(annotation), map(in_any_library, typing.get_args(annotation))
    if is_shape(annotation):
        return annotation.dtype[typing.Any, annotation.dim_str]
    if origin in (typing.Union, types.UnionType):
        return functools.reduce(operator.or_, parts)
    if origin in (tuple, list, dict):
        return origin[tuple(parts)]
    if annotation is typing.Self:
        return typing.Any
    return jaxtyping.Shaped[typing.Any, "..."] if annotation is jax.Array else annotation


def check(function):
    """Check the arrays alone, so that the library's own messages answer other bad arguments."""
    given = function.__annotations__.items()
    function.__annotations__ = {name: in_any_library(a) for name, a in given if has_shape(a)}
    return beartype.beartype(function) if function.__annotations__ else function
