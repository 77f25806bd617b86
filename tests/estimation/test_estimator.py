"""Tuning, the variances and the statuses, against the definitions."""

import functools

import dense
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sandjax as sj
from experiments.methods.designs import Panel
from sandjax.tuning.objectives import GEE

C = np.array([0.0, 1.0, 0.0])
LINEAR = dense.simulate(sj.Gaussian(), clusters=28, seed=2)
COUNTS = dense.simulate(sj.Poisson(), clusters=28, seed=2)
START = [1.5, 0.3, -0.2]


def dense_rho(data, method):
    """Each method's ρ for the exchangeable covariance, by Brent's method."""
    matrix = dense.exchangeable

    def solved(rho):
        return dense.solve(data, matrix(rho), START)

    def stabilized(rho):
        penalty = (
            5 / len(np.unique(data.ids)) ** 0.5 * dense.deviance(data, matrix(rho), solved(rho))
        )
        return np.log(dense.loss(data, matrix(rho), C, START)) + penalty

    def asymptotic(rho, beta):
        m, u, _, _ = zip(*dense.terms(data, matrix(rho), beta), strict=True)
        return ((np.array(u) @ np.linalg.solve(sum(m), C)) ** 2).sum()

    def restricted(rho, beta):
        m, _, r, p = zip(*dense.terms(data, matrix(rho), beta), strict=True)
        quadratic = sum(ri @ np.linalg.solve(pi, ri) for ri, pi in zip(r, p, strict=True))
        correction = np.linalg.slogdet(sum(m))[1] - 3 * np.log(quadratic)
        return dense.deviance(data, matrix(rho), beta) + correction / len(data.y)

    if method == "sandwich":
        return dense.minimise(lambda rho: dense.loss(data, matrix(rho), C, START), -0.15, 0.95)
    if method == "stabilized":
        return dense.minimise(stabilized, -0.15, 0.95)
    objective = {
        "asymptotic": asymptotic,
        "reml": restricted,
        "eqml": lambda rho, beta: dense.deviance(data, matrix(rho), beta),
        "gee": lambda rho, beta: dense.least_squares(data, matrix(rho), beta),
    }[method]
    rho = 0.0
    for _ in range(1 if method == "asymptotic" else 6):
        rho = dense.minimise(functools.partial(objective, beta=solved(rho)), -0.15, 0.95)
    return rho


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sandwich", "stabilized", "asymptotic", "gee", "eqml", "reml"])
def test_each_method_and_its_jackknife_in_a_glm(method):
    estimate = sj.Estimator("poisson", target=C, method=method)(COUNTS.clusters())
    assert estimate.status == sj.Status.CONVERGED
    assert_allclose(estimate.covariance.rho, dense_rho(COUNTS, method), atol=1e-6)
    rest = COUNTS.without(2)
    expected = dense.solve(rest, dense.exchangeable(dense_rho(rest, method)), START)
    assert_allclose(estimate.leave_one_out[2], expected, atol=1e-7)
    changes = estimate.leave_one_out - estimate.beta[None, :]
    assert_allclose(estimate.vcov, 27 / 28 * changes.T @ changes, rtol=1e-9)


@pytest.mark.slow
def test_one_step_is_the_papers_newton_step():
    estimate = sj.Estimator(target=C, steps=1)(LINEAR.clusters())
    z, h, rest = (
        np.log((estimate.covariance.rho + 0.2) / (1 - estimate.covariance.rho)),
        1e-3,
        LINEAR.without(2),
    )

    def matrix(z):
        return dense.exchangeable(-0.2 + 1.2 / (1 + np.exp(-z)))

    f = [np.log(dense.loss(rest, matrix(z + k * h), C, START)) for k in (-1, 0, 1)]
    step = -h * (f[2] - f[0]) / (2 * (f[0] - 2 * f[1] + f[2]))
    assert_allclose(
        estimate.leave_one_out[2], dense.solve(rest, matrix(z + step), START), atol=1e-8
    )
    ten, converged = (sj.Estimator(target=C, steps=k)(LINEAR.clusters()) for k in (10, None))
    assert_allclose(ten.vcov, converged.vcov, rtol=1e-8)


@pytest.mark.slow
def test_tune_then_jackknife_is_the_estimator():
    clusters = LINEAR.clusters()
    tuned = sj.tune(sj.Exchangeable(), clusters, sj.Gaussian(), C)
    jackknife = sj.jackknife(tuned.covariance, clusters, sj.Gaussian(), C)
    assert tuned.vcov is None
    assert_allclose(jackknife.vcov, sj.Estimator(target=C)(clusters).vcov, rtol=1e-8)


@pytest.mark.slow
def test_the_baseline_is_the_unweighted_jackknife():
    estimate = sj.Estimator("poisson", target=C)(COUNTS.clusters(), baseline=True)
    beta = dense.solve(COUNTS, dense.exchangeable(0), START)
    changes = [
        dense.solve(COUNTS.without(i), dense.exchangeable(0), beta) - beta for i in range(28)
    ]
    assert_allclose(estimate.baseline_beta, beta, rtol=1e-10)
    assert_allclose(estimate.baseline_vcov, 27 / 28 * np.transpose(changes) @ changes, rtol=1e-8)


@pytest.mark.slow
def test_the_model_variance_is_gls_and_ungrouped_cr3_is_hc3():
    y, x = LINEAR.y, LINEAR.x
    sigma = np.where(np.eye(len(y)) > 0, 1, 0.4 * (LINEAR.ids[:, None] == LINEAR.ids[None, :]))
    fixed = sj.Estimator(covariance=sj.Exchangeable(0.4), method="fixed", variance="model")
    vcov = fixed(sj.Clusters.from_long(y, x, LINEAR.ids)).vcov
    assert_allclose(vcov, sm.GLS(y, x, sigma).fit().cov_params(), rtol=1e-10)
    rows = sj.Clusters.from_long(y, x, np.arange(len(y)))
    vcov = sj.Estimator(covariance="independence", variance="CR3")(rows).vcov
    assert_allclose(vcov, sm.OLS(y, x).fit().cov_HC3, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "sandwich"), ("poisson", "sandwich"), ("gaussian", "gee")]
)
def test_the_linear_time_jackknife_is_within_one_percent_of_refit(family, method):
    data = dense.simulate(sj.Estimator(family).family, clusters=350, seed=1)
    data.weights[data.ids == 7] *= 40
    quick, refit = (
        sj.Estimator(family, target=C, method=method, variance=variance)(data.clusters())
        for variance in ("jackknife", "refit")
    )
    assert quick.variance == "jackknife-linear" and quick.leverage[7] > 0.1
    assert_allclose(np.diag(quick.vcov) ** 0.5, np.diag(refit.vcov) ** 0.5, rtol=0.01)
    assert_allclose(quick.leave_one_out[7], refit.leave_one_out[7], rtol=1e-8)


@pytest.mark.slow
def test_row_order_labels_units_and_padding_change_nothing():
    estimator = sj.Estimator("poisson", sj.Exchangeable(), C)
    plain, rng = estimator(COUNTS.clusters()), np.random.default_rng(0)
    units = np.array([1, 1e8, 1e-8])
    other = COUNTS.rows(rng.permutation(len(COUNTS.y)))
    labels = rng.permutation(28)
    other = dense.replace(
        other, ids=labels[other.ids] * 0.5, x=other.x * units, weights=other.weights * 1e3
    )
    for padding in ("compact", "reusable"):
        changed = estimator(other.clusters(padding=padding))
        assert_allclose(changed.beta * units, plain.beta, rtol=1e-9)
        assert_allclose(changed.vcov * np.outer(units, units), plain.vcov, rtol=1e-7)
        assert_allclose(changed.leverage[labels], plain.leverage, rtol=1e-8)


@pytest.mark.slow
def test_the_origin_and_units_of_random_effects_change_nothing():
    def fit(z):
        clusters = LINEAR.clusters(features={"z": np.column_stack([np.ones_like(z), z])})
        return sj.tune(sj.RandomEffects("z"), clusters, "gaussian", C, "eqml")

    plain, moved = fit(LINEAR.x[:, 1]), fit(1e5 * (LINEAR.x[:, 1] + 30))
    assert_allclose(moved.beta, plain.beta, rtol=1e-7)


def paper_design(key, clusters):
    x, noise, shared = (
        jax.random.normal(k, (clusters, n))
        for k, n in zip(jax.random.split(key, 3), (4, 4, 1), strict=True)
    )
    return x + (noise + shared) * (1 + 3 * jnp.exp(-2 * x**2)), x[:, :, None]


@pytest.mark.slow
def test_a_bad_replicate_gets_a_status_and_spares_the_others():
    y, x = jax.vmap(lambda key: paper_design(key, 12))(jax.random.split(jax.random.key(0), 5))
    x = x.at[1].set(0).at[2, 1:].set(0)
    y = y.at[3, 0, 0].set(jnp.nan)
    estimator = sj.Estimator()
    batch = jax.jit(jax.vmap(estimator))(jax.vmap(sj.Clusters.from_balanced)(y, x))
    assert batch.status[1:4].tolist() == [sj.Status.SINGULAR] * 2 + [sj.Status.INVALID_DATA]
    assert np.isnan(batch.beta[1:4]).all() and batch.ok.tolist() == [1, 0, 0, 0, 1]
    for index in (0, 4):
        alone = estimator(sj.Clusters.from_balanced(y[index], x[index]))
        assert_allclose(batch.vcov[index], alone.vcov, rtol=1e-9)


@pytest.mark.slow
def test_tuning_finds_the_global_minimum_with_five_clusters():
    rhos = -1 / 3 + 4 / 3 * jax.nn.sigmoid(jnp.linspace(-7, 7, 561))

    def excess(key):
        clusters = sj.Clusters.from_balanced(*paper_design(key, 5))
        grid = jax.vmap(lambda rho: sj.sandwich_loss(sj.Exchangeable(rho), clusters, "gaussian"))(
            rhos
        )
        estimate = sj.tune(sj.Exchangeable(), clusters, "gaussian")
        return estimate.loss / grid.min() - 1, estimate.status

    excesses, statuses = jax.jit(jax.vmap(excess))(jax.random.split(jax.random.key(1), 300))
    assert excesses.max() < 1e-9
    assert set(statuses.tolist()) == {sj.Status.CONVERGED, sj.Status.EDGE}


@pytest.mark.slow
def test_the_estimator_is_differentiable_through_tuning():
    y, x = paper_design(jax.random.key(2), 12)

    def fit(t):
        estimate = sj.Estimator()(sj.Clusters.from_balanced(y + t * jnp.sin(y), x))
        return estimate.beta[0] + estimate.se[0]

    values, h = [fit(k * 1e-3) for k in (-1, 0, 1)], 1e-3
    slope, curvature = jax.jvp(jax.grad(fit), (0.0,), (1.0,))
    assert_allclose(slope, (values[2] - values[0]) / (2 * h), rtol=1e-5)
    assert_allclose(curvature, (values[0] - 2 * values[1] + values[2]) / h**2, rtol=1e-3)


def test_separation_is_a_status():
    x = np.random.default_rng(0).normal(size=(10, 3, 1))
    clusters = sj.Clusters.from_balanced((x[..., 0] > 0) * 1.0, x)
    assert sj.solve_beta(sj.AR1(0.2), clusters, "binomial").status == sj.Status.BETA_FAILED


@pytest.mark.slow
def test_a_slope_beside_cluster_dummies():
    data = LINEAR.rows(np.isin(LINEAR.ids, [0, 1, 2, 3, 5, 6, 7, 8, 9, 10]))
    dummies = data.ids[:, None] == np.unique(data.ids)[None, :]
    data = dense.replace(data, x=np.column_stack([data.x[:, 1], dummies]))
    slope = np.eye(11)[0]
    assert sj.tune(sj.AR1(), data.clusters(), "gaussian", slope).status == sj.Status.SINGULAR
    estimate = sj.Estimator("gaussian", "ar1", slope, estimable_only=True)(data.clusters())

    def slope_of(data, rho):
        kept = dense.replace(data, x=data.x[:, np.abs(data.x).sum(0) > 0])
        return dense.solve(kept, dense.ar1(rho), np.zeros(kept.x.shape[1]))[0]

    def loss(data, rho):
        whole = slope_of(data, rho)
        return sum((slope_of(data.without(i), rho) - whole) ** 2 for i in np.unique(data.ids))

    assert estimate.ok
    assert_allclose(estimate.loss, loss(data, float(estimate.covariance.rho)), rtol=1e-9)
    rho = dense.minimise(lambda rho: loss(data.without(0), rho), -0.998, -0.8)
    assert_allclose(estimate.leave_one_out[0, 0], slope_of(data.without(0), rho), rtol=1e-4)


@pytest.mark.slow
def test_cross_fitting_solves_one_pooled_equation():
    estimate = sj.Estimator(target=C, folds=2)(LINEAR.clusters())
    pieces = []
    for k, covariance in enumerate(estimate.covariance.folds):
        training, held = (LINEAR.rows((LINEAR.ids % 2 == k) == own) for own in (False, True))
        assert_allclose(covariance.rho, dense_rho(training, "sandwich"), atol=1e-6)
        matrix = dense.exchangeable(float(covariance.rho))
        _, _, r, p = zip(
            *dense.terms(training, matrix, dense.solve(training, matrix, START)), strict=True
        )
        scale = sum(a @ np.linalg.solve(b, a) for a, b in zip(r, p, strict=True)) / len(training.y)
        pieces += [
            (m / scale, u / scale)
            for m, u, _, _ in dense.terms(held, matrix, np.asarray(estimate.beta))
        ]
    m, u = map(sum, zip(*pieces, strict=True))
    changes = np.array([np.linalg.solve(m - mi, ui) for mi, ui in pieces])
    assert_allclose(u, 0, atol=1e-9)
    assert_allclose(estimate.vcov, changes.T @ changes, rtol=1e-9)
    assert estimate.variance == "CR3"


@pytest.mark.slow
def test_float32_data_are_fitted_in_float32():
    narrow = dense.replace(COUNTS, y=COUNTS.y.astype("f4"), x=COUNTS.x.astype("f4"))
    single, double = (sj.Estimator("poisson", target=C)(d.clusters()) for d in (narrow, COUNTS))
    assert single.ok and single.beta.dtype == single.vcov.dtype == np.float32
    assert_allclose(single.beta, double.beta, atol=1e-4)
    assert_allclose(single.se, double.se, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sandwhich"}, "Did you mean 'sandwich'"),
        ({"variance": "cr3"}, "Did you mean 'CR3'"),
        ({"steps": 0}, "steps must be"),
        ({"folds": 1}, "folds must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.Estimator(**options)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_blocks_and_a_sampled_scan_change_nothing(family):
    rng, count = np.random.default_rng(0), 10_007
    x = np.stack([np.ones((count, 3)), rng.normal(size=(count, 3))], axis=2)
    y = rng.poisson(np.exp(x[:, :, 1] / 2 + rng.normal(size=(count, 1)) / 2))
    # A prime count cannot be cut into blocks; reusable padding rounds it up so that it can.
    whole, blocks = (
        sj.Estimator(family, target=[0, 1], search=search)(
            sj.Clusters.from_long(
                y.ravel(), x.reshape(-1, 2), np.arange(3 * count) // 3, padding=padding
            )
        )
        for search, padding in (("local", "compact"), ("global", "reusable"))
    )
    assert_allclose(blocks.beta, whole.beta, rtol=1e-9)
    assert_allclose(blocks.vcov, whole.vcov, rtol=1e-8)
    assert_allclose(blocks.leverage[:count], whole.leverage, rtol=1e-8)


@pytest.mark.slow
def test_deletions_survive_a_gamma_at_which_their_root_has_vanished():
    # On these samples some leave-one-out equation has no root at the full data's ρ.
    estimator, design = sj.Estimator("poisson", target=C), Panel(10, "count", intercept=0.6)
    for index in (45, 58, 119, 166, 193):
        estimate = estimator(design(jax.random.fold_in(jax.random.key(2), index)))
        assert estimate.ok and np.abs(estimate.beta).max() < 5


@pytest.mark.slow
def test_a_valley_of_equal_minima_is_not_a_failure():
    clusters = Panel(20, intercept=1.0, slope=0.3, bump=2.0)(
        jax.random.fold_in(jax.random.key(2), 1367)
    )
    estimate = sj.tune(sj.RandomEffects("z"), clusters, "gaussian", C)
    assert estimate.ok and estimate.covariance.dispersion()["sd[1]"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("index", "slope"), [(481, 0.450468), (124, 0.803925)])
def test_an_alternation_is_not_failed_by_a_start_that_crawls(index, slope):
    # Σ is nearly singular. The slopes are those of a search that gives up on no start.
    clusters = Panel(10, intercept=1.0, slope=0.5)(jax.random.split(jax.random.key(2), 1000)[index])
    estimate = sj.tune(sj.RandomEffects("z"), clusters, "gaussian", method="gee")
    assert estimate.ok
    assert_allclose(estimate.beta[1], slope, atol=1e-5)


@pytest.mark.slow
def test_an_alternation_that_runs_away_is_a_failure():
    # GEE's ρ and β chase each other on this sample, until the treatment effect is near −10.
    design = Panel(20, "count", intercept=0.4, slope=0.2)
    clusters = design(jax.random.fold_in(jax.random.key(2), 985))
    assert (
        sj.tune(sj.Exchangeable(), clusters, "poisson", method="gee").status
        == sj.Status.TUNING_FAILED
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "mirrored"),
    [
        (sj.AR1(-0.5), sj.AR1(0.5)),
        (sj.ARMA(2, 1, ar=[-0.5, 0.1], ma=[0.2]), sj.ARMA(2, 1, ar=[0.5, 0.1], ma=[-0.2])),
    ],
)
def test_a_sign_that_even_gaps_hide_is_positive(start, mirrored):
    clusters = LINEAR.clusters(time=2 * LINEAR.time + LINEAR.ids % 2)
    first, second = (
        sj.tune(c, clusters, "gaussian", method="eqml", search="local") for c in (start, mirrored)
    )
    values = first.covariance.dispersion()
    assert next(iter(values.values())) > 0
    assert values == pytest.approx(second.covariance.dispersion(), abs=1e-5)
    refit = sj.solve_beta(first.covariance, clusters, "gaussian").value
    assert_allclose(refit, first.beta, rtol=1e-8)


class Restless(sj.Objective):
    """An alternation whose best ρ moves `gain` times as far as β says that ρ has."""

    gain: float
    beta = "alternating"

    def value(self, fit):
        ends = [dense.solve(LINEAR, dense.exchangeable(rho), START)[1] for rho in (0.3, 0.31)]
        seen = (fit.beta[1] - ends[0]) / (ends[1] - ends[0]) * 0.01
        return (fit.covariance.rho - 0.3 - self.gain * seen) ** 2


@pytest.mark.slow
def test_an_alternation_that_overshoots_is_damped():
    options = {"method": Restless(-1.5), "search": "local"}
    estimate = sj.tune(sj.Exchangeable(0.2), LINEAR.clusters(), "gaussian", **options)
    assert estimate.status == sj.Status.CONVERGED
    assert_allclose(estimate.covariance.rho, 0.3, atol=1e-7)


@pytest.mark.slow
def test_a_failed_search_is_short_and_is_not_repeated_for_each_cluster():
    clusters = Panel(20, "count", intercept=0.4, slope=0.2)(
        jax.random.fold_in(jax.random.key(2), 985)
    )
    trials = []

    class Counted(sj.Objective):
        beta = "alternating"

        def value(self, fit):
            jax.debug.callback(lambda: trials.append(None))
            return GEE().value(fit)

    estimate = sj.Estimator("poisson", method=Counted(), search="local")(clusters)
    assert estimate.status in (sj.Status.TUNING_FAILED, sj.Status.VARIANCE_FAILED)
    assert len(trials) < 2 * (50 + 11 * 20)


@pytest.mark.slow
def test_a_search_that_stopped_early_gets_the_exact_jackknife():
    options = {"target": C, "optimizer": optax.adam(0.05), "max_steps": 3}
    linear, exact = (
        sj.Estimator(variance=f"jackknife-{kind}", **options)(LINEAR.clusters())
        for kind in ("linear", "exact")
    )
    assert (linear.status, linear.variance) == (sj.Status.STOPPED, "jackknife-exact")
    assert_allclose(linear.vcov, exact.vcov, rtol=1e-9)


def test_an_explicit_search_is_obeyed_or_refused():
    def search(**options):
        return sj.Estimator(covariance="auto", **options).search.settled(5, quadratic=True).scans

    assert (search(), search(search="global")) == (False, True)
    with pytest.raises(ValueError, match='Leave out search="global"'):
        sj.Estimator(search="global", optimizer=optax.adam(0.1))
    with pytest.raises(ValueError, match="With 101 parameters"):
        sj.Estimator(search="global", variance="CR3").search.settled(101, quadratic=False)


@pytest.mark.parametrize("count", [29, 30, 31, 290, 300, 301])
@pytest.mark.parametrize("covariance", ["exchangeable", "auto"])
def test_padding_does_not_choose_the_jackknife(count, covariance):
    ids = np.repeat(np.arange(count), 2 + np.arange(count) % 5)
    estimator, y = sj.Estimator(covariance=covariance), np.sin(np.arange(len(ids)))
    padded = (
        sj.Clusters.from_long(y, y[:, None], ids, padding=own) for own in ("none", "reusable")
    )
    exact = count <= (30 if covariance == "auto" else 300)
    wanted = "jackknife-exact" if exact else "jackknife-linear"
    assert [estimator.variance_for(own.size_class).name for own in padded] == [wanted] * 2
