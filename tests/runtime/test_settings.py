"""The library works under the user's settings, and without JAX's private names."""

import os

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.runtime import disk, threads

DATA = dense.simulate(sj.Gaussian())
FIT = """sj.fit("y ~ trt + lage", sj.datasets.epil(), cluster="subject", family="poisson",
                target="trt[T.progabide]", progress=False)"""


@pytest.mark.slow
def test_a_fit_under_the_strict_modes_is_the_usual_one():
    usual = eval(FIT)
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        strict = eval(FIT)
    assert_allclose(strict.tidy(), usual.tidy(), rtol=1e-9)


@pytest.mark.parametrize("word", ["1", "on", "True", "yes"])
def test_a_word_for_on_is_the_usual_folder(word, monkeypatch, tmp_path):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_: tmp_path)
    monkeypatch.setenv("SANDJAX_CACHE", word)
    assert disk.directory() == tmp_path / "programs"


def test_a_directory_for_jaxs_own_cache_leaves_ours_on(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        assert disk.directory() is not None
    finally:
        jax.config.update("jax_compilation_cache_dir", before)


def test_cores_are_counted_within_a_containers_quota(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "_QUOTA", quota := tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for text, cores in (("250000 100000", 3), ("max 100000", 64)):
        quota.write_text(text)
        assert threads.count_cores() == cores


@pytest.mark.parametrize(("family", "at"), [(sj.NegativeBinomial, 1.0), (sj.Tweedie, 1.5)])
def test_a_familys_parameter_can_be_traced(family, at):
    def score(value):
        return sj.estimating_equation(np.ones(3), sj.Independence(), DATA.clusters(), family(value))

    values = jax.vmap(score)(at + np.array([-1e-5, 0, 1e-5]))
    terms = dense.terms(dense.replace(DATA, family=family(at)), dense.ar1(0), np.ones(3))
    assert_allclose(values[1], sum(u for _, u, _, _ in terms), rtol=1e-10)
    assert_allclose(jax.jacfwd(score)(at), (values[2] - values[0]) / 2e-5, rtol=1e-6)
