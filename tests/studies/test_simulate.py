import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from studies import toys

import sandjax as sj
from sandjax.studies.designs import BinomialARMA, Linear

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("seed", [0, 2**40 + 7])
def test_every_estimator_sees_the_data_of_the_documented_key(seed):
    frame = toys.run(50, seed=seed).to_frame()
    beta, se = toys.least_squares(seed, 50)
    ols = frame.query("estimator == 'ols'")
    np.testing.assert_array_equal(ols["replicate"], np.arange(50))
    np.testing.assert_allclose(ols["estimate"], beta, rtol=1e-11)
    np.testing.assert_allclose(ols["se"], se, rtol=1e-10)
    second = frame.query("estimator == 'doubled' and target == 1")
    np.testing.assert_allclose(second["estimate"], 2 * beta, rtol=1e-11)
    assert second["se"].isna().all()
    assert not frame["failed"].any()


@pytest.mark.parametrize("options", [{"chunk_size": 7}, {"batch_size": 1, "chunk_size": 39}])
def test_how_work_is_divided_changes_nothing(options):
    toys.assert_same(toys.run(**options), toys.run())


def test_a_short_study_gives_every_thread_a_chunk(monkeypatch, tmp_path):
    monkeypatch.setenv("SANDJAX_THREADS", "3")
    with jax.default_device("cpu"):
        study = toys.run(50, batch_size=1, out=tmp_path)
    assert len(list(tmp_path.glob("*.npz"))) == 3
    toys.assert_same(study, toys.run(50))


def test_ragged_clusters():
    ids = np.repeat(np.arange(6), [1, 2, 9, 2, 4, 18])

    def generate(key):
        y, x = toys.draw(key)
        return sj.Clusters.from_long(y.ravel(), x.reshape(-1, 1), ids)

    frame = sj.simulate(generate, {"mine": toys.doubled}, 5, progress=False).to_frame()
    beta, _ = toys.least_squares(0, 5)
    np.testing.assert_allclose(frame.query("target == 0")["estimate"], beta, rtol=1e-11)


def test_a_second_study_compiles_nothing(compiled):
    sj.simulate(Linear(7), {"ols": toys.OLS}, 3, progress=False)
    assert compiled
    compiled.clear()
    same = sj.Estimator(covariance=sj.Independence(), method="fixed", variance="CR0")
    study = sj.simulate(Linear(7, 3.0, 0.9), {"a": same}, 2000, 5, chunk_size=1500, progress=False)
    assert study.replicates == 2000
    assert not compiled


def test_a_generator_whose_constants_changed_is_not_served_from_the_cache():
    settings = {"slope": 1.0}

    def generate(key):
        x = jax.random.normal(key, (5, 2))
        return sj.Clusters.from_balanced(settings["slope"] * x, x[..., None])

    for slope in (1.0, 3.0):
        settings["slope"] = slope
        frame = sj.simulate(generate, {"mine": toys.doubled}, 2, progress=False).to_frame()
        np.testing.assert_allclose(frame.query("target == 0")["estimate"], slope)


def test_failed_replicates_are_counted_and_spare_the_others():
    def generate(key):
        y, x = toys.draw(key)
        y, x = jnp.where(x[0, 0] > 1, jnp.nan, y), jnp.where(x[0, 0] < -1, 0.0, x)
        return sj.Clusters.from_balanced(y, x[..., None])

    def unaware(clusters):
        return toys.Result(toys.OLS(clusters).target / 0)

    study = sj.simulate(generate, {"ols": toys.OLS, "unaware": unaware}, 60, progress=False)
    keys = (jax.random.fold_in(jax.random.key(0), i) for i in range(60))
    first = np.array([toys.draw(key)[1][0, 0] for key in keys])
    ols, spoilt = study.to_frame().query("estimator == 'ols'"), np.abs(first) > 1
    np.testing.assert_array_equal(ols["failed"], spoilt)
    assert set(ols["status"][first > 1]) == {sj.Status.INVALID_DATA}
    assert set(ols["status"][first < -1]) == {sj.Status.SINGULAR}
    beta = toys.least_squares(0, 60)[0][~spoilt]
    summary = study.summary(truth=1.0)
    assert summary["failures"].tolist() == [spoilt.sum(), 60]
    assert summary.loc["ols", "mse"] == pytest.approx(np.mean((beta - 1) ** 2), rel=1e-10)
    assert np.isnan(summary.loc["unaware", "mse"])


def test_float64_does_not_depend_on_the_global_flag():
    with jax.enable_x64(False):
        study = toys.run()
        assert not jax.config.jax_enable_x64
    toys.assert_same(study, toys.run(), exact=True)


def test_float32_is_a_choice():
    frame = toys.run(dtype=np.float32).to_frame().query("estimator == 'ols'")
    with jax.enable_x64(False):
        beta, _ = toys.least_squares(0, 40)
    assert frame["estimate"].dtype == np.float32
    np.testing.assert_allclose(frame["estimate"], beta, rtol=1e-5)


def test_the_progress_bar_shows_the_time_left(capsys):
    toys.run(progress=True)
    shown = capsys.readouterr().err
    assert "40/40" in shown
    assert "<00:00" in shown


@pytest.mark.slow
def test_several_devices_share_the_work(tmp_path):
    script = f"""
import jax, sandjax as sj
from sandjax.studies.designs import Linear

def device(clusters):
    return type("Result", (), {{"target": jax.lax.axis_index("replicates")}})

estimators = {{"gee": sj.Estimator(method="gee", search="local", variance="CR3")}}
sj.simulate(Linear(8), estimators, 50, batch_size=4, out={str(tmp_path)!r})
where = sj.simulate(Linear(8), {{"device": device}}, 24, batch_size=4).to_frame()
assert where["estimate"].tolist() == [0] * 8 + [1] * 8 + [2] * 8
"""
    three = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=3"
    flags = {"XLA_FLAGS": three, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, cwd=ROOT, check=True)
    estimators = {"gee": sj.Estimator(method="gee", search="local", variance="CR3")}
    alone = sj.simulate(Linear(8), estimators, 50, progress=False)
    toys.assert_same(sj.load_study(tmp_path), alone)


@pytest.mark.slow
def test_generation_and_fitting_lower_for_cuda():
    estimator = sj.Estimator(family=sj.Binomial(), covariance=sj.AR1())
    replicates = jax.jit(jax.vmap(lambda key: estimator(BinomialARMA(10)(key)).se))
    keys = jax.random.split(jax.random.key(0), 4)
    exported = jax.export.export(replicates, platforms=["cuda"])(keys)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].shape == (4, 1)
    assert "lapack" not in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicates": 0}, "replicates must lie between 1 and"),
        ({"replicates": 1e3}, "replicates must be an integer"),
        ({"seed": -1}, "seed must lie between 0 and"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"batch_size": 0}, "batch_size"),
        ({"dtype": "float16"}, "Unknown dtype"),
        ({"devices": []}, "devices is empty"),
        ({"estimators": {}}, "dict from names to estimators"),
        ({"estimators": {"gee": "gee"}}, "'gee' must be a callable"),
        ({"estimators": {"bare": lambda clusters: jnp.ones(1)}}, "no `.target`"),
        ({"generate": toys.draw}, "returned tuple, not Clusters"),
    ],
)
def test_bad_arguments_are_named(change, message):
    simulate = functools.partial(sj.simulate, generate=toys.generate, estimators=toys.ESTIMATORS)
    with pytest.raises(ValueError, match=message):
        simulate(progress=False, **change)


@pytest.mark.slow
def test_a_study_leaves_the_process_as_it_found_it(config):
    script = f"""
import multiprocessing, random, threading, warnings
import jax, numpy as np, sandjax as sj
from sandjax.studies.cli import main

def state():
    threads = [thread for thread in threading.enumerate() if "tqdm" in type(thread).__module__]
    shown = warnings.showwarning, warnings.formatwarning, list(warnings.filters)
    draws = random.getstate(), np.random.get_state()[1].tolist()
    return threads, shown, draws, multiprocessing.get_start_method(True), dict(jax.config.values)

@sj.on_host
def generate(rng):
    return sj.Clusters.from_balanced(np.random.normal(size=(2, 2)), np.ones((2, 2, 1)))

before = state()
sj.simulate(generate, {{"one": sj.on_host(lambda _: 1.0)}}, 2)
assert main(["run", {str(config)!r}, "--dry-run"]) == 0
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.slow
def test_a_second_study_of_built_in_parts_is_not_traced_again(monkeypatch):
    def run(seed, rho):
        estimator = sj.Estimator(covariance=sj.AR1(rho), method="fixed", variance=None)
        return sj.simulate(Linear(6, 3.0), {"fixed": estimator}, 4, seed, progress=False)

    expected = run(1, 0.6).to_frame().estimate
    sj.clear_caches()
    other = run(0, 0.2).to_frame().estimate
    monkeypatch.setattr("sandjax.studies.program.fingerprint", None)
    assert run(1, 0.6).to_frame().estimate.tolist() == expected.tolist() != other.tolist()
