"""The rows that a model uses, as arrays."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...covariances.structures.ranks import DESIGN
from ..formulas.design import Design
from ..types import Quantities
from .absorbed import Absorption
from .factors import FactorCells, Factors
from .identification import Identification
from .instruments import FirstStage
from .quantities import Affine, Differentiable, coefficients, read_quantities
from .visits import SEEN, DropoutModel

ROW_ORDER = "row order"


@dataclass(frozen=True)
class Sample:
    """The rows used, in the order of the input. `z = x @ transform` is the orthonormal design.

    Attributes:
        id_columns: the columns of the cluster ids, unless they came as an array.
        inputs: the formula's columns in every row, less those that `x` holds as they are.
        absorption: any absorbed effects, which are then swept out of `z` but not out of `x`.
        weights_name: the weights' column or expression, unless they came as an array.
        coefficients, rotation: if the coefficients are not those of the design's columns, their
            names, and the matrix that takes the place of `transform` in `z`.
        categories, first_stage, dropout: what an ordinal response, instruments or dropout add.
        folds: each cluster's fold, if they were given by label.
        factors: those after "|" in the formula.
    """

    formula: str
    response: str
    event: str | None
    design: Design
    y: Float[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows columns"]
    z: Float[np.ndarray, "rows _"]
    transform: Float[np.ndarray, "p p"]
    codes: Int[np.ndarray, " rows"]
    labels: pd.Index
    time: Float[np.ndarray, " rows"] | None
    time_name: str | None
    weights: Float[np.ndarray, " rows"] | None
    offset: Float[np.ndarray, " rows"] | None
    offset_source: Design | Hashable | None
    features: dict[str, np.ndarray]
    feature_labels: dict[str, list[str]]
    identification: Identification
    index: pd.Index
    keep: Bool[np.ndarray, " input"]
    missing: dict[Hashable, int]
    n_weightless: int
    id_columns: tuple[Hashable, ...] = ()
    inputs: dict[str, pd.Series] | None = None
    absorption: Absorption | None = None
    weights_name: str | None = None
    coefficients: list[str] | None = None
    rotation: Float[np.ndarray, "columns _"] | None = None
    categories: pd.Index | None = None
    first_stage: FirstStage | None = None
    dropout: DropoutModel | None = None
    folds: Int[np.ndarray, " clusters"] | None = None
    factors: Factors | None = None

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return self.coefficients or self.design.names

    @property
    def shown(self) -> Affine:
        """The coefficients, less those of the dummies that stand for absorbed factors."""
        hidden = self.factors.hidden(self.design) if self.factors else []
        return coefficients(self.names, np.delete(np.arange(len(self.names)), hidden))

    def read(self, spec: Quantities, by_name: Callable | None) -> Affine | Differentiable:
        """Functions of the coefficients that are shown."""
        found = read_quantities(spec, (shown := self.shown).names, by_name)
        return found.of(shown) if self.factors else found

    @property
    def cells(self) -> FactorCells:
        """The groups of rows that have absorbed effects of their own."""
        whole = FactorCells(self.id_columns, self.labels, self.codes, [self.codes])
        return (self.factors and self.factors.cells) or whole

    @property
    def covariates(self) -> Float[np.ndarray, "rows _"]:
        """What a covariance sees as `cluster.x`. An ordinal model's has no intercept."""
        return self.x if self.categories is None else self.x[:, 1:]

    @property
    def seen(self) -> Bool[np.ndarray, " rows"]:
        """Which rows have a response. Only `dropout` keeps others."""
        return self.features[SEEN] > 0 if self.dropout else np.ones(len(self.y), bool)

    @property
    def n_input(self) -> int:
        """How many rows the user's data have."""
        return len(self.keep) - (self.dropout.n_added if self.dropout else 0)

    def rotated(self, x: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows _"]:
        """Rows of the design as `z` holds them."""
        return x @ (self.transform if self.rotation is None else self.rotation)

    @property
    def column_names(self) -> dict[str, list[str]]:
        """The names of the design's columns and of each feature's, for a covariance to report."""
        return self.feature_labels | {DESIGN: self.design.names[-self.covariates.shape[1] :]}

    @property
    def timed(self) -> bool:
        """Whether the user gave the times."""
        return self.time_name not in (None, ROW_ORDER)

    @property
    def base(self) -> Float[np.ndarray, " rows"] | None:
        """What the linear predictor holds beside `z`: the offset and the clusters' own levels."""
        if self.absorption is None:
            return self.offset
        return self.absorption.level + (0 if self.offset is None else self.offset)

    def predictor(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " rows"]:
        """The linear predictor for coefficients of `z`, with any effects by least squares."""
        return self.z @ theta if (base := self.base) is None else self.z @ theta + base
