"""Cross-fitting over given folds, and with a tuner of one's own."""

import dense
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sandjax as sj

C = np.array([0.0, 1.0, 0.0])
DATA = dense.simulate(sj.Gaussian(), clusters=28, seed=2)
LABELS = np.array(["b", "a"])[np.arange(28) // 14]
FRAME = pd.DataFrame({"y": DATA.y, "u": DATA.x[:, 1], "v": DATA.x[:, 2], "id": DATA.ids})
FRAME = FRAME.assign(half=LABELS[DATA.ids], w=DATA.weights, o=DATA.offset)


def descend(loss, covariance, clusters):
    """One gradient step."""
    gradient = eqx.filter_grad(loss)(covariance, clusters)
    return eqx.apply_updates(covariance, jax.tree.map(lambda own: -3 * own, gradient))


def fit(**options):
    columns = {"cluster": "id", "weights": "w", "offset": "o", "method": "sandwich"}
    return sj.fit("y ~ u + v", FRAME, target="u", **columns | options)


@pytest.mark.slow
def test_each_labelled_fold_is_weighted_by_what_the_others_chose():
    estimate = sj.Estimator(target=C, folds=LABELS)(DATA.clusters())
    for label, covariance in zip("ab", estimate.covariance.folds, strict=True):
        others = DATA.rows(LABELS[DATA.ids] != label)
        rho = dense.minimise(
            lambda rho, others=others: dense.loss(others, dense.exchangeable(rho), C, C),
            -0.19,
            0.99,
        )
        assert_allclose(covariance.rho, rho, atol=1e-6)
    with pytest.raises(ValueError, match="27 labels, for 28 clusters"):
        sj.Estimator(folds=LABELS[1:])(DATA.clusters())


@pytest.mark.slow
def test_a_tuner_gets_the_loss_and_the_training_clusters():
    estimator = sj.Estimator(covariance=sj.Exchangeable(0.2), target=C, folds=LABELS, tuner=descend)
    estimate, training = estimator(DATA.clusters()), DATA.clusters().reweight(LABELS == "b")

    def loss(covariance, clusters):
        return jax.numpy.log(sj.sandwich_loss(covariance, clusters, "gaussian", C))

    expected = descend(loss, sj.Exchangeable(0.2).initialize(training), training)
    assert_allclose(estimate.covariance.folds[0].rho, expected.rho, rtol=1e-9)
    assert abs(expected.rho - 0.2) > 0.01
    assert_allclose(jax.jit(estimator)(DATA.clusters()).vcov, estimate.vcov, rtol=1e-8)
    found = fit(covariance=sj.Exchangeable(0.2), folds="half", tuner=descend)
    assert_allclose(found.vcov, estimate.vcov, rtol=1e-7)


@pytest.mark.slow
def test_the_front_door_takes_a_column_or_an_array():
    estimate = sj.Estimator(target=C, folds=LABELS)(DATA.clusters())
    for folds in ("half", FRAME.half.to_numpy()):
        found = fit(folds=folds)
        assert_allclose(found.vcov, estimate.vcov, rtol=1e-6)
    own = found.working_covariance(0, correlation=True).iloc[0, 1]
    assert_allclose(own, estimate.covariance.folds[1].rho, rtol=1e-6)


def test_what_cannot_work_is_named():
    with pytest.raises(sj.InputError, match="Cluster 0 is in several folds"):
        fit(folds=np.arange(len(FRAME)) % 2)
    with pytest.raises(sj.InputError, match="needs folds="):
        fit(tuner=descend)
