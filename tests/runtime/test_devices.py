"""How the work is divided among devices and batches changes no result."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import sandjax as sj
from sandjax.numerics import loops
from sandjax.runtime.programs import compiler_options, where_held
from sandjax.studies import designs


@pytest.mark.slow
@pytest.mark.parametrize("divided", ["replicates", "clusters", "explicit"])
def test_three_devices_agree_with_one(divided):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=3"
    command = [sys.executable, "-m", "runtime.on_devices", divided]
    options = {"cwd": Path(__file__).parents[1], "env": os.environ | {"XLA_FLAGS": flags}}
    assert subprocess.check_output(command, text=True, **options) == "agreed\n"


@pytest.mark.parametrize(("megabytes", "width"), [("0", 1), ("1", 5), ("100", 13)])
def test_a_batch_is_as_wide_as_the_memory_allows(monkeypatch, megabytes, width):
    monkeypatch.setenv("SANDJAX_BATCH_MB", megabytes)
    items, wanted = np.arange(13.0), np.arange(13) < 3

    def total(item):  # of an array of 12,000 bytes, which may take a sixteenth of the memory
        return (item * jax.numpy.ones(1500)).sum()

    assert loops.batch_width(total, items) == width
    np.testing.assert_array_equal(loops.map_in_batches(total, items), 1500 * items)
    skipping = loops.map_in_batches(total, items, wanted)
    np.testing.assert_array_equal(skipping, 1500 * items * (items < max(width, 3)))


def test_the_memory_must_be_a_number(monkeypatch):
    monkeypatch.setenv("SANDJAX_BATCH_MB", "2GB")
    with pytest.raises(ValueError, match="SANDJAX_BATCH_MB must be a whole number"):
        loops.batch_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["exchangeable", sj.ARMA(1, 1)], ids=["line", "box"])
def test_batches_agree_with_one_deletion_at_a_time(monkeypatch, covariance):
    clusters = designs.Linear(13, 3.0, size=6)(jax.random.key(2))
    estimator = sj.Estimator(covariance=covariance, variance="jackknife-exact")
    expected = estimator(clusters)
    monkeypatch.setenv("SANDJAX_BATCH_MB", "1")
    for found in estimator(clusters), jax.jit(lambda data: estimator(data))(clusters):
        assert found.status == expected.status
        np.testing.assert_allclose(found.leave_one_out, expected.leave_one_out, rtol=1e-7)


@pytest.mark.slow
def test_a_study_resumes_with_batches_of_another_width(monkeypatch, tmp_path):
    def run(replicates, **options):
        design, estimators = designs.Linear(9, 3.0), {"default": sj.Estimator()}
        return sj.simulate(design, estimators, replicates, progress=False, **options).to_frame()

    run(4, out=tmp_path)
    expected = run(8)
    monkeypatch.setenv("SANDJAX_BATCH_MB", "64")
    np.testing.assert_allclose(run(8, out=tmp_path).se, expected.se, rtol=1e-7)


@pytest.mark.slow
def test_derivatives_ask_an_accelerator_for_full_precision():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 8, 6)), rng.random((20, 8)) < 0.5
    clusters = sj.Clusters.from_balanced(y.astype(np.float32), x.astype(np.float32))

    def loss(rho):
        return sj.sandwich_loss(sj.AR1(rho), clusters, "binomial", np.eye(6)[0])

    lowered = jax.export.export(jax.jit(jax.hessian(loss)), platforms=["cuda"])(np.float32(0.3))
    products = [line for line in lowered.mlir_module().splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_arrays_device_and_not_the_machines_chooses_the_path(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert loops.batch_bytes() > 0 and not compiler_options()
    with where_held({"y": jax.device_put(np.ones(2), jax.devices("cpu")[0])}):
        assert loops.batch_bytes() == 0 and compiler_options(serial=True)
