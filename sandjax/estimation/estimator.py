"""The whole method as one function of the data."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective, Sandwich
from ..algorithms.targets import TargetLike
from ..clusters import Clusters
from ..clusters.layout import LANDMARKS
from ..covariances import Covariance, Exchangeable, as_covariance
from ..covariances.base import Held
from ..covariances.space import MOST_NEWTON_PARAMETERS, count_parameters
from ..equations import GLM
from ..families import Family, Gaussian, as_family
from ..names import choose
from ..numerics.trees import as_float, is_same, is_traced, replace
from ..runtime.ahead import side_by_side
from ..runtime.compilation import cached_jit, has_user_code, usual_rules, with_automatic_sharding
from ..runtime.threads import Progress
from ..status import Status
from ..tuning.gradient_descent import Optimizer, default_optimizer
from ..tuning.objectives import DEFAULT_METHOD, Likelihood, as_objective
from .crossfit import Folds, OwnTuner, assign, cross_fit, cross_fit_by
from .estimate import Deletions, Estimate, Unweighted, assemble, unweighted, with_df
from .guarding import guarded
from .preparation import Setup, as_equation, objective_at_root, require_family, set_up
from .runs import Run, Tuner, delete_each, tune
from .user_code import search_hash

JACKKNIVES = ("jackknife", "jackknife-exact", "jackknife-linear", "refit")
VARIANCES = (*JACKKNIVES, "CR0", "CR2", "CR3", "model")
_MOST_EXACT_IF_QUADRATIC, _, _MOST_EXACT_CLUSTERS = LANDMARKS
_GAUSSIAN = Gaussian()
_CANNOT_SCAN = 'descends from the covariance\'s values. Leave out search="global".'


class Estimator(eqx.Module):
    """Tune γ, solve for β and estimate its variance. Call it on `Clusters` for an `Estimate`.

    The call is pure, so it can be jitted, vmapped and differentiated. A failure is a status.

    Args:
        family: a `Family` or its name, which is short for `equation=GLM(family)`; or "ordinal".
        covariance: a `Covariance` or its name. Its values are a start, or γ itself for "fixed".
        target: a vector or matrix of contrasts, or a JAX function of β; by default every
            coefficient. Several targets are tuned by the geometric mean of their variances.
        method: "sandwich", "adaptive", "stabilized", "asymptotic", "gee", "eqml", "reml", "fixed",
            or an `Objective`. By default it is "sandwich", or the covariance's `default_method`.
        variance: "jackknife" tunes γ again without each cluster, as "jackknife-exact" does up to
            300 clusters (30 for "auto") and "jackknife-linear" beyond. "refit" searches globally.
            "CR0", "CR2", "CR3" and "model" hold γ fixed. None skips the variance.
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

    family: Family
    covariance: Covariance
    target: TargetLike
    method: str = eqx.field(static=True)
    variance: str | None = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    optimizer: Optimizer | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    search: str = eqx.field(static=True)
    folds: int | None = eqx.field(static=True)
    estimable_only: bool = eqx.field(static=True)
    _objective: Objective | None = eqx.field(repr=False)
    _equation: Equation | None = None
    _fold_of: np.ndarray | None = eqx.field(default=None, repr=False)
    tuner: OwnTuner | None = None
    guard: bool = eqx.field(static=True, default=False)
    df: str | None = eqx.field(static=True, default=None)
    _dropout: np.ndarray | None = eqx.field(default=None, repr=False)
    _must_scan: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(
        self,
        family: Family | Equation | str = _GAUSSIAN,
        covariance: Covariance | str = Exchangeable(),  # noqa: B008
        target: TargetLike = None,
        method: Objective | str = DEFAULT_METHOD,
        variance: str | None = "jackknife",
        *,
        steps: int | None = None,
        optimizer: Optimizer | None = None,
        max_steps: int | None = None,
        search: str | None = None,
        folds: int | ArrayLike | None = None,
        estimable_only: bool = False,
        equation: Equation | None = None,
        tuner: OwnTuner | None = None,
        guard: bool = False,
        df: str | None = None,
    ) -> None:
        equation = _read_equation(family, equation)
        self._equation = None if type(equation) is GLM else equation
        self.family, self.covariance = equation.family or _GAUSSIAN, as_covariance(covariance)
        self.target = as_float(target) if isinstance(target, list | tuple) else target
        self._objective = as_objective(method, self.covariance)
        self.method = "fixed" if self._objective is None else self._objective.name
        self.variance = None if variance is None else choose(variance, VARIANCES, "variance")
        self.steps, self.max_steps = _count(steps, "steps", 1), _count(max_steps, "max_steps", 1)
        self.search = choose("global" if search is None else search, ("global", "local"), "search")
        self._must_scan = search == "global"
        if self._must_scan and (optimizer is not None or tuner is not None):
            raise ValueError(f"An optimizer or a tuner {_CANNOT_SCAN}")
        self._fold_of = None
        if np.ndim(folds) == 1:  # pyright: ignore
            labels, self._fold_of = np.unique(np.asarray(folds), return_inverse=True)
            folds = len(labels)
        self.folds, self.estimable_only = _count(folds, "folds", 2), estimable_only
        if tuner is not None and (folds is None or optimizer is not None or not callable(tuner)):
            raise ValueError("tuner= is a function that needs folds=, and replaces optimizer=.")
        self.tuner = tuner
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise TypeError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}.")
        if not isinstance(guard, bool | np.bool_):
            raise TypeError(f"guard must be True or False, not {guard!r}.")
        self.optimizer, self.guard = optimizer, bool(guard)
        self._dropout = np.zeros(()) if guard else None
        self.df = None if df is None else choose(df, ("satterthwaite", "clusters"), "df")
        check_equation(self)

    @property
    def equation(self) -> Equation:
        """The equation that is solved."""
        return GLM(self.family) if self._equation is None else self._equation

    @property
    def objective(self) -> Objective | None:
        """What `method` minimises, or None for "fixed"."""
        return self._objective

    @property
    def holds_gamma(self) -> bool:
        """Whether the jackknife leaves γ as it is. The guard's variance has a margin for that."""
        return self.guard and self.variance == "jackknife" and self.steps is None

    def __eq__(self, other: object) -> bool:
        return is_same(self, other)

    def __hash__(self) -> int:
        """Without the arrays, so that `jax.jit(estimator)` works although it holds some."""
        return hash((self.method, self.variance, type(self.covariance), type(self.family)))

    def __call__(
        self, clusters: Clusters, *, progress: Progress = None, baseline: bool = False
    ) -> Estimate:
        """Fit. Outside jit, the jackknife calls `progress(done, total)` after each cluster.

        `baseline` adds the unweighted estimate and its variance to the result.
        """

        def fit(clusters: Clusters) -> Estimate:
            run = tune_run(self, clusters, progress)
            estimate = finish_run(self, run, progress)
            if not (self.guard or baseline):
                return estimate
            plain = baseline_of(self, run, estimate, progress)
            return guard_run(self, run, estimate, plain) if self.guard else plain.beside(estimate)

        compute = partial(with_automatic_sharding, fit, clusters)
        return side_by_side(compute) if self.tuner is None else compute()


def _read_equation(family: Family | Equation | str, equation: Equation | None) -> Equation:
    if equation is None:
        return as_equation(family)
    if not isinstance(equation, Equation | type):
        raise TypeError(f"Give equation= an instance of sj.Equation, not {equation!r}.")
    equation = as_equation(equation)
    if family is not _GAUSSIAN and equation.family != _GAUSSIAN:
        raise TypeError(f"Leave out family=, since {type(equation).__name__} takes no other.")
    return equation if family is _GAUSSIAN else replace(equation, family=as_family(family))  # pyright: ignore


def check_equation(estimator: Estimator) -> None:
    """Refuse a method or a variance that needs more than the equation gives."""
    if isinstance(estimator.objective, Likelihood):
        what = f"The likelihood of method={estimator.method!r}"
        require_family(estimator.equation, what, 'Use "sandwich", "adaptive" or "gee".')
    if estimator.guard and estimator.variance == "model":
        raise ValueError('variance="model" trusts the model, and guard=True does not. Use "CR3".')
    if estimator.df == "satterthwaite" and estimator.variance in ("CR0", "model"):
        raise ValueError(
            'df="satterthwaite" is for the jackknife, "CR2" and "CR3". Use one of those.'
        )
    if (variance := estimator.variance) in ("CR2", "model"):
        require_family(estimator.equation, f"variance={variance!r}", 'Use "jackknife" or "CR3".')


@usual_rules()
def setup_of(estimator: Estimator, clusters: Clusters) -> Setup:
    """The unweighted fit, and the hash of all the user's code in the estimator."""
    equation, objective = estimator.equation, estimator.objective
    setup = set_up(
        equation, estimator.covariance, clusters, estimator.target, estimator.estimable_only
    )
    if objective is None:
        return setup._replace(covariance=setup.covariance.hold())
    search = search_hash(objective, estimator.optimizer, setup.model, setup.covariance)
    return setup._replace(code=(setup.code, search))


def jit_around(function: Callable, estimator: Estimator, clusters: Clusters) -> Callable:
    """`cached_jit` for a function that calls the estimator, so that edits to its code are seen."""
    foreign = has_user_code(estimator) or estimator.optimizer is not None
    code = setup_of(estimator, clusters).code if foreign else ()
    return partial(cached_jit(function, None if estimator.tuner else code), estimator, clusters)


def tune_run(estimator: Estimator, clusters: Clusters, progress: Progress = None) -> Run:
    """Choose γ."""
    setup, objective = setup_of(estimator, clusters), estimator.objective or Sandwich()
    tuner, variance = _plan(estimator, count_parameters(setup.covariance), clusters)
    if estimator.folds is None:
        return tune(setup, objective, tuner)._replace(variance=variance)
    folds = Folds(estimator.folds, assign(clusters, estimator.folds, estimator._fold_of))  # noqa: SLF001
    if estimator.tuner is None:
        return cross_fit(setup, objective, tuner, folds, progress)._replace(variance=variance)

    def loss(covariance: Covariance, clusters: Clusters) -> Array:
        own = setup_of(replace(estimator, covariance=covariance), clusters)
        return own.run(objective_at_root, objective, own.model, own.covariance)

    own_tuner = partial(estimator.tuner, loss, setup.covariance)
    return cross_fit_by(own_tuner, setup, clusters, folds)._replace(variance=variance)


def finish_run(estimator: Estimator, run: Run, progress: Progress = None) -> Estimate:
    """Estimate the variance at the chosen γ, before any guard."""
    variance, optimum, deletions = run.variance, run.tuned.optimum, Deletions()
    kind = "jackknife" if variance in JACKKNIVES else variance
    if kind == "jackknife" and estimator.holds_gamma:
        variance = kind
    elif kind == "jackknife":
        deletions = delete_each(run, estimator.steps, progress)
    estimate = with_df(
        *run.setup.run(assemble, run.problem, optimum, kind, deletions, estimator.df)
    )
    covariance = estimate.covariance
    if estimator.objective is None and isinstance(covariance, Held):
        covariance = covariance.inner
    if variance == "jackknife-linear" and not is_traced(optimum.status):
        stopped = np.asarray(optimum.status) == Status.STOPPED
        variance = "jackknife-exact" if stopped else variance
    return replace(estimate, covariance=covariance, variance=variance, history=run.tuned.history)


def guard_run(estimator: Estimator, run: Run, tuned: Estimate, plain: Unweighted) -> Estimate:
    """The guarded estimate, from one program for every covariance and variance."""
    apart = {
        name: getattr(tuned, name) for name in ("covariance", "variance", "history", "adjustment")
    }
    model, estimable = run.setup.model, run.problem.model.equation.estimable()
    given = model, estimable, estimator._dropout, tuned.variance == "jackknife"  # noqa: SLF001
    numbers = replace(tuned, **dict.fromkeys(apart))
    program = cached_jit(guarded, run.setup.equation_code)
    estimate, contrasts = program(numbers, plain._replace(adjustment=None), *given)
    return with_df(replace(estimate, **apart), contrasts, plain)


def _plan(estimator: Estimator, parameters: int, clusters: Clusters) -> tuple[Tuner, str | None]:
    """The tuner and the variance estimator that suit a problem of this size."""
    optimizer, variance = estimator.optimizer, estimator.variance
    must_scan = estimator._must_scan  # noqa: SLF001
    if estimator.folds is not None:
        if estimator.folds > (count := clusters.n_clusters):
            raise ValueError(f"folds={estimator.folds} is more than the {count} clusters.")
        variance = "CR3" if variance in JACKKNIVES else variance
    if parameters > MOST_NEWTON_PARAMETERS:
        optimizer = optimizer or default_optimizer()
        if must_scan:
            raise ValueError(f"With {parameters} parameters the search {_CANNOT_SCAN}")
        if variance in JACKKNIVES and not estimator.holds_gamma:
            raise ValueError(
                f"The covariance has {parameters} parameters, and the jackknife takes at most "
                f"{MOST_NEWTON_PARAMETERS}: beyond that the loss overfits and its Hessian is "
                "singular. Cross-fit with folds=5, which gives valid intervals."
            )
    variance = (
        jackknife_for(estimator, clusters.size_class) if variance == "jackknife" else variance
    )
    quadratic = _is_nearly_quadratic(estimator)
    search = "local" if quadratic and not must_scan else estimator.search
    tuner = Tuner(optimizer if parameters else None, estimator.max_steps, search, quadratic)
    return tuner, variance


def jackknife_for(estimator: Estimator | None, clusters: int) -> str:
    """What "jackknife" stands for with so many clusters."""
    quadratic = (
        estimator is not None and _is_nearly_quadratic(estimator) and not estimator.holds_gamma
    )
    most = _MOST_EXACT_IF_QUADRATIC if quadratic else _MOST_EXACT_CLUSTERS
    return "jackknife-exact" if clusters <= most else "jackknife-linear"


def _is_nearly_quadratic(estimator: Estimator) -> bool:
    own = estimator.covariance
    return own.nearly_quadratic and estimator.method == own.default_method


def baseline_of(
    estimator: Estimator, run: Run, estimate: Estimate, progress: Progress = None
) -> Unweighted:
    """The unweighted fit, with the run's kind of variance. It needs no covariance."""
    setup, model, deletions = run.setup, run.setup.model, Deletions()
    if run.variance in ("jackknife-exact", "refit") and not model.equation.linear:
        deletions = Deletions(
            run.each_cluster(setup.unweighted_without, model.unweighted.beta, progress)
        )
    kind = "jackknife" if run.variance in JACKKNIVES else run.variance
    kind = "CR3" if kind in (None, "model") else kind
    df = "satterthwaite" if estimator.guard and estimate.adjustment is not None else "clusters"
    return cached_jit(unweighted, setup.equation_code)(
        model, kind, deletions, estimate.n_informative, df
    )


def _count(value: object, name: str, least: int) -> int | None:
    if value is not None and (not isinstance(value, int | np.integer) or value < least):
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return None if value is None else int(value)
