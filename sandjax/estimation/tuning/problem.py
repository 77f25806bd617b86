"""An objective as a function of the tuner's coordinates z, with exact derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...covariances import Independence
from ...covariances.space import Space
from ...numerics.arrays import Coordinates, Scalar, Vector
from ...numerics.linalg import matvec
from ...numerics.trees import detach, nan_unless, replace, select
from ..equation.model import Model, Slot
from ..equation.roots import implicit_root
from ..loss.objectives import BetaRule, Likelihood, Objective
from ..loss.working_fit import WorkingFit

# Up to this many parameters, forward mode twice is cheaper than forward over reverse.
_FORWARD_LIMIT = 2
# Under a strong working correlation a GLM's root can run off and then vanish, and on the way the
# loss understates its variance. So a γ is searched only while the Pearson statistic of its fit
# stays within this multiple of the unweighted fit's.
_MOST_MISFIT = 10.0

Profiled = Callable[[Coordinates], tuple[Scalar, Vector]]


class Point(NamedTuple):
    """The objective's second-order expansion at z, with β and its derivative `slope`."""

    z: Coordinates
    value: Scalar
    gradient: Coordinates
    hessian: Float[Array, "q q"]
    beta: Vector
    slope: Float[Array, "p q"]


class Problem(eqx.Module):
    """An objective on a model, over a space of covariances."""

    model: Model
    space: Space
    objective: Objective

    @property
    def rule(self) -> BetaRule:
        """Which β the objective sees."""
        rule = self.objective.beta
        closed_form = rule == "linearised" or isinstance(self.objective, Likelihood)
        return "profiled" if closed_form and self.model.summaries is not None else rule

    @property
    def reads_pilot(self) -> bool:
        """Whether the objective depends on the unweighted estimate, and never solves for β̃(γ)."""
        return self.rule in ("unweighted", "linearised")

    def without(self, slot: Slot) -> "Problem":
        """The problem less one cluster, or whole for `WHOLE`."""
        model = self.model.without(slot)
        return replace(self, model=model.repiloted() if self.reads_pilot else model)

    def fit(self, z: Coordinates, beta: Vector | None = None) -> WorkingFit:
        return WorkingFit(self.model, self.space.covariance(z), beta, ridge=self.space.ridge(z))

    def linearised(self, pilot: Vector) -> "Problem":
        """The problem with its model made linear about this unweighted estimate."""
        return replace(self, model=replace(self.model, pilot=pilot).summarised(self.space.template))

    def held(self, z: Coordinates, beta: Vector, centre: Coordinates) -> Scalar:
        """The objective at z, with the mean model held as it was solved at `centre`."""
        anchor = Independence() if self.rule == "unweighted" else self.space.covariance(centre)
        fit = WorkingFit(self.model, self.space.covariance(z), beta, anchor, self.space.ridge(z))
        return self.objective.value(fit).astype(z.dtype)

    def solve(self, z: Coordinates, guess: Vector) -> Vector:
        """β̃ at z."""
        if self.model.summaries is not None:
            return self.fit(z).relative_beta
        return self.model.root(self.space.covariance(z), guess).value

    def profile(self, z: Coordinates, guess: Vector) -> Profiled:
        """The objective and its β as a function that is right to second order around z."""
        if self.rule == "linearised":
            return self.linearised(self.model.pilot).profile(z, guess)
        if self.rule != "profiled":
            beta = self.model.pilot if self.rule == "unweighted" else self.solve(z, guess)
            return lambda moved: (self.held(moved, beta, z), beta)
        path = (lambda z: None) if self.model.summaries is not None else self._path(z, guess)

        def profiled(z: Coordinates) -> tuple[Scalar, Vector]:
            fit = self.fit(z, path(z))
            return self.objective.value(fit).astype(z.dtype), fit.relative_beta

        return profiled

    def _path(self, centre: Coordinates, guess: Vector) -> Callable[[Coordinates], Vector]:
        """β̃(z) to second order, from the one Jacobian that the solve already inverted.

        The tangent line errs by O(δ²), and a Newton step with the Jacobian at the centre
        multiplies that error by O(δ). A step from β̃(centre) alone would give a wrong Hessian.
        """
        root = self.model.root(self.space.covariance(centre), guess, rough=True)

        sound = nan_unless(root.pearson <= _MOST_MISFIT * self.model.metric.pearson)

        def correct(beta: Vector, z: Coordinates) -> Vector:
            return beta + matvec(root.inverse, self.model.score(beta, self.space.covariance(z)))

        slope = _jacobian(lambda z: correct(root.value, z), centre)[1]
        return lambda z: correct(sound * root.value + matvec(slope, z - centre), z)

    def expand(self, z: Coordinates, guess: Vector) -> Point:
        """The value, gradient and Hessian at z, all from one solve for β."""
        (gradient, value, beta), (hessian, _, slope) = _jacobian(
            _with_gradient(self.profile(z, guess), len(z)), z
        )
        return Point(z, value, gradient, (hessian + hessian.T) / 2, beta, slope)

    def tangent(self, z: Coordinates, guess: Vector, hessian: Float[Array, "q q"]) -> Point:
        """The same to first order, with a Hessian that is given."""
        (value, beta), (gradient, slope) = _jacobian(self.profile(z, guess), z)
        return Point(z, value, gradient, hessian, beta, slope)

    def solved(self, z: Coordinates, beta: Vector) -> Vector:
        """β̃(z) with derivatives of every order, given its value."""
        if self.model.summaries is not None:
            return self.fit(z).relative_beta
        return self.model.attach(self.space.covariance(z), beta)

    def stationarity(self, z: Coordinates, beta: Vector) -> Coordinates:
        """The gradient that tuning sets to zero, with derivatives of every order, given β̃(z)."""
        if self.reads_pilot:
            held = self.model.attach(Independence(), self.model.pilot)
            if self.rule == "linearised":
                return self.linearised(held).stationarity(z, beta)
        else:
            held = self.solved(z, beta) if self.rule == "alternating" else None

        def profile(moved: Coordinates) -> tuple[Scalar, Vector]:
            if held is not None:
                return self.held(moved, held, z), beta
            solved = self.solved(moved, beta) if self.model.summaries is None else None
            return self.objective.value(self.fit(moved, solved)).astype(z.dtype), beta

        return _with_gradient(profile, len(z))(z)[0]

    def attach(
        self, z: Coordinates, beta: Vector, free: Bool[Array, " q"], known: Bool[Array, ""] | bool
    ) -> tuple[Coordinates, Vector]:
        """Give a tuned γ and its β their derivatives with respect to the data.

        Coordinates that are not `free` stay put. Unless z is `known` to be stationary the
        derivatives are NaN.
        """
        if len(z):
            z = implicit_root((self, beta, free, known), detach(z), residual=_residual)
        return z, self.model.attach(self.space.covariance(z), beta)


def _residual(z: Coordinates, arguments: tuple) -> Coordinates:
    problem, beta, free, known = arguments
    residual = select(free, problem.stationarity(z, beta), z - detach(z))
    return residual * nan_unless(known)


def _jacobian(function: Callable[[Coordinates], PyTree], z: Coordinates) -> tuple[PyTree, PyTree]:
    """A function's value, and its derivatives along a last axis, in forward mode."""
    if len(z) == 1:
        value, tangent = jax.jvp(function, (z,), (jnp.ones_like(z),))
        return value, jax.tree.map(lambda a: a[..., None], tangent)
    basis = jnp.eye(len(z), dtype=z.dtype)
    return jax.vmap(lambda v: jax.jvp(function, (z,), (v,)), out_axes=(None, -1))(basis)


def _with_gradient(
    profile: Profiled, size: int
) -> Callable[[Coordinates], tuple[Coordinates, Scalar, Vector]]:
    def forward(z: Coordinates) -> tuple[Coordinates, Scalar, Vector]:
        (value, beta), (gradient, _) = _jacobian(profile, z)
        return gradient, value, beta

    def reverse(z: Coordinates) -> tuple[Coordinates, Scalar, Vector]:
        (value, beta), gradient = jax.value_and_grad(profile, has_aux=True)(z)
        return gradient, value, beta

    return forward if size <= _FORWARD_LIMIT else reverse
