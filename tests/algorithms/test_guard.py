"""The guard, against its definition written with dense matrices."""

import dataclasses

import dense
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import linalg, special

import sandjax as sj
from sandjax.algorithms.guard import Guard
from sandjax.algorithms.targets import Target
from sandjax.studies import designs
from sandjax.studies.config import build_estimator

C = np.array([0.0, 1.0, 0.0])


def changes(data, matrix, beta):
    m, u, _, _ = zip(*dense.terms(data, matrix, beta), strict=True)
    return np.array([np.linalg.solve(sum(m) - a, b) for a, b in zip(m, u, strict=True)]), sum(m)


def guard(data, rho, c, start):
    """The weight, the estimate and its CR3 covariance."""
    matrices = dense.exchangeable(0), dense.exchangeable(rho)
    plain, tuned = (dense.solve(data, matrix, start) for matrix in matrices)
    u, d = changes(data, matrices[0], plain)[0], (found := changes(data, matrices[1], tuned))[0]
    shift, e, c = tuned - plain, d - u, np.atleast_2d(c)
    c = c / np.linalg.norm(u @ c.T, axis=0)[:, None]
    variances = ((e @ c.T) ** 2).sum(0)
    b = max(-((u @ c.T) * (e @ c.T)).sum() / variances.sum(), 0)
    t4 = np.average(((c @ shift) ** 2 / variances) ** 2, weights=variances)
    quadratic = sum(r @ np.linalg.solve(p, r) for *_, r, p in dense.terms(data, matrices[1], tuned))
    scale = quadratic / (len(data.y) - len(shift))
    metric = u.T @ u + e.T @ e + len(shift) / len(u) * scale * np.linalg.inv(found[1])
    h = shift @ np.linalg.solve(metric, shift)
    weight = b**2 / (b**2 + 0.1) / (1 + max(t4**0.5 / 2, h / 1.5))
    values, vectors = linalg.eigh(0.55 * u.T @ u - d.T @ d, metric)
    floored = d.T @ d + metric @ (vectors * values.clip(0)) @ vectors.T @ metric
    vcov = (1 - weight) * u.T @ u + weight * floored + weight**2 * np.outer(shift, shift)
    return weight, plain + weight * shift, vcov


def estimator(family="gaussian", target=C, **options):
    usual = {"method": "fixed", "variance": "CR3", "guard": True}
    return sj.Estimator(family, sj.Exchangeable(0.4), target, **usual | options)


@pytest.mark.parametrize(
    ("family", "target"), [(sj.Gaussian(), C), (sj.Gaussian(), np.eye(3)), (sj.Poisson(), C)]
)
def test_it_matches_its_definition(family, target):
    data = dense.simulate(family, 21)
    found = estimator(family, target)(data.clusters())
    weight, beta, vcov = guard(data, 0.4, target, found.beta)
    assert 0.1 < weight < 1
    # The floor under the variance of the shift is 1.5e-8 of the estimate's.
    np.testing.assert_allclose(found.guard_weight, weight, rtol=1e-6)
    np.testing.assert_allclose(found.beta, beta, rtol=1e-7)
    np.testing.assert_allclose(found.vcov, vcov, rtol=1e-6)
    np.testing.assert_allclose(found.se**2, np.diag(np.atleast_2d(target @ vcov @ target.T)), 1e-6)
    np.testing.assert_allclose(found.tuned_beta, dense.solve(data, dense.exchangeable(0.4), beta))


@pytest.mark.slow
def test_the_estimate_is_the_same_under_every_variance_which_lies_between_the_two_fits():
    clusters = dense.simulate(sj.Gaussian(), 21).clusters()
    bare = estimator(variance=None)(clusters)
    for variance in ("jackknife", "CR0", "CR2"):
        found, tuned = (estimator(variance=variance, guard=own)(clusters) for own in (True, False))
        plain = sj.Estimator("gaussian", "independence", C, "fixed", variance)(clusters)
        move, w = np.asarray(found.beta - plain.beta), found.guard_weight
        np.testing.assert_allclose(found.beta, bare.beta, rtol=1e-12)
        counted = (found.vcov - np.outer(move, move) - (1 - w) * plain.vcov) / w
        for least in (tuned.vcov, 0.55 * plain.vcov):
            assert np.linalg.eigvalsh(counted - least).min() > -1e-12
        assert np.trace(counted) < np.trace(tuned.vcov + 0.55 * plain.vcov)
        np.testing.assert_allclose(1 / found.df, (1 - w) / plain.df + w / tuned.df)


@pytest.mark.parametrize("ratio", [0.8, 0.5, 0.3, 0.1, 0.001])
def test_in_the_normal_limit_no_bias_takes_coverage_below_90_percent(ratio):
    """β̂₁ and Δ are independent, with variances `ratio` and 1 − `ratio`."""
    noise, biases = np.linspace(-6, 6, 481), np.linspace(0, 6, 25)[:, None]
    spread, density = (1 - ratio) ** 0.5, np.exp(-(noise**2) / 2) / np.exp(-(noise**2) / 2).sum()
    plain, tuned = np.array([[ratio**0.5], [spread]]), np.array([[ratio**0.5], [0.0]])

    def one(shift):
        found = Guard.of(shift[None], plain, tuned, np.ones(2), 1e-12 * np.eye(1), np.eye(1))
        w = found.weight(Target(), np.zeros(1), True)
        return w, found.variance(w, np.eye(1), ratio * np.eye(1), np.zeros(()))[0, 0] ** 0.5

    w, se = jax.vmap(jax.vmap(one))(shift := spread * (noise + biases))
    error = np.asarray(w * shift) - spread * noise
    ends = special.ndtr((np.multiply.outer([1.96, -1.96], se) - error) / ratio**0.5)
    assert ((ends[0] - ends[1]) @ density).min() > 0.9
    assert ((error**2 + ratio) @ density).max() < 1.5
    assert se[0] @ density < 0.96


@pytest.mark.slow
def test_a_wrong_mean_model_gets_the_unweighted_estimate():
    rng = np.random.default_rng(0)
    between, within = rng.normal(size=(200, 1)), rng.normal(size=(200, 5))
    x = np.stack([np.ones_like(within), between + within], axis=-1)
    noise = rng.normal(size=(200, 1)) + 0.5 * rng.normal(size=(200, 5))
    fits = [
        estimator(target=[0, 1], method="sandwich")(sj.Clusters.from_balanced(y + noise, x))
        for y in (between + within, 3 * between + within)
    ]
    assert fits[0].guard_weight > 1 / 3 and fits[1].guard_weight < 0.01
    assert abs(fits[1].target[0] - 2) < 2 * fits[1].se[0] < abs(fits[1].tuned_beta[1] - 2)


@pytest.mark.slow
def test_weights_that_change_nothing_are_given_no_share():
    y = np.random.default_rng(1).normal(size=(12, 4))
    x = np.broadcast_to(np.stack([np.ones(4), np.arange(4.0)], axis=1), (12, 4, 2))
    found = estimator(target=None)(sj.Clusters.from_balanced(y, x))
    assert found.ok and found.guard_weight < 1e-12


def test_units_and_the_other_columns_change_nothing():
    data = dense.simulate(sj.Gaussian(), 21)
    mixing = np.array([[2.0, 0, 1], [0, 1e3, 0], [3, 0, -4]])
    other = dataclasses.replace(data, x=data.x @ mixing, y=data.y * 1e4, offset=data.offset * 1e4)
    first, second = (estimator()(own.clusters()) for own in (data, other))
    np.testing.assert_allclose(first.guard_weight, second.guard_weight, rtol=1e-9)


def test_a_cluster_of_weight_zero_is_absent():
    data = dense.simulate(sj.Gaussian(), 21)
    found = estimator()(data.clusters().reweight(1.0 * (np.arange(21) != 3)))
    np.testing.assert_allclose(found.vcov, guard(data.without(3), 0.4, C, found.beta)[2], 1e-6)


@pytest.mark.slow
def test_it_jits_and_has_the_derivative_that_differences_give():
    data = dense.simulate(sj.Gaussian(), 21)
    clusters, direction = data.clusters(), np.random.default_rng(2).normal(size=21)

    def target(step):
        found = estimator(method="sandwich")(clusters.reweight(0.7 + step * direction))
        return found.target[0] + found.se[0]

    both = eqx.filter_jit(jax.value_and_grad(target))
    slope = (both(np.array(1e-5))[0] - both(np.array(-1e-5))[0]) / 2e-5
    np.testing.assert_allclose(both(np.array(0.0))[1], slope, rtol=1e-4)


def test_what_it_cannot_vouch_for_is_refused():
    with pytest.raises(ValueError, match="trusts the model"):
        estimator(variance="model")
    with pytest.raises(TypeError, match="True or False"):
        estimator(guard="yes")
    with pytest.raises(ValueError, match="all the estimators must have the guard"):
        sj.Selector({"one": estimator(), "other": estimator(guard=False)})


@pytest.mark.slow
def test_a_coefficient_that_one_cluster_identifies_is_a_failure_and_no_silent_nan():
    data = dense.simulate(sj.Gaussian(), 21)
    data = dataclasses.replace(data, x=np.column_stack([data.x[:, :2], data.ids == 0]))
    assert estimator(variance=None)(data.clusters()).status == sj.Status.SINGULAR
    assert np.isfinite(estimator(estimable_only=True)(data.clusters()).se).all()


@pytest.mark.slow
def test_a_config_builds_it_and_a_study_gives_the_same_numbers(tmp_path):
    options = {"guard": True, "df": "satterthwaite", "variance": "CR3", "method": "gee"}
    own, design = build_estimator(options, {}, tmp_path), designs.Panel(12, 4, sj.Exchangeable(0.5))
    table = sj.simulate(design, {"guarded": own}, 3, batch_size=2).to_frame()
    found = own(design(jax.random.fold_in(jax.random.key(0), 0)))
    assert 0 < found.guard_weight < 1
    np.testing.assert_allclose(
        table[["estimate", "se", "df"]][:2].T, [found.target, found.se, found.df], 1e-6
    )
