"""Autoregressive moving-average series."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Columns,
    Dispersion,
    Given,
    Gram,
    Labels,
    Parameter,
    Scalar,
    is_traced,
    replace,
)
from ...numerics.linalg import outer
from ...numerics.scales import batched, from_raw, to_raw
from ..base import Covariance
from ..space import Axis, Survey
from . import series as pacf
from .series import UNKNOWN_SPAN, apply_powers, at_lags, kalman_gram, lag_matrix, lag_signs, span_of

# Up to this length, one dense factor for a shared grid beats the Kalman filter.
_SHORT_SERIES = 128
# The stationary covariance takes memory that grows as the fourth power of the order.
_HIGHEST_ORDER = 100

Transition = Float[Array, "r r"]


class ARMA(Covariance):
    """The correlation of eₜ = Σ φⱼeₜ₋ⱼ + εₜ + Σ θⱼεₜ₋ⱼ at whole-number times, gaps allowed.

    The parameters are partial autocorrelations, so every value is stationary and invertible.
    Clusters on a short shared grid use one factorisation, and others a Kalman filter at O(np²).

    Args:
        p, q: the orders.
        ar, ma: the coefficients φ and θ, zero by default.

    >>> model = sj.ARMA(1, 1, ar=[0.5], ma=[0.3])
    >>> {name: round(value, 12) for name, value in model.dispersion().items()}
    {'ar1': 0.5, 'ma1': 0.3}
    """

    raw_ar: Parameter
    raw_ma: Parameter
    _span: int = eqx.field(static=True, repr=False)
    time_rule = "integer"

    def __init__(
        self, p: int = 1, q: int = 1, *, ar: Given | None = None, ma: Given | None = None
    ) -> None:
        self.raw_ar = _raw_partials(ar, p, 1, "ar", "stationary")
        self.raw_ma = _raw_partials(ma, q, -1, "ma", "invertible")
        self._span = UNKNOWN_SPAN

    @property
    def ar(self) -> Parameter:
        """The autoregressive coefficients φ."""
        return pacf.to_coefficients(from_raw(self.raw_ar))

    @property
    def ma(self) -> Parameter:
        """The moving-average coefficients θ."""
        return -pacf.to_coefficients(-from_raw(self.raw_ma))

    @batched("raw_ar", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        named = (("ar", self.ar), ("ma", self.ma))
        return {f"{name}{j}": float(a) for name, values in named for j, a in enumerate(values, 1)}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        transition, _, stationary = self._state_space()

        def correlation(lags: Array) -> Array:
            return apply_powers(transition, stationary[:, :1], lags, self._span)[:, 0, 0]

        return at_lags(correlation, lag_matrix(cluster), self._span)

    def _state_space(self) -> tuple[Transition, Transition, Transition]:
        """The transition matrix and the covariances of the shock and the state, for variance 1."""
        ar, ma = jnp.asarray(self.ar), jnp.asarray(self.ma)
        r = max(len(ar), len(ma) + 1)
        transition = jnp.eye(r, k=1, dtype=ar.dtype).at[: len(ar), 0].set(ar)
        loading = jnp.zeros(r, ar.dtype).at[0].set(1).at[1 : len(ma) + 1].set(ma)
        shock = outer(loading, loading)
        lyapunov = jnp.eye(r * r, dtype=ar.dtype) - jnp.kron(transition, transition)
        stationary = jnp.linalg.solve(lyapunov, shock.ravel()).reshape(r, r)
        return transition, shock / stationary[0, 0], stationary / stationary[0, 0]

    def _links(self, cluster: Cluster) -> Float[Array, "n r"]:
        """The covariance of the state with the observation, at each row."""
        first = self._state_space()[2][:, 0]
        return jnp.broadcast_to(first, (len(cluster.time), len(first)))

    def _transitions(self, lags: Array) -> Array:
        transition = self._state_space()[0]
        identity = jnp.eye(len(transition), dtype=transition.dtype)
        return at_lags(
            lambda k: apply_powers(transition, identity, k, self._span), lags, self._span
        )

    def gram_and_logdet(self, cluster: Cluster, summary: Columns) -> tuple[Gram, Scalar]:
        if cluster.grid is not None and len(summary) <= _SHORT_SERIES:
            return Covariance.gram_and_logdet(self, cluster, summary)
        links = self._links(cluster)
        gaps = jnp.where(cluster.gaps > 0, cluster.gaps, jnp.nan)
        return kalman_gram(cluster, self._transitions(gaps), links, links[:, 0], summary)

    def initialize(self, clusters: Clusters) -> Self:
        return replace(super().initialize(clusters), _span=span_of(clusters))

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        p, q = len(self.raw_ar), len(self.raw_ma)
        signs = lag_signs(survey, max(p, q))
        return {"raw_ar": Axis(spread=5.0, mirror=signs[:p]), "raw_ma": Axis(mirror=signs[:q])}


def _raw_partials(
    values: Given | None, order: int, sign: int, name: str, condition: str
) -> Parameter:
    if not isinstance(order, int | np.integer) or not 0 <= order <= _HIGHEST_ORDER:
        raise ValueError(
            f"The orders of ARMA must be whole numbers from 0 up to the limit of {_HIGHEST_ORDER}, "
            f"not {order!r}."
        )
    if values is None:
        return np.zeros(order)
    values = (jnp if is_traced(values) else np).asarray(values).reshape(-1)
    if len(values) != order:
        raise ValueError(f"{name} has {len(values)} coefficients, but its order is {order}.")
    partial = sign * pacf.from_coefficients(sign * values)
    if not is_traced(partial) and not (np.abs(partial) < 1).all():
        raise ValueError(f"{name}={values.tolist()} is not {condition}.")
    return to_raw(partial)
