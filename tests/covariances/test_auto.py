"""`Auto`, against its definition in NumPy."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sandjax as sj
from sandjax.runtime.programs import compiled as compiled_program

C = np.array([0.0, 1.0, 0.0])


def auto_matrices(data, values):
    """Auto's P for each cluster, from the formulas in the manual. The target is column 1."""
    sizes = np.bincount(data.ids)[data.ids]
    log_variance = values["log_variance[size]"] * (np.log(sizes) - np.log(sizes).mean())
    for j in (1, 2):
        column, levels = data.x[:, j], (np.arange(16) + 0.5) / 16
        knots = np.quantile(column, levels, method="inverted_cdf")
        knots = np.append(knots, -np.quantile(-column, levels, method="inverted_cdf"))
        u = np.sqrt(3) * np.sign(column[:, None] - knots).mean(1)
        u -= u.mean()
        square = (u**2 - np.polyval(np.polyfit(u, u**2, 1), u)) / np.sqrt(0.8)
        log_variance += values[f"log_variance[rank(x{j})]"] * u
        log_variance += values[f"log_variance[rank(x{j})^2]"] * square
    sd, t = np.exp(log_variance / 2), (data.x[:, 1] - data.x[:, 1].mean()) / data.x[:, 1].std()
    for own in (data.ids == i for i in np.unique(data.ids)):
        lags, g = np.abs(np.subtract.outer(*[data.time[own]] * 2)), sd[own] ** values["power"]
        serial = np.where(lags == 0, 1, (1 - values["nugget"]) * np.exp(-lags / values["range"]))
        effects = values["sd[cluster]"] ** 2 + values["sd[slope]"] ** 2 * np.outer(t[own], t[own])
        yield np.outer(sd[own], sd[own]) * serial + np.outer(g, g) * effects


@pytest.fixture(scope="module")
def automatic():
    data = dense.simulate(sj.Poisson(), clusters=35)
    estimator = sj.Estimator(data.family, "auto", C)
    return data, estimator, estimator(data.clusters())


@pytest.mark.slow
def test_auto_is_the_minimum_of_its_definition(automatic):
    data, estimator, estimate = automatic
    assert (estimator.method, estimate.variance) == ("adaptive", "jackknife-linear")
    values = estimate.covariance.dispersion()
    gap = np.diff(data.time)[np.diff(data.ids) == 0].mean()

    def objective(vector):
        v = dict(zip(values, vector, strict=True))
        ridge = 0.5 * np.arcsinh(v["sd[cluster]"]) ** 2 + 15 * np.arcsinh(v["sd[slope]"]) ** 2
        ridge += 0.2 * (np.log(v["range"] / gap) + 0.5) ** 2 + 3 * (v["power"] - 0.5) ** 2
        ridge += 0.2 * (np.log(v["nugget"] / (1 - v["nugget"])) - 0.5) ** 2
        ridge += 30 * v["log_variance[size]"] ** 2
        for j, relevance in ((1, 0.75 * 1.5), (2, 0.75 * 0.5)):
            terms = v[f"log_variance[rank(x{j})]"], v[f"log_variance[rank(x{j})^2]"]
            ridge += 12 / relevance * np.square(terms).sum()
        return dense.adaptive(data, C, list(auto_matrices(data, v)), 12, ridge)

    point = np.array(list(values.values()))
    assert np.abs(optimize.approx_fprime(point, objective, 1e-7)).max() < 1e-3
    assert np.abs(optimize.approx_fprime(point + 0.01, objective, 1e-7)).max() > 1
    matrices = iter(list(auto_matrices(data, values)))
    _, scores, _, _ = zip(*dense.terms(data, lambda _: next(matrices), estimate.beta), strict=True)
    assert_allclose(sum(scores), 0, atol=1e-8)


@pytest.mark.slow
def test_autos_linear_time_jackknife_is_near_the_exact_one(automatic):
    data, _, estimate = automatic
    exact = sj.Estimator(data.family, "auto", C, variance="jackknife-exact")(data.clusters())
    assert_allclose(estimate.se, exact.se, rtol=0.03)
    # These deletions are exact in both, though they start from different points.
    high = np.asarray(estimate.leverage) > 0.1
    assert 0 < high.sum() < 32
    assert_allclose(estimate.leave_one_out[high], exact.leave_one_out[high], atol=1e-6)


@pytest.mark.slow
def test_a_global_search_under_auto_does_no_worse(automatic):
    data, _, local = automatic
    scanned = sj.tune(sj.Auto(), data.clusters(), data.family, C, search="global")
    assert scanned.ok
    assert_allclose(scanned.beta, local.beta, 1e-4)


@pytest.mark.slow
def test_a_fitted_auto_keeps_its_values_on_other_data(automatic):
    data, _, estimate = automatic
    rest = data.without(0).clusters()
    matrices = sj.working_matrices(estimate.covariance, rest, data.family)
    expected = list(auto_matrices(data, estimate.covariance.dispersion()))[1]
    assert_allclose(matrices[0, :3, :3], expected, rtol=1e-10)
    with pytest.raises(ValueError, match="a design of 3 columns"):
        estimate.covariance.initialize(sj.Clusters.from_long(data.y, data.x[:, :2], data.ids))


def test_auto_reads_traced_data_as_it_does_concrete_data():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(64), rng.integers(2, size=(64, 3)), rng.normal(size=(64, 7))])
    clusters = sj.Clusters.from_long(x[:, 5], x, np.arange(64) // 5, padding="reusable")
    contrast = np.eye(11)[[2]]
    eager = sj.Auto().for_targets(clusters, contrast)
    traced = compiled_program(lambda clusters, contrast: sj.Auto().for_targets(clusters, contrast))(
        clusters, contrast
    )
    assert (eager.serial, traced.serial) == (False, False)
    assert eager._ranks[0].tolist() == [2, *range(4, 11)]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), eager, traced)
