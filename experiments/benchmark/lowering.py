"""What each case would ask of a GPU, read from its lowering for CUDA. This needs no GPU.

python experiments/benchmark/lowering.py [TEXT ...]
"""

import contextlib
import importlib
import math
import os
import statistics
import sys
from unittest import mock

import jax
import numpy as np
from cases import SPEED
from run import row, table
from worker import fit_of, study_of, work_of

from sandjax.numerics.loops import batch_share
from sandjax.results import predict as pointwise
from sandjax.runtime.programs import compiler_options

# The operations that end a fused kernel. Elementwise ones are fused into these.
KERNELS = {"dot_general", "reduce", "reduce_window", "custom_call", "cholesky", "triangular_solve"}
KERNELS |= {"sort", "top_k", "scatter", "dynamic_update_slice", "optimization_barrier"}
# The replicates in a batch.
REPLICATES = 256


class CaughtError(Exception):
    """Carries the arguments with which `sj.fit` calls the core."""


def caught(module, name, work):
    def catch(*arguments):
        raise CaughtError(*arguments)

    try:
        with mock.patch.object(module, name, catch):
            work()
    except CaughtError as error:
        return error.args


def program_of(case):
    """The case as one function of one argument."""
    if case.design:
        design, estimator, _ = study_of(case)
        keys = jax.random.split(jax.random.key(0), REPLICATES)
        each = jax.vmap(lambda key: numbers(estimator(design(key))))
        return batch_share(1 / REPLICATES)(each), keys
    if case.pointwise:
        inputs, estimator, targets = caught(pointwise, "_run", work_of(case))
        with inputs.clusters() as clusters:
            return lambda data: pointwise._batch(estimator, data, targets)[:2], clusters  # noqa: SLF001
    fit, options = fit_of(case)
    fitting = importlib.import_module("sandjax.fitting.fit")
    estimator, _, clusters, *_ = caught(fitting, "up_to_guard", lambda: fit(**options))
    return lambda data: numbers(estimator(data)), clusters


def numbers(estimate):
    return estimate.target, estimate.se


def count_steps(function, argument):
    """The passes through all loops, which must follow one another. They are counted on the CPU."""
    passes = []

    def counting(loop, position):
        def counted(*arguments, **options):
            def step(*state):
                jax.debug.callback(lambda: passes.append(None))
                return arguments[position](*state)

            return loop(*arguments[:position], step, *arguments[position + 1 :], **options)

        return counted

    with contextlib.ExitStack() as stack:
        for name, position in {"while_loop": 1, "fori_loop": 2, "scan": 0, "map": 0}.items():
            stack.enter_context(
                mock.patch.object(jax.lax, name, counting(getattr(jax.lax, name), position))
            )
        jax.jit(function, compiler_options=compiler_options())(argument)
        jax.effects_barrier()
    return len(passes)


def loops_in(module):
    """For each loop, how deeply it is nested, and the size of each kernel in one of its steps."""
    functions = {own.sym_name.value: own for own in module.body.operations}
    loops = []

    def kernels(parent, depth):
        for op in (op for region in parent.regions for block in region for op in block):
            name = op.operation.name.rpartition(".")[2]
            if name == "while":
                loops.append((depth + 1, list(kernels(op, depth + 1))))
            elif name == "call":
                yield from kernels(functions[op.attributes["callee"].value], depth)
            elif name in KERNELS:
                yield max(math.prod(value.type.shape) for value in (*op.operands, *op.results))
            elif name in ("case", "if"):
                yield from kernels(op, depth)

    list(kernels(functions["main"], 0))
    return loops


def describe(case):
    os.environ["SANDJAX_BATCH_MB"] = ""
    function, argument = program_of(case)
    os.environ["SANDJAX_BATCH_MB"] = "2048"
    lowered = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",))
    depths, steps = zip(*loops_in(lowered.compiler_ir()), strict=True)
    counts, sizes = list(map(len, steps)), np.concatenate(steps)
    jax.clear_caches()  # or the loops would not be traced again
    passes = count_steps(function, argument)
    jax.clear_caches()
    kernels = f"{statistics.median(counts):.0f}, {max(counts)}"
    return f"{passes:,}", max(depths), kernels, f"{np.median(sizes):,.0f}; {sizes.max():,.0f}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sizes = "Kernels in a step: median, most", "Numbers in a kernel: median; most"
    table("Work", "Sequential steps", "Deepest nest of loops", *sizes)
    for name, case in SPEED.items():
        if any(text in name for text in sys.argv[1:] or [""]) and "2,000" not in name:
            row(name, *describe(case))
