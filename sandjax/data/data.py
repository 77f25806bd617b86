"""The rows that a model uses, as arrays with their labels, and as the core takes them."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..algorithms.equation import Equation
from ..algorithms.targets import TargetLike
from ..clusters import Clusters
from ..covariances.structures.auto import DESIGN
from ..equations import GLM, Dropout, Instrumented, Nonlinear
from ..equations.absorbed import ABSORBED
from ..equations.conditional import LEVELS, PoissonEffects
from ..equations.wrappers import Rotated
from ..errors import InputError, as_input_error, available
from ..estimators.estimator import Estimator
from ..estimators.user_code import is_users
from ..families import Family
from ..numerics.arrays import replace
from ..runtime.programs import usual_rules
from .absorbed import Absorption, FactorCells, Factors, NestedEffects, sweep
from .basis import Identification
from .design import Design
from .instruments import INSTRUMENTS, FirstStage
from .quantities import Affine, Differentiable, coefficients, read_quantities
from .table import Quantities
from .visits import HISTORY, RETURNS, SEEN, DropoutModel

ROW_ORDER = "row order"


@dataclass(frozen=True)
class Data:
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
        eventless: how many rows were dropped since their levels had no event, and how many levels.
        equation, family: as the user gave them. Outside a GLM the family's link is the identity.
        family_name, link_name, equation_name: theirs, which a pickle keeps even without them.
        shows_x: whether the user's design goes to the core too, for a covariance's `cluster.x`.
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
    equation: Equation
    family: Family
    family_name: str
    link_name: str
    equation_name: str | None
    dtype: np.dtype
    shows_x: bool = False
    padding: str = "reusable"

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
    eventless: tuple[int, int] = (0, 0)

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return self.coefficients or self.design.names

    @property
    def shown(self) -> Affine:
        """The coefficients, less those of the dummies that stand for absorbed factors."""
        hidden = self.factors.hidden(self.design) if self.factors else []
        return coefficients(self.names, np.delete(np.arange(len(self.names)), hidden))

    def read(self, spec: Quantities) -> Affine | Differentiable:
        """Functions of the coefficients that are shown, which an equation may group by name."""
        by_name = self.equation.parameters if isinstance(self.equation, Nonlinear) else None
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
        if self.absorption is None or self.absorbs_counts:
            return self.offset
        return self.absorption.level + (0 if self.offset is None else self.offset)

    def predictor(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " rows"]:
        """The linear predictor for coefficients of `z`, with any effects as under independence."""
        eta = self.z @ theta if (base := self.base) is None else self.z @ theta + base
        if not self.absorbs_counts:
            return eta
        cells, size = self.cells.codes, np.exp(eta - eta.max())
        sizes = np.bincount(cells, size if self.weights is None else self.weights * size)
        return np.log(self.features[LEVELS][:, 1] * size / sizes[cells])

    @property
    def absorbs_counts(self) -> bool:
        """Whether this is a Poisson model with effects within the clusters."""
        return LEVELS in self.features

    def swept(self, x: Float[np.ndarray, "rows _"]) -> Float[np.ndarray, "rows _"]:
        """What any absorbed effects leave of some columns."""
        if self.absorption is None:
            return x
        weights = np.ones(len(x)) if self.weights is None else self.weights
        if ABSORBED in self.features:
            return sweep(x, self.features[ABSORBED], self.codes, weights)[0]
        return NestedEffects(self.cells.factors, self.codes, weights).sweep(x)

    def packed(self, padding: str | None = None) -> Clusters:
        """The rows for the core, within `precision`."""
        clusters = Clusters.from_long(
            self.y,
            self.z,
            self.codes,
            time=self.time,
            weights=self.weights,
            offset=self.base,
            features=self.features,
            covariates=self.covariates if self.shows_x else None,
            padding=padding or self.padding,
        )
        return replace(clusters, timing=dataclasses.replace(clusters.timing, given=self.timed))

    @contextmanager
    def precision(self) -> Iterator[None]:
        """JAX's settings for these data, whatever the user's are."""
        with jax.enable_x64(self.dtype == np.float64), usual_rules():
            yield

    @contextmanager
    def clusters(self) -> Iterator[Clusters]:
        """The two together."""
        with self.precision():
            yield self.packed()

    def estimator(self, options: Mapping[str, Any], target: TargetLike) -> Estimator:
        """The estimator with these options, for a target in the orthonormal basis."""
        given = {name: available(value) for name, value in options.items()}
        given |= {} if self.folds is None or not given.get("folds") else {"folds": self.folds}
        given |= {"equation": self.core_equation, "estimable_only": self.identification.fragile}
        with as_input_error():
            estimator = Estimator(target=target, **given)
        if estimator.variance is None or not is_users(estimator.variance):
            return estimator
        return replace(estimator, basis=self.transform.astype(self.dtype))

    @property
    def core_equation(self) -> Equation:
        """The equation in the orthonormal basis."""
        equation = self.mean_equation
        if self.absorbs_counts:
            _, n, s, _ = self.features[LEVELS].T
            divided = len(self.cells.labels) > len(self.labels)
            return PoissonEffects(divided=divided, symmetric=bool((n == s).all()))
        if self.first_stage is not None:
            width, endogenous = self.z.shape[1], len(self.first_stage.table)
            spare = self.features[INSTRUMENTS].shape[1] > width
            equation = Instrumented(INSTRUMENTS, range(width - endogenous * spare, width))
        returns = RETURNS if RETURNS in self.features else None
        return equation if self.dropout is None else Dropout(equation, SEEN, HISTORY, returns)

    @property
    def mean_equation(self) -> Equation:
        """The same without instruments or weights for dropout, which do not change its means."""
        if self.equation_name is None:
            return GLM(available(self.family))
        equation, transform = available(self.equation), self.transform.astype(self.dtype)
        if self.categories is not None:
            return replace(equation, categories=len(self.categories))
        return equation if self.coefficients else Rotated(equation, transform)  # pyright: ignore[reportArgumentType]

    def predicting(self) -> Equation:
        """That equation, for something that needs each row's mean."""
        if self.equation_name and type(available(self.equation)).predict is Equation.predict:
            raise InputError(
                f"This needs each row's mean, and {self.equation_name} has no method predict. Use "
                'contrast, or predict with scale="link" for the linear predictor.'
            )
        return self.mean_equation

    def mean_family(self) -> Family:
        """The family, for something that needs a linear predictor and its link."""
        if self.equation_name is not None:
            raise InputError(
                f"This needs a GLM's linear predictor, which {self.equation_name} does not have."
            )
        return available(self.family)
