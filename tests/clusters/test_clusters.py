import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sandjax as sj


def of_sizes(sizes, **options):
    ids = np.repeat(np.arange(len(sizes)), sizes)
    return sj.Clusters.from_long(np.zeros(len(ids)), np.ones((len(ids), 1)), ids, **options)


def shapes(clusters):
    return [bucket.y.shape for bucket in clusters.buckets]


def test_one_huge_cluster_costs_only_its_rows():
    assert shapes(of_sizes([3] * 10_000 + [5000])) == [(1, 5000), (10_000, 3)]
    reusable = of_sizes([3] * 10_000 + [5000], padding="reusable")
    assert sum(map(np.prod, shapes(reusable))) < 2 * 35_000


@pytest.mark.parametrize("seed", range(5))
def test_padding_at_most_doubles_skewed_sizes(seed):
    sizes = np.ceil(np.random.default_rng(seed).lognormal(2, 1.6, 500)).astype(int)
    clusters = of_sizes(sizes)
    assert sum(map(np.prod, shapes(clusters))) <= 2 * sizes.sum()
    assert len(shapes(clusters)) <= 6
    assert_array_equal(clusters.sizes, sizes)


def test_reusable_shapes_absorb_small_changes():
    sizes = np.random.default_rng(1).integers(20, 86, 83)  # inside the class of up to 88 by 88
    first = of_sizes(sizes, padding="reusable")
    for changed in (sizes[:-1], np.r_[sizes, 30], sizes + (sizes == sizes.max()), sizes - 1):
        clusters = of_sizes(changed, padding="reusable")
        assert shapes(clusters) == shapes(first)
        assert_array_equal(clusters.cluster_weights, np.arange(clusters.n_clusters) < len(changed))


def test_shapes_do_not_depend_on_earlier_data():
    first = shapes(of_sizes([7] * 30, padding="reusable"))
    for sizes in ([9] * 33, [8] * 40, [7] * 35):
        of_sizes(sizes, padding="reusable")
        assert shapes(of_sizes([7] * 30, padding="reusable")) == first


def test_balanced_data_are_sorted_by_time_under_jit():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(9, 4)), rng.normal(size=(9, 4, 2))
    time = rng.permuted(np.tile([0.0, 1, 3, 4], (9, 1)), axis=1)

    @jax.jit
    def loss(time):
        return sj.sandwich_loss(sj.AR1(0.5), sj.Clusters.from_balanced(y, x, time=time), "gaussian")

    ids = np.repeat(np.arange(9), 4)
    long = sj.Clusters.from_long(y.ravel(), x.reshape(-1, 2), ids, time=time.ravel())
    assert_allclose(loss(time), sj.sandwich_loss(sj.AR1(0.5), long, "gaussian"), rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.ones(4)}, "x has shape"),
        ({"ids": [1, 2]}, "ids has shape"),
        ({"ids": [1, np.nan, 2, 2]}, "missing in row 1"),
        ({"weights": np.ones(3)}, "weights has shape"),
        ({"features": {"z": np.ones(3)}}, "Feature 'z' has shape"),
        ({"padding": "some"}, "padding must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        sj.Clusters.from_long(
            **{"y": np.ones(4), "x": np.ones((4, 1)), "ids": [1, 1, 2, 2]} | change
        )
