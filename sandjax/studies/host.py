"""Generators and estimators that are ordinary Python, and how each is called."""

import contextlib
import dataclasses
import random
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

# Other people's code is seldom safe in threads, and the global random state never is.
_one_at_a_time = threading.RLock()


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
