"""The built-in covariances together: their lower-case names, and which contains which."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import instance
from ..numerics.arrays import Parameter, replace
from .base import Covariance, Held, Product, Sum
from .parameters import names_in
from .structures.ar1 import AR1, ContinuousAR1
from .structures.arma import ARMA
from .structures.auto import Auto
from .structures.exchangeable import Exchangeable, Independence
from .structures.garch import ARMAGARCH, GARCH
from .structures.levels import Levels
from .structures.nested import Nested
from .structures.periods import ExponentialDecay, NestedExchangeable
from .structures.random_effects import MultiplicativeEffect, RandomEffects
from .structures.spatial import Exponential, Matern
from .structures.variance import LogLinearVariance, PowerVariance
from .structures.visits import Toeplitz, Unstructured

COVARIANCES: dict[str, type[Covariance]] = {
    "auto": Auto,
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": AR1,
    "continuous_ar1": ContinuousAR1,
    "arma": ARMA,
    "toeplitz": Toeplitz,
    "unstructured": Unstructured,
    "random_effects": RandomEffects,
    "nested": Nested,
    "multiplicative_effect": MultiplicativeEffect,
    "log_linear_variance": LogLinearVariance,
    "power_variance": PowerVariance,
    "garch": GARCH,
    "arma_garch": ARMAGARCH,
    "levels": Levels,
    "matern": Matern,
    "exponential": Exponential,
    "nested_exchangeable": NestedExchangeable,
    "exponential_decay": ExponentialDecay,
}
_EXAMPLES = {
    "log_linear_variance": 'LogLinearVariance("age")',
    "levels": 'Levels("outcome")',
    "matern": 'Matern("east + north")',
    "exponential": 'Exponential("east + north")',
}


def as_covariance(covariance: str | Covariance) -> Covariance:
    """A covariance, from itself or its lower-case name."""
    if isinstance(covariance, str) and covariance in _EXAMPLES:
        raise ValueError(f"This covariance needs a formula, as in {_EXAMPLES[covariance]}.")
    return instance(covariance, Covariance, COVARIANCES, "covariance")


def embed(small: Any, large: Any) -> Covariance | None:
    """`large` with the values that make it equal `small`, or None if they are not nested."""
    kinds = type(small), type(large)
    if kinds[1] in (ARMA, ARMAGARCH) and kinds[0] in (AR1, ARMA):
        ar, ma = (
            (small.raw_rho[None], np.zeros(0)) if kinds[0] is AR1 else (small.raw_ar, small.raw_ma)
        )
        return _padded(_level(large), raw_ar=ar, raw_ma=ma)
    if kinds[1] is Toeplitz and kinds[0] in (AR1, Toeplitz):
        return _padded(large, raw_rho=jnp.atleast_1d(small.raw_rho))
    if kinds == (Unstructured, Unstructured) and small.times == large.times and not small.variances:
        ratios = jnp.zeros_like(large.raw_variance)
        return replace(large, raw_rho=small.raw_rho, raw_variance=ratios)
    if kinds == (RandomEffects, RandomEffects) and small.formula == large.formula:
        upper = np.triu_indices(len(small.factor()))
        return replace(large, raw_sigma=small.factor()[upper]) if large.correlated else None
    if kinds[1] in (LogLinearVariance, PowerVariance, GARCH) and kinds[0] is not Independence:
        same = kinds[0] is type(large.correlation) and _shapes(small) == _shapes(large.correlation)
        inner = small if same else embed(small, large.correlation)
        return None if inner is None else replace(_level(large), correlation=inner)
    return None


def _padded(large: Covariance, **fields: Parameter) -> Covariance | None:
    """Partial autocorrelations of zero extend a model without changing it."""
    extra = {name: len(getattr(large, name)) - len(value) for name, value in fields.items()}
    if min(extra.values()) < 0:
        return None
    dtype = getattr(large, next(iter(fields))).dtype
    return replace(large, **{n: jnp.pad(a, (0, extra[n])).astype(dtype) for n, a in fields.items()})


def _level(covariance: Covariance) -> Covariance:
    """The covariance with constant variances."""
    names = [name for name in ("coef", "power", "raw_initial") if hasattr(covariance, name)]
    return replace(
        covariance, **{name: jnp.zeros_like(getattr(covariance, name)) for name in names}
    )


def _shapes(covariance: Covariance) -> object:
    return jax.tree.structure(covariance), [np.shape(leaf) for leaf in jax.tree.leaves(covariance)]


def label_of(covariance: Covariance) -> str:
    """The class's name, with the formula or orders that tell its instances apart."""
    if isinstance(covariance, Sum):
        return " + ".join(map(label_of, covariance.terms))
    if isinstance(covariance, Product):
        names = ((label_of(part), isinstance(part, Sum)) for part in covariance.factors)
        return " * ".join(f"({name})" if is_sum else name for name, is_sum in names)
    if isinstance(covariance, Held):
        return label_of(covariance.inner)
    details = names_in(covariance.features)
    if isinstance(covariance, ARMA):
        details = (len(covariance.raw_ar), len(covariance.raw_ma))
    return type(covariance).__name__ + (f"({', '.join(map(repr, details))})" if details else "")
