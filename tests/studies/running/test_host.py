"""Parts that are not written in JAX, extras, tests of a hypothesis, and devices."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from studies import toys

import sandjax as sj
from sandjax.studies import designs
from sandjax.studies.cli import main
from sandjax.studies.program import usual_batch_size
from sandjax.studies.task import Task


def simulate(generate, estimators, replicates=10, **options):
    return sj.simulate(generate, estimators, replicates, **{"progress": False} | options)


@sj.on_host
def heavy(rng):
    x = rng.normal(size=(12, 3))
    noise = stats.t(4).rvs(x.shape)  # from NumPy's global state
    return sj.Clusters.from_balanced(x + noise, x[..., None], mask=rng.random(x.shape) < 0.8)


@sj.on_host
def by_hand(clusters):
    rows = clusters.to_frame()
    beta = rows.x0 @ rows.y / (rows.x0 @ rows.x0)
    scores = (rows.x0 * (rows.y - beta * rows.x0)).groupby(rows.id).sum()
    se = np.linalg.norm(scores) / (rows.x0 @ rows.x0)
    return {"target": beta, "se": se, "extras": {"rows": len(rows), "ends": rows.y.iloc[[0, -1]]}}


def test_a_competitor_sees_the_same_replicates():
    frame = simulate(toys.generate, {"ols": toys.OLS, "by hand": by_hand}, seed=5).to_frame()
    for _, own in frame.groupby("estimator"):
        assert_allclose(own[["estimate", "se"]].T, toys.least_squares(5, 10), rtol=1e-10)


def test_a_host_generator_depends_on_the_replicate_alone_and_resumes(tmp_path):
    estimators, state = {"ols": toys.OLS, "by hand": by_hand}, np.random.get_state()[1].copy()
    whole = simulate(heavy, estimators, seed=2).to_frame(extras=True)
    assert_array_equal(np.random.get_state()[1], state)
    ours, theirs = (own for _, own in whole.groupby("estimator", sort=False))
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-10)
    assert theirs["rows"].iloc[7] == len(heavy(np.random.default_rng([2, 7])).to_frame())
    assert list(whole)[8:] == ["message", "loss", "ends[0]", "ends[1]", "rows"]

    simulate(heavy, estimators, 4, seed=2, out=tmp_path, chunk_size=3)
    simulate(heavy, estimators, seed=2, out=tmp_path, chunk_size=5)
    pd.testing.assert_frame_equal(sj.load_study(tmp_path).to_frame(extras=True), whole)
    with pytest.raises(ValueError, match="different study"):
        simulate(heavy, estimators | {"by hand": sj.on_host(lambda _: 1.0)}, seed=2, out=tmp_path)


@sj.on_host
def fussy(clusters):
    if (first := clusters.to_long()["y"][0]) < 0:
        raise np.linalg.LinAlgError("γ is singular")
    return [first, 2 * first]


@pytest.mark.filterwarnings("ignore:Estimator 'fussy' failed")
def test_an_exception_is_a_counted_failure_with_its_message(tmp_path):
    simulate(toys.generate, {"fussy": fussy}, 12, out=tmp_path, chunk_size=1)
    study = simulate(toys.generate, {"fussy": fussy}, 14, out=tmp_path)
    frame = study.to_frame(extras=True).query("target == 1")
    keys = [jax.random.fold_in(jax.random.key(0), i) for i in range(14)]
    first = np.array([toys.draw(key)[0][0, 0] for key in keys])
    assert_allclose(frame.estimate, np.where(first < 0, np.nan, 2 * first))
    assert_array_equal(frame.message, np.where(first < 0, "LinAlgError: γ is singular", ""))
    assert set(frame.status) == {sj.Status.CONVERGED, sj.Status.RAISED}
    assert (study.summary(0.0).failures == (first < 0).sum()).all()


def test_a_competitor_that_never_works_says_why():
    with pytest.warns(UserWarning, match="'broken' failed on 3 of 3.*KeyError: 'z'"):
        study = simulate(heavy, {"broken": sj.on_host(lambda c: c.to_long()["z"])}, 3)
    assert study.summary([1.0, 2.0]).failures.tolist() == [3]


def test_a_change_of_shape_is_named_and_loses_no_chunk(tmp_path):
    def generate(rng):
        size = 3 + (rng.bit_generator.seed_seq.entropy[1] >= 4)
        return sj.Clusters.from_balanced(*(rng.normal(size=(12, size, *p)) for p in ((), (1,))))

    counted = sj.on_host(lambda clusters: np.ones(int(clusters.sizes[0])))
    for name, estimator, message in (
        ("ols", toys.OLS, r"generator changed shape on replicate 4: y was \(12, 3\).*mask="),
        ("counted", counted, "'counted' changed shape on replicate 4"),
    ):
        with pytest.raises(ValueError, match=message):
            simulate(sj.on_host(generate), {name: estimator}, out=tmp_path / name, chunk_size=2)
        assert sj.load_study(tmp_path / name, partial=True).replicates == 4


@pytest.mark.slow
def test_random_times_on_the_host():
    @sj.on_host
    def generate(rng):
        y, x, time = rng.normal(size=(3, 12, 3))
        return sj.Clusters.from_balanced(y, x[..., None], time=time)

    frame = simulate(generate, {"ols": toys.OLS, "by hand": by_hand}, 5, batch_size=2).to_frame()
    assert_allclose(frame.estimate[::2], frame.estimate[1::2])


def test_bad_host_functions_are_named():
    own = np.random.default_rng()
    with pytest.raises(ValueError, match="two different data sets"):
        simulate(sj.on_host(lambda _: heavy(own)), {"by hand": by_hand})
    for result, message in (
        ((1.0, 0.1), "'mine' returned tuple"),
        (None, "'mine' returned NoneType"),
        ({"target": [1, 2], "se": [1, 2, 3]}, "2 targets, but 3"),
        ({"target": 1, "extras": {"se": 1}}, "unlike 'se'"),
    ):
        with pytest.raises(ValueError, match=message):
            simulate(heavy, {"mine": sj.on_host(lambda _, result=result: result)})


@pytest.mark.slow
def test_a_covariance_that_is_invalid_for_the_sizes_drawn_is_named(tmp_path):
    design = designs.Panel(3, 6, sj.Exchangeable(-0.24), fewest=2, covariates=["normal"])
    with pytest.warns(UserWarning, match=r"Exchangeable\(-0.24\) is not positive definite on"):
        simulate(design, {"ols": toys.OLS}, 20, out=tmp_path)
    assert 0 < sj.load_study(tmp_path).summary(1.0).failures.iloc[0] < 20


class Logged(sj.Covariance):
    raw: float

    def matrix(self, cluster):
        return jnp.eye(len(cluster.time)) + jnp.exp(self.raw)

    def dispersion(self, labels=None):
        return {"ratio": float(np.exp(self.raw))}


@pytest.mark.slow
def test_each_replicate_records_its_loss_gamma_and_extras():
    tuned = sj.Estimator(method="eqml", search="local", variance="CR0")

    def own(clusters):
        total = clusters.sizes.sum() * 1.0
        return types.SimpleNamespace(
            target=total, covariance=Logged(jnp.log(total)), extras={"n": total}
        )

    study = simulate(toys.generate, {"tuned": tuned, "own": own}, 5)
    frame = study.to_frame(extras=True).set_index(["replicate", "estimator"])
    alone = tuned(toys.generate(jax.random.fold_in(jax.random.key(0), 3)))
    expected = [alone.loss, alone.covariance.dispersion()["rho"], np.nan, np.nan]
    assert_allclose(
        frame.loc[(3, "tuned"), ["loss", "rho", "ratio", "n"]].astype(float), expected, 1e-6
    )
    assert_allclose(frame.xs("own", level=1)[["ratio", "n"]], 36)
    assert len(study.to_frame().columns) == 8


def test_a_covariance_with_fields_left_unset_is_recorded():
    free = sj.Estimator(covariance=sj.ContinuousAR1(), method="fixed", variance=None)
    frame = simulate(toys.generate, {"free": free}, 3).to_frame(extras=True)
    assert_allclose(frame["range"], 1)


def test_rejection_rates():
    study = toys.run(200)
    fits, table = (
        study.to_frame().query("estimator == 'ols'"),
        study.summary(1.0, level=0.9, null=0.7),
    )
    rejected = 2 * stats.t.sf(np.abs(fits.estimate - 0.7) / fits.se, fits.df) < 0.1
    assert table.loc[("ols", 0), "rejection"] == pytest.approx(rejected.mean())
    assert table.loc[("ols", 0), "rejection_mcse"] == pytest.approx(stats.sem(rejected))
    assert table.loc["doubled", "rejection"].isna().all()
    assert "rejection" not in study.summary(1.0)


@pytest.mark.slow
def test_a_config_draws_a_design_with_no_python(tmp_path):
    (tmp_path / "study.toml").write_text("""
        replicates = 300
        target = [0, 1]
        truth = "effect"
        null = 0.0
        [designs.counts]
        generator = "panel"
        family = "poisson"
        grid = { effect = [0.0, 0.5] }
        estimators.plain = { covariance = "independence", method = "fixed", variance = "CR3" }
        [designs.counts.arguments]
        n_clusters = 30
        family = "poisson"
        covariance.product = [{ name = "ar1", rho = 0.7 }, { name = "exchangeable", rho = 0.8 }]
        dropout = 0.1
        missing = 0.1
    """)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path), "--quiet"]) == 0
    size, power = pd.read_csv(tmp_path / "summary.csv").itertuples()
    assert size.rejection == pytest.approx(1 - size.coverage) and size.rejection < 0.1
    assert power.rejection > 0.9 and abs(power.bias) < 3 * power.bias_mcse
    assert (tmp_path / "rejection.png").exists()


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (sj.Gaussian(), 32),
        (sj.Instrumented("z"), 32),
        (sj.Gaussian("log"), 1),
        (sj.Binomial(), 1),
        (sj.Ordinal(categories=3), 1),
        (sj.Instrumented("z", endogenous=[1]), 1),
        (sj.Nonlinear(lambda b, x: jnp.exp(x @ b), np.ones(1)), 1),
    ],
)
def test_only_linear_equations_run_in_wide_batches_on_a_cpu(family, expected):
    alone = sj.Estimator(family, sj.AR1())
    for estimator in (alone, sj.Selector({"only": alone})):
        task = Task(toys.generate, {"ols": toys.OLS, "other": estimator})
        assert usual_batch_size(task, 1000, "cpu") == expected


def test_the_batch_size_changes_no_result_and_the_device_is_shown(capsys):
    with jax.default_device(jax.devices()[0]):
        tried = toys.run(7, batch_size=2, progress=True)
    assert "cpu:0" in capsys.readouterr().err
    toys.assert_same(tried, toys.run(7))


@pytest.mark.slow
def test_what_is_new_lowers_for_cuda_in_full_precision():
    cohort = sj.ExponentialDecay(person="person")
    kernel = sj.Matern("person", smoothness=1.0, nugget=True) * sj.Levels("person", [0, 1, 2])
    design = designs.SteppedWedge(6, 3, 3, cohort, "binomial", cohort=True, fewest=2, dropout=0.1)

    def replicate(key):
        clusters = design(key)
        families = ("poisson", "negative_binomial", sj.Gamma("log"), "tweedie")
        others = [sj.draw(key, clusters, jnp.zeros(4), cohort, family) for family in families]
        terms = sj.cluster_terms(sj.NestedExchangeable(), clusters, "gaussian")
        return jax.tree.leaves((others, terms, sj.working_matrices(kernel, clusters)))

    with jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(0), 2)
        module = jax.export.export(jax.jit(jax.vmap(replicate)), platforms=["cuda"])(keys)
    products = [
        line for line in module.mlir_module().splitlines() if "stablehlo.dot_general" in line
    ]
    assert products and all("HIGHEST" in line for line in products)
    assert "lapack" not in module.mlir_module() and "callback" not in module.mlir_module()
