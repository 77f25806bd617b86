"""No program and no stored chunk serves a design that has changed."""

import json
import random
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import toys

import sandjax as sj
from sandjax.studies import identity


def scaled(read):
    """A generator whose estimate is that of the toy design times `read()`."""

    def generate(key):
        y, x = toys.draw(key)
        return sj.Clusters.from_balanced(read() * y, x[..., None])

    return generate


def run(generate, estimator=toys.doubled, replicates=8, **options):
    study = sj.simulate(generate, {"it": estimator}, replicates, progress=False, **options)
    return study.to_frame().query("target == 0")["estimate"]


@pytest.mark.slow
@pytest.mark.parametrize("through", ["scipy", "file", "callback", "estimator"])
@pytest.mark.parametrize("libraries", ["same", "upgraded"])
def test_a_design_is_what_it_computes(through, libraries, tmp_path, monkeypatch):
    laws, path, out = [None], tmp_path / "scale.txt", tmp_path / "out"

    def read():
        return laws[0].std() if through == "scipy" else np.loadtxt(path)

    def called():
        return jax.pure_callback(read, jax.ShapeDtypeStruct((), float), vmap_method="sequential")

    def set_scale(scale):
        laws[0] = stats.norm(0, scale)
        path.write_text(str(scale))

    arguments = [scaled(called if through == "callback" else read)]
    if through == "estimator":
        arguments = [toys.generate, lambda c: toys.Result(read() * toys.doubled(c).target)]
    beta = toys.least_squares(0, 8)[0]
    set_scale(2)
    assert_allclose(run(*arguments, replicates=4, out=out), 2 * beta[:4])
    if libraries == "upgraded":
        monkeypatch.setattr(identity, "machine", lambda: "another release")
    set_scale(2.001)
    assert_allclose(run(*arguments), 2.001 * beta)
    with pytest.raises(ValueError, match=r"different study.*a file, a global or a SciPy object"):
        run(*arguments, out=out)
    set_scale(2)
    assert_allclose(run(*arguments, out=out), 2 * beta)
    assert sj.load_study(out).replicates == 8


def test_a_change_that_few_replicates_would_show_is_noticed(tmp_path):
    laws = [stats.bernoulli(1e-6)]

    def generate(key):
        return scaled(lambda: 1.0 + jax.random.bernoulli(key, laws[0].mean()))(key)

    run(generate, out=tmp_path)
    laws[0] = stats.bernoulli(2e-6)
    with pytest.raises(ValueError, match="the generator computes something else"):
        run(generate, out=tmp_path)


def test_other_code_that_computes_the_same_resumes_without_compiling(tmp_path, compiled):
    run(toys.generate, out=tmp_path, replicates=4)
    compiled.clear()
    estimates = run(lambda key: toys.generate(key), out=tmp_path)
    assert not compiled
    assert_allclose(estimates, toys.least_squares(0, 8)[0])


SHARED = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(),
        lambda: np.random.default_rng().normal(),
        lambda: stats.t(5).rvs(),
        lambda: random.gauss(0, 1),
        lambda: 1.0 + (random.random() > 2),
        lambda: 1.0 + (SHARED.random() > 2),
    ],
)
def test_draws_while_tracing_are_refused(draw):
    with pytest.raises(ValueError, match=r"the generator draws from NumPy.*jax\.random"):
        run(scaled(draw))
    with pytest.raises(ValueError, match="estimator 'it' draws from NumPy"):
        run(toys.generate, lambda clusters: toys.Result(draw() * toys.doubled(clusters).target))


def test_a_seeded_constant_is_allowed_unless_it_stands_in_for_the_key():
    def fixed():
        return np.random.default_rng(1).normal()

    assert_allclose(run(scaled(fixed)), fixed() * toys.least_squares(0, 8)[0])
    with pytest.raises(ValueError, match="draws from NumPy"):
        run(lambda key: sj.Clusters.from_balanced(np.eye(3) * fixed(), np.ones((3, 3, 1))))


def test_every_chunk_has_the_callers_settings_and_a_callback_its_precision(tmp_path, monkeypatch):
    monkeypatch.setenv("SANDJAX_THREADS", "2")

    def third(y):
        return np.asarray(y) / 3

    def generate(key):
        y, x = toys.draw(key)
        y = jax.pure_callback(third, y, y, vmap_method="sequential")
        return sj.Clusters.from_balanced(y, x[..., None])

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.threefry_partitionable(False):
            estimates = run(generate, replicates=200, chunk_size=40, out=tmp_path)
    finally:
        jax.config.update("jax_enable_x64", True)
    with jax.threefry_partitionable(False):
        assert_allclose(estimates, toys.least_squares(0, 200)[0] / 3, rtol=1e-12)
    with pytest.raises(ValueError, match="jax_threefry_partitionable"):
        run(generate, out=tmp_path)


def test_a_study_passes_under_debug_nans():
    with jax.debug_nans(True), warnings.catch_warnings(action="error"):
        assert_allclose(run(toys.generate, toys.doubled), toys.least_squares(0, 8)[0])


@pytest.mark.slow
def test_a_second_run_is_kept_out_until_the_first_is_killed(tmp_path):
    script = (
        "import sys; from sandjax.studies.store import Store\n"
        "with Store(sys.argv[1]).locked(): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(ValueError, match="Another run is writing"):
            toys.run(out=tmp_path)
        assert [path.name for path in tmp_path.iterdir()] == [".lock"]
        first.kill()
    assert toys.run(out=tmp_path).replicates == 40


def test_without_locks_a_run_stops_before_it_writes_into_anothers_study(tmp_path, monkeypatch):
    def replace_header(*_):
        header = json.loads((path := Path(tmp_path, "study.json")).read_text())
        path.write_text(json.dumps(header | {"identity": header["identity"] | {"seed": 1}}))
        return [range(4)]

    monkeypatch.setattr("sandjax.studies.simulation.missing", replace_header)
    with pytest.raises(ValueError, match="another run has begun"):
        toys.run(out=tmp_path)
    assert not list(tmp_path.glob("*.npz"))


def rarely(rng, chance=1e-6):
    x = rng.normal(size=(12, 3))
    return sj.Clusters.from_balanced(x + (rng.random() < chance), x[..., None])


def seldom(rng, chance=1e-6):
    x = rng.normal(size=(12, 3))
    return sj.Clusters.from_balanced(x - (rng.random() < chance), x[..., None])


@pytest.mark.parametrize("libraries", ["same", "upgraded"])
def test_a_rare_change_on_the_host_is_noticed(libraries, tmp_path, monkeypatch):
    mean = sj.on_host(lambda clusters: clusters.to_frame().y.mean())
    run(sj.on_host(rarely), mean, out=tmp_path)
    if libraries == "upgraded":
        monkeypatch.setattr(identity, "machine", lambda: "another release")
    with pytest.raises(ValueError, match=r"generator\.instructions"):
        run(sj.on_host(seldom), mean, out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(rarely, "__defaults__", (2e-6,))
        with pytest.raises(ValueError, match="was 1e-06 and is now 2e-06"):
            run(sj.on_host(rarely), mean, out=tmp_path)
    assert len(run(sj.on_host(rarely), mean, 10, out=tmp_path)) == 10


def test_an_option_changed_along_with_the_libraries_is_noticed(tmp_path, monkeypatch):
    run(toys.generate, toys.OLS, out=tmp_path)
    monkeypatch.setattr(identity, "machine", lambda: "another release")
    other = sj.Estimator(covariance="independence", method="fixed", variance="CR0", max_steps=90)
    with pytest.raises(ValueError, match="max_steps was None and is now 90"):
        run(toys.generate, other, out=tmp_path)


def test_a_changed_derivative_rule_is_another_study(tmp_path):
    factor, same = [1.0], jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (same(*x), factor[0] * dx[0]))

    def slope(clusters):
        return toys.Result(jax.grad(same)(clusters.sizes.sum() * 1.0))

    assert_allclose(run(toys.generate, slope, out=tmp_path), 1)
    factor[0] = 2.0
    assert_allclose(run(toys.generate, slope), 2)
    with pytest.raises(ValueError, match="different study"):
        run(toys.generate, slope, out=tmp_path)


@pytest.mark.slow
def test_a_changed_derivative_rule_in_a_covariance_is_another_study(tmp_path):
    sign, exp = [-1.0], jax.custom_jvp(lambda r: jax.numpy.exp(r))
    exp.defjvp(lambda r, dr: (exp(*r), sign[0] * exp(*r) * dr[0]))

    class Shared(sj.Covariance):
        raw: float

        def matrix(self, cluster):
            return jax.numpy.eye(len(cluster.time)) + exp(self.raw)

    estimator = sj.Estimator(covariance=Shared(0.0), method="eqml", search="local", variance=None)
    run(toys.generate, estimator, out=tmp_path)
    sign[0] = 1.0
    with pytest.raises(ValueError, match="different study"):
        run(toys.generate, estimator, out=tmp_path)


def test_a_generator_that_ignores_its_key_is_pointed_out():
    with pytest.warns(UserWarning, match="never uses its key"):
        estimates = run(lambda key: sj.Clusters.from_balanced(np.eye(3), np.ones((3, 3, 1))))
    assert_allclose(estimates, 1 / 3)
