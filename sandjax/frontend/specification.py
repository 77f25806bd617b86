"""The options of a fit, checked and gathered into an estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..covariances import ARMA, Covariance, Independence, Product, Sum, as_covariance
from ..covariances.base import Held
from ..covariances.hooks import feature_kinds
from ..covariances.parameters import descendants, names_in
from ..equations import GLM, Ordinal
from ..estimation import Estimator
from ..estimation.crossfit import OwnTuner
from ..estimation.estimator import jackknife_for
from ..families import Family
from ..families.links import Identity
from ..numerics.trees import replace
from ..tuning.gradient_descent import Optimizer
from ..tuning.objectives import DefaultMethod
from .errors import InputError, unknown
from .formulas.syntax import as_code, split_factors, split_instruments
from .inputs.reading import Request
from .portable import Portable
from .types import ClusterIds, Column


class Options(TypedDict, total=False):
    """The keywords that pass through to `Estimator`."""

    steps: int | None
    optimizer: Optimizer | None
    max_steps: int | None
    search: str
    folds: "int | Column | None"
    equation: Equation | None
    tuner: OwnTuner | None
    guard: bool | None
    df: str | None


_ARGUMENTS = "cluster time weights offset absorb dropout family covariance target method variance"
_ARGUMENTS += " dtype progress"
_FROM_PEERS = {
    "id": "cluster",
    "groups": "cluster",
    "waves": "time",
    "corstr": "covariance",
    "cov_struct": "covariance",
    "correlation": "covariance",
    "cov_type": "variance",
    "maxiter": "max_steps",
}


@dataclass(frozen=True)
class Specification:
    """An estimator without its target, and the names that outlive it in a pickle.

    Attributes:
        unguarded: why the call did not get the guard that is the default.
    """

    estimator: Portable[Estimator]
    family: Portable[Family]
    family_name: str
    link_name: str
    covariance_name: str
    method: str
    variance: str | None
    folds: int | None
    equation_name: str | None = None
    guard: bool = False
    unguarded: str | None = None

    def mean_family(self) -> Family:
        """The family, for something that needs a linear predictor and its link."""
        if self.equation_name is not None:
            raise InputError(
                f"This needs a GLM's linear predictor, which {self.equation_name} does not have."
            )
        return self.family.get()

    @property
    def by_name(self) -> Callable[[Array], object] | None:
        """What gives a function of the coefficients those in the equation's own form, if any."""
        equations = (estimator.equation for estimator in self.estimator.contents)
        return getattr(next(equations, None), "parameters", None)

    def varied(self, covariance: Covariance, method: str, variance: str | None) -> "Specification":
        """Another estimator of the same mean model."""
        own = self.estimator.get().equation if self.equation_name else self.family.get()
        return read_model(own, covariance, method, variance, {})

    def variance_for(self, clusters: int) -> str | None:
        """The variance, with the jackknife's kind settled from the count of real clusters."""
        if self.variance != "jackknife":
            return self.variance
        return jackknife_for(next(iter(self.estimator.contents), None), clusters)

    def refits(self, clusters: int) -> bool:
        """Whether the variance tunes γ again without each of so many clusters."""
        held = any(estimator.holds_gamma for estimator in self.estimator.contents)
        tuned = self.method != "fixed" and self.folds is None and not held
        return tuned and self.variance_for(clusters) in ("jackknife-exact", "refit")

    def ignores_tuning(self, variance: str | None) -> bool:
        """Whether a kind of variance treats as known a γ that was tuned on the same clusters."""
        tuned = self.method != "fixed" and self.folds is None
        return tuned and variance in ("jackknife", "CR0", "CR2", "CR3", "model")

    @property
    def tunes_for_target(self) -> bool:
        """Whether γ depends on the target."""
        return self.method not in ("gee", "eqml", "reml", "fixed")


def read_model(
    family: str | Family | Equation,
    covariance: str | Covariance,
    method: str | Objective | None,
    variance: str | None,
    options: Mapping[str, Any],
    unguarded: str | None = None,
) -> Specification:
    """Build the estimator, with the core's objections as input errors.

    Without a method it is adaptive, and guarded unless a reason is given to leave it `unguarded`.
    """
    for name in sorted(options.keys() - Options.__annotations__.keys()):
        if name == "exposure":
            column = options[name] if isinstance(options[name], str) else "exposure"
            raise InputError(
                f"Unknown option 'exposure'. Pass its logarithm: offset=\"log({as_code(column)})\"."
            )
        if name in _FROM_PEERS:
            raise InputError(f"Unknown option {name!r}. Did you mean {_FROM_PEERS[name]!r}?")
        raise unknown("option", name, [*_ARGUMENTS.split(), *Options.__annotations__])
    bare = method is None and options.get("guard") is None
    if options.get("guard") is None:
        options = {**options, "guard": bare and unguarded is None}
    method = DefaultMethod("adaptive") if method is None else method
    try:
        covariance = as_covariance(covariance)
        named = isinstance(family, str) and family == "gaussian"
        given = dict(options) if named else {"family": family, **options}
        given |= {} if fold_labels(options) is None else {"folds": 2}  # until they are read
        estimator = Estimator(covariance=covariance, method=method, variance=variance, **given)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    if variance == "CR2" and estimator.folds is not None:
        raise InputError('variance="CR2" needs one gamma for all clusters. With folds=, use "CR3".')
    family, equation = estimator.family, estimator.equation
    ordinal, glm = isinstance(equation, Ordinal), type(equation) is GLM
    family = family if glm else replace(family, link=Identity())
    return Specification(
        estimator=Portable("the estimator", estimator),
        family=Portable("the family", family),
        family_name="ordinal" if ordinal else family.name if equation.family else "",
        link_name=(equation if isinstance(equation, Ordinal) else family).link.name,
        covariance_name=_label(covariance),
        method=estimator.method,
        variance=variance,
        folds=estimator.folds,
        equation_name=None if glm else type(equation).__name__,
        guard=estimator.guard,
        unguarded=unguarded if bare else None,
    )


def fold_labels(options: Mapping[str, Any]) -> "Column | None":
    """The option `folds`, if it is a column or an array and not a count."""
    folds = options.get("folds")
    return folds if isinstance(folds, str) or np.ndim(folds) == 1 else None  # pyright: ignore


def _label(covariance: Covariance) -> str:
    """The class's name, with the formula or orders that tell its instances apart."""
    if isinstance(covariance, Sum):
        return " + ".join(map(_label, covariance.terms))
    if isinstance(covariance, Product):
        names = ((_label(part), isinstance(part, Sum)) for part in covariance.factors)
        return " * ".join(f"({name})" if is_sum else name for name, is_sum in names)
    if isinstance(covariance, Held):
        return _label(covariance.inner)
    details = names_in(covariance.features)
    if isinstance(covariance, ARMA):
        details = (len(covariance.raw_ar), len(covariance.raw_ma))
    return type(covariance).__name__ + (f"({', '.join(map(repr, details))})" if details else "")


def read_dtype(dtype: DTypeLike) -> np.dtype:
    """float64 or float32."""
    for candidate in (np.dtype(np.float64), np.dtype(np.float32)):
        if dtype is not None and candidate == dtype:
            return candidate
    raise InputError(f'dtype= must be "float64" or "float32", not {dtype!r}.')


def request_for(
    models: Sequence[Specification],
    formula: str,
    absorb: str | None,
    dropout: str | None,
    **columns: "ClusterIds | None",
) -> Request:
    """What the models need from the data, so that they all use the same rows."""
    if not isinstance(formula, str):
        raise InputError(
            f'The first argument is a formula such as "y ~ x", not {type(formula).__name__}.'
        )
    instrumented, name = split_instruments(formula)[1] is not None, models[0].equation_name
    if dropout is not None and not isinstance(dropout, str):
        raise InputError(f'dropout= takes terms, such as "C(visit) + lag(y)", not {dropout!r}.')
    factors = split_factors(formula)[1] is not None
    if (factors or absorb is not None) and (name or instrumented or dropout is not None):
        raise InputError(
            f"{'A formula with |' if factors else 'absorb='} is for the plain linear model, and "
            f"not for {name or 'instruments or dropout'}. Use dummies, or put each covariate and "
            "instrument inside within()."
        )
    if instrumented and (name or not GLM(models[0].family.get()).linear):
        raise InputError(
            "Instruments in brackets are for the linear model. For another, write an sj.Equation."
        )
    covariances: list[Covariance] = [model.estimator.get().covariance for model in models]
    parts = [part for covariance in covariances for part in descendants(covariance)]
    needs: dict[str, str] = {}
    readers = [*parts, models[0].estimator.get().equation]
    for name, kind in (need for reader in readers for need in feature_kinds([reader]).items()):
        if {needs.setdefault(name, kind), kind} == {"columns", "coordinates"}:
            needs[name] = "coordinates"
        elif needs[name] != kind:
            raise InputError(
                f"Two covariances read {name!r} in different ways. Spell one of them differently, "
                f'such as "1 + {name}" for random effects.'
            )
    timings = frozenset(part.time_rule for part in parts if part.time_rule)
    family, refits = models[0].family.get(), models[0].refits
    return Request(
        formula,
        absorb=absorb,
        family=family,
        needs=needs,
        timings=timings,
        refits=refits,
        equation=models[0].estimator.get().equation,
        dropout=dropout,
        least_squares=all(type(own) is Independence for own in covariances)
        and models[0].variance != "CR2",
        **columns,
    )
