"""The estimators of β̂'s variance, and the deletions that the jackknives ask for."""

import abc
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.equation import Gram, Terms
from ..algorithms.jackknife import (
    FirstOrder,
    Index,
    changes_per_copy,
    first_order,
    jackknife_variance,
    leave_out,
    newton_step,
    sum_of_squares,
)
from ..algorithms.loss import PerCluster, WorkingFit
from ..algorithms.problem import Optimum, Problem
from ..algorithms.root import Model
from ..algorithms.targets import Changes
from ..clusters.packing import LANDMARKS
from ..covariances import Covariance
from ..equations.wrappers import Estimable
from ..errors import choose, snake_case
from ..numerics.arrays import Coordinates, Scalar, Square, Vector, replace
from ..numerics.derivatives import constant, differentiable_as
from ..numerics.linalg import epsilon
from ..tuning.search import FromScratch, Search, Tuned
from .cr2 import Grams, Satterthwaite, cr2, cr3

_MOST_EXACT_IF_QUADRATIC, _, _MOST_EXACT_CLUSTERS = LANDMARKS
# The linear-time jackknife treats this many clusters exactly, at most: those whose leverage
# or whose step in γ is too large for a first-order formula.
_MOST_EXACT, _HIGH_LEVERAGE, _LONG_STEP = 32, 0.1, 0.25

Adjustment = Satterthwaite | Grams | None
# The axes of a fit's numbers: i for clusters, b for those that change basis as β does, and u for
# those that do as the score does.
_AXES = {"beta": "b", "influence": "ib", "changes": "ib", "bread": "bb", "contrasts": ".u"}
_AXES |= {"score": "iu", "information": "iuu", "total_information": "uu"}
_AXES |= dict.fromkeys(("weights", "leverage", "quadratic", "logdet"), "i")
_AXES |= dict.fromkeys(("target_variances", "log_loss", "deviance", "n_informative"), "")


class Deletions(NamedTuple):
    """β̂, the search's status and γ̂ without each cluster, or those `wanted` among `indices`.

    The other clusters' are `first_order`, or by default −dᵢ at γ̂. `unsettled` says that those do
    not allow for tuning.
    """

    betas: Float[Array, "_ p"] | None = None
    statuses: Int[Array, " _"] | None = None
    z: Float[Array, "_ q"] | None = None
    indices: Int[Array, " _"] | None = None
    wanted: Bool[Array, " _"] | None = None
    first_order: FirstOrder | None = None
    unsettled: Bool[Array, ""] | bool = False

    def changes(self, fit: WorkingFit) -> Changes:
        """β̂₋ᵢ − β̂, for a deletion of weight 1."""
        shares = fit.model.shares
        if self.betas is None:
            return -fit.influence
        if self.first_order is None:
            return changes_per_copy(shares, fit.beta, self.betas)
        exact = changes_per_copy(shares[self.indices], fit.beta, self.betas)
        return self._with_exact(self.first_order.changes, exact)

    def coordinates(self, z: Coordinates) -> Float[Array, "clusters q"] | None:
        """γ̂₋ᵢ, if γ̂ was tuned again."""
        if self.first_order is None or self.z is None:
            return self.z
        return self._with_exact(z[None, :] + self.first_order.inside, self.z)

    def _with_exact(self, rough: Array, exact: Array) -> Array:
        places = jnp.where(self.wanted, self.indices, len(rough))  # pyright: ignore
        return rough.at[places].set(exact, mode="drop")


class DeletionPlan(NamedTuple):
    """The search to make without each cluster, where to start it, and the `deletions` to fill."""

    search: Callable[[Problem], Tuned]
    deletions: Deletions
    from_optimum: Float[Array, "clusters q"] | None = None


class FinalFit(WorkingFit):
    """The fit at γ̂.

    Attributes:
        changes: β̂₋ᵢ − β̂, from the jackknife's deletions or else to first order.
        n_informative: how many clusters have any leverage.
        n_effective: each target's (Σg)² / Σg², where gᵢ is its variance from cluster i if P is
            right (Carter, Schnepel and Steigerwald, 2017).
    """

    def __init__(
        self, model: Model, covariance: Covariance, beta: Vector, deletions: Deletions
    ) -> None:
        super().__init__(model, covariance, beta)
        self.changes, directions = deletions.changes(self), self.contrasts @ self.bread
        forms = (directions[:, :, None] * directions[:, None, :]).reshape(len(directions), -1)

        def parts(gram: Gram) -> tuple[PerCluster, Float[Array, "clusters k"]]:
            meat = gram.matrix[: gram.p, : gram.p].reshape(gram.p**2, -1)
            return (gram.information * self.bread.T[:, :, None]).sum((0, 1)), (forms @ meat).T

        self.leverage, g = self.terms.map(parts)
        spare, equation = self.leverage, model.equation
        if isinstance(equation, Estimable) and equation.solved_without is not None:
            # A cluster has leverage 1 on each coefficient that it alone identifies.
            spare -= equation.solved.sum() - equation.solved_without.sum(1)
        informs = ~(jnp.abs(spare) * self.n_clusters < epsilon(spare, 0.5))
        self.n_informative = self.total(informs.astype(spare.dtype))
        self.n_effective = self.total(g) ** 2 / self.total(g**2)

    @property
    def weighted_scale(self) -> Scalar:
        """Σ rᵀP⁻¹r / (N − p)."""
        return self.total_quadratic / (self.n_rows - self.rank)


@jax.tree_util.register_pytree_node_class
class LabelledFit(WorkingFit):
    """A final fit's numbers, with the clusters in their ids' order and β in the user's basis."""

    def __init__(self, fit: FinalFit) -> None:
        model, self.covariance, self.ridge = fit.model, fit.covariance, fit.ridge
        self.model, self._beta, self.basis = model, fit.beta, model.basis
        if self.basis is not None:  # which leaves any nuisance parameters alone
            count, identity = len(self.basis), jnp.eye(len(fit.beta), dtype=fit.beta.dtype)
            self.basis = identity.at[:count, :count].set(self.basis)
        for name, axes in _AXES.items():
            setattr(self, name, self._labelled(getattr(fit, name), axes))

    @cached_property
    def terms(self) -> Terms:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.terms(self.covariance, self._beta)

    def solve(self, vector: Vector) -> Vector:
        return self.bread @ vector

    def unlabelled(self, vcov: Square) -> Square:
        """A covariance matrix of these coefficients, as one of the model's."""
        basis = self.basis
        return vcov if basis is None else jnp.linalg.solve(basis, jnp.linalg.solve(basis, vcov.T).T)

    def _labelled(self, value: Array, axes: str) -> Array:
        for axis, kind in enumerate(axes):
            if kind == "i":
                value = self.model.clusters.by_id(value)
            elif kind in "bu" and self.basis is not None:
                change = self.basis if kind == "b" else jnp.linalg.inv(self.basis).T
                value = jnp.moveaxis(jnp.tensordot(change, value, (1, axis)), 0, axis)
        return value

    def tree_flatten(self) -> tuple[list[dict[str, Any]], None]:
        return [{name: a for name, a in vars(self).items() if name != "terms"}], None

    @classmethod
    def tree_unflatten(cls, _: None, fields: list[dict[str, Any]]) -> "LabelledFit":
        vars(fit := object.__new__(cls)).update(*fields)
        return fit


class Variance(eqx.Module):
    """An estimator of the covariance matrix of β̂. A subclass needs only `vcov`.

    Attributes:
        retunes: set it to have γ tuned again without each cluster, for `fit.changes`.
        satterthwaite: set it to have Satterthwaite's degrees of freedom for CR3, in place of the
            clusters less one.
        invariant: set it if V̂ depends on neither the order of the clusters nor the basis of the
            coefficients. That saves putting the fit in the user's.

    >>> class CR1(sj.Variance):
    ...     def vcov(self, fit):
    ...         meat = fit.total(fit.score[:, :, None] * fit.score[:, None, :])
    ...         return fit.n_clusters / (fit.n_clusters - 1) * fit.bread @ meat @ fit.bread.T
    >>> sj.Estimator(variance=CR1()).variance.name
    'cr1'
    """

    invariant: ClassVar[bool] = False
    satterthwaite: ClassVar[bool] = False
    retunes: ClassVar[bool] = False
    # Whether the unweighted fit beside it is solved afresh without each cluster.
    solves_each: ClassVar[bool] = False

    @abc.abstractmethod
    def vcov(self, fit: FinalFit) -> Square:
        """V̂, from the `WorkingFit` at γ̂."""

    @property
    def name(self) -> str:
        """What the results call it."""
        return _NAMES.get(type(self)) or snake_case(type(self))

    def with_adjustment(self, fit: FinalFit) -> tuple[Square, Adjustment]:
        """V̂, and what its degrees of freedom need."""
        seen: Any = fit if self.invariant else LabelledFit(fit)
        vcov, square = jnp.asarray(self.vcov(seen), fit.beta.dtype), 2 * fit.beta.shape
        if vcov.shape != square:
            raise ValueError(
                f"{type(self).__name__}.vcov returned shape {vcov.shape}; it must return {square}."
            )
        vcov = vcov if self.invariant else seen.unlabelled(vcov)
        return vcov, cr3(fit) if self.satterthwaite else None

    def plan(self, problem: Problem, search: Search, tuned: Tuned) -> DeletionPlan:
        """How it `retunes`: by default, with a search from γ̂ without every cluster."""
        return DeletionPlan(search.again(tuned), Deletions())

    def settled(self, clusters: int, guarded: bool, quadratic: bool) -> "Variance":
        """What this stands for with so many clusters."""
        return self


class ModelBased(Variance):
    """(ΣM)⁻¹ Σ rᵀP⁻¹r / (N − p), which is right only if the working covariance is."""

    invariant = True

    def vcov(self, fit: FinalFit) -> Square:
        total = fit.terms.total
        return fit.weighted_scale * fit.bread @ total.matrix[: total.p, : total.p] @ fit.bread.T


class CR0(Variance):
    """Liang and Zeger's sandwich."""

    invariant = True

    def vcov(self, fit: FinalFit) -> Square:
        return sum_of_squares(fit.weights, fit.score @ fit.bread.T)


class CR2(Variance):
    """Bell and McCaffrey's, which is unbiased if the working covariance is right."""

    satterthwaite: bool = eqx.field(static=True, default=True)

    def vcov(self, fit: FinalFit) -> Square:
        return self.with_adjustment(fit)[0]

    def with_adjustment(self, fit: FinalFit) -> tuple[Square, Adjustment]:
        vcov, adjustment = cr2(fit.beta, fit.covariance, fit.model.clusters, fit.model.equation)
        return vcov, adjustment if self.satterthwaite else None


class CR3(Variance):
    """Σ dᵢdᵢᵀ."""

    satterthwaite: bool = eqx.field(static=True, default=False)
    invariant = True

    def vcov(self, fit: FinalFit) -> Square:
        return sum_of_squares(fit.weights, fit.changes)


class Jackknife(Variance):
    """(I − 1)/I · Σ (β̂₋ᵢ − β̂)(β̂₋ᵢ − β̂)ᵀ, where γ̂₋ᵢ takes `steps` Newton steps from γ̂, if given."""

    satterthwaite: bool = eqx.field(static=True, default=False)
    steps: int | None = eqx.field(static=True, default=None)
    invariant = retunes = True

    def vcov(self, fit: FinalFit) -> Square:
        return jackknife_variance(fit.weights, fit.changes, fit.n_informative)

    def plan(self, problem: Problem, search: Search, tuned: Tuned) -> DeletionPlan:
        if self.steps == 1 and problem.space.size:
            gradient = problem.gradient(tuned.optimum.z, tuned.optimum.beta)
            return DeletionPlan(_OneStep(tuned.optimum, gradient), Deletions())
        return DeletionPlan(search.again(tuned, self.steps), Deletions())


class DefaultJackknife(Jackknife):
    """Exact for few clusters and linear for many. The guard's variance has a margin for tuning."""

    def settled(self, clusters: int, guarded: bool, quadratic: bool) -> Variance:
        if guarded and self.steps is None:
            return HeldJackknife(self.satterthwaite, solves_each=clusters <= _MOST_EXACT_CLUSTERS)
        few = clusters <= (_MOST_EXACT_IF_QUADRATIC if quadratic else _MOST_EXACT_CLUSTERS)
        return (ExactJackknife if few else LinearJackknife)(self.satterthwaite, self.steps)


class HeldJackknife(Jackknife):
    """With one step for β at the same γ."""

    solves_each: bool = eqx.field(static=True, default=False)
    retunes = False


class ExactJackknife(Jackknife):
    """With a search from γ̂ without each cluster."""

    solves_each = True


class Refit(Jackknife):
    """With the whole search again, scan and all."""

    solves_each = True

    def plan(self, problem: Problem, search: Search, tuned: Tuned) -> DeletionPlan:
        return DeletionPlan(FromScratch(search, tuned.optimum.status), Deletions())


class LinearJackknife(Jackknife):
    """All deletions at once to first order, and a search for the few that this will not do for.

    The formula holds only at a stationary point. A search that may stop short of one has room to
    delete every cluster exactly. Any other that ends away from one has failed.
    """

    def plan(self, problem: Problem, search: Search, tuned: Tuned) -> DeletionPlan:
        optimum, weights = tuned.optimum, problem.model.weights
        fit = problem.fit(optimum.z, optimum.beta)
        rough = first_order(problem, optimum, fit.influence)
        steps, stationary = rough.steps, rough.stationary
        lengths = jnp.abs(steps).max(1, initial=0)
        risk = jnp.maximum(jnp.abs(fit.leverage) / _HIGH_LEVERAGE, lengths / _LONG_STEP)
        count = min(_MOST_EXACT, len(risk)) if search.strict else len(risk)
        risk, indices = jax.lax.top_k(jnp.where(weights > 0, risk, 0), count)
        wanted = (risk > 1) & (jnp.arange(count) < _MOST_EXACT)
        wanted |= ~stationary & (weights[indices] > 0) & (not search.strict)
        deletions = Deletions(None, None, None, indices, wanted, rough, ~stationary & search.strict)
        again = super().plan(problem, search, tuned).search
        # BFGS has the Hessian at γ̂, and gains by starting from the first-order solution.
        return DeletionPlan(again, deletions, steps if getattr(again, "by_bfgs", False) else None)


class _OneStep(eqx.Module):
    """The paper's one Newton step, with no safeguard but the box."""

    optimum: Optimum
    gradient: Coordinates

    def __call__(self, problem: Problem) -> Tuned:
        def step(problem: Problem, optimum: Optimum, gradient: Coordinates) -> Optimum:
            return newton_step(replace(problem, unrolled=True), optimum, gradient)

        given = problem, self.optimum, self.gradient
        return Tuned(differentiable_as(step, constant(newton_step, *given), *given))


VARIANCES: dict[str, type[Variance]] = {
    "jackknife": DefaultJackknife,
    "jackknife-exact": ExactJackknife,
    "jackknife-linear": LinearJackknife,
    "refit": Refit,
    "CR0": CR0,
    "CR2": CR2,
    "CR3": CR3,
    "model": ModelBased,
}
_NAMES = {cls: name for name, cls in VARIANCES.items()} | {HeldJackknife: "jackknife"}


def as_variance(given: Variance | str | None, steps: int | None, df: str | None) -> Variance | None:
    """The variance that the arguments of an `Estimator` describe."""
    wanted = None if df is None else choose(df, ("satterthwaite", "clusters"), "df") != "clusters"
    if given is None:
        return None
    if isinstance(given, type) and issubclass(given, Variance):
        raise TypeError(f"Give variance= an instance, as in {given.__name__}(), and not the class.")
    named = not isinstance(given, Variance)
    variance = VARIANCES[choose(given, VARIANCES, "variance")]() if named else given
    if wanted and not (variance.satterthwaite or "satterthwaite" in vars(variance)):
        raise ValueError(
            'df="satterthwaite" is for the jackknife, "CR2" and "CR3". Use one of those.'
        )
    if wanted is not None and wanted != variance.satterthwaite:
        variance = replace(variance, satterthwaite=wanted)
    return replace(variance, steps=steps) if steps and isinstance(variance, Jackknife) else variance


def search_without(
    problem: Problem, search: Any, i: Index, from_optimum: Array | None = None
) -> Tuned:
    """A search without cluster i, or with `NO_CLUSTER` the first one, in the same program."""
    if from_optimum is not None:
        z = search.starts.z + jnp.clip(from_optimum[i], -1, 1)[None]
        search = replace(search, starts=search.starts._replace(z=z))
    return leave_out(problem, i, search)
