"""The method's per-cluster quantities, at any γ."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..covariances.dense import define, example_of, padded_matrix
from ..families import Family, as_family
from ..numerics.arrays import Vector
from ..numerics.trees import nan_unless
from ..runtime.compilation import stage
from ..status import is_ok
from .equation.binding import bind
from .equation.model import Model
from .equation.rows import moments
from .functions import solve_beta, solved_fit, status_of
from .tuning.tuner import build_model


class ClusterTerms(eqx.Module):
    """Each cluster's part in the fit at β̃(γ), in the order of the ids. A failure gives NaN.

    Attributes:
        beta, status: β̃(γ), and a `Status` code.
        information, score: Mᵢ = DᵀWD and uᵢ = DᵀW(y − μ), with W = (A^½PA^½)⁻¹.
        influence: dᵢ = (ΣM − Mᵢ)⁻¹uᵢ.
        quadratic, logdet: rᵀP⁻¹r for the Pearson residuals r, and log det P.
    """

    beta: Float[Array, "*batch p"]
    status: Int[Array, "*batch"]
    information: Float[Array, "*batch clusters p p"]
    score: Float[Array, "*batch clusters p"]
    influence: Float[Array, "*batch clusters p"]
    quadratic: Float[Array, "*batch clusters"]
    logdet: Float[Array, "*batch clusters"]


def cluster_terms(covariance: Covariance, clusters: Clusters, family: Family | str) -> ClusterTerms:
    """Mᵢ, uᵢ and dᵢ for this covariance, differentiable in it. A cluster of weight 0 has zeros.

    >>> from sandjax import Independence
    >>> clusters = Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> cluster_terms(Independence(), clusters, "gaussian").influence.round(3).ravel().tolist()
    [-1.0, -0.5, 1.5]
    """
    return _terms(*build_model(covariance, clusters, as_family(family), None, False))


def working_matrices(
    covariance: Covariance,
    clusters: Clusters,
    family: Family | str = "gaussian",
    beta: ArrayLike | None = None,
) -> Float[Array, "clusters n n"]:
    """Each cluster's P, in the order of the ids, with its rows in time order.

    A cluster's is the leading block of `clusters.sizes` rows, and the rest is the identity. The
    family and β matter only if P depends on the mean; β is by default β̃(γ).
    """
    bound, data, _ = bind(covariance, clusters, family := as_family(family))
    if beta is None:
        reads_mean = define(bound, example_of(data)).reads & {"mean", "variance"}
        zero = jnp.zeros(clusters.n_coefficients)
        beta = solve_beta(covariance, clusters, family).value if reads_mean else zero
    return _matrices(bound, data, family, jnp.asarray(beta, clusters.dtype))


@stage
def _terms(model: Model, covariance: Covariance) -> ClusterTerms:
    status = status_of(fit := solved_fit(model, covariance))
    spoilt = nan_unless(is_ok(status)).astype(fit.weights.dtype)

    def shown(values: Array) -> Array:
        present = (fit.weights > 0).reshape(-1, *[1] * (values.ndim - 1))
        return model.clusters.by_id(jnp.where(present, values, 0)) * spoilt

    each = (fit.information, fit.score, fit.influence, fit.quadratic, fit.logdet)
    return ClusterTerms(fit.beta * spoilt, status, *map(shown, each))


@stage
def _matrices(covariance: Covariance, clusters: Clusters, family: Family, beta: Vector) -> Array:
    width = max(bucket.y.shape[1] for bucket in clusters.buckets)
    identity = jnp.eye(width, dtype=clusters.dtype)

    def one(cluster: Cluster, weight: Array) -> Array:
        rows = len(cluster.time)
        whole = identity.at[:rows, :rows].set(padded_matrix(covariance, cluster))
        return jnp.where(weight > 0, whole, identity)

    parts = [
        b.map(one, moments(b, family, b.predictor(beta)), b.frequency) for b in clusters.buckets
    ]
    return clusters.by_id(jnp.concatenate(parts))
