import threading

import jax
import jax.numpy as jnp
import pytest

from sandjax.threads import count_threads, threaded_map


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
