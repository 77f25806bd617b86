"""A feature of pairs stays with its rows on both axes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sandjax as sj

RNG = np.random.default_rng(0)
IDS = RNG.permutation(np.repeat(np.arange(12), np.resize([2, 5, 3, 1, 5, 4], 12)))
N = len(IDS)
LOADINGS = RNG.normal(size=(N, 6))
K, TIME = LOADINGS @ LOADINGS.T / 6, RNG.permutation(N) * 1.0
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
Y = X[:, 1] + LOADINGS[:, 0] + RNG.normal(size=N)
FRAME = pd.DataFrame({"y": Y, "x": X[:, 1], "herd": IDS, "t": TIME, "animal": 100 + np.arange(N)})
KINSHIP = pd.DataFrame(K, pd.Index(FRAME.animal), FRAME.animal.astype(str).to_numpy())


class Kinship(sj.Covariance):
    log_ratio: float = 0.0
    features, feature_kinds, time_rule = ("K",), {"K": "pairs"}, None

    def matrix(self, cluster):
        return jnp.eye(len(cluster.time)) + jnp.exp(self.log_ratio) * cluster.features["K"]


def gls(rows=slice(None)):
    p = (np.eye(N) + K * (IDS[:, None] == IDS[None, :]))[rows][:, rows]
    weighted = np.linalg.solve(p, X[rows])
    return np.linalg.solve(weighted.T @ X[rows], weighted.T @ Y[rows])


def assert_paired(clusters):
    """The time of a row says which it is."""
    for stack in clusters.paired(["K"]).stacks():
        for real, time, block in zip(stack.real, stack.time, stack.features["K"], strict=True):
            rows = np.argsort(TIME)[np.asarray(time)[real].astype(int)]
            assert_array_equal(np.asarray(block)[real][:, real], K[rows][:, rows])


def balanced(time, mask):
    rows = np.arange(N).reshape(10, 4)
    pairs = K[rows[:, :, None], rows[:, None, :]]
    return sj.Clusters.from_balanced(Y[rows], X[rows], time=time, features={"K": pairs}, mask=mask)


@pytest.mark.parametrize("padding", ["compact", "none", "reusable"])
def test_long_rows_in_any_order(padding):
    within = np.array([np.resize(K[row, IDS[row] == IDS], 5) for row in range(N)])
    for feature in (K, within):
        options = {"time": TIME, "features": {"K": feature}, "padding": padding}
        clusters = sj.Clusters.from_long(Y, X, IDS, **options)
        assert_paired(clusters)
        assert_paired(clusters.take([4, 0, 3, 4]))
        assert_paired(sj.Clusters.from_long(**clusters.reweight(clusters.sizes < 5).to_long()))


def test_balanced_rows_that_are_sorted_and_masked():
    time, mask = TIME.reshape(10, 4), RNG.random((10, 4)) < 0.7
    for clusters in (balanced(time, None), balanced(time, mask), jax.jit(balanced)(time, mask)):
        assert_paired(clusters)
        assert_paired(sj.Clusters.from_long(**clusters.to_long()))


def test_a_feature_of_another_width_is_refused():
    clusters = sj.Clusters.from_long(Y, X, IDS, features={"K": K[:, :7]})
    with pytest.raises(ValueError, match="'K' is of pairs, but has 7 columns"):
        sj.solve_beta(Kinship(), clusters, "gaussian")


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (None, r"Give pairs=\{'K': frame\}"),
        ({"K": KINSHIP.rename_axis(None)}, "rename_axis"),
        ({"K": KINSHIP.iloc[1:, 1:]}, "no row for '100' of 'animal'"),
        ({"K": KINSHIP.iloc[:, 1:]}, "not so for '100'"),
        ({"K": KINSHIP.mask(np.eye(N, dtype=bool))}, "no finite value for '100'"),
        ({"K": KINSHIP, "A": KINSHIP}, r"Nothing reads pairs\['A'\]"),
    ],
)
def test_a_frame_that_does_not_match(pairs, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit("y ~ x", FRAME, cluster="herd", covariance=Kinship(), pairs=pairs)


@pytest.mark.slow
def test_a_fit_is_generalized_least_squares():
    shuffled = KINSHIP.iloc[RNG.permutation(N), RNG.permutation(N)]
    frame = FRAME.assign(animal=FRAME.animal.mask(FRAME.index == 3))
    options = {"cluster": "herd", "time": "t", "method": "fixed", "variance": "CR3"}
    fit = sj.fit("y ~ x", frame, covariance=Kinship(), pairs={"K": shuffled}, **options)
    assert_allclose(fit.coef, gls(np.arange(N) != 3), rtol=1e-10)
    shown = pickle.loads(pickle.dumps(fit)).working_covariance(1)
    rows = shown.index
    assert_allclose(shown / fit.scale, np.eye(len(rows)) + K[rows][:, rows], rtol=1e-10)
    assert_paired(fit.resampler(4)(jax.random.key(0)))
    assert fit.plot_correlation().lines
    assert sj.check_covariance(Kinship()).ok
