"""Small models share a program, and the padding that allows it changes nothing."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.clusters import packing
from sandjax.fitting import column_padding


def test_another_formula_or_target_compiles_nothing(run, panel, compiled):
    run(panel, variance="jackknife")
    compiled.clear()
    for formula, target in [
        ("y ~ x", None),
        ("y ~ x * g", ["x", "g[T.b]"]),
        ("y ~ g * t + x", "t"),
    ]:
        run(panel, formula, target=target, variance="jackknife")
    assert not compiled


def test_a_subset_compiles_nothing(run, panel, compiled):
    run(panel, variance="jackknife")
    compiled.clear()
    for subset in ["id < 15", "t < 4", "x > -1"]:
        run(panel.query(subset), variance="jackknife")
    assert not compiled


@pytest.mark.parametrize("seed", range(20))
def test_a_class_of_size_holds_the_same_rows(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, rng.choice([8, 32, 64]), rng.integers(9, 65), endpoint=True)
    sizes[: seed % 9] *= 2
    ids = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y, x, time, z = rng.normal(size=(4, len(ids)))
    given = {"time": time if seed % 2 else None, "features": {"z": z}}
    clusters, moved = (
        sj.Clusters.from_long(y, x[:, None], ids, padding=kind, **given)
        for kind in ("none", "coarse")
    )
    assert [bucket.y.shape for bucket in moved.buckets] in packing._COARSE
    np.testing.assert_equal(moved.to_long(), clusters.to_long())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g", {"variance": "jackknife", "target": None}),
        ("y ~ x + g", {"method": "reml", "variance": "CR2"}),
        ("y ~ x + g", {"method": "asymptotic", "target": ["x", "g[T.c]"]}),
        ("y ~ x + I(id == 3)", {"method": "adaptive", "target": "x"}),
    ],
)
def test_padding_changes_nothing(run, panel, monkeypatch, formula, options):
    def numbers():
        with pytest.warns(sj.InferenceWarning) if "id" in formula else np.errstate():
            fit = run(panel, formula, **options)
        scalars = [fit.loss, fit.scale, fit.dispersion["rho"]]
        return [*fit.coef, *fit.se, *scalars, *fit.tidy().df, *fit.leave_one_out["x"]]

    padded = numbers()
    monkeypatch.setattr(column_padding, "WIDTHS", ())
    assert_allclose(padded, numbers(), rtol=1e-8)


@pytest.mark.slow
def test_a_users_objective_sees_only_the_real_coefficients(run, panel):
    shapes = set()

    class Total(sj.Objective):
        def value(self, fit):
            shapes.add(fit.contrasts.shape)
            return jnp.log(fit.target_variances.sum())

    run(panel, method=Total())
    assert shapes == {(1, 4)}


def test_a_costly_fit_is_not_padded():
    def suits(count, variance, covariance="exchangeable"):
        clusters = sj.Clusters.from_long(
            np.ones(count * 30),
            np.ones((count * 30, 2)),
            np.arange(count * 30) // 30,
            padding="reusable",
        )
        estimator = sj.Estimator("poisson", covariance, variance=variance)
        return column_padding._affordable(
            [estimator], SimpleNamespace(packed=lambda _: clusters), clusters, 9
        )

    assert suits(40, "jackknife-exact") and suits(300, "CR3")
    assert not suits(300, "jackknife-exact")
    assert not suits(600, "CR3") and not suits(40, "CR3", sj.ARMA(1, 1))
