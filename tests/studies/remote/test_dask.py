import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from studies import toys

import sandjax as sj
from sandjax.studies import identity
from sandjax.studies.cli import main


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # The scheduler serves a few status pages even with no dashboard.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_killed_worker_changes_no_result(client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(toys.run, 1000, client=client, chunk_size=10, out=tmp_path)
        while not running.done() and not any(tmp_path.glob("*.npz")):
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)
        assert len(list(tmp_path.glob("*.npz"))) < 100
        toys.assert_same(running.result(), toys.run(1000))
    toys.assert_same(sj.load_study(tmp_path), running.result(), exact=True)
    assert victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_classes_and_float64_constants_of_a_notebook_reach_the_workers(client):
    third = jnp.asarray(1 / 3)

    class Damped(sj.Covariance):
        log_range: jax.Array
        power: int = eqx.field(static=True, default=1)

        def matrix(self, cluster):
            lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
            return third ** (lag**self.power * jnp.exp(self.log_range))

    class Squared(Damped):
        def __init__(self):
            super().__init__(jnp.zeros(()), 2)

    damped = sj.Estimator(covariance=Squared(), method="fixed", variance=None)
    arguments = (lambda key: toys.generate(key), {"damped": damped}, 20)
    remote = sj.simulate(*arguments, client=client.scheduler.address, progress=False)
    toys.assert_same(remote, sj.simulate(*arguments, progress=False))


@pytest.mark.slow
def test_the_command_sends_a_users_file_to_the_workers(client, config, tmp_path):
    command = ["run", str(config), "--quick", "--quiet", "--out"]
    assert main([*command, str(tmp_path / "there"), "--scheduler", client.scheduler.address]) == 0
    assert main([*command, str(tmp_path / "here")]) == 0
    studies = (tmp_path / name / "cells" / "mine,n_clusters=6" for name in ("there", "here"))
    toys.assert_same(*map(sj.load_study, studies))


@pytest.mark.slow
def test_workers_have_the_callers_settings_and_sign_their_chunks(client, tmp_path, monkeypatch):
    theirs = identity.versions()
    monkeypatch.setattr(identity.platform, "python_version", lambda: "3.0")
    with jax.threefry_partitionable(False):
        with pytest.warns(UserWarning, match="A worker has other versions: python"):
            remote = toys.run(client=client, chunk_size=20, out=tmp_path)
        toys.assert_same(remote, toys.run())
    with np.load(min(tmp_path.glob("*.npz"))) as chunk:
        assert json.loads(chunk["header"].item())["versions"] == theirs != remote.versions


@pytest.mark.slow
def test_a_worker_that_would_compute_something_else_refuses(client, monkeypatch):
    monkeypatch.setattr(toys, "N_CLUSTERS", 13)
    with pytest.raises(ValueError, match="On a worker, the generator computes something else"):
        toys.run(client=client)


@pytest.mark.slow
def test_parts_on_the_host_run_on_the_workers(client):
    @sj.on_host
    def generate(rng):
        x = rng.normal(size=(12, 3))
        return sj.Clusters.from_balanced(x + np.random.normal(size=x.shape), x[..., None])

    estimators = {"ols": toys.OLS, "mean": sj.on_host(lambda c: c.to_frame().y.mean())}
    here, there = (
        sj.simulate(generate, estimators, 9, chunk_size=2, client=own, progress=False)
        for own in (None, client)
    )
    toys.assert_same(here, there)


@pytest.mark.slow
def test_workers_in_this_process_give_the_same_results():
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    options["dashboard_address"] = None
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(set_as_default=False, **options) as client:
        toys.assert_same(toys.run(client=client, chunk_size=16), toys.run())
