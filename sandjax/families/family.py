"""What the estimating equation needs from a family, and the built-in ones."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Bool, Shaped

from ..errors import instance, snake_case
from ..numerics.arrays import Either, is_traced, nan_unless
from ..numerics.linalg import inverse_root, reciprocal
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


class Gaussian(Family):
    """v(μ) = 1, by default with the identity link.

    Args:
        link: a `Link` or its name.

    >>> family = sj.Gaussian()
    >>> float(family.variance(jnp.array(3.0))), family.link.name
    (1.0, 'identity')
    """

    def variance(self, mean: Elementwise) -> Elementwise:
        return jnp.ones_like(mean)

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        return -((y - mean) ** 2) / 2


class Binomial(Family):
    """v(μ) = μ(1 − μ), for 0/1 responses or proportions with the trials as weights. Logit link.

    Args:
        link: a `Link` or its name.

    >>> family = sj.Binomial(link="probit")
    >>> float(family.variance(jnp.array(0.5))), family.link.name
    (0.25, 'probit')
    """

    default_link = "logit"
    support = "numbers from 0 to 1"

    def variance(self, mean: Elementwise) -> Elementwise:
        return mean * (1 - mean)

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return (y >= 0) & (y <= 1)

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        return xlogy(y, mean) + xlog1py(1 - y, -mean)

    def standardise(self, eta: Elementwise, y: Elementwise) -> tuple[Elementwise, Elementwise]:
        # Written in the log odds, neither term cancels. The cap keeps their squares finite, and
        # leaves their product, which is the row's score, unchanged to working precision.
        log_odds, slope = with_slope(self.link.log_odds, eta)
        cap = 0.4 * math.log(jnp.finfo(eta.dtype).max)
        inside = ~(jnp.abs(log_odds) > cap)
        extreme = jnp.where(log_odds > 0, math.exp(cap / 2), math.exp(-cap / 2))
        up = jnp.where(inside, jnp.exp(jnp.where(inside, log_odds, 0) / 2), extreme)
        down = reciprocal(up)
        return slope * reciprocal(up + down), y * down - (1 - y) * up


class _Positive(Family):
    """A family whose mean is positive."""

    default_link = "log"
    support = "numbers that are zero or more"

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return (y >= 0) & (y < np.inf)

    def _admits(self, mean: Elementwise) -> Bool[Either, "*rows"]:
        return mean > 0


class Poisson(_Positive):
    """v(μ) = μ, by default with the log link.

    Args:
        link: a `Link` or its name.

    >>> family = sj.Poisson()
    >>> float(family.variance(jnp.array(3.0))), family.link.name
    (3.0, 'log')
    """

    def variance(self, mean: Elementwise) -> Elementwise:
        return mean

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        return xlogy(y, mean) - mean


class _StrictlyPositive(_Positive):
    support = "positive numbers"

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return (y > 0) & (y < np.inf)


class Gamma(_StrictlyPositive):
    """v(μ) = μ², by default with the inverse link.

    Args:
        link: a `Link` or its name.

    >>> family = sj.Gamma(link="log")
    >>> float(family.variance(jnp.array(3.0))), family.link.name
    (9.0, 'log')
    """

    default_link = "inverse"

    def variance(self, mean: Elementwise) -> Elementwise:
        return mean**2

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        return -y / mean - jnp.log(mean)


class InverseGaussian(_StrictlyPositive):
    """v(μ) = μ³, by default with the link 1/μ².

    Args:
        link: a `Link` or its name.

    >>> family = sj.InverseGaussian()
    >>> float(family.variance(jnp.array(2.0))), family.link.name
    (8.0, 'inverse_squared')
    """

    default_link = "inverse_squared"

    def variance(self, mean: Elementwise) -> Elementwise:
        return mean**3

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        return 1 / mean - y / (2 * mean**2)


class NegativeBinomial(_Positive):
    """v(μ) = μ + αμ² for a given α > 0, by default with the log link.

    Args:
        alpha: α, which is not estimated.
        link: a `Link` or its name.

    >>> family = sj.NegativeBinomial(0.5)
    >>> float(family.variance(jnp.array(2.0))), family.link.name
    (4.0, 'log')
    """

    alpha: float | Array = eqx.field(kw_only=True)

    def __init__(self, alpha: float | Array = 1.0, link: str | Link | None = None) -> None:
        if not is_traced(alpha) and not alpha > 0:
            raise ValueError(f"alpha must be positive, not {alpha}. For zero, use Poisson().")
        super().__init__(link)
        self.alpha = _number(alpha, alpha > 0)

    def variance(self, mean: Elementwise) -> Elementwise:
        return (mean + self.alpha * mean**2).astype(mean.dtype)

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        return xlogy(y, mean) - (y + 1 / self.alpha) * jnp.log1p(self.alpha * mean)


class Tweedie(_Positive):
    """v(μ) = μᵏ for a given power k ≥ 1, by default with the log link.

    Args:
        power: k, which is not estimated.
        link: a `Link` or its name.

    >>> family = sj.Tweedie(1.5)
    >>> float(family.variance(jnp.array(4.0))), family.link.name
    (8.0, 'log')
    """

    power: float | Array = eqx.field(kw_only=True)

    def __init__(self, power: float | Array = 1.5, link: str | Link | None = None) -> None:
        if not is_traced(power) and not power >= 1:
            raise ValueError(f"power must be at least 1, not {power}. For others, use Quasi.")
        super().__init__(link)
        self.power = _number(power, power >= 1)

    def variance(self, mean: Elementwise) -> Elementwise:
        return (mean**self.power).astype(mean.dtype)

    def quasi_loglik(self, y: Elementwise, mean: Elementwise) -> Elementwise:
        def integral(k: float | Array) -> Elementwise:
            return jnp.where(k == 0, jnp.log(mean), mean**k / jnp.where(k == 0, 1, k))

        return y * integral(1 - self.power) - integral(2 - self.power)


class Quasi(Family):
    """The user's own variance function, by default with the identity link.

    Args:
        variance: v, as a JAX function of the mean.
        link: a `Link` or its name.

    >>> float(sj.Quasi(lambda mean: 1 + mean**2, link="log").variance(jnp.array(2.0)))
    5.0
    """

    _function: Callable[[Elementwise], Elementwise] = eqx.field(kw_only=True)

    def __init__(
        self, variance: Callable[[Elementwise], Elementwise], link: str | Link | None = None
    ) -> None:
        super().__init__(link)
        self._function = variance

    def variance(self, mean: Elementwise) -> Elementwise:
        return jnp.broadcast_to(self._function(mean), mean.shape).astype(mean.dtype)


def _number(value: float | Array, valid: bool | Array) -> float | Array:
    """A float, or if it is traced, NaN outside its range."""
    return value * nan_unless(valid) if is_traced(value) else float(value)


FAMILIES: dict[str, type[Family]] = {
    snake_case(family): family
    for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, NegativeBinomial, Tweedie)
}


def as_family(family: str | Family) -> Family:
    """A family, from itself or its lower-case name."""
    return instance(family, Family, FAMILIES, "family")
