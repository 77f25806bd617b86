"""The checker that holds the core to its shape annotations while the tests run."""

import typing

import beartype
import jaxtyping

PACKAGES = ["numerics", "clusters", "families", "covariances", "estimation"]


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(annotation)))


def check(function):
    """Check the arrays alone, so that the library's own messages answer other bad arguments."""
    shaped = {name: a for name, a in function.__annotations__.items() if has_shape(a)}
    function.__annotations__ = shaped
    return beartype.beartype(function) if shaped else function
