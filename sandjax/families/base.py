"""What the estimating equation needs from a family."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped

from ..names import snake_case
from ..numerics.arrays import Either
from ..numerics.elementwise import inverse_root
from .links import Elementwise, Link, as_link

_QUADRATURE_NODES = 48


class Family(eqx.Module):
    """A variance function v and a link g: E[Y] = g⁻¹(η) and Var[Y] ∝ v(μ).

    A subclass gives `variance`, and may set `default_link` and narrow `supports`.

    Args:
        link: a `Link`, or one of "identity", "log", "logit", "probit", "cloglog", "inverse",
            "inverse_squared" and "sqrt".

    >>> class Proportion(sj.Family):
    ...     default_link = "logit"
    ...     def variance(self, mean):
    ...         return (mean * (1 - mean)) ** 2
    >>> Proportion().link.name, Proportion(link="probit").link.name
    ('logit', 'probit')
    """

    link: Any = None
    default_link: ClassVar[str] = "identity"
    support: ClassVar[str] = "finite numbers"

    def __init__(self, link: str | Link | None = None) -> None:
        self.link = as_link(self.default_link if link is None else link)

    @abc.abstractmethod
    def variance(self, mean: Elementwise) -> Elementwise:
        """The variance function v(μ)."""

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        """Whether each response is a possible one; `support` says the same in words."""
        return abs(y) < np.inf

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        """The quasi-likelihood ∫ (y − t)/v(t) dt from y to μ, up to a term in y alone."""
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        # t = y + (μ − y)s² moves the nodes toward y, where v may vanish.
        s, weights = jnp.asarray((nodes + 1) / 2, mean.dtype), jnp.asarray(weights, mean.dtype)
        terms = jax.vmap(lambda s, w: w * s**3 / self.variance(y + (mean - y) * s**2))(s, weights)
        return -((mean - y) ** 2) * terms.sum(0)

    @property
    def name(self) -> str:
        """The family's lower-case name."""
        return snake_case(type(self))

    def _admits(self, mean: Elementwise) -> Bool[Either, "*rows"]:
        return self.variance(mean) > 0

    def standardise(self, eta: Elementwise, y: Elementwise) -> tuple[Elementwise, Elementwise]:
        """dμ/dη and y − μ, each over √v(μ). Both are NaN where μ is out of range."""
        mean, slope = with_slope(self.link.inverse, eta)
        scale = inverse_root(self.variance(mean))
        scale = jnp.where(self._admits(mean), scale, jnp.nan)
        return slope * scale, (y - mean) * scale


def with_slope(
    function: Callable[[Elementwise], Elementwise], eta: Elementwise
) -> tuple[Elementwise, Elementwise]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (eta,), (jnp.ones_like(eta),))
