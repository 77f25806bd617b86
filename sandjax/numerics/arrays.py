"""Names for the arrays that recur: n rows, k columns, p coefficients and q parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Shaped

# Concrete values stay in NumPy, which keeps float64 and compiles nothing.
Either = Array | np.ndarray
Given = ArrayLike | Sequence[float] | Sequence[Sequence[float]]
Parameter = Shaped[Either, "..."]

Scalar = Float[Array, ""]
Series = Float[Array, " n"]
Columns = Float[Array, "n k"]
Gram = Float[Array, "k k"]
Vector = Float[Array, " p"]
Square = Float[Array, "p p"]
Coordinates = Float[Array, " q"]

# The names of each feature's columns, and γ by name.
Labels = Mapping[str, Sequence[str]] | None
Dispersion = dict[str, Any]


def unset() -> np.ndarray:
    """A parameter that is absent, or has no shape yet. Unlike None, it cannot be loaded into."""
    return np.zeros((0, 0))


def is_set(parameter: Parameter | None) -> bool:
    """Whether a parameter, or a batch of them, has a value."""
    return parameter is not None and parameter.shape[-2:] != (0, 0)
