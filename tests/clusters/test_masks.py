"""Masked data are the rows that are left, and any data can be read back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sandjax as sj

TIME = np.array([3.0, 0, 1, 4, 2])
EVERY = {
    "independence": sj.Independence(),
    "exchangeable": sj.Exchangeable(-0.1),
    "ar1": sj.AR1(-0.4),
    "continuous": sj.ContinuousAR1(nugget=0.3),
    "arma": sj.ARMA(1, 1, ar=[0.4], ma=[0.3]),
    "toeplitz": sj.Toeplitz(rho=[0.4, 0.2]),
    "unstructured": sj.Unstructured(sigma=np.eye(5) + np.outer(TIME, TIME)),
    "slopes": sj.RandomEffects("z"),
    "nested": sj.Nested("group"),
    "multiplicative": sj.MultiplicativeEffect(),
    "log-linear": sj.LogLinearVariance("z", sj.AR1(0.3), coef=[0.2, -0.3]),
    "power": sj.PowerVariance(sj.Exchangeable(0.2), power=1.0),
    "arma-garch": sj.ARMAGARCH(1, 1, ar=[0.5], ma=[0.2], initial=2.0) + sj.GARCH(0.7, 3.0),
    "product": sj.Levels("group", sigma=[[1, 0.5], [0.5, 2]]) * sj.AR1(0.5) * sj.Matern("z"),
    "decay": sj.ExponentialDecay(0.2, 0.5, person="group"),
}


def arrays(width=5):
    """Arrays that are NaN wherever they are masked, with an empty cluster and one of one row."""
    rng = np.random.default_rng(0)
    mask = rng.random((12, width)) < 0.7
    mask[0], mask[1], mask[2] = False, True, np.arange(width) == 3
    given = {
        "y": rng.poisson(3.0, mask.shape) * 1.0,
        "x": np.stack([np.ones(mask.shape), rng.normal(size=mask.shape)], axis=2),
        "weights": rng.uniform(1, 2, mask.shape),
        "offset": rng.normal(size=mask.shape) / 5,
        "features": {
            "z": rng.normal(size=(12, width, 2)),
            "group": rng.integers(2, size=mask.shape) * 1.0,
        },
    }
    for values in jax.tree.leaves(given):
        values[~mask] = np.nan
    return given, mask


def left(given, mask, time=TIME):
    ids, time = np.nonzero(mask)[0], np.broadcast_to(time, mask.shape)[mask]
    return sj.Clusters.from_long(**jax.tree.map(lambda a: a[mask], given), ids=ids, time=time)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_a_traced_mask_gives_the_rows_that_are_left(name):
    (given, mask), covariance = arrays(), EVERY[name]
    family = "poisson" if name in ("ar1", "multiplicative", "power") else "gaussian"

    def loss(clusters):
        return sj.sandwich_loss(covariance, clusters, family)

    masked = jax.jit(lambda mask: loss(sj.Clusters.from_balanced(**given, time=TIME, mask=mask)))
    assert_allclose(masked(mask), loss(left(given, mask)), rtol=1e-10, equal_nan=False)


@pytest.mark.slow
def test_tuning_and_the_jackknife_pass_over_an_empty_cluster():
    (given, mask), estimator = arrays(), sj.Estimator(method="eqml")
    masked = estimator(sj.Clusters.from_balanced(**given, time=TIME, mask=mask))
    plain = estimator(left(given, mask))
    assert masked.ok
    for name in ("beta", "vcov", "df", "scale", "loglik"):
        assert_allclose(getattr(masked, name), getattr(plain, name), rtol=1e-7)


@pytest.mark.parametrize("width", [5, 40])
@pytest.mark.parametrize("traced", [False, True])
def test_masked_rows_read_back(width, traced):
    given, mask = arrays(width)
    time = np.where(mask, np.random.default_rng(1).normal(size=mask.shape), np.nan)

    def build(mask):
        return sj.Clusters.from_balanced(**given, time=time, mask=mask)

    clusters = (jax.jit(build) if traced else build)(mask)
    rows, expected = clusters.to_long(), left(given, mask, time).to_long()
    assert_array_equal(rows.pop("ids"), expected.pop("ids") + 1)
    jax.tree.map(assert_array_equal, rows, expected)
    assert_array_equal(clusters.sizes, mask.sum(1))
    assert clusters.reweight(np.ones(12)).cluster_weights[0] == 0


@pytest.mark.parametrize("padding", ["compact", "reusable", "none"])
def test_rows_make_the_same_data_again(padding):
    rng = np.random.default_rng(0)
    ids = rng.permutation(np.repeat(np.arange(6), [1, 2, 40, 3, 3, 2]))
    y, time, z = rng.normal(size=(3, len(ids)))
    x, order = rng.normal(size=(len(ids), 2)), np.lexsort((time, ids))
    clusters = sj.Clusters.from_long(y, x, ids, time=time, features={"y": z}, padding=padding)
    frame = clusters.to_frame()
    assert list(frame) == ["id", "time", "y", "x0", "x1", "feature:y"]
    assert_array_equal(frame, np.column_stack([ids, time, y, x, z])[order])
    assert "51 rows in 6 clusters of 1 to 40" in repr(clusters)

    weights = np.r_[1, 2, 1, 1, 3, 1, np.zeros(clusters.n_clusters - 6)]
    again = sj.Clusters.from_long(**clusters.reweight(weights).to_long())
    assert_array_equal(again.cluster_weights, weights[:6])
    assert_array_equal(again.to_frame().drop(columns="cluster_weights"), frame)


def test_bad_masks_and_traced_rows_are_named():
    y, x = np.zeros((3, 4)), np.ones((3, 4, 1))
    with pytest.raises(ValueError, match=r"mask has shape \(4,\), but y calls for \(3, 4\)"):
        sj.Clusters.from_balanced(y, x, mask=np.ones(4, bool))
    with pytest.raises(ValueError, match="mask must be Boolean"):
        sj.Clusters.from_balanced(y, x, mask=y)
    batch = jax.vmap(lambda y: sj.Clusters.from_balanced(y, x))(jnp.zeros((2, 3, 4)))
    assert "batched" in repr(batch)
    with pytest.raises(TypeError, match="on_host"):
        batch.to_long()


@pytest.mark.parametrize("name", EVERY)
def test_dispersion_of_a_batch(name):
    one = EVERY[name].initialize(left(*arrays()))
    members = [jax.tree.map(lambda a, k=k: np.asarray(a) * k, one) for k in (1.0, 0.5, 0.25)]
    found = jax.tree.map(lambda *parts: np.stack(parts)[None], *members).dispersion()
    for j, member in enumerate(members):
        expected = member.dispersion()
        assert found.keys() == expected.keys()
        assert_allclose([np.asarray(found[key])[0, j] for key in found], list(expected.values()))


@pytest.mark.slow
def test_cluster_terms_and_matrices_follow_their_definitions():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(7), [2, 1, 30, 3, 2, 4, 2])
    x, y = (
        np.column_stack([np.ones(len(ids)), rng.normal(size=len(ids))]),
        rng.poisson(2.0, len(ids)),
    )
    clusters, covariance = sj.Clusters.from_long(y, x, ids), sj.MultiplicativeEffect(0.3)
    terms = sj.cluster_terms(covariance, clusters, "poisson")
    matrices = sj.working_matrices(covariance, clusters, "poisson")
    mean = np.exp(x @ np.asarray(terms.beta))
    for i in range(7):
        own, n = ids == i, (ids == i).sum()
        sd, slope = np.sqrt(mean[own]), mean[own, None] * x[own]
        p = np.eye(n) + 0.3 * np.outer(sd, sd)
        weighted = slope.T @ np.linalg.inv(p * np.outer(sd, sd))
        information, score = weighted @ slope, weighted @ (y - mean)[own]
        assert_allclose(matrices[i, :n, :n], p)
        assert_array_equal(matrices[i, n:], np.eye(30)[n:])
        assert_allclose(terms.information[i], information)
        assert_allclose(terms.score[i], score)
        assert_allclose((terms.information.sum(0) - information) @ terms.influence[i], score)
    assert_allclose(terms.score.sum(0), 0, atol=1e-10)
