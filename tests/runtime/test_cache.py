"""Programs on disk are reused, never stale, and any trouble with them costs only time."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import diskcache
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.runtime import disk, programs
from sandjax.runtime.programs import compiled as compiled_program


def mean_under(rho):
    """The weighted mean of the clusters' means, 1.5 and 6."""
    return np.average([1.5, 6], weights=[2 / (1 + rho), 1])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SANDJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


@pytest.fixture
def afresh(folder, monkeypatch, compiled):
    """Call a function as a new process would: with no program in memory."""

    def afresh(function, *arguments):
        monkeypatch.setattr(programs, "_programs", programs.OrderedDict())
        compiled.clear()
        return function(*arguments)

    return afresh


def score(covariance=sj.Exchangeable(0.5), at=0.5):  # noqa: B008
    """ψ at the weighted mean for ρ = `at`, which is zero if that is the covariance's."""
    clusters = sj.Clusters.from_long([1.0, 2.0, 6.0], np.ones((3, 1)), [0, 0, 1])
    return float(sj.estimating_equation([mean_under(at)], covariance, clusters, "gaussian")[0])


@pytest.mark.slow
def test_a_later_process_neither_traces_nor_compiles_nor_logs(tmp_path):
    program = """
import jax, sandjax as sj
seen, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="": seen.append(fun_name))
fit = sj.fit("Weight ~ Time", sj.datasets.dietox(), cluster="Pig", time="Time", method="fixed",
             covariance=sj.AR1(0.5) + sj.Exchangeable(0.2), variance="CR3")
print("conclude" in seen, before == dict(jax.config.values), fit.se["Time"])
"""
    shutil.copytree(Path(sj.__file__).parent, tmp_path / "sandjax")

    def run(_=None):
        environment = os.environ | {"SANDJAX_CACHE": "cache", "TF_CPP_MIN_LOG_LEVEL": "1"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-c", program]
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=tmp_path, env=environment
        )
        assert done.returncode == 0 and ".cc:" not in done.stderr, done.stderr
        return done.stdout.split()

    first, beside = ThreadPoolExecutor(2).map(run, range(2))
    assert first[1:] == beside[1:] == ["True", first[2]]
    assert run() == ["False", *first[1:]]

    source = tmp_path / "sandjax/algorithms/jackknife.py"
    source.write_text(
        source.read_text("utf-8").replace("return cross(", "return 4 * cross("), "utf-8"
    )
    assert float(run()[2]) == pytest.approx(2 * float(first[2]))


def test_it_is_private_and_reused(afresh, folder, compiled):
    assert afresh(score) == pytest.approx(0) and compiled
    assert afresh(score) == pytest.approx(0) and not compiled
    assert {path.stat().st_mode & 0o77 for path in (folder.parent, folder)} == {0}


NOW = {}


class Hooked(sj.Exchangeable):
    def solve_vector(self, cluster, r):
        return sj.Exchangeable(NOW["rho"]).solve_vector(cluster, r)


def apply(function, *arguments):
    return function(*arguments)


def test_a_users_hook_and_its_constants_are_part_of_the_key(afresh, compiled):
    for rho, new in ((0.2, True), (0.7, True), (0.2, False)):
        NOW["rho"] = rho
        assert afresh(score, Hooked(), rho) == pytest.approx(0)
        assert bool(compiled) == new


@pytest.mark.parametrize("array", [np.asarray, jax.numpy.asarray])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["bare", "in a jit"])
def test_a_large_constant_is_part_of_the_key(afresh, compiled, array, wrap):
    for last, new in ((1.0, True), (2.0, True), (1.0, False)):
        table = array(np.append(np.arange(100_000.0), last))
        take = wrap(lambda j, table=table: jnp.take(table, j))
        assert afresh(compiled_program(apply), take, np.array(-1)) == last
        assert bool(compiled) == new


def test_a_loaded_programs_results_are_like_any_other_array(afresh, compiled):
    for new in (True, False):
        result = afresh(compiled_program(apply), lambda x: 2 * x, np.ones(3))
        assert bool(compiled) == new
        assert jax.typeof(result) == jax.typeof(np.ones(3))


def test_which_argument_is_read_is_part_of_the_key(afresh):
    for j in (0, 1):
        assert (
            afresh(
                compiled_program(apply),
                lambda *pair, j=j: 2 * pair[j],
                np.array(1.0),
                np.array(5.0),
            )
            == [2, 10][j]
        )


def test_a_setting_is_part_of_the_key(afresh, compiled):
    afresh(score)
    with jax.default_matmul_precision("highest"):
        afresh(score)
    assert compiled


def test_a_callback_is_never_stored(afresh, folder):
    for value in (1.0, 2.0):

        def call(x, value=value):
            return jax.pure_callback(lambda x: x * value, x, x)

        assert afresh(compiled_program(apply), call, np.array(3.0)) == 3 * value
    assert not folder.exists()


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_a_damaged_entry_is_replaced(damage, afresh, folder, compiled):
    afresh(score)
    with diskcache.Cache(folder) as cache:
        (key,) = cache
        entry = cache[key]
        cache[key] = {"cut": entry[:-9], "flipped": entry[:99] + b"?" + entry[100:]}.get(
            damage, b""
        )
    assert afresh(score) == pytest.approx(0) and compiled
    assert afresh(score) == pytest.approx(0) and not compiled


def test_a_damaged_index_costs_only_time(afresh, folder):
    afresh(score)
    (folder / "cache.db").write_bytes(b"not a database")
    assert afresh(score) == pytest.approx(0)


def test_the_directory_is_bounded(afresh, folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 1)
    for size in range(1, 5):
        afresh(compiled_program(apply), jnp.negative, np.ones(size))
    with diskcache.Cache(folder) as cache:
        assert len(cache) <= 1


def test_it_is_off_where_it_cannot_be_private_or_is_not_wanted(afresh, folder, monkeypatch):
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    (blocked := folder.parent / "file").touch()
    for value in (folder.parent, blocked / "below", "off", "0"):
        monkeypatch.setenv("SANDJAX_CACHE", str(value))
        assert disk.directory() is None
    assert afresh(score) == pytest.approx(0)
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_a_study_is_stored_too(afresh, compiled):
    def generate(key):
        return sj.Clusters.from_balanced(jax.random.normal(key, (4, 2)), jnp.ones((4, 2, 1)))

    def study():
        estimators = {"plain": sj.Estimator(covariance="independence", variance=None)}
        return sj.simulate(generate, estimators, 4, progress=False).to_frame().estimate

    assert_allclose(afresh(study), afresh(study), rtol=0)
    assert not compiled
