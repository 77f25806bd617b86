"""Reading, subsetting and giving a new response, with and without tracing."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj


def ragged(sizes):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x, order = rng.normal(size=(len(ids), 2)), rng.permutation(len(ids))
    time, ones = np.concatenate([np.arange(size) for size in sizes]) * 1.0, np.ones(len(ids))
    return dense.Data(x.sum(1) + time, x, ids, time, ones, 0 * ones, sj.Gaussian()).rows(order)


SIMILAR, SKEWED = ragged([3, 5, 2, 4, 5, 1, 4]), ragged([2, 300, 3, 1, 30, 2] + [3] * 60)


def products(clusters):
    return clusters.cross(lambda y, cluster: (cluster.x, y))


def each(data):
    return np.array([data.y[data.ids == i] @ data.x[data.ids == i] for i in np.unique(data.ids)])


@pytest.mark.parametrize("data", [SIMILAR, SKEWED], ids=["similar", "skewed"])
def test_a_minibatch_has_the_clusters_taken_and_compiles_once(data, compiled):
    clusters = data.clusters()

    @jax.jit
    def minibatch(clusters, indices):
        taken = clusters.take(indices)
        return products(taken), taken.map(lambda y, cluster: y * cluster.mask @ cluster.x)

    for step, indices in enumerate(np.array([[0, 2, 3, 5], [1, 1, 4, 6], [6, -1, 4, 1]])):
        compiled.clear()
        total, parts = minibatch(clusters, indices)
        assert step == 0 or not compiled
        assert_allclose(total, each(data)[indices].sum(0), rtol=1e-12)
        assert_allclose(parts[0], each(data)[indices[0]], rtol=1e-12)


def test_a_minibatch_costs_in_proportion_to_its_size():
    clusters = ragged(np.resize([2, 9, 4, 20, 3], 2000)).clusters()
    taken = jax.eval_shape(clusters.take, np.arange(16))
    assert sum(bucket.y.size for bucket in taken.buckets) <= 16 * 20


def test_the_loss_of_a_minibatch_is_that_of_its_rows():
    indices = np.array([4, 0, 1, 6])
    loss = jax.jit(lambda i: sj.sandwich_loss(sj.AR1(0.4), SIMILAR.clusters().take(i), "gaussian"))
    rows = SIMILAR.rows(np.isin(SIMILAR.ids, indices))
    vcov = dense.cr3(rows, dense.ar1(0.4), dense.solve(rows, dense.ar1(0.4), np.zeros(2)))
    assert_allclose(loss(indices), np.diag(vcov).prod() ** 0.5, rtol=1e-10)


def test_bad_indices_are_refused_or_give_nan():
    clusters = SIMILAR.clusters()
    with pytest.raises(IndexError, match="7 clusters"):
        clusters.take(np.array([7]))
    with pytest.raises(ValueError, match="whole numbers"):
        clusters.take(np.array([0.5]))
    assert np.isnan(jax.jit(lambda i: products(clusters.take(i)))(np.array([0, 7]))).all()


@pytest.mark.parametrize("data", [SIMILAR, SKEWED], ids=["similar", "skewed"])
def test_arrays_can_be_read_and_the_response_replaced(data):
    @jax.jit
    def read(clusters, long):
        own = (clusters.y[:, :, None] * clusters.x).sum(1), clusters.mask.sum(1)
        return *own, *(products(clusters.with_response(y)) for y in (2 * clusters.y, long))

    parts, sizes, doubled, replaced = read(data.clusters(), data.time)
    assert_allclose(parts, each(data), rtol=1e-12)
    assert_allclose(sizes, np.bincount(data.ids))
    assert_allclose([doubled, replaced], [2 * data.y @ data.x, data.time @ data.x], rtol=1e-12)
