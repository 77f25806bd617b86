"""The options and the target of a fit, and what it gets for the choices that it leaves open.

Under the adaptive method none of the defaults depends on how the model is spelt. The other methods
keep the defaults of the paper and of their peers.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..algorithms.targets import TargetLike
from ..covariances import Covariance, Exchangeable, Independence, as_covariance
from ..data.checks import tunes_for_target
from ..data.data import Data
from ..data.quantities import Affine, AnyTarget, Averaged, coefficients
from ..data.scope import inputs_of
from ..data.syntax import as_code
from ..data.table import Column
from ..errors import InputError, as_input_error, counted, listing, quote, unknown
from ..estimates.variances import Variance
from ..estimators.crossfit import Tuner
from ..estimators.estimator import Estimator
from ..families import Family
from ..results.effects import AverageEffect, conditions_of, read_effect
from ..results.means import MarginalMeans, read_means
from ..tuning.gradient_descent import Optimizer

# Clusters × coefficients², above which Satterthwaite's are not the default.
MOST_SATTERTHWAITE = 50_000_000
UNWEIGHTED = "the fit is the unweighted one"
# The guard can keep none of a change that does not exist.
NO_ROOT = "the tuned weights leave the equation with no root. The fit is the unweighted one"
NO_LOSS = "one cluster alone identifies the target, which leaves no loss to tune by"
COLLAPSED = "the tuned weights rest on one or two clusters. The fit is the unweighted one"


class Options(TypedDict, total=False):
    """The keywords that pass through to `Estimator`."""

    steps: int | None
    optimizer: Optimizer | None
    max_steps: int | None
    search: str
    folds: "int | Column | None"
    equation: Equation | None
    tuner: Tuner | None
    guard: bool | None
    df: str | None


_ARGUMENTS = "cluster time weights offset absorb dropout family covariance target method variance"
_ARGUMENTS += " pairs dtype progress"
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


def read_options(
    family: str | Family | Equation,
    covariance: str | Covariance,
    method: str | Objective | None,
    variance: Variance | str | None,
    target: object,
    given: Mapping[str, Any],
) -> tuple[dict[str, Any], Estimator]:
    """The arguments of an `Estimator` but for its equation and target, and one that has them.

    Without a method it is adaptive, and guarded unless there is a reason against.
    """
    for name in sorted(given.keys() - Options.__annotations__.keys()):
        if name == "exposure":
            column = given[name] if isinstance(given[name], str) else "exposure"
            raise InputError(
                f"Unknown option 'exposure'. Pass its logarithm: offset=\"log({as_code(column)})\"."
            )
        if name in _FROM_PEERS:
            raise InputError(f"Unknown option {name!r}. Did you mean {_FROM_PEERS[name]!r}?")
        raise unknown("option", name, [*_ARGUMENTS.split(), *Options.__annotations__])
    options = {**given, "method": "adaptive" if method is None else method, "variance": variance}
    if options.get("guard") is None:
        options["guard"] = method is None and reason_for_no_guard(variance, target) is None
    options |= {} if fold_labels(given) is None else {"folds": 2}  # until they are read
    mean = {"equation": options.pop("equation", None)}
    mean |= {} if isinstance(family, str) and family == "gaussian" else {"family": family}
    with as_input_error():
        options["covariance"] = as_covariance(covariance)
        return options, Estimator(**options, **mean)


def with_defaults(options: dict[str, Any], data: Data) -> dict[str, Any]:
    """With Satterthwaite's degrees of freedom wherever they are defined and fit, and the folds."""
    entries = len(data.labels) * len(data.names) ** 2
    named = isinstance(variance := options["variance"], str) and variance not in ("CR0", "model")
    possible = named and entries <= MOST_SATTERTHWAITE
    options = options | {"df": options.get("df") or ("satterthwaite" if possible else None)}
    return options if data.folds is None else options | {"folds": int(data.folds.max()) + 1}


def reason_for_no_guard(variance: Variance | str | None, target: object) -> str | None:
    """Why a call that names no method goes without the guard, whatever its covariance."""
    if variance == "model":
        return 'variance="model" trusts the model'
    augmented = isinstance(target, AverageEffect) and target.augmented
    return "an augmented effect needs none. The coefficients trust the model" if augmented else None


def fold_labels(options: Mapping[str, Any]) -> "Column | None":
    """The option `folds`, if it is a column or an array and not a count."""
    folds = options.get("folds")
    return folds if isinstance(folds, str) or np.ndim(folds) == 1 else None  # pyright: ignore


def read_dtype(dtype: DTypeLike) -> np.dtype:
    """float64 or float32."""
    for candidate in (np.dtype(np.float64), np.dtype(np.float32)):
        if dtype is not None and candidate == dtype:
            return candidate
    raise InputError(f'dtype= must be "float64" or "float32", not {dtype!r}.')


def covariance_beside_effects(data: Data) -> Covariance:
    """`Exchangeable`, as with dummies, unless an absorbed intercept leaves it nothing to do."""
    absorption = data.absorption
    idle = absorption is not None and "1" in absorption.design.members
    return Independence() if idle else Exchangeable()


class Aim(NamedTuple):
    """A target, and the data with all that it reads. A default is tuned for as `centred`."""

    data: Data
    target: AnyTarget
    centred: Affine | None = None

    @classmethod
    def read(cls, given: Any, data: Data, options: Mapping[str, Any], method: str) -> "Aim":
        """From the argument `target`."""
        if isinstance(given, AverageEffect):
            return cls(*_read_effect(given, data))
        if given is None:
            return _default(data, options["variance"] is not None, method == "adaptive")
        means = isinstance(given, MarginalMeans)
        return cls(data, read_means(given, data).quantities() if means else data.read(given))

    @property
    def in_basis(self) -> TargetLike:
        """The target for the core."""
        return (self.centred or self.target).in_basis(self.data.transform)

    @property
    def is_lost(self) -> bool:
        """Whether one cluster alone identifies some of a linear target."""
        data, target = self.data, self.target
        return isinstance(target, Affine) and any(
            data.identification.lost(target.in_basis(data.transform))
        )

    def check(self, options: Mapping[str, Any], method: str) -> None:
        """Refuse to tune for a quantity whose variance between clusters cannot be seen."""
        idle = options["variance"] is None and isinstance(options["covariance"], Independence)
        if tunes_for_target(method) and not idle and self.is_lost:
            raise InputError(
                "The target has no standard error to minimise. "
                f"{who_identifies(self.data, self.target)} Choose another target, or merge rare "
                "levels. For its estimate alone, pass variance=None "
                'with covariance="independence" or method="gee".'
            )


def who_identifies(data: Data, quantities: Any) -> str:
    """Say which clusters alone identify which quantities."""
    needs = data.identification.needs(quantities.in_basis(data.transform))
    owners, names = data.identification.owners, np.array(quantities.names)
    clusters = np.unique(owners[needs.any(axis=0)])
    clauses = [
        f"Cluster {quote(data.labels[cluster])} alone identifies "
        f"{listing(names[needs[:, owners == cluster].any(axis=1)], 4)}."
        for cluster in clusters[:3]
    ]
    if len(clusters) > 3:
        clauses.append(f"The same holds of {counted(len(clusters) - 3, 'other cluster')}.")
    return " ".join(clauses)


def _read_effect(given: AverageEffect, data: Data) -> tuple[Data, Averaged]:
    data.predicting()  # which refuses an equation without means
    names, conditions = conditions_of(given, data)
    if len(conditions) > 1:
        raise InputError("An AverageEffect as target takes one value of each in at=, and no by=.")
    condition = dict(zip(names, conditions[0], strict=True))
    effect, data = read_effect(given, data, condition)
    where = "".join(f", {name} = {value}" for name, value in condition.items())
    return data, Averaged([name + where for name in effect.names], effect.average)


def _default(data: Data, has_variance: bool, adaptive: bool) -> Aim:
    """Every coefficient that survives each deletion, less the intercept if `adaptive`."""
    lost = data.identification.lost((target := data.shown).in_basis(data.transform))
    if lost.all() and has_variance:
        raise InputError(
            "There are too few clusters for this model: no coefficient could have a standard "
            f"error. {who_identifies(data, target)} Use fewer terms, or pass variance=None."
        )
    if not lost.all():
        target = coefficients(target.names, ~lost).of(target)
        target = _slopes(data, target) if adaptive else target
    return Aim(data, target, _centred(data, target) if adaptive else None)


def _slopes(data: Data, among: Affine) -> Affine:
    """Some coefficients, less any intercept or cuts, unless that would leave none."""
    kept = np.array([name != "Intercept" for name in among.names])
    if data.categories is not None:
        kept = among.matrix.argmax(1) < len(data.design.names) - 1
    return coefficients(among.names, kept).of(among) if kept.any() else among


def _centred(data: Data, target: Affine) -> Affine:
    """Some coefficients as they would be if each term were orthogonal to those that it contains.

    In `x * w` the coefficient of x is its slope at w = 0, and so changes with w's origin. Centred,
    it is the slope at a typical w. Where no term contains another, the slopes stay as they are.
    """
    if data.coefficients is not None and data.categories is None:
        return target
    first = int(data.categories is not None)  # an ordinal model's columns are centred already
    count = len(data.design.names) - first
    columns = np.linalg.inv(data.transform)[:count, :count]  # with the design's inner products
    lengths, change = np.linalg.norm(columns, axis=0), np.eye(len(data.names))
    for upper, lower in _containments(data):
        upper, lower = ([j - first for j in at if j >= first] for at in (upper, lower))
        shares = np.linalg.lstsq(columns[:, lower] / lengths[lower], columns[:, upper])[0]
        change[np.ix_(lower, upper)] = -shares / lengths[lower, None]
    matrix = np.linalg.solve(change.T, target.matrix.T).T
    lost = data.identification.lost(matrix @ data.transform)
    return Affine(target.names, np.where(lost[:, None], target.matrix, matrix), target.constant)


def _containments(data: Data) -> list[tuple[list[int], list[int]]]:
    """Each term's columns, and those of the simpler terms that read only its variables."""
    design, terms = data.design, []
    for term, (label, at) in zip(design.terms, design.members.items(), strict=True):
        factors = [design.parsed.factors[j] for j in term if isinstance(j, int)]
        variables = {name for factor in factors for name in inputs_of(factor, design.templates)}
        # Without an intercept, a factor with a column for each level stands for the constant.
        constant = label == "1" or (len(at) > 1 and (data.x[:100, at].sum(1) == 1).all())
        order = len(factors) * (not constant), sum(not factor.is_column for factor in factors), at
        terms.append((order, set() if constant else variables, at))
    return [
        (
            at,
            [
                j
                for other, inside, lower in terms
                if other < order and inside <= outside
                for j in lower
            ],
        )
        for order, outside, at in terms
    ]
