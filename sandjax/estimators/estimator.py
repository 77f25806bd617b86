"""The whole method as one function of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective, Sandwich
from ..algorithms.targets import TargetLike
from ..clusters import Clusters
from ..covariances import Auto, Covariance, Exchangeable, as_covariance
from ..covariances.base import Held, is_dense
from ..covariances.parameters import descendants
from ..covariances.space import MOST_NEWTON_PARAMETERS, count_parameters
from ..estimates.estimate import Estimate
from ..estimates.unweighted import as_equation, require_family
from ..estimates.variances import (
    CR2,
    CR3,
    HeldJackknife,
    Jackknife,
    ModelBased,
    Variance,
    as_variance,
)
from ..families import Family, Gaussian, as_family
from ..numerics.arrays import as_float, is_same, replace
from ..numerics.jaxprs import Code
from ..runtime.programs import (
    DRAFT,
    compiled,
    has_user_code,
    is_eager,
    usual_rules,
    where_held,
    with_automatic_sharding,
)
from ..runtime.rehearsal import rehearsed
from ..runtime.threads import Progress
from ..tuning.gradient_descent import Optimizer, one_update
from ..tuning.objectives import Adaptive, Likelihood, as_objective
from ..tuning.search import GradientDescent, Search, as_search
from .crossfit import Folds, Tuner
from .runs import Guarding, Run, Setup, set_up
from .user_code import code_in, is_users, objective_value, variance_code

_GAUSSIAN = Gaussian()


class Estimator(eqx.Module):
    """Tune γ, solve for β and estimate its variance. Call it on `Clusters` for an `Estimate`.

    The call is pure, so it can be jitted, vmapped and differentiated. A failure is a status.

    Args:
        family: a `Family` or its name, which is short for `equation=GLM(family)`; or "ordinal".
        covariance: a `Covariance` or its name. Its values are a start, or γ itself for "fixed".
        target: a vector or matrix of contrasts, or a JAX function of β; by default every
            coefficient. Several targets are tuned by the geometric mean of their variances.
        method: "sandwich", "adaptive", "stabilized", "asymptotic", "gee", "eqml", "reml", "fixed",
            or an `Objective`. By default it is "sandwich", or "adaptive" for `Auto`.
        variance: "jackknife" tunes γ again without each cluster, as "jackknife-exact" does up to
            300 clusters (30 for "auto") and "jackknife-linear" beyond. "refit" searches globally.
            "CR0", "CR2", "CR3" and "model" hold γ fixed. None skips the variance, and a
            `Variance` is your own.
        steps: the jackknife's Newton steps; by default as many as convergence takes. One step is
            the paper's, with no safeguard but the box.
        optimizer: an optax optimiser to use, from the covariance's values, in place of Newton's
            method. Above 100 parameters the default is L-BFGS.
        max_steps: stop tuning after this many steps.
        search: "global" scans for starts; "local" descends from the covariance's values. The
            default is "global", except for "auto" and for an `optimizer`.
        folds: cross-fit over this many folds, or over those that a label for each cluster names.
            The jackknife is then the pooled equation's CR3.
        tuner: with `folds`, a function `tuner(loss, covariance, clusters)` that returns the
            covariance tuned on the training clusters. `loss(covariance, clusters)` is the
            objective, which can be jitted and differentiated.
        estimable_only: allow coefficients that one or two clusters alone identify. `vcov` is then
            meaningful only for the contrasts that survive every deletion.
        equation: an `Equation` to solve in place of a GLM's.
        guard: estimate what the unweighted fit does, whether or not the mean model is right, and
            keep only as much of tuning's change as the data show to be safe. The variance lies
            between the two fits', plus the square of what was kept. Under the guard "jackknife"
            holds γ in its deletions, unless `steps` is given.
        df: "satterthwaite" lowers the degrees of freedom of a jackknife, CR2 or CR3 for a target
            that rests on few clusters. "clusters" is their number less one, which is the default
            but for CR2.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(30, 4, 1))
    >>> clusters = sj.Clusters.from_balanced(2 * x[..., 0] + rng.normal(size=(30, 4)), x)
    >>> estimate = sj.Estimator(variance="CR3")(clusters)
    >>> bool(estimate.ok), round(float(estimate.beta[0]))
    (True, 2)
    """

    equation: Equation
    covariance: Covariance
    target: TargetLike
    objective: Objective | None
    search: Search
    variance: Variance | None
    folds: Folds | None
    guard: Guarding | None
    estimable_only: bool = eqx.field(static=True)
    basis: Float[np.ndarray, "p p"] | None = eqx.field(repr=False)

    def __init__(
        self,
        family: Family | Equation | str = _GAUSSIAN,
        covariance: Covariance | str = Exchangeable(),  # noqa: B008
        target: TargetLike = None,
        method: Objective | str | None = None,
        variance: Variance | str | None = "jackknife",
        *,
        steps: int | None = None,
        optimizer: Optimizer | None = None,
        max_steps: int | None = None,
        search: str | None = None,
        folds: int | ArrayLike | None = None,
        estimable_only: bool = False,
        equation: Equation | None = None,
        tuner: Tuner | None = None,
        guard: bool = False,
        df: str | None = None,
    ) -> None:
        self.equation, self.covariance = _read_equation(family, equation), as_covariance(covariance)
        self.target = as_float(target) if isinstance(target, list | tuple) else target
        has_auto = any(isinstance(part, Auto) for part in descendants(self.covariance))
        usual = "adaptive" if has_auto else "sandwich"
        self.objective = as_objective(usual if method is None else method)
        self.search = as_search(search, optimizer, _count(max_steps, "max_steps", 1))
        self.variance = as_variance(variance, _count(steps, "steps", 1), df)
        self.folds, self.estimable_only = _read_folds(folds, tuner), estimable_only
        self.basis = None  # `sj.fit` sets that of the `Model`
        if tuner is not None and (folds is None or optimizer is not None or not callable(tuner)):
            raise ValueError("tuner= is a function that needs folds=, and replaces optimizer=.")
        if tuner is not None and self.search.scans:
            raise ValueError('A tuner does not scan for starts. Leave out search="global".')
        if not isinstance(guard, bool | np.bool_):
            raise TypeError(f"guard must be True or False, not {guard!r}.")
        self.guard = Guarding(np.zeros(())) if guard else None

    def __check_init__(self) -> None:
        if isinstance(self.objective, Likelihood):
            what = f"The likelihood of method={self.method!r}"
            require_family(self.equation, what, 'Use "sandwich", "adaptive" or "gee".')
        if self.guard and isinstance(self.variance, ModelBased):
            raise ValueError(
                'variance="model" trusts the model, and guard=True does not. Use "CR3".'
            )
        if isinstance(self.variance, CR2 | ModelBased):
            what = f"variance={self.variance.name!r}"
            require_family(self.equation, what, 'Use "jackknife" or "CR3".')

    @property
    def family(self) -> Family:
        """The equation's family, which is Gaussian if it has none."""
        return self.equation.family or _GAUSSIAN

    @property
    def method(self) -> str:
        """The objective's name."""
        return "fixed" if self.objective is None else self.objective.name

    def __eq__(self, other: object) -> bool:
        return is_same(self, other)

    def __hash__(self) -> int:
        """Without the arrays, so that `jax.jit(estimator)` works although it holds some."""
        return hash(tuple(map(type, (self.objective, self.variance, self.covariance, self.family))))

    def __call__(
        self, clusters: Clusters, *, progress: Progress = None, baseline: bool = False
    ) -> Estimate:
        """Fit. Outside jit, the jackknife calls `progress(done, total)` after each cluster.

        `baseline` adds the unweighted estimate and its variance to the result.
        """
        with where_held(clusters):
            return with_automatic_sharding(
                lambda data: self.up_to_guard(data, progress, baseline)(self.guard), clusters
            )

    def up_to_guard(
        self, clusters: Clusters, progress: Progress, baseline: bool
    ) -> Callable[[Guarding | None], Estimate]:
        """Fit, and return the last step, which is quick to take again under another guard."""
        steps = partial(self._steps, clusters, progress, baseline)
        if not is_eager() or (self.folds is not None and self.folds.tuner is not None):
            return steps()
        return rehearsed(steps, lambda last: last(self.guard))

    def _steps(
        self, clusters: Clusters, progress: Progress, baseline: bool
    ) -> Callable[[Guarding | None], Estimate]:
        run = self.tune(clusters, progress)
        estimate = self.estimate(run, progress)
        if not (self.guard or baseline):
            return lambda _: estimate
        plain = run.baseline(estimate, bool(self.guard), progress)
        return lambda guard: guard(run, estimate, plain) if guard else plain.beside(estimate)

    def tune(self, clusters: Clusters, progress: Progress = None) -> Run:
        """Choose γ."""
        setup, objective = self.set_up(clusters), self.objective or Sandwich()
        search = self.search.settled(
            count := count_parameters(setup.covariance), self._is_quadratic
        )
        variance = self.variance_for(clusters.size_class)
        if count > MOST_NEWTON_PARAMETERS and variance is not None and variance.retunes:
            raise ValueError(
                f"The covariance has {count} parameters, and the jackknife takes at most "
                f"{MOST_NEWTON_PARAMETERS}: beyond that the loss overfits and its Hessian is "
                "singular. Cross-fit with folds=5, which gives valid intervals."
            )
        covariance, one_search = setup.covariance, isinstance(variance, HeldJackknife)
        if one_search and is_users(covariance) and is_dense(covariance):  # as in a loop of edits
            setup = setup._replace(code=(*setup.code, DRAFT))
        if self.folds is None:
            return Run.of(setup, objective, search)._replace(variance=variance)

        def set_up_for(covariance: Covariance, clusters: Clusters) -> Setup:
            return replace(self, covariance=covariance).set_up(clusters)

        run = self.folds(setup, set_up_for, clusters, objective, search, progress)
        return run._replace(variance=variance)

    def estimate(self, run: Run, progress: Progress = None) -> Estimate:
        """The estimate before any guard, with a fixed covariance as it was given."""
        estimate = run.estimate(progress)
        if self.objective is None and isinstance(estimate.covariance, Held):
            return replace(estimate, covariance=estimate.covariance.inner)
        return estimate

    def variance_for(self, clusters: int) -> Variance | None:
        """The variance that is used with so many clusters."""
        if self.folds is not None and isinstance(self.variance, Jackknife):
            return CR3(self.variance.satterthwaite)
        return self.variance and self.variance.settled(
            clusters, bool(self.guard), self._is_quadratic
        )

    @usual_rules()
    def set_up(self, clusters: Clusters) -> Setup:
        """The unweighted fit, and what all the user's code in the estimator computes."""
        setup = set_up(self.equation, self.covariance, clusters, self.target, self.estimable_only)
        setup = setup._replace(model=replace(setup.model, basis=self.basis))
        if self.objective is None:
            return setup._replace(covariance=setup.covariance.hold())
        code = code_in(self.objective, objective_value, setup.model, setup.covariance)
        code, z = code and (*code, self.objective.beta), np.ones(2, clusters.dtype)
        if isinstance(self.search, GradientDescent):
            code += code_in(self.search.optimizer, one_update, z, z)
        return setup._replace(code=setup.code + code)

    def compiled_around(self, function: Callable, clusters: Clusters) -> Callable:
        """`function(estimator, clusters, ...)` as one program, which sees edits to our parts."""
        code: Code = ()
        if has_user_code(self):
            setup = self.set_up(clusters)
            code = setup.code + variance_code(self.variance, setup.model, setup.covariance)
        has_tuner = self.folds is not None and self.folds.tuner is not None
        return partial(compiled(function, None if has_tuner else code), self, clusters)

    @property
    def _is_quadratic(self) -> bool:
        """Auto's ridge makes the adaptive objective nearly so, which needs no scan."""
        return isinstance(self.covariance, Auto) and isinstance(self.objective, Adaptive)


def _read_equation(family: Family | Equation | str, equation: Equation | None) -> Equation:
    if equation is None:
        return as_equation(family)
    if not isinstance(equation, Equation | type):
        raise TypeError(f"Give equation= an instance of sj.Equation, not {equation!r}.")
    equation = as_equation(equation)
    if family is not _GAUSSIAN and equation.family != _GAUSSIAN:
        raise TypeError(f"Leave out family=, since {type(equation).__name__} takes no other.")
    return equation if family is _GAUSSIAN else replace(equation, family=as_family(family))  # pyright: ignore


def _read_folds(folds: Any, tuner: Tuner | None) -> Folds | None:
    labels = None
    if np.ndim(folds) == 1:
        names, labels = np.unique(np.asarray(folds), return_inverse=True)
        folds = len(names)
    count = _count(folds, "folds", 2)
    return None if count is None else Folds(count, labels, tuner)


def _count(value: object, name: str, least: int) -> int | None:
    if value is not None and (not isinstance(value, int | np.integer) or value < least):
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return None if value is None else int(value)
