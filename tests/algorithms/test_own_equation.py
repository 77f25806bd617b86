"""An equation written outside the package gets all that the GLM gets."""

import pickle

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sandjax as sj


class Instrumented(sj.Equation):
    features = ("1 + z + w",)

    def residuals(self, beta, y, cluster):
        return y - cluster.x @ beta

    def instruments(self, beta, cluster):
        return cluster.features["1 + z + w"]


class Multiplicative(Instrumented):
    def residuals(self, beta, y, cluster):
        return y * jnp.exp(-cluster.x @ beta) - 1


def simulate(seed=1, count=24):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(count), np.resize([4, 3, 5, 4], count))
    z, w, shock, noise = rng.normal(size=(4, len(ids)))
    x = z + w / 2 + shock / 2
    y = np.exp(0.5 + 0.3 * x - 0.2 * w + (shock + noise + 0.7 * rng.normal(size=count)[ids]) / 6)
    time = pd.Series(ids).groupby(ids).cumcount()
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "id": ids, "t": time})


FRAME, C = simulate(), np.array([0.0, 1.0, 0.0])
EQUATIONS = [Instrumented(), pytest.param(Multiplicative(), marks=pytest.mark.slow)]


def design(frame, *names):
    return np.column_stack([np.ones(len(frame)), *(frame[name] for name in names)])


def clusters_of(frame=FRAME, **options):
    features = {"1 + z + w": design(frame, "z", "w")}
    return sj.Clusters.from_long(
        frame.y, design(frame, "x", "w"), frame.id, time=frame.t, features=features, **options
    )


def pieces(frame):
    return [
        (own.y.to_numpy(), design(own, "x", "w"), design(own, "z", "w"), own.t.to_numpy())
        for _, own in frame.groupby("id")
    ]


PIECES = pieces(FRAME)


def terms(equation, data, matrix, beta):
    """Each cluster's M = ZᵀP⁻¹J, which is not symmetric, and u = ZᵀP⁻¹r."""
    found = []
    for y, x, z, time in data:
        ratio, weighted = y * np.exp(-x @ beta), np.linalg.solve(matrix(time), z)
        linear = type(equation) is Instrumented
        r, j = (y - x @ beta, x) if linear else (ratio - 1, ratio[:, None] * x)
        found.append((weighted.T @ j, weighted.T @ r))
    return map(np.array, zip(*found, strict=True))


def root(equation, data, matrix):
    beta = np.array([0.5, 0.3, -0.2])
    for _ in range(1 if type(equation) is Instrumented else 7):
        m, u = terms(equation, data, matrix, beta)
        beta = beta + np.linalg.solve(m.sum(0), u.sum(0))
    return beta


def changes(equation, data, matrix):
    m, u = terms(equation, data, matrix, root(equation, data, matrix))
    return np.linalg.solve(m.sum(0) - m, u[:, :, None])[:, :, 0]


def loss(equation, data, matrix):
    return ((changes(equation, data, matrix) @ C) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("equation", EQUATIONS, ids=lambda own: type(own).__name__)
def test_the_root_the_loss_and_its_gradient(equation):
    clusters, matrix = clusters_of(), dense.ar1(0.4)
    found = sj.cluster_terms(sj.AR1(0.4), clusters, equation)
    assert_allclose(found.beta, root(equation, PIECES, matrix), rtol=1e-11)
    m, u = terms(equation, PIECES, matrix, np.asarray(found.beta))
    assert np.abs(m - m.swapaxes(1, 2)).max() > 1
    assert_allclose(found.information, m, rtol=1e-10, atol=1e-12)
    assert_allclose(found.score, u, rtol=1e-9, atol=1e-12)
    assert_allclose(found.influence, changes(equation, PIECES, matrix), rtol=1e-9, atol=1e-13)

    value, slope = jax.value_and_grad(
        lambda rho: sj.sandwich_loss(sj.AR1(rho), clusters, equation, C)
    )(0.4)
    f = [loss(equation, PIECES, dense.ar1(0.4 + k * 1e-3)) for k in range(-2, 3)]
    assert_allclose(value, f[2], rtol=1e-10)
    assert_allclose(slope, np.dot([1, -8, 0, 8, -1], f) / 12e-3, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("equation", EQUATIONS, ids=lambda own: type(own).__name__)
def test_tuning_and_the_jackknifes_deletions(equation):
    def tuned(data):
        rho = dense.minimise(lambda rho: loss(equation, data, dense.exchangeable(rho)), -0.2, 0.6)
        return rho, root(equation, data, dense.exchangeable(rho))

    estimate = sj.Estimator(equation=equation, target=C)(clusters_of())
    rho, beta = tuned(PIECES)
    assert estimate.status == sj.Status.CONVERGED and not estimate.restrained
    assert_allclose(estimate.covariance.rho, rho, atol=1e-6)
    assert_allclose(estimate.beta, beta, atol=1e-7)
    for i in (0, 7):
        assert_allclose(
            estimate.leave_one_out[i], tuned(PIECES[:i] + PIECES[i + 1 :])[1], atol=1e-7
        )


@pytest.mark.slow
def test_the_linear_time_jackknife_agrees_with_the_exact_one():
    clusters = clusters_of(simulate(2, 304))
    quick, exact = (
        sj.Estimator(equation=Instrumented(), target=C, variance=variance)(clusters).se
        for variance in ("jackknife-linear", "jackknife-exact")
    )
    assert_allclose(quick, exact, rtol=0.01)


@pytest.mark.slow
def test_residuals_alone_are_enough():
    class Huber(sj.Equation):
        def residuals(self, beta, y, cluster):
            return jnp.arcsinh(y - cluster.x @ beta)

    weights, x = np.linspace(0.5, 2, len(FRAME)), design(FRAME, "x", "w")
    found = sj.solve_beta(sj.Independence(), clusters_of(weights=weights), Huber())
    expected = optimize.root(lambda b: x.T @ (weights * np.arcsinh(FRAME.y - x @ b)), C, tol=1e-13)
    assert_allclose(found.value, expected.x, rtol=1e-9)


@pytest.mark.slow
def test_the_front_door_gives_the_cores_fit_and_pickles_it(monkeypatch):
    options = {"covariance": sj.AR1(0.4), "method": "fixed", "variance": "CR3"}
    fit = sj.fit("y ~ x + w", FRAME, cluster="id", time="t", equation=Instrumented(), **options)
    d = changes(Instrumented(), PIECES, dense.ar1(0.4))
    assert_allclose(fit.coef, root(Instrumented(), PIECES, dense.ar1(0.4)), rtol=1e-10)
    assert_allclose(fit.vcov, d.T @ d, rtol=1e-9)
    assert "Instrumented" in fit.summary()
    assert_allclose(fit.working_covariance(0, correlation=True), dense.ar1(0.4)(np.arange(4)))
    with pytest.raises(sj.InputError, match="Instrumented"):
        fit.average_effect("x")
    monkeypatch.setattr(Instrumented, "__module__", "a_script_that_has_gone")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), fit.tidy())


@pytest.mark.slow
def test_a_study_runs_it():
    clusters = clusters_of()

    def generate(key):
        return clusters.with_response(FRAME.y.to_numpy() + jax.random.normal(key, (len(FRAME),)))

    estimator = sj.Estimator(equation=Instrumented(), target=C, variance="CR3")
    found = sj.simulate(generate, {"iv": estimator}, 3, progress=False).to_frame()
    alone = estimator(generate(jax.random.fold_in(jax.random.key(0), 2)))
    assert_allclose(found.estimate.iloc[2], alone.target[0], rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{"method": "eqml"}, {"method": "reml"}, {"variance": "CR2"}, {"variance": "model"}]
)
def test_what_needs_a_family_is_refused_by_name(options):
    with pytest.raises(ValueError, match=f"{next(iter(options.values()))}.*Instrumented"):
        sj.Estimator(equation=Instrumented(), **options)


def test_a_mismatch_with_the_data_is_named():
    class Short(sj.Equation):
        def residuals(self, beta, y, cluster):
            return (y - cluster.x @ beta).sum()

    bare = sj.Clusters.from_long(FRAME.y, design(FRAME, "x", "w"), FRAME.id)
    for equation, clusters, message in [
        (Instrumented(), bare, r"reads the feature '1 \+ z \+ w'"),
        (Short(), bare, r"Short.residuals returned shape \(\)"),
        (Instrumented(), clusters_of(offset=FRAME.w), "ignores cluster.offset"),
    ]:
        with pytest.raises(ValueError, match=message):
            sj.solve_beta(sj.Independence(), clusters, equation)
    with pytest.raises(TypeError, match=r"Instrumented\(\)"):
        sj.Estimator(equation=Instrumented)


@pytest.mark.slow
def test_an_equation_that_reads_the_filler_rows_gets_a_status():
    class Centred(sj.Equation):
        def residuals(self, beta, y, cluster):
            r = y - cluster.x @ beta
            return r - r.mean() / 2

    assert sj.solve_beta(sj.AR1(0.4), clusters_of(), Centred()).status == sj.Status.SEES_PADDING
