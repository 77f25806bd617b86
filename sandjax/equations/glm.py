"""The generalized estimating equation Σ DᵀW(y − μ) = 0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Shaped

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..families import Family, Gaussian, as_family
from ..families.family import with_slope
from ..families.links import Identity
from ..numerics.arrays import Columns, Either, Series, Square, Vector
from ..numerics.linalg import Inverter, beside, matvec


class GLM(Equation):
    """The equation of `family=`: r = (y − μ)/√v(μ) and Z = (∂μ/∂βᵀ)/√v(μ), with g(μ) = Xβ + offset.

    Args:
        family: a `Family` or its name.

    >>> sj.GLM("poisson").family.link.name
    'log'
    """

    family: Family
    symmetric = True

    def __init__(self, family: Family | str = "gaussian") -> None:
        self.family = as_family(family)

    @property
    def linear(self) -> bool:
        return type(self.family) is Gaussian and type(self.family.link) is Identity

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        return self.family.standardise(_predictor(beta, cluster), y)[1]

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        eta = _predictor(beta, cluster)
        return self.family.standardise(eta, eta)[0][:, None] * cluster.x

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        return self.instruments(beta, cluster)

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        return self._moments(_predictor(beta, cluster))

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Series:
        return self.family.link.inverse(matvec(x, beta) + offset)

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return self.family.supports(y)

    def initial_beta(self, clusters: Clusters) -> Vector:
        """One reweighted least-squares step from the responses.

        If that leaves a mean outside the family's support, it is one toward their mean instead.
        """
        if self.linear:
            return super().initial_beta(clusters)
        link, mean = self.family.link, clusters.mean_response

        def working(y: Series, cluster: Cluster) -> tuple[Design, Columns]:
            eta = link((y + mean) / 2)
            eta = jnp.where(jnp.isfinite(eta), eta, link(mean))
            slope, r = self._standardise(eta, y, cluster)
            offset = 0 if cluster.offset is None else cluster.offset
            z, responses = slope[:, None] * cluster.x, (eta - offset, link(mean) - offset)
            return z, beside(z, slope * responses[0] + r, slope * responses[1])

        gram = clusters.cross(working)
        inverse = Inverter()(gram[:, :-2], gram[:, :-2], fill=0.0)
        start, safe = matvec(inverse, gram[:, -2]), matvec(inverse, gram[:, -1])
        valid = clusters.map_slots(lambda *data: jnp.isfinite(self.residuals(start, *data)).all())
        return jnp.where(valid.all(), start, safe)

    def nonlinearity(self, beta: Vector, clusters: Clusters) -> Square:
        """The slope is dμ/dη, and each row counts by its information.

        Under a link such as the identity the slope hardly moves. If the mean and its variance both
        move more, the lesser of their changes takes its place.
        """

        def gradients(y: Series, cluster: Cluster) -> tuple[Columns, ...]:
            eta = _predictor(beta, cluster)
            first, second = with_slope(lambda a: with_slope(self.family.link.inverse, a)[1], eta)
            slope = self._standardise(eta, y, cluster)[0]
            mean, (variance, rise) = (
                self._moments(eta)[0],
                with_slope(lambda a: self._moments(a)[1], eta),
            )
            by_slope, *others = map(_relative, (second, first, rise), (first, mean, variance))
            relative = jnp.maximum(by_slope, jnp.minimum(*others))
            return (beside((slope * relative)[:, None] * cluster.x, slope),) * 2

        gram = clusters.cross(gradients)
        return gram[:-1, :-1] / gram[-1, -1]

    # A row depends on β only through η, so each function of η is evaluated once for all columns.

    def columns(self, beta: Vector, y: Series, cluster: Cluster) -> Columns:
        slope, r = self._standardise(_predictor(beta, cluster), y, cluster)
        return beside(slope[:, None] * cluster.x, r)

    def score(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Vector:
        def factors(y: Series, cluster: Cluster) -> tuple[Design, Series]:
            rows = self._rows(_predictor(beta, cluster), y, cluster)
            return cluster.x, _row_scores(covariance, cluster, *rows)

        return clusters.cross(factors)

    def score_and_slope(
        self, beta: Vector, covariance: Covariance, clusters: Clusters, exact: Bool[Array, ""]
    ) -> tuple[Vector, Square]:
        def factors(y: Series, cluster: Cluster) -> tuple[Design, Columns]:
            eta = _predictor(beta, cluster)
            rows, true = jax.jvp(lambda a: self._rows(a, y, cluster), (eta,), (jnp.ones_like(eta),))
            # Fisher scoring moves only the y − μ of the residual.
            expected = (0, -rows[0], 0, 0)
            slopes = [jnp.where(exact, *pair) for pair in zip(true, expected, strict=True)]

            def along(column: Series) -> tuple[Series, Series]:
                tangents = tuple(slope * column for slope in slopes)
                return jax.jvp(lambda *a: _row_scores(covariance, cluster, *a), rows, tangents)

            scores, changes = jax.vmap(along, 1, (None, 1))(cluster.x)
            return cluster.x, beside(changes, scores)

        both = clusters.cross(factors)
        return both[:, -1], -both[:, :-1]

    def _rows(self, eta: Series, y: Series, cluster: Cluster) -> tuple[Series, ...]:
        return *self._standardise(eta, y, cluster), *self._moments(eta)

    def _standardise(self, eta: Series, y: Series, cluster: Cluster) -> tuple[Series, Series]:
        slope, r = self.family.standardise(eta, y)
        return slope * cluster.root_weights, r * cluster.root_weights

    def _moments(self, eta: Series) -> tuple[Series, Series]:
        mean = self.family.link.inverse(eta)
        return mean, self.family.variance(mean)


def _relative(change: Series, value: Series) -> Series:
    return jnp.abs(change / jnp.where(value == 0, 1, value))


def _predictor(beta: Vector, cluster: Cluster) -> Series:
    eta = matvec(cluster.x, beta)
    return eta if cluster.offset is None else eta + cluster.offset


def _row_scores(
    covariance: Covariance, cluster: Cluster, slope: Series, r: Series, *moments: Series
) -> Series:
    return slope * covariance.solve_vector(cluster.with_moments(*moments), r).astype(r.dtype)
