"""Everything that decides a study's results, and what one replicate of it computes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..clusters import Clusters
from ..status import Status
from .description import describe
from .errors import StudyError, require_integer, require_known

Generator = Callable[[PRNGKeyArray], Clusters]
Fitter = Callable[[Clusters], Any]


@dataclasses.dataclass(frozen=True)
class Task:
    """A generator, the estimators that see its data, a seed and a precision."""

    generate: Generator
    estimators: Mapping[str, Fitter]
    seed: int = 0
    dtype: str = "float64"

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, least=0, below=2**63)
        require_known([self.dtype], ["float64", "float32"], "dtype")
        if not callable(self.generate):
            raise StudyError("The generator must be a function from a random key to Clusters.")
        if not isinstance(self.estimators, Mapping) or not self.estimators:
            raise StudyError("Give the estimators as a dict from names to estimators, not empty.")
        for name, estimator in self.estimators.items():
            if not isinstance(name, str) or not callable(estimator):
                raise StudyError(f"Estimator {name!r} must be a callable, named by a string.")

    def precision(self) -> Any:
        """A context in which JAX's default floating-point type is the study's."""
        return jax.enable_x64(self.dtype == "float64")

    def identity(self) -> dict[str, Any]:
        """The task as JSON. What its code computes is a matter for `Program.identity`."""
        return {
            "seed": int(self.seed),
            "dtype": self.dtype,
            "generator": describe(self.generate),
            "estimators": describe(self.estimators),
            "names": list(self.estimators),
        }


def data_size(generate: Generator) -> int:
    """How many numbers one generated data set holds. Traces the generator, but runs nothing."""
    data = eqx.filter_eval_shape(lambda: draw(generate, jax.random.key(0)))
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(data))


def draw(generate: Generator, key: PRNGKeyArray) -> Clusters:
    """One data set, in the study's precision."""
    if not isinstance(data := generate(key), Clusters):
        raise StudyError(
            f"The generator returned {type(data).__name__}, not Clusters. "
            "End it with `return sj.Clusters.from_balanced(y, x)`."
        )
    return _in_working_precision(data)


def _in_working_precision(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float) if eqx.is_inexact_array(x) else x, tree)


def record(estimator: Fitter, clusters: Clusters) -> tuple[Array | None, ...]:
    """The fields of `Outcomes` for one fit, with None for standard errors that it lacks."""
    result = _in_working_precision(estimator)(clusters)
    if not hasattr(result, "target"):
        raise StudyError(
            f"An estimator returned {type(result).__name__}, which has no `.target`. Return an "
            "object with `.target` and, if it has them, `.se`, `.df` and `.status`."
        )
    estimate = jnp.ravel(jnp.asarray(result.target, float))
    se, df = getattr(result, "se", None), getattr(result, "df", None)
    status = jnp.asarray(getattr(result, "status", Status.CONVERGED), jnp.int32).reshape(())
    ok = jnp.isin(status, np.array([code for code in Status if code.ok], np.int32))
    ok &= jnp.isfinite(estimate).all()

    def per_target(value: Any, default: float) -> Array:
        value = jnp.asarray(default if value is None else value, float)
        return jnp.broadcast_to(value.ravel(), estimate.shape)

    ok &= ((per_target(se, 0.0) < jnp.inf) & (per_target(se, 0.0) >= 0)).all()
    ok &= (per_target(df, jnp.inf) > 0).all() | (se is None)
    errors = None if se is None else per_target(se, 0.0)
    return estimate, errors, per_target(df, jnp.inf), status, ~ok
