"""How many replicates to fit at once."""

import time
from collections.abc import Callable

import jax

from ...algorithms.equation import Equation
from ...equations import GLM
from ...families import Family
from .task import Task

# The most replicates in a batch, and the most numbers in their data.
_CPU_BATCH = (32, 2**15)
# Outside the linear model every step of γ has its own loop for β, and batches wait at each.
_CPU_BATCH_ITERATIVE = (32, 2**9)
_ACCELERATOR_BATCH = (1024, 2**21)

_GROWTH, _WORTHWHILE, _PATIENCE = 4, 1.2, 2.0


def usual_batch_size(task: Task, size: int, platform: str) -> int:
    """The largest power of two within the limits for this device, equations and size of data."""
    parts = jax.tree.leaves(dict(task.estimators), lambda own: isinstance(own, Family | Equation))
    parts = [GLM(part) if isinstance(part, Family) else part for part in parts]
    linear = all(part.linear for part in parts if isinstance(part, Equation))
    on_cpu = _CPU_BATCH if linear else _CPU_BATCH_ITERATIVE
    most, numbers = on_cpu if platform == "cpu" else _ACCELERATOR_BATCH
    return min(most, 2 ** (max(numbers // size, 1).bit_length() - 1))


def fastest_batch_size(
    run: Callable[[int], object],
    usual: int,
    most: int,
    clock: Callable[[], float] = time.perf_counter,
) -> int:
    """Time one batch of each of a few growing sizes. Each compiles, so stop as soon as may be.

    That is when a size gains little, takes seconds, or does not fit in the device's memory.
    """
    best = size = max(min(usual // _GROWTH**2, most), 1)
    best_rate = 0.0
    while size <= min(most, usual * _GROWTH**2):
        try:
            run(size)
            started = clock()
            run(size)
        except jax.errors.JaxRuntimeError as error:
            if not best_rate or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            break
        if (rate := size / (seconds := clock() - started)) < _WORTHWHILE * best_rate:
            break
        best, best_rate, size = size, rate, size * _GROWTH
        if seconds > _PATIENCE:
            break
    return best
