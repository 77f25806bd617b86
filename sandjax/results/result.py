"""Everything that a fit found, from which its tables and plots are made."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, special

from ..algorithms.targets import TargetLike
from ..covariances import Covariance
from ..data.data import Data
from ..data.quantities import Affine, AnyTarget, Averaged, Differentiable
from ..data.visits import HISTORY, RETURNS
from ..equations.absorbed import ABSORBED
from ..equations.averages import average_without_each
from ..equations.dropout import risk_sets
from ..errors import InputError, LeftBehind, available
from ..estimates.estimate import Estimate
from ..estimators.crossfit import CrossFitted
from ..estimators.estimator import Estimator
from ..estimators.runs import Guarding
from ..numerics.arrays import Dispersion, Either, replace
from ..runtime.programs import compiled
from .inference import Inference, tabulate
from .rowwise import moments, predictions

POST_SELECTION = "post-selection jackknife"

Targets = Float[np.ndarray, " k"]
Thetas = Float[Either, "slots p"]


@dataclass(frozen=True)
class LeaveOneOut:
    """One estimator's targets, their standard errors, and the targets without each cluster."""

    value: Targets
    se: Targets
    without: Float[np.ndarray, "clusters k"] | None

    def exponentiated(self) -> "LeaveOneOut":
        """The same for ratios, from their logarithms."""
        without = None if self.without is None else np.exp(self.without)
        return LeaveOneOut(np.exp(self.value), np.exp(self.value) * self.se, without)


def jackknife_se(changes: Float[np.ndarray, "clusters k"], count: float) -> Targets:
    """From the change that leaving out each cluster makes, of which `count` carry information."""
    return np.sqrt((changes**2).sum(axis=0) * (1 - 1 / count))


def linear_without(
    quantities: Affine, data: Data, thetas: Thetas
) -> Float[np.ndarray, "clusters k"]:
    """The quantities without each cluster, NaN where that cluster alone identifies them."""
    rows = quantities.in_basis(data.transform)
    values = np.asarray(thetas)[: len(data.labels)] @ rows.T + quantities.constant
    quantity, direction = np.nonzero(data.identification.needs(rows))
    values[data.identification.owners[direction], quantity] = np.nan
    return values


def average_leave_one_out(
    effect: Averaged,
    data: Data,
    inference: Inference,
    thetas: Thetas,
    variance: str | None,
) -> tuple[LeaveOneOut, Affine]:
    """An average effect with and without each cluster, and its tangent in the coefficients.

    Leaving out a cluster moves the effect through β and through the rows that are averaged. A
    jackknife takes the two together. Any other variance takes the first by the delta method, so
    an effect that is a coefficient has that coefficient's standard error.
    """
    equation, theta, count = data.predicting(), inference.theta, len(data.labels)
    thetas, informative = np.asarray(thetas, np.float64)[:count], inference.residual_df + 1
    with data.clusters() as clusters:

        def without_each(thetas: np.ndarray) -> list[np.ndarray]:
            filler = np.tile(theta, (clusters.n_clusters - len(thetas), 1))
            padded = np.concatenate([thetas, filler])
            found = compiled(average_without_each)(
                effect.average, clusters, equation, theta, padded
            )
            return [np.asarray(a, np.float64) for a in jax.device_get(found)]

        value, without, rows = without_each(thetas)
        if not np.isfinite(value).all():
            raise InputError(
                f"The effect {effect.names[int(np.isfinite(value).argmin())]!r} is not finite. A "
                "ratio needs positive means, and an odds ratio means below 1 too. Use "
                'kind="difference".'
            )
        without = np.where(data.identification.lost(rows), np.nan, without[:count])
        changes, through_beta = without - value, (thetas - theta) @ rows.T
        spread, wanted = jackknife_se(through_beta, informative), inference.se(rows)
        if variance is not None and not any(kind in variance for kind in ("jackknife", "refit")):
            bias = 0 if inference.bias is None else rows @ inference.bias
            scaled = np.sqrt(np.maximum(wanted**2 - bias**2, 0))
            through_beta, spread = through_beta * scaled / np.where(spread > 0, spread, 1), scaled
            changes = through_beta + without_each(thetas[:0])[1][:count] - value
    # The guard's variance holds more than its deletions show.
    se = np.sqrt(np.maximum(jackknife_se(changes, informative) ** 2 + wanted**2 - spread**2, 0))
    matrix = np.linalg.solve(data.transform.T, rows.T).T
    tangent = Affine(effect.names, matrix, value - rows @ theta)
    return LeaveOneOut(value, se, without), tangent


@dataclass(frozen=True)
class Result:
    """All that a fit was asked and found, from which its tables and plots are made.

    Attributes:
        options: the arguments of its `Estimator`, but for those that the data supply.
        method, covariance_name: names, which a pickle keeps even without their objects.
        unguarded: why the call did not get the guard that is the default.
        dropout: the |z| of the test for dropout, if that was enough to loosen the guard.
        baseline_variance: that of the unweighted fit, if it is not the fit's.
        target: the target, or its tangent at the estimate if it is not linear.
        curved, leave_one_out: a target that is not linear, and its tuned and unweighted values.
        centred: the form in which a default target was tuned for.
    """

    data: Data
    options: dict[str, Any]
    method: str
    covariance_name: str
    unguarded: str | None
    dropout: float
    baseline_variance: str | None
    estimate: Estimate
    dispersion: Dispersion
    notes: list[str]
    target: Affine
    curved: Differentiable | Averaged | None = None
    leave_one_out: tuple[LeaveOneOut, LeaveOneOut | None] | None = None
    centred: Affine | None = None

    @cached_property
    def inference(self) -> Inference:
        """The estimate in float64, with what its tests need."""
        estimate, data = self.estimate, self.data
        theta = np.asarray(estimate.beta, np.float64)
        vcov = np.full_like(data.transform, np.nan) if estimate.vcov is None else estimate.vcov
        return Inference(
            theta=theta,
            covariance=np.asarray(vcov, np.float64),
            transform=data.transform,
            identification=data.identification,
            residual_df=int(np.nan_to_num(np.asarray(estimate.n_informative))) - 1,
            adjustment=estimate.adjustment,  # pyright: ignore[reportArgumentType]
            bias=theta - np.asarray(estimate.baseline_beta)
            if self.guard and not self.dropout
            else None,
        )

    @property
    def guard(self) -> bool:
        return self.estimate.guard_weight is not None

    @property
    def folds(self) -> int | None:
        return self.options.get("folds")

    @property
    def covariance(self) -> Covariance:
        """The working covariance at the chosen γ."""
        return available(self.estimate.covariance)

    @property
    def ignores_tuning(self) -> bool:
        """Whether the variance treats as known a γ that was tuned on the same clusters."""
        tuned, name = self.method != "fixed" and self.folds is None, self.estimate.variance
        if not isinstance(given := self.options["variance"], str | None) and name != POST_SELECTION:
            return tuned and not getattr(given, "retunes", False)
        return tuned and name in ("jackknife", "CR0", "CR2", "CR3", "model")

    def estimator(self, target: TargetLike, **changes: Any) -> Estimator:
        """The fit's estimator for a target in the orthonormal basis, with any other options."""
        estimator = self.data.estimator(self.options | changes, target)
        return replace(estimator, guard=estimator.guard and Guarding(np.asarray(self.dropout)))

    @property
    def loss(self) -> float:
        """The target's sandwich loss, NaN if one cluster alone identifies it."""
        lost = self.data.identification.lost(self.target.in_basis(self.data.transform)).any()
        return np.nan if lost else float(self.estimate.loss)

    def one_covariance(self) -> Covariance:
        """The covariance, for a plot that can show only one."""
        if isinstance(covariance := self.covariance, CrossFitted):
            raise InputError("This shows one gamma, and a fit with folds= has one for each fold.")
        return covariance

    @property
    def exact_target(self) -> AnyTarget:
        """The target itself, or its tangent if pickling left the function behind."""
        lost = isinstance(getattr(self.curved, "function", None), LeftBehind)
        return self.target if lost else self.curved or self.target

    @property
    def is_ratio(self) -> bool:
        """Whether the target is shown as the exponential of what was tuned for."""
        return isinstance(target := self.exact_target, Averaged) and target.is_ratio

    @property
    def predictor(self) -> Float[np.ndarray, " rows"]:
        """The fitted linear predictor."""
        return self.data.predictor(self.inference.theta) + self._beyond_least_squares

    @property
    def solution(self) -> Float[np.ndarray, " _"]:
        """The core's root, with any nuisance parameters."""
        nuisance = self.estimate.nuisance
        return np.append(self.inference.theta, [] if nuisance is None else nuisance)

    def fitted(self) -> Float[np.ndarray, " rows"]:
        """Each row's mean, or for an ordinal response the chance of its own category."""
        data = self.data
        if self.data.equation_name is None:
            return moments(self.data.family, self.predictor)[0]
        offset = np.zeros(len(data.y)) if data.offset is None else data.offset
        equation = self.data.predicting()
        means = predictions(equation, self.inference.theta, data.z, offset)[0]
        if data.categories is None:
            return means[:, 0]
        return np.where(data.seen, means[np.arange(len(means)), data.y.astype(int)], np.nan)

    def residuals(self, pearson: bool) -> Float[np.ndarray, " rows"]:
        """y − μ, or that over √(v(μ)/w)."""
        data = self.data
        if data.categories is not None or (pearson and not data.family_name):
            raise InputError(f"{data.equation_name} has no such residuals. Use predict.")
        mean, prior = self.fitted(), 1 if data.weights is None else data.weights
        errors = np.where(data.seen, data.y - mean, np.nan)
        if not pearson:
            return errors
        eta = mean if data.equation_name else self.predictor
        return errors / np.sqrt(moments(data.family, eta)[2] / prior)

    @property
    def effects(self) -> Float[np.ndarray, "clusters a"]:
        """One solution for the absorbed effects."""
        data, extra = self.data, self.estimate.absorbed
        assert data.absorption is not None
        if data.absorbs_counts:
            rest = data.x @ self.inference.beta + (0 if data.offset is None else data.offset)
            effects = np.zeros((len(data.cells.labels), 1))
            effects[data.cells.codes, 0] = self.predictor - rest
            return effects
        if data.factors and (cells := data.factors.cells):
            extra = np.zeros((len(cells.labels), 1))
            extra[cells.codes, 0] = self._beyond_least_squares
            extra /= data.absorption.transform[:, 0]
        extra = np.asarray(extra)[: len(data.cells.labels)]
        return data.absorption.coefficients(self.inference.beta, extra)

    def with_leave_one_out(self) -> "Result":
        """With the tangent and the deletions of a target that is not linear."""
        if self.curved is None:
            return self
        leave_one_out, tangent = self._both()
        return dataclasses.replace(self, target=tangent, leave_one_out=leave_one_out)

    def tuned_and_unweighted(self) -> tuple[LeaveOneOut, LeaveOneOut | None]:
        """The target under this fit and, if it was computed, under the unweighted one."""
        return self.leave_one_out or self._both()[0]

    def before_guard(self) -> "Result":
        """With the tuned estimate and its deletions in place of the guard's, if there is one."""
        if not self.guard:
            return self
        tuned = {n: getattr(self.estimate, f"tuned_{n}") for n in ("beta", "vcov", "leave_one_out")}
        estimate = replace(self.estimate, guard_weight=None, **tuned)
        return dataclasses.replace(self, estimate=estimate).with_leave_one_out()

    def on_natural_scale(self) -> tuple[LeaveOneOut, LeaveOneOut | None]:
        """The same, with ratios as ratios."""
        tuned, plain = self.tuned_and_unweighted()
        if not self.is_ratio:
            return tuned, plain
        return tuned.exponentiated(), plain and plain.exponentiated()

    @property
    def _beyond_least_squares(self) -> Float[np.ndarray, " rows"] | float:
        """What the working covariance adds to each row's absorbed effects."""
        data, along = self.data, self.estimate.absorbed
        if along is None or data.absorbs_counts:
            return 0.0
        return (data.features[ABSORBED] * np.asarray(along)[data.codes]).sum(1)

    def _both(self) -> tuple[tuple[LeaveOneOut, LeaveOneOut | None], Affine]:
        estimate = self.estimate
        (tuned, tangent), plain = self._leave_one_out(self.inference, estimate.leave_one_out), None
        if estimate.baseline_beta is not None:
            baseline = self.inference.about(estimate.baseline_beta, estimate.baseline_vcov)
            try:
                plain = self._leave_one_out(baseline, estimate.baseline_leave_one_out)[0]
            except InputError:  # the target is not finite there
                blank = np.full_like(tuned.without, np.nan)
                plain = LeaveOneOut(blank[0], blank[0], blank)
        return (tuned, plain), tangent

    def _leave_one_out(
        self, inference: Inference, thetas: Either | None
    ) -> tuple[LeaveOneOut, Affine]:
        if isinstance(target := self.exact_target, Averaged):
            assert thetas is not None
            return average_leave_one_out(
                target, self.data, inference, thetas, self.estimate.variance
            )
        tangent = target.linearise(inference.beta)
        without = None if thetas is None else linear_without(tangent, self.data, thetas)
        se = inference.se(tangent.in_basis(inference.transform))
        return LeaveOneOut(inference.value(tangent), se, without), tangent


def dropout_chances(result: Result) -> Float[np.ndarray, "2 rows"]:
    """The chances of staying and of attending, which are 1 for a row that is not at risk."""
    data, (staying, attending) = result.data, _dropout_designs(result.data)
    alpha = result.solution[-staying.shape[1] - attending.shape[1] :]
    odds = staying @ alpha[: staying.shape[1]], attending @ alpha[staying.shape[1] :]
    grid, risks = _visit_grid(data), np.zeros((2, len(data.y)), bool)
    risks[:, grid] = risk_sets(data.seen[grid], grid.shape[1])[1:]
    risks[1] &= attending.size > 0
    return np.where(risks, special.expit(odds), 1)


def dropout_weights(result: Result) -> Float[np.ndarray, " rows"]:
    """seen / π."""
    data, grid, (staying, attending) = (
        result.data,
        _visit_grid(result.data),
        dropout_chances(result),
    )
    staying[grid] = staying[grid].cumprod(1)
    return data.seen / np.where(data.seen, staying * attending, 1)


def dropout_model_table(result: Result, level: float = 0.95) -> pd.DataFrame:
    """The logistic coefficients, with the standard errors of their likelihood."""
    model, parts = result.data.dropout, (_dropout_designs(result.data), dropout_chances(result))
    assert model is not None
    blocks = (x.T @ (x * (p * (1 - p))[:, None]) for x, p in zip(*parts, strict=True))
    inverse = linalg.block_diag(*map(np.linalg.inv, blocks))
    se = np.sqrt(((model.transform @ inverse) * model.transform).sum(1))
    alpha = model.transform @ result.solution[-len(se) :]
    df = np.full(len(se), float(result.inference.residual_df))
    return tabulate(model.names, alpha, se, df, level, exponentiate=False)


def _dropout_designs(data: Data) -> tuple[np.ndarray, np.ndarray]:
    return data.features[HISTORY], data.features.get(RETURNS, data.x[:, :0])


def _visit_grid(data: Data) -> Int[np.ndarray, "clusters visits"]:
    return np.lexsort((np.asarray(data.time), data.codes)).reshape(len(data.labels), -1)
