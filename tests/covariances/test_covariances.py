"""One contract for every built-in covariance, and each against its definition."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa import arima_process

import sandjax as sj
from sandjax.covariances import COVARIANCES, as_covariance
from sandjax.covariances.parameters import descendants, with_dtype
from sandjax.numerics.arrays import replace
from sandjax.runtime.programs import compiled as compiled_program

BUILT_IN = {
    "auto": sj.Auto(),
    "independence": sj.Independence(),
    "exchangeable": sj.Exchangeable(0.2, max_size=7),
    "ar1": sj.AR1(-0.4),
    "continuous": sj.ContinuousAR1(2.0),
    "nugget": sj.ContinuousAR1(nugget=0.3),
    "arma": sj.ARMA(2, 2, ar=[0.4, 0.2], ma=[-0.3, 0.4]),
    "toeplitz": sj.Toeplitz(),
    "unstructured": sj.Unstructured(variances=True),
    "slopes": sj.RandomEffects("z"),
    "uncorrelated": sj.RandomEffects("z", correlated=False),
    "nested": sj.Nested("class", "desk"),
    "multiplicative": sj.MultiplicativeEffect(),
    "log-linear": sj.LogLinearVariance("z", sj.AR1(0.3)),
    "power": sj.PowerVariance(sj.RandomEffects(), power=1.0),
    "garch": sj.GARCH(0.7, 3.0),
    "arma-garch": sj.ARMAGARCH(1, 1, ar=[0.5], ma=[0.2], initial=2.0),
    "sum": sj.AR1(0.5) + sj.RandomEffects("z").hold(),
    "product": sj.Levels("class", variances=True) * sj.AR1(0.5),
    "matern": sj.Matern("z", nugget=0.2) * sj.Exponential("z"),
    "periods": sj.NestedExchangeable(0.2, 0.6),
    "cohort": sj.ExponentialDecay(0.2, 0.6, person="class"),
}
SIZES = [7, 6, 4, 1, 5]


def example(shared, padding="compact"):
    rng = np.random.default_rng(0)
    grid = np.array([0.0, 1, 2, 4, 5, 8, 9])
    times = [grid[:n] if shared else np.sort(rng.permutation(grid)[:n]) for n in SIZES]
    rows, ids = sum(SIZES), np.repeat(np.arange(5), SIZES)
    features = {name: rng.integers(2, size=rows) for name in ("class", "desk")}
    features["z"] = rng.normal(size=(rows, 2))
    y, x = rng.uniform(1, 2, rows), rng.normal(size=(rows, 3))
    return sj.Clusters.from_long(
        y, x, ids, time=np.concatenate(times), features=features, padding=padding
    )


@compiled_program
def paths(covariance, clusters):
    """For each cluster: P, and every fast path with two derivatives beside the dense one."""
    gamma, rebuild = ravel_pytree(covariance)

    def fast(covariance, cluster, b):
        r = b[:, 0]
        once = covariance.gram_and_logdet(cluster, covariance.gram_summary(cluster, b))
        own = covariance.gram(cluster, b), covariance.logdet(cluster)
        return once, own, covariance.solve_vector(cluster, r), covariance.gee_moments(cluster, r)

    def slow(covariance, cluster, b):
        r, real = b[:, 0], jnp.outer(cluster.mask, cluster.mask)
        p = jnp.where(real, covariance.matrix(cluster), 0)
        inverse = jnp.linalg.inv(p + jnp.diag(~cluster.mask))
        pair = b.T @ inverse @ b, -jnp.linalg.slogdet(inverse)[1]
        return pair, pair, inverse @ r, (r @ p @ r, (p**2).sum(), jnp.trace(p))

    def one(y, cluster):
        b, cluster = jnp.where(cluster.mask[:, None], cluster.x, 0), cluster.with_moments(y, y**1.5)

        def routes(t):
            moved = rebuild(gamma + t * jnp.cos(jnp.arange(len(gamma))))
            return jnp.stack([ravel_pytree(f(moved, cluster, b))[0] for f in (fast, slow)])

        first = lambda t: jax.jvp(routes, (t,), (1.0,))  # noqa: E731
        (value, slope), (_, curvature) = jax.jvp(first, (0.0,), (1.0,))
        return jnp.stack([value, slope, curvature])

    (bucket,) = clusters.buckets
    return bucket.map(one)


@compiled_program
def matrices(covariance, clusters):
    def matrix(y, cluster):
        return covariance.matrix(cluster.with_moments(y, y**1.5))

    parts = [bucket.map(matrix) for bucket in clusters.buckets]
    return [matrix for part in parts for matrix in part]


def prepared(covariance, clusters, seed=None, spread=0.5):
    covariance = with_dtype(covariance.initialize(clusters), float)
    if seed is None:
        return covariance
    rng = np.random.default_rng(seed)
    moved = jax.tree.map(lambda a: a + spread * rng.uniform(-1, 1, a.shape), covariance)
    # What Auto has read from the data is no parameter.
    kept = covariance.untuned if isinstance(covariance, sj.Auto) else ()
    return replace(moved, **{name: getattr(covariance, name) for name in kept})


def test_the_contract_covers_every_built_in():
    covered = {type(part) for covariance in BUILT_IN.values() for part in descendants(covariance)}
    assert covered >= set(COVARIANCES.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shared"),
    [(name, False) for name in BUILT_IN] + [(name, True) for name in ("arma", "nugget", "sum")],
)
def test_fast_paths_match_the_dense_one_under_vmap_and_padding(name, shared):
    clusters = example(shared)
    results = np.asarray(paths(prepared(BUILT_IN[name], clusters, 1), clusters))
    assert np.isfinite(results).all()
    assert_allclose(results[:, :, 0], results[:, :, 1], rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_the_gapless_shortcut_and_the_filter_on_a_long_shared_grid():
    rng = np.random.default_rng(0)
    clusters = sj.Clusters.from_balanced(rng.uniform(1, 2, (2, 140)), rng.normal(size=(2, 140, 2)))
    for covariance in (sj.AR1(0.7), BUILT_IN["arma"]):
        results = np.asarray(paths(prepared(covariance, clusters), clusters))
        assert_allclose(results[:, :, 0], results[:, :, 1], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_parameter_value_is_valid_and_padding_changes_nothing(name):
    padded, exact = example(False), example(False, "none")
    for seed in range(5):
        covariance = prepared(BUILT_IN[name], padded, seed, spread=4.0)
        for full, own in zip(*(matrices(covariance, c) for c in (padded, exact)), strict=True):
            assert_allclose(np.asarray(full)[: len(own), : len(own)], own, rtol=1e-11, atol=1e-14)
            assert_allclose(own, np.asarray(own).T, rtol=1e-11, atol=1e-14)
            assert np.linalg.eigvalsh(own / np.sqrt(np.outer(*[np.diag(own)] * 2)))[0] > 0
        assert np.isfinite(list(covariance.dispersion().values())).all()


def first_matrix(covariance, time, **features):
    n = len(time)
    clusters = sj.Clusters.from_long(
        np.arange(1.0, n + 1), np.ones((n, 1)), [0] * n, time=time, features=features
    )
    return np.asarray(matrices(prepared(covariance, clusters), clusters)[0])


TIME = np.array([0, 1, 2, 5, 6, 11])
LAGS = np.abs(TIME[:, None] - TIME[None, :])


@pytest.mark.parametrize(
    ("ar", "ma"),
    [([0.4, 0.5], [-0.9, 0.4]), ([-0.7], []), ([], [0.5, 0.3]), ([0.2, -0.3, 0.1], [0.6])],
)
def test_arma_matches_statsmodels(ar, ma):
    covariance = sj.ARMA(len(ar), len(ma), ar=ar, ma=ma)
    acf = arima_process.arma_acf([1, *(-a for a in ar)], [1, *ma], 12)
    assert_allclose(first_matrix(covariance, TIME), acf[LAGS], atol=1e-12)
    assert_allclose(list(covariance.dispersion().values()), ar + ma)


def test_lags_too_long_to_tabulate():
    time = np.array([0, 1, 700, 701])
    expected = (-0.999) ** np.abs(time[:, None] - time[None, :])
    for covariance in (sj.AR1(-0.999), sj.ARMA(1, 0, ar=[-0.999])):
        assert_allclose(first_matrix(covariance, time), expected, rtol=1e-10)


def test_serial_covariances_match_their_formulas():
    nugget = np.where(LAGS == 0, 1, 0.7 * np.exp(-LAGS / 3))
    assert_allclose(first_matrix(sj.ContinuousAR1(3.0, nugget=0.3), TIME), nugget)
    rho = [0.5, 0.1, -0.2]
    assert_allclose(
        first_matrix(sj.Toeplitz(rho=rho), TIME[:3] * 1), linalg.toeplitz([1, *rho[:2]])
    )
    assert_allclose(first_matrix(sj.Toeplitz(rho=[0.5]), TIME), 0.5**LAGS)
    sigma = np.array([[1, 0.5, 0.2], [0.5, 2, -0.3], [0.2, -0.3, 0.5]])
    missing = first_matrix(sj.Unstructured([1, 2, 4], sigma=sigma), [1, 4])
    assert_allclose(missing, sigma[np.ix_([0, 2], [0, 2])])


def test_garch_matches_the_filtered_shocks():
    path = [3.0]
    for _ in range(11):
        path.append(0.3 + 0.7 * path[-1])
    assert_allclose(first_matrix(sj.GARCH(0.7, 3.0), TIME), np.diag(np.array(path)[TIME]))
    psi = arima_process.arma2ma([1, -0.5], [1, 0.2], 212)
    filtered = np.tril(linalg.toeplitz(psi))[200 + TIME]
    expected = (filtered * np.r_[[3.0] * 200, path]) @ filtered.T / (psi @ psi)
    covariance = sj.ARMAGARCH(1, 1, ar=[0.5], ma=[0.2], persistence=0.7, initial=3.0)
    assert_allclose(first_matrix(covariance, TIME), expected, rtol=1e-11)


def test_mixed_models_match_their_formulas():
    z, sigma = np.column_stack([np.ones(6), TIME]), np.array([[2, -0.3], [-0.3, 0.5]])
    slopes = first_matrix(sj.RandomEffects("z", sigma=sigma), TIME, z=z)
    assert_allclose(slopes, np.eye(6) + z @ sigma @ z.T)
    room, desk = np.array([3, 3, 3, 8, 8, 3]), np.array([1, 1, 2, 1, 1, 2])
    same = room[:, None] == room[None, :]
    nested = first_matrix(sj.Nested("a", "b", sigma=[1, 2, 3]), TIME, a=room, b=desk)
    assert_allclose(nested, np.eye(6) + 1 + 2 * same + 3 * same * (desk[:, None] == desk[None, :]))
    s = np.arange(1.0, 7) ** (1 - 1.5 / 2)
    assert_allclose(
        first_matrix(sj.MultiplicativeEffect(0.4), TIME), np.eye(6) + 0.4 * np.outer(s, s)
    )


def test_variance_models_and_sums_match_their_formulas():
    year = 2020.0 + TIME
    scaled = first_matrix(sj.LogLinearVariance("y", sj.AR1(0.5), coef=[0.8]), TIME, y=year)
    assert_allclose(scaled / scaled[0, 0], np.exp(0.4 * np.add.outer(TIME, TIME)) * 0.5**LAGS)
    assert_allclose(
        first_matrix(sj.PowerVariance(power=1.5), TIME), np.diag(np.arange(1.0, 7) ** 1.5)
    )
    total = first_matrix(sj.Sum(sj.AR1(0.5), sj.Independence(), weights=[2.0]) + sj.AR1(0.1), TIME)
    assert_allclose(total, 0.5**LAGS + 2 * np.eye(6) + 0.1**LAGS)


@pytest.mark.parametrize("name", ["exchangeable", "ar1", "arma", "slopes", "nested", "log-linear"])
def test_structured_paths_form_no_square_matrix(name):
    rng, n = np.random.default_rng(0), 700
    features = {"z": rng.normal(size=(2, n, 2)), "class": np.ones((2, n)), "desk": np.ones((2, n))}
    clusters = sj.Clusters.from_balanced(np.ones((2, n)), np.ones((2, n, 1)), features=features)
    program = jax.make_jaxpr(sj.sandwich_loss, static_argnums=2)(
        BUILT_IN[name], clusters, "gaussian"
    )
    assert f"{n},{n}" not in str(program)


@pytest.mark.slow
def test_a_subclass_that_changes_the_matrix_loses_the_inherited_fast_path():
    class Halved(sj.Exchangeable):
        def matrix(self, cluster):
            return (super().matrix(cluster) + jnp.eye(len(cluster.time))) / 2

    clusters = example(False)
    losses = [
        sj.sandwich_loss(c, clusters, "gaussian") for c in (Halved(0.6), sj.Exchangeable(0.3))
    ]
    assert_allclose(*losses, rtol=1e-11)


@pytest.mark.slow
def test_held_parameters_are_not_tuned_but_have_their_gradient():
    free, clusters = sj.ARMA(1, 1, ar=[0.3], ma=[0.2]), example(True)
    held, slope = free.hold("ma"), eqx.filter_grad(sj.sandwich_loss)
    gradient = slope(held, clusters, "gaussian")
    assert_allclose(gradient.inner.raw_ma, slope(free, clusters, "gaussian").raw_ma, rtol=1e-10)
    assert eqx.filter(gradient, held.is_tuned()).inner.raw_ma is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.AR1(1.0), "rho must be below 1"),
        (lambda: sj.ARMA(2, 0, ar=[0.9, 0.5]), "not stationary"),
        (lambda: sj.ARMA(0, 1, ma=[1.5]), "not invertible"),
        (lambda: sj.Toeplitz(rho=[0.9, -0.9]), "not a positive definite"),
        (lambda: sj.RandomEffects("z", sigma=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: sj.AR1().hold("roh"), "Unknown parameter 'roh'"),
        (lambda: as_covariance("exchangable"), "Did you mean 'exchangeable'"),
        (lambda: sj.RandomEffects("w").initialize(example(True)), "needs the feature 'w'"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
