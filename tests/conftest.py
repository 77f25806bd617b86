import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import jaxtyping
import pytest

# Nearly all of the tests' time is compiling, and their data are too small to repay optimising.
# The passes over loops take a fifth of that time, and XLA_FLAGS replaces the library's own list.
PASSES = "while-loop-invariant-code-motion,simplify-while-loops,tree_reduction_rewriter"
PASSES += ",cpu-parallel-task-assigner"
FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
FLAGS += ["--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 10):
    PASSES += ",cse_barrier_expander,small-while-loop-hoisting"
    FLAGS += ["--xla_cpu_use_fusion_emitters=false"]
FLAGS += [f"--xla_disable_hlo_passes={PASSES}"]
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
# The workers share a cache of programs that starts empty, and the user's is left alone.
if "PYTEST_XDIST_WORKER" not in os.environ and os.environ.get("SANDJAX_CACHE") != "off":
    os.environ["SANDJAX_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["SANDJAX_CACHE"], ignore_errors=True)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for the processes that tests start
# Tracing makes millions of objects, which the collector would otherwise visit again and again.
gc.set_threshold(100_000, 20, 20)
# Checking every shape doubles the time to trace, so one test does it, in a process of its own.
if "CHECK_SHAPES" in os.environ:
    import shapes

    jaxtyping.install_import_hook([f"sandjax.{name}" for name in shapes.PACKAGES], "shapes.check")


def pytest_collection_finish():
    from sandjax.runtime import programs

    # Compiled as above, a program holds a fifth of the usual memory maps.
    programs.MOST_PROGRAMS = 400
    gc.freeze()


def in_large_frame(function, *arguments):
    """Call a function from a very large frame, which saves a tenth of the time to trace.

    CPython keeps frames in blocks of 16 kB, which it maps and unmaps whenever a call crosses the
    end of one, as tracing does all the time. A large frame gets a block with a megabyte to spare.
    """
    return function(*arguments)


in_large_frame.__code__ = in_large_frame.__code__.replace(co_stacksize=2**17)


def pytest_runtest_protocol(item, nextitem):
    runner = item.config.pluginmanager.get_plugin("runner")
    return in_large_frame(runner.pytest_runtest_protocol, item, nextitem)


@pytest.fixture(autouse=True)
def threads(request, monkeypatch):
    """The workers fill the cores already. The manual and the runtime's tests have their threads."""
    if request.path.name != "test_docs.py" and request.path.parent.name != "runtime":
        monkeypatch.setenv("SANDJAX_THREADS", "1")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """The library bounds its programs, but what the tests jit themselves piles up too."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised(monkeypatch):
    """Compile as for a user, in a test that spends longer running than compiling."""
    jax.jit(lambda: 0)()  # XLA has read its flags by now, so the other tests keep them
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def compiled():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
