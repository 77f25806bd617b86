"""All that decides a study's results: its generator and estimators, in JAX or on the host."""

import contextlib
import dataclasses
import inspect
import random
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree, UInt32

from ..clusters import Clusters
from ..errors import StudyError, require_integer, require_known
from ..numerics.arrays import Either

# Other people's code is seldom safe in threads, and the global random state never is.
_one_at_a_time = threading.RLock()
Generator = Callable[[Any], Clusters]
Fitter = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class OnHost:
    """A function that a study calls for each replicate, and never traces."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def on_host(function: Callable[..., Any]) -> OnHost:
    """Admit a generator or an estimator that is not written in JAX to a study. It may decorate.

    A generator takes a NumPy `Generator`, and returns `Clusters` of the same shapes each time. That
    of replicate `i` is `np.random.default_rng([seed, i])`.

    An estimator takes concrete `Clusters`, from which `to_frame` and `to_long` give the rows. It
    returns its estimates, or an object or dict with `target` and any of `se`, `df`, `status`,
    `loss` and `extras`. An exception is a failed fit, whose message the study keeps. One that
    requires a `key` gets the same JAX key as the compiled estimators do.

    Args:
        function: the generator or the estimator.

    >>> def generate(rng):
    ...     x = rng.normal(size=(30, 4))
    ...     return sj.Clusters.from_balanced(x + rng.standard_t(5, x.shape), x[..., None])
    >>> def ratio(clusters):
    ...     rows = clusters.to_frame()
    ...     return (rows.y / rows.x0).median()
    >>> sj.simulate(sj.on_host(generate), {"median": sj.on_host(ratio)}, 5, progress=False)
    Study(replicates=5, seed=0, failures={'median': 0})
    """
    if not callable(function):
        raise TypeError(f"on_host takes a function, not {function!r}.")
    return function if isinstance(function, OnHost) else OnHost(function)


@contextlib.contextmanager
def seeded(seed: int, replicate: int, stream: int) -> Iterator[None]:
    """Make NumPy's and Python's global random numbers depend on the replicate alone."""
    words = np.random.SeedSequence([seed, replicate], spawn_key=(stream,)).generate_state(4)
    with _one_at_a_time:
        before = np.random.get_state(), random.getstate()
        np.random.seed(words)
        random.seed(words.tobytes())
        try:
            yield
        finally:
            np.random.set_state(before[0])
            random.setstate(before[1])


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

    @property
    def needs_host(self) -> bool:
        """Whether some part is not written in JAX."""
        return any(isinstance(part, OnHost) for part in (self.generate, *self.estimators.values()))

    @property
    def seed_words(self) -> UInt32[np.ndarray, "2"]:
        """The seed as `key_of` takes it."""
        return np.array(divmod(int(self.seed), 2**32), np.uint32)


def key_of(seed: UInt32[Either, "2"], replicate: ArrayLike) -> PRNGKeyArray:
    """The key from which a replicate is generated."""
    return jax.random.fold_in(
        jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32"), replicate
    )


def apply(estimator: Fitter, clusters: Clusters, key: Callable[[], PRNGKeyArray]) -> Any:
    """An estimator's result. If it requires a `key`, it gets one apart from the generator's."""
    asked = None
    with contextlib.suppress(TypeError, ValueError):  # some callables have no signature
        function = estimator.function if isinstance(estimator, OnHost) else estimator
        asked = dict(list(inspect.signature(function).parameters.items())[1:]).get("key")
    if asked is None or asked.default is not asked.empty:
        return estimator(clusters)
    return estimator(clusters, key=jax.random.fold_in(key(), np.uint32(2**32 - 1)))


def data_of(generate: Generator, key: PRNGKeyArray | np.random.Generator) -> Clusters:
    """One data set, in the study's precision."""
    if not isinstance(data := generate(key), Clusters):
        raise StudyError(
            f"The generator returned {type(data).__name__}, not Clusters. "
            "End it with `return sj.Clusters.from_balanced(y, x)`."
        )
    return in_working_precision(data)


def in_working_precision(tree: PyTree) -> PyTree:
    """The tree with its floating-point arrays in the default type."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if eqx.is_inexact_array(x) else x, tree)
