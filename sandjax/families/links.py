"""Link functions."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from ..errors import instance, snake_case

Elementwise = Float[Array, "*rows"]


class Link(eqx.Module):
    """A link g, with η = g(μ). Subclasses give it and its inverse; autodiff does the rest.

    >>> class Cauchit(sj.Link):
    ...     def __call__(self, mean):
    ...         return jnp.tan(jnp.pi * (mean - 0.5))
    ...     def inverse(self, eta):
    ...         return 0.5 + jnp.arctan(eta) / jnp.pi
    >>> float(Cauchit().inverse(jnp.array(0.0)))
    0.5
    """

    @abc.abstractmethod
    def __call__(self, mean: Elementwise) -> Elementwise:
        """The linear predictor g(μ)."""

    @abc.abstractmethod
    def inverse(self, eta: Elementwise) -> Elementwise:
        """The mean g⁻¹(η)."""

    def log_odds(self, eta: Elementwise) -> Elementwise:
        """log(μ / (1 − μ)). Override it to keep binomial fits exact where μ rounds to 0 or 1."""
        return special.logit(self.inverse(eta))

    @property
    def name(self) -> str:
        """The link's lower-case name."""
        return snake_case(type(self))


class Identity(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return mean

    def inverse(self, eta: Elementwise) -> Elementwise:
        return eta


class Log(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return jnp.log(mean)

    def inverse(self, eta: Elementwise) -> Elementwise:
        return jnp.exp(eta)

    def log_odds(self, eta: Elementwise) -> Elementwise:
        return eta - jnp.log(-jnp.expm1(eta))


class Logit(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return special.logit(mean)

    def inverse(self, eta: Elementwise) -> Elementwise:
        return jax.nn.sigmoid(eta)

    def log_odds(self, eta: Elementwise) -> Elementwise:
        return eta


class Probit(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return special.ndtri(mean)

    def inverse(self, eta: Elementwise) -> Elementwise:
        return special.ndtr(eta)

    def log_odds(self, eta: Elementwise) -> Elementwise:
        return special.log_ndtr(eta, 6) - special.log_ndtr(-eta, 6)


class Cloglog(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return jnp.log(-jnp.log1p(-mean))

    def inverse(self, eta: Elementwise) -> Elementwise:
        return -jnp.expm1(-jnp.exp(eta))

    def log_odds(self, eta: Elementwise) -> Elementwise:
        return jnp.exp(eta) + jnp.log(self.inverse(eta))


class Inverse(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return 1 / mean

    def inverse(self, eta: Elementwise) -> Elementwise:
        return 1 / eta


class InverseSquared(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return 1 / mean**2

    def inverse(self, eta: Elementwise) -> Elementwise:
        return jax.lax.rsqrt(eta)


class Sqrt(Link):
    def __call__(self, mean: Elementwise) -> Elementwise:
        return jnp.sqrt(mean)

    def inverse(self, eta: Elementwise) -> Elementwise:
        return jnp.where(eta > 0, eta**2, jnp.nan)


LINKS: dict[str, type[Link]] = {
    snake_case(link): link
    for link in (Identity, Log, Logit, Probit, Cloglog, Inverse, InverseSquared, Sqrt)
}


def as_link(link: str | Link) -> Link:
    """A link, from itself or its name."""
    return instance(link, Link, LINKS, "link")
