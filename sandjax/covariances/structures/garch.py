"""The covariances that GARCH models imply, given the covariates.

They never read the response, which would bias the estimating equation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...clusters import Cluster
from ...numerics.arrays import Dispersion, Given, Labels, Parameter, merged
from ...numerics.scales import batched, to_log
from ..base import Covariance
from ..space import Axis, Survey
from ..variance_model import VarianceModel
from .arma import ARMA
from .coordinates import DecayAxis, from_logit, row_gaps, to_logit
from .series import apply_powers, at_lags, lag_matrix
from .variance import or_independence


class GARCH(VarianceModel):
    """The variance path hₜ = ω + (α + β)hₜ₋₁ of GARCH(1, 1), from each cluster's first row.

    Only the persistence α + β enters the implied covariance, and ω sets the scale, which cancels.

    Args:
        persistence: α + β, in (0, 1).
        initial: h₁ over the long-run variance.
        correlation: the correlation that the variances wrap; independence by default.

    >>> round(sj.GARCH(0.8, 2.0).dispersion()["persistence"], 6)
    0.8
    """

    raw_persistence: Parameter
    raw_initial: Parameter

    def __init__(
        self,
        persistence: ArrayLike = 0.5,
        initial: ArrayLike = 1.0,
        *,
        correlation: Covariance | None = None,
    ) -> None:
        self.correlation = or_independence(correlation)
        self.raw_persistence, self.raw_initial = _raw_path(persistence, initial)

    @batched("raw_initial", 0)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        return merged(_natural_path(self), {"correlation": self.correlation.dispersion(labels)})

    def log_variance(self, cluster: Cluster) -> Float[Array, " n"]:
        decay = jnp.exp((cluster.time - cluster.time[0]) * jax.nn.log_sigmoid(self.raw_persistence))
        return jnp.log1p(jnp.expm1(self.raw_initial) * decay)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return _path_axes(survey)


class ARMAGARCH(ARMA):
    """An ARMA series whose shocks have the variances of `GARCH`, and h₁ before the first row.

    The cost is O(np²) a cluster.

    Args:
        p, q, ar, ma: as for `ARMA`.
        persistence, initial: as for `GARCH`.

    >>> sorted(sj.ARMAGARCH(1, 1).dispersion())
    ['ar1', 'initial', 'ma1', 'persistence']
    """

    raw_persistence: Parameter
    raw_initial: Parameter

    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        ar: Given | None = None,
        ma: Given | None = None,
        persistence: ArrayLike = 0.5,
        initial: ArrayLike = 1.0,
    ) -> None:
        super().__init__(p, q, ar=ar, ma=ma)
        self.raw_persistence, self.raw_initial = _raw_path(persistence, initial)

    @batched("raw_initial", 0)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        return super().dispersion(labels) | _natural_path(self)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        ahead = self._transitions(lag_matrix(cluster))[:, :, 0, :]
        later = (ahead * self._links(cluster)[None, :, :]).sum(-1)
        return jnp.tril(later) + jnp.tril(later, -1).T

    gram_and_logdet = ARMA.gram_and_logdet

    def _links(self, cluster: Cluster) -> Float[Array, "n r"]:
        # The state's excess covariance Uₜ = TUₜ₋₁Tᵀ + πᵗ⁻¹Q is linear in (U, πᵗ⁻¹).
        transition, shock, stationary = self._state_space()
        r, persistence = len(transition), jax.nn.sigmoid(self.raw_persistence)
        one = jnp.ones(1, transition.dtype)
        step = jnp.pad(jnp.kron(transition, transition), (0, 1))
        step = step.at[:, -1].set(persistence * jnp.concatenate([shock.ravel(), one]))
        start = jnp.concatenate([stationary.ravel(), one])[:, None]

        def excess(ages: Array) -> Array:
            return apply_powers(step, start, ages, self._span)[:, :r, 0]

        excesses = at_lags(excess, cluster.time - cluster.time[0], self._span)
        return stationary[:1] + jnp.expm1(self.raw_initial) * excesses

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return super().search_axes(survey) | _path_axes(survey)


def _path_axes(survey: Survey) -> dict[str, Axis]:
    gap = jnp.nan_to_num(jnp.nanmedian(row_gaps(survey)), nan=1)
    return {"raw_persistence": DecayAxis(unit=gap, spread=3.0), "raw_initial": Axis(spread=3.0)}


def _raw_path(persistence: ArrayLike, initial: ArrayLike) -> tuple[Parameter, Parameter]:
    return to_logit(persistence, "persistence"), to_log(initial, "initial")


def _natural_path(model: GARCH | ARMAGARCH) -> Dispersion:
    persistence = float(from_logit(model.raw_persistence))
    return {"persistence": persistence, "initial": float(np.exp(model.raw_initial))}
