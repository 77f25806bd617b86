"""The options of a fit, and what it gets for the choices that it leaves open.

Under the adaptive method none of the defaults depends on how the model is spelt. The other methods
keep the defaults of the paper and of their peers.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..covariances import Covariance, Exchangeable, Independence, as_covariance
from ..data.data import Data
from ..data.syntax import as_code
from ..data.table import Column
from ..errors import InputError, as_input_error, unknown
from ..estimates.variances import Variance
from ..estimators.crossfit import Tuner
from ..estimators.estimator import Estimator
from ..families import Family
from ..results.effects import AverageEffect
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
