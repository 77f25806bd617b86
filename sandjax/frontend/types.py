"""What the arguments of `fit` and its results accept."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
from jaxtyping import Array, ArrayLike
from numpy.typing import ArrayLike as NumpyLike

if TYPE_CHECKING:
    import polars as pl

# One value for each row of the data.
PerRow: TypeAlias = "NumpyLike | pd.Series | pd.Index | pl.Series"
Frame: TypeAlias = "pd.DataFrame | pl.DataFrame | pl.LazyFrame | Mapping[str, PerRow]"
# A column's name or the values themselves; for weights and offsets, also an expression.
Column: TypeAlias = "str | int | PerRow"
ClusterIds: TypeAlias = "Column | Sequence[str]"
# Text such as "2 * age", weights by name, a vector or matrix, or a function of the coefficients.
Quantities: TypeAlias = (
    str
    | Sequence[str]
    | Mapping[str, float]
    | pd.Series
    | pd.DataFrame
    | NumpyLike
    | Callable[[Array], ArrayLike]
)
