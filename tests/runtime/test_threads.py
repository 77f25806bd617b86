import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from sandjax.runtime.programs import compiled as compiled_program
from sandjax.runtime.threads import count_threads, threaded_map


def test_results_keep_their_order_and_the_callers_precision(monkeypatch):
    monkeypatch.setenv("SANDJAX_THREADS", "3")
    with jax.enable_x64(False):
        results = list(threaded_map(lambda k: (jnp.zeros(()) + k, count_threads()), range(20)))
    assert [value for value, _ in results] == list(range(20))
    assert {value.dtype.name for value, _ in results} == {"float32"}
    assert {inner for _, inner in results[1:]} == {1}


def test_one_thread_runs_everything_in_the_caller(monkeypatch):
    monkeypatch.setenv("SANDJAX_THREADS", "1")
    assert set(threaded_map(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}
    monkeypatch.setenv("SANDJAX_THREADS", "many")
    with pytest.raises(ValueError, match="SANDJAX_THREADS"):
        count_threads()


def test_an_error_reaches_the_caller_and_stops_the_rest(monkeypatch):
    monkeypatch.setenv("SANDJAX_THREADS", "2")
    seen = []
    with pytest.raises(ZeroDivisionError):
        list(threaded_map(lambda k: seen.append(k) or 1 / (k - 3), range(1000)))
    assert len(seen) < 12


def test_threads_see_every_setting(monkeypatch):
    monkeypatch.setenv("SANDJAX_THREADS", "2")
    options = (jax.threefry_partitionable, jax.default_matmul_precision, jax.debug_infs)
    with options[0](False), options[1]("highest"), options[2](True):
        seen = set(threaded_map(lambda _: repr([own.value for own in options]), range(6)))
    assert seen == {"[False, 'highest', True]"}


def test_blas_has_one_thread_while_a_program_runs_and_its_own_number_after():
    def threads(_=None):
        return np.float32(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))

    @compiled_program
    def program(x):
        return jax.pure_callback(threads, x, x)

    with threadpoolctl.threadpool_limits(2):
        assert (program(np.float32(0)), threads()) == (1, 2)
