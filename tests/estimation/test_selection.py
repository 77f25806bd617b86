import cases
import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.covariances.builtin import embed
from sandjax.covariances.parameters import with_dtype

C = np.array([0.0, 1.0, 0.0])
DATA = dense.simulate(sj.Gaussian(), clusters=28, seed=2)
CANDIDATES = {name: sj.Estimator(covariance=name, target=C) for name in ("exchangeable", "ar1")}


@pytest.mark.slow
def test_the_post_selection_jackknife_repeats_the_choice():
    clusters = DATA.clusters()
    selection = sj.Selector(CANDIDATES)(clusters)
    variances = [estimator(clusters).se[0] ** 2 for estimator in CANDIDATES.values()]
    assert_allclose(selection.criteria["variance"], variances, rtol=1e-9)
    assert selection.chosen == np.argmin(variances)
    betas = []
    for left_out in np.eye(28):
        fits = [estimator(clusters.reweight(1 - left_out)) for estimator in CANDIDATES.values()]
        betas.append(min(fits, key=lambda fit: fit.se[0]).beta)
    changes = np.array(betas) - np.asarray(selection.beta)
    assert_allclose(selection.vcov, 27 / 28 * changes.T @ changes, rtol=1e-7)


@pytest.mark.slow
def test_information_criteria():
    clusters, family, target = cases.load("dietox")
    estimator = sj.Estimator(family, sj.AR1(), target, "gee", "CR0")
    selection = sj.Selector({"ar1": estimator}, "QIC", post_selection=False)(clusters)
    expected = cases.CASES["dietox"]["expected"]
    assert_allclose(selection.criteria["AIC"], 2 * 8 - 2 * expected["eqml"]["loglik"], rtol=1e-9)
    frame = sj.datasets.dietox()
    dummies = [
        frame.Cu == "Cu035",
        frame.Cu == "Cu175",
        frame.Evit == "Evit100",
        frame.Evit == "Evit200",
    ]
    x, y = np.column_stack([np.ones(861), frame.Time, *dummies]), frame.Weight.to_numpy()
    scale = np.linalg.lstsq(x, y)[1][0] / 861
    cic = np.trace(x.T @ x @ selection.vcov) / scale
    assert_allclose(selection.criteria["CIC"], cic, rtol=1e-9)
    qic = ((y - x @ expected["gee"]["coef"]) ** 2).sum() / scale + 2 * cic
    assert_allclose(selection.criteria["QIC"], qic, rtol=1e-7)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (sj.AR1(0.5), sj.ARMA(2, 1)),
        (sj.ARMA(1, 1, ar=[0.3], ma=[0.4]), sj.ARMAGARCH(2, 2, initial=2.0)),
        (sj.AR1(0.5), sj.Toeplitz()),
        (sj.Exchangeable(0.3), sj.LogLinearVariance("z", sj.Exchangeable(), coef=[1, 1])),
        (sj.RandomEffects("z", correlated=False, sigma=[1, 2]), sj.RandomEffects("z")),
    ],
)
def test_a_nested_covariance_is_embedded_exactly(small, large):
    clusters = DATA.clusters(features={"z": DATA.x[:, 1:]})
    small, large = (with_dtype(c.initialize(clusters), float) for c in (small, large))
    (bucket,) = clusters.buckets

    @jax.jit
    def matrices(covariance):
        return bucket.map(lambda y, cluster: covariance.matrix(cluster.with_moments(y, y)))

    assert_allclose(matrices(embed(small, large)), matrices(small), atol=1e-12)
    assert embed(large, small) is None


@pytest.mark.slow
@pytest.mark.parametrize("other", [[0, 0, 1], np.eye(3), None, lambda beta: beta[2]])
def test_different_targets_are_refused(other):
    options = {"covariance": "independence", "method": "fixed", "variance": "CR3"}
    one, two = (sj.Estimator(target=own, **options) for own in (C, other))
    with pytest.raises(ValueError, match="share their target"):
        sj.Selector({"one": one, "two": two}, post_selection=False)(DATA.clusters())
    same = {"one": one, "two": sj.Estimator(target=lambda beta: beta[1], **options)}
    assert sj.Selector(same, post_selection=False)(DATA.clusters()).ok


def test_equal_estimators_hash_alike():
    def made(rho=0.5, target=(0, 1)):
        estimator = sj.Estimator(covariance=sj.AR1(rho), target=np.array(target, float))
        return {estimator, sj.Selector({"only": estimator})}

    assert made() == made() and not made() & (made(rho=0.4) | made(target=(1, 0)))
