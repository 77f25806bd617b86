"""Buckets of very different widths share one pass if, and only if, no row is read."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.equations.linearised import linearised
from sandjax.estimators.runs import set_up


class Counting(sj.Exchangeable):
    """The same P, whose log determinant reads the mask."""

    def gram_and_logdet(self, cluster, summary):
        gram, logdet = super().gram_and_logdet(cluster, summary)
        return gram, logdet + (cluster.mask.sum() - cluster.size) * jnp.log(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count", "megabytes"),
    [*product([sj.Exchangeable, Counting], [30, 2101], ["0"]), (sj.Exchangeable, 2101, "2048")],
)
def test_the_terms_are_those_of_the_definition(monkeypatch, kind, count, megabytes):
    monkeypatch.setenv("SANDJAX_BATCH_MB", megabytes)  # an accelerator takes all the blocks at once
    rng, sizes = np.random.default_rng(0), [*[2] * count, 150, 140]
    ids = np.repeat(np.arange(len(sizes)), sizes)
    x, y = rng.normal(size=(len(ids), 2)), rng.normal(size=len(ids))
    clusters = sj.Clusters.from_long(y, x, ids)
    setup = set_up(sj.GLM(), kind(0.3), clusters)
    assert len(jax.eval_shape(linearised, *setup[:2]).equation.summaries) == 1 + (kind is Counting)

    rows = np.split(np.column_stack([x, y]), np.cumsum(sizes)[:-1])
    grams = np.array([b.T @ np.linalg.solve(0.7 * np.eye(len(b)) + 0.3, b) for b in rows])
    rest = grams.sum(0) - grams
    without = np.linalg.solve(rest[:, :2, :2], rest[:, :2, 2:])[:, :, 0]
    estimate = sj.Estimator(covariance=kind(0.3), method="fixed", variance="CR3")(clusters)
    assert_allclose(estimate.leave_one_out, without, atol=1e-12)


@pytest.mark.parametrize("rows", [20, 140])
def test_nested_groups_pool_alike_in_small_and_large_clusters(rows):
    rng = np.random.default_rng(1)
    x, y, group = (
        rng.normal(size=(3, rows, 2)),
        rng.normal(size=(3, rows)),
        rng.integers(0, 6, (3, rows)),
    )
    clusters = sj.Clusters.from_balanced(y, x, features={"group": group})
    matrices = np.eye(rows) + 0.5 + 2 * (group[:, :, None] == group[:, None, :])
    expected = np.einsum("inp,in->p", np.linalg.solve(matrices, x), y)
    nested = sj.Nested("group", sigma=[0.5, 2])
    assert_allclose(sj.estimating_equation([0, 0], nested, clusters, "gaussian"), expected)
