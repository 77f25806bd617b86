"""The steps of the method, one public function each. Each takes an `Equation` for its `family`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective, WorkingFit
from ..algorithms.root import Model
from ..algorithms.targets import TargetLike
from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..covariances.dense import padded_matrix
from ..covariances.parameters import descendants
from ..equations.wrappers import layers
from ..estimates.estimate import Estimate
from ..estimates.unweighted import as_equation, fit_at_root, space_of, specialise
from ..estimates.variances import Deletions, FinalFit, LabelledFit, Variance
from ..families import Family
from ..numerics.arrays import Scalar, Series, Vector, all_finite, detach, namespace, nan_unless
from ..numerics.linalg import with_rank
from ..status import Status, first_of, is_ok
from .estimator import Estimator
from .runs import at_beta, columns_read, set_up
from .user_code import is_users, sees_padding

R = TypeVar("R")
FamilyLike = Family | str | Equation


class Solution(eqx.Module):
    """β̃(γ) as `value`, NaN on failure, with a `Status` code.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> solution = sj.solve_beta(sj.Independence(), clusters, "gaussian")
    >>> bool(solution.ok), round(float(solution.value[0]), 3)
    (True, 3.0)
    """

    value: Float[Array, "*batch p"]
    status: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the equation was solved."""
        return is_ok(self.status)


class ClusterTerms(eqx.Module):
    """Each cluster's part in the fit at β̃(γ), in the order of the ids. A failure gives NaN.

    Attributes:
        beta, status: β̃(γ), and a `Status` code.
        information, score: Mᵢ = ZᵀP⁻¹J and uᵢ = ZᵀP⁻¹r. In a GLM they are DᵀWD and DᵀW(y − μ).
        influence: dᵢ = (ΣM − Mᵢ)⁻¹uᵢ.
        quadratic, logdet: rᵀP⁻¹r and log det P.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> sj.cluster_terms(sj.Independence(), clusters, "gaussian").score.shape
    (3, 1)
    """

    beta: Float[Array, "*batch p"]
    status: Int[Array, "*batch"]
    information: Float[Array, "*batch clusters p p"]
    score: Float[Array, "*batch clusters p"]
    influence: Float[Array, "*batch clusters p"]
    quadratic: Float[Array, "*batch clusters"]
    logdet: Float[Array, "*batch clusters"]


def estimating_equation(
    beta: ArrayLike, covariance: Covariance, clusters: Clusters, family: FamilyLike
) -> Float[Array, " p"]:
    """ψ(β, γ) = Σ ωᵢ ZᵢᵀPᵢ⁻¹rᵢ, which in a GLM is Σ ωᵢ DᵢᵀWᵢ(yᵢ − μᵢ).

    Args:
        beta: the coefficients at which to evaluate it.
        covariance: the working covariance, which holds γ.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> sj.estimating_equation(jnp.ones(1), sj.Independence(), clusters, "gaussian").tolist()
    [6.0]
    """
    return at_beta(_score, beta, covariance, clusters, as_equation(family))


def solve_beta(covariance: Covariance, clusters: Clusters, family: FamilyLike) -> Solution:
    """β̃(γ), the root of the estimating equation.

    It has implicit derivatives of every order, with respect to the covariance and to the data.

    Args:
        covariance: the working covariance, which holds γ.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.

    >>> clusters = sj.Clusters.from_balanced([[1.0, 2.0], [3.0, 6.0]], jnp.ones((2, 2, 1)))
    >>> round(float(sj.solve_beta(sj.Exchangeable(0.5), clusters, "gaussian").value[0]), 4)
    3.0
    """
    return _at_root(_solution, covariance, clusters, family)


def sandwich_loss(
    covariance: Covariance, clusters: Clusters, family: FamilyLike, target: TargetLike = None
) -> Float[Array, ""]:
    """L(γ) = cᵀ(Σ dᵢdᵢᵀ)c with dᵢ = (ΣM − Mᵢ)⁻¹uᵢ at β̃(γ): the paper's Algorithm 1.

    For several targets, L is the geometric mean of their losses. A failure gives NaN.

    Args:
        covariance: the working covariance, which holds γ.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.
        target: a contrast c, a matrix of contrasts, or a JAX function of β; by default all of β.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> round(float(sj.sandwich_loss(sj.Independence(), clusters, "gaussian")), 4)
    3.5
    """
    return _at_root(_loss, covariance, clusters, family, target)


def tune(
    covariance: Covariance,
    clusters: Clusters,
    family: FamilyLike,
    target: TargetLike = None,
    method: Objective | str | None = None,
    **options: Any,
) -> Estimate:
    """Minimise an objective over γ. The result's `covariance` is the tuned one.

    This is an `Estimator` with no variance, and takes its options: `optimizer`, `max_steps`, ….

    Args:
        covariance: the working covariance, whose values are a start.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.
        target: a contrast c, a matrix of contrasts, or a JAX function of β; by default all of β.
        method: the objective, as for `Estimator`.

    >>> clusters = designs.Linear(30)(jax.random.key(0))
    >>> 0 < sj.tune(sj.AR1(), clusters, "gaussian").covariance.dispersion()["rho"] < 1
    True
    """
    options |= {"target": target, "method": method, "variance": None}
    return Estimator(covariance=covariance, equation=as_equation(family), **options)(clusters)


def jackknife(
    covariance: Covariance,
    clusters: Clusters,
    family: FamilyLike,
    target: TargetLike = None,
    method: Objective | str | None = None,
    *,
    variance: Variance | str = "jackknife",
    **options: Any,
) -> Estimate:
    """The paper's Algorithm 2, around the local minimum at or nearest to a tuned `covariance`.

    V̂ = (I − 1)/I · Σ (β̂₋ᵢ − β̂)(β̂₋ᵢ − β̂)ᵀ is the result's `vcov`, and the β̂₋ᵢ, each with γ
    tuned again, are its `leave_one_out`. It takes the options of `Estimator`, such as `steps`.

    Args:
        covariance: the tuned working covariance.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.
        target: a contrast c, a matrix of contrasts, or a JAX function of β; by default all of β.
        method: the objective, as for `Estimator`.
        variance: which jackknife, as for `Estimator`.

    >>> clusters = designs.Linear(30)(jax.random.key(0))
    >>> tuned = sj.tune(sj.AR1(), clusters, "gaussian")
    >>> sj.jackknife(tuned.covariance, clusters, "gaussian").leave_one_out.shape
    (30, 1)
    """
    options = {"search": "local"} | options
    options |= {"target": target, "method": method, "variance": variance}
    return Estimator(covariance=covariance, equation=as_equation(family), **options)(clusters)


def cluster_terms(covariance: Covariance, clusters: Clusters, family: FamilyLike) -> ClusterTerms:
    """Mᵢ, uᵢ and dᵢ for this covariance, differentiable in it. A cluster of weight 0 has zeros.

    Args:
        covariance: the working covariance, which holds γ.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> terms = sj.cluster_terms(sj.Independence(), clusters, "gaussian")
    >>> [round(float(d), 3) for d in terms.influence[:, 0]]
    [-1.0, -0.5, 1.5]
    """
    return _at_root(_terms, covariance, clusters, family)


def working_fit(
    covariance: Covariance,
    clusters: Clusters,
    family: FamilyLike,
    target: TargetLike = None,
    beta: ArrayLike | None = None,
) -> WorkingFit:
    """What an `Objective` or a `Variance` sees at this γ, for trying one. A failure gives NaN.

    Args:
        covariance: the working covariance, which holds γ.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.
        target: a contrast c, a matrix of contrasts, or a JAX function of β; by default all of β.
        beta: the coefficients, with any nuisance parameters; by default β̃(γ).

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> fit = sj.working_fit(sj.Independence(), clusters, "gaussian")
    >>> [round(float(score), 3) for score in fit.score[:, 0]]
    [-2.0, -1.0, 3.0]
    """
    setup = set_up(as_equation(family), covariance, clusters, target)
    if beta is not None:
        if np.shape(beta) != (wanted := setup.model.metric.shape[:1]):
            raise ValueError(f"beta has shape {np.shape(beta)}, and the model's has {wanted}.")
        beta = namespace(beta).asarray(beta, clusters.dtype)
    return setup.run(_working_fit, setup.model, setup.covariance, beta)


def working_matrices(
    covariance: Covariance,
    clusters: Clusters,
    family: FamilyLike = "gaussian",
    beta: ArrayLike | None = None,
) -> Float[Array, "clusters n n"]:
    """Each cluster's P, in the order of the ids, with its rows in time order.

    A cluster's is the leading block of `clusters.sizes` rows, and the rest is the identity. The
    family and β matter only if P depends on the mean; β is by default β̃(γ).

    Args:
        covariance: the working covariance, which holds γ.
        clusters: the data.
        family: a `Family`, its name, or an `Equation`.
        beta: the coefficients at which to take the mean.

    >>> clusters = sj.Clusters.from_balanced(jnp.eye(2), jnp.ones((2, 2, 1)))
    >>> round(float(sj.working_matrices(sj.AR1(0.5), clusters)[0, 0, 1]), 3)
    0.5
    """
    if beta is None:
        reads_mean = {"mean", "variance"} & columns_read(covariance, clusters)
        zero = np.zeros(clusters.n_coefficients)
        beta = solve_beta(covariance, clusters, family).value if reads_mean else zero
    return at_beta(_matrices, beta, covariance, clusters, as_equation(family))


def _at_root(
    function: Callable[[Model, Covariance], R],
    covariance: Covariance,
    clusters: Clusters,
    family: FamilyLike,
    target: TargetLike = None,
) -> R:
    setup = set_up(as_equation(family), covariance, clusters, target)
    return setup.run(function, setup.model, setup.covariance)


def _status(fit: WorkingFit) -> Int[Array, ""]:
    """Whether β̃(γ) was found, and if not, why."""
    model, start = fit.model, fit.model.unweighted.beta
    return first_of(
        (model.status != Status.CONVERGED, model.status),
        (all_finite(fit.beta), Status.CONVERGED),
        (~all_finite(model.score(start, fit.covariance)), Status.INVALID_COVARIANCE),
        otherwise=Status.BETA_FAILED,
    )


def _solution(model: Model, covariance: Covariance) -> Solution:
    status = _status(fit := fit_at_root(model, covariance))
    return Solution(fit.beta * nan_unless(is_ok(status)), status)


def _loss(model: Model, covariance: Covariance) -> Scalar:
    fit = fit_at_root(model, covariance)
    return jnp.exp(fit.log_loss) * nan_unless(is_ok(fit.model.status))


def _terms(model: Model, covariance: Covariance) -> ClusterTerms:
    status = _status(fit := fit_at_root(model, covariance))
    spoilt = nan_unless(is_ok(status)).astype(fit.weights.dtype)

    def shown(values: Array) -> Array:
        present = with_rank(fit.weights > 0, values.ndim)
        return model.clusters.by_id(jnp.where(present, values, 0)) * spoilt

    each = (fit.information, fit.score, fit.influence, fit.quadratic, fit.logdet)
    return ClusterTerms(fit.beta * spoilt, status, *map(shown, each))


def _working_fit(model: Model, covariance: Covariance, beta: Vector | None) -> WorkingFit:
    beta = _solution(model, covariance).value if beta is None else beta
    fit = FinalFit(specialise(model, covariance), covariance, beta, Deletions())
    space = space_of(model, covariance)
    fit.ridge = space.ridge(space.start)
    return LabelledFit(fit)


def _score(beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation) -> Vector:
    psi = equation.score(beta, covariance, clusters)
    if not is_users(*descendants(covariance), *layers(equation)):
        return psi
    return psi * nan_unless(~sees_padding(*detach((equation, beta, covariance, clusters))))


def _matrices(
    beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation
) -> Array:
    identity = jnp.eye(clusters.buckets[0].y.shape[1], dtype=clusters.dtype)

    def one(y: Series, cluster: Cluster, weight: Scalar) -> Array:
        matrix = padded_matrix(covariance, equation.fitted(beta, cluster))
        return jnp.where(weight > 0, identity.at[: len(y), : len(y)].set(matrix), identity)

    return clusters.map(one, clusters.cluster_weights)
