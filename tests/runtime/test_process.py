"""What only a new process can show."""

import os
import subprocess
import sys

import pytest


def run(program, *arguments):
    """A deadlock inside jaxlib cannot be interrupted, so the time limit kills the process."""
    command = [sys.executable, "-c", program, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_back_end():
    program = """
import os, jax
from jax._src import xla_bridge
before = dict(jax.config.values), dict(os.environ)
import sandjax
print(before == (dict(jax.config.values), dict(os.environ)), xla_bridge.backends_are_initialized())
"""
    assert run(program) == ["True", "False"]


@pytest.mark.slow
def test_batched_lapack_derivatives_and_a_large_fit_do_not_deadlock():
    program = """
import jax, jax.numpy as jnp, numpy as np, sandjax as sj
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x = rng.normal(size=(5000, 10, 10))
y = x.sum(2) + rng.normal(size=(5000, 10)) + rng.normal(size=(5000, 1))

class Damped(sj.Covariance):
    log_range: jax.Array
    def matrix(self, cluster):
        return jnp.exp(-jnp.abs(cluster.time[:, None] - cluster.time) / jnp.exp(self.log_range))

dense = sj.Clusters.from_balanced(y[:500], x[:500], time=np.cumsum(1 + rng.random((500, 10)), 1))
hessian = jax.jit(jax.hessian(lambda c: sj.sandwich_loss(c, dense, "gaussian")))(Damped(0.0))
estimate = sj.Estimator(target=np.eye(10)[0])(sj.Clusters.from_balanced(y, x))
print(np.isfinite(jax.tree.leaves(hessian)).all())
print(estimate.variance, abs(estimate.beta - 1).max() < 0.03)
"""
    assert run(program) == ["True", "jackknife-linear", "True"]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The cores cannot be limited.")
def test_cr2_does_not_deadlock_one_core():
    program = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import sandjax as sj
fit = sj.fit("normexam ~ standLRT", sj.datasets.exam(), cluster="school", method="fixed",
             variance="CR2")
print(fit.se.gt(0).all())
"""
    assert run(program) == ["True"]


@pytest.mark.slow
def test_the_persistent_cache_is_hit(tmp_path):
    program = """
import collections, sys, jax, sandjax as sj
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))
sj.enable_compilation_cache(sys.argv[1])
fit = sj.fit("Weight ~ Time", sj.datasets.dietox(), cluster="Pig", variance="CR3")
print(events["cache_misses"], events["cache_hits"], fit.coef["Time"])
"""
    (misses, _, first), (again, hits, second) = run(program, tmp_path), run(program, tmp_path)
    assert int(misses) > 0 and again == "0" and hits == misses and first == second


@pytest.mark.slow
def test_a_progress_bar_leaves_the_start_method_alone_and_the_cache_has_a_bound(tmp_path):
    program = """
import multiprocessing, sys, threading, jax, sandjax as sj
from sandjax.runtime import threads
threads._DELAY = 0.0
with threads.progress_bar("deletions", True) as report:
    report(1, 3)
sj.enable_compilation_cache(sys.argv[1])
bound = jax.config.jax_compilation_cache_max_size
print(multiprocessing.get_start_method(allow_none=True), threading.active_count(), bound)
"""
    assert run(program, tmp_path) == ["None", "1", "500000000"]
