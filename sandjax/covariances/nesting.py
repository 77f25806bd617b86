"""Writing a smaller covariance as a special case of a larger one, for a warm start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.arrays import Parameter
from ..numerics.trees import replace
from .base import Covariance
from .structures.ar1 import AR1
from .structures.arma import ARMA
from .structures.exchangeable import Independence
from .structures.garch import ARMAGARCH, GARCH
from .structures.random_effects import RandomEffects
from .structures.variance import LogLinearVariance, PowerVariance
from .structures.visits import Toeplitz, Unstructured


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
