"""Products, kernels and the structures of trials, against their definitions and other software."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sandjax as sj

REFERENCE = Path(__file__).parents[1] / "reference"
TRIAL = pd.read_csv(REFERENCE / "trial.csv")
EXPECTED = json.loads((REFERENCE / "trial.json").read_text())


def fit(covariance, data=TRIAL, **options):
    usual = {"cluster": "site", "time": "period", "method": "reml", "variance": "model"}
    return sj.fit("y ~ treated + period", data, covariance=covariance, **usual | options)


@pytest.mark.parametrize(
    ("name", "covariance"),
    [
        ("cohort", sj.NestedExchangeable(person="person")),
        ("exponential", sj.Exponential("east + north", nugget=True)),
    ],
)
@pytest.mark.slow
def test_reml_agrees_with_r(name, covariance):
    result, expected = fit(covariance), EXPECTED[name]
    assert result.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(result.coef, expected["coef"], rtol=1e-5)
    for key, value in expected["dispersion"].items():
        assert result.dispersion[key] == pytest.approx(value, rel=1e-4)


def matrix(covariance, rows, **features):
    features = {name: np.asarray(values, float) for name, values in features.items()}
    zeros = np.zeros(len(rows))
    clusters = sj.Clusters.from_long(zeros, zeros[:, None], zeros, time=rows, features=features)
    return np.asarray(sj.working_matrices(covariance, clusters)[0])


def test_decay_follows_its_definition():
    period, person = np.array([0.0, 0, 1, 1, 3.5]), np.array([7, 2, 2, 7, 7])
    found = matrix(sj.ExponentialDecay(0.1, 0.6, person="id", iac=0.4), period, id=person)
    between = 0.1 * 0.6 ** np.abs(period[:, None] - period)
    assert_allclose(found, between + 0.9 * (0.4 * (person[:, None] == person) + 0.6 * np.eye(5)))


@pytest.mark.parametrize("nu", [0.25, 0.5, 1.0, 1.5, 2.5, 20])
def test_matern_is_the_bessel_function(nu):
    places = np.array([[0, 0], [0.003, 0.004], [0.3, 0.4], [3, 4], [30, 40]])
    u = np.sqrt(2 * nu) * np.linalg.norm(places[1:], axis=1) / 2
    found = matrix(sj.Matern("at", 2.0, smoothness=nu), np.arange(5), at=places)
    expected = 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)
    assert_allclose(found[0], [1, *expected], atol=1e-12)


def outcomes():
    rows = TRIAL.query("person < 3").assign(outcome=lambda d: d.person.map({1: "pain", 2: "mood"}))
    return rows.sample(frac=1, random_state=0)


@pytest.mark.slow
def test_a_kronecker_product_follows_the_feature():
    sigma, rows = np.array([[1, 0.6], [0.6, 2]]), outcomes()
    result = fit(sj.Levels("outcome", sigma=sigma) * sj.AR1(0.5), rows, method="fixed")
    assert list(result.dispersion) == ["rho[mood, pain]", "variance[pain]", "rho"]
    whole = np.kron(sigma, 0.5 ** np.abs(np.subtract.outer(range(4), range(4))))
    normal = np.zeros((3, 4))
    for site, own in rows.groupby("site"):
        place = (4 * (own.outcome == "pain") + own.period).to_numpy()
        found = result.working_covariance(site).loc[own.index, own.index]
        assert_allclose(found, result.scale * whole[np.ix_(place, place)])
        columns = np.column_stack([np.ones(len(own)), own.treated, own.period, own.y])
        normal += columns[:, :3].T @ np.linalg.solve(found, columns)
    assert_allclose(result.coef, np.linalg.solve(normal[:, :3], normal[:, 3]))
    assert_allclose(np.diagonal(result.working_covariance(1, correlation=True)), 1)
    with pytest.raises(sj.InputError, match="Unknown cluster 99"):
        result.working_covariance(99)


def test_equal_correlation_among_levels():
    sigma = 0.7 * np.eye(3) + 0.3
    levels = sj.Levels("visit", [2, 5, 9], equal=True, sigma=sigma)
    assert levels.dispersion() == pytest.approx({"rho[visit]": 0.3})
    assert_allclose(matrix(levels, np.arange(3), visit=[9, 2, 5]), sigma)


@pytest.mark.parametrize(
    ("covariance", "data", "message"),
    [
        (sj.Levels("outcome"), outcomes(), "two rows at one level of 'outcome'"),
        (sj.Levels("outcome") * sj.AR1(), pd.concat([outcomes()] * 2), "no factor tells apart"),
        (sj.Matern("east"), TRIAL.assign(east=TRIAL.person), "same 'east'.*nugget=True"),
        (sj.ExponentialDecay(), TRIAL.query("person == 1"), "several people in a period"),
    ],
)
def test_unsuitable_data_are_named(covariance, data, message):
    with pytest.raises(sj.InputError, match=message):
        fit(covariance, data)


@pytest.mark.slow
def test_a_resampler_flips_the_residuals_of_distinct_clusters():
    result = fit(sj.Exchangeable(0.2), method="fixed", target="treated")
    generate = result.resampler(6, features={"slope": ["Intercept", "period"]})
    x = np.column_stack([np.ones(len(TRIAL)), TRIAL.treated, TRIAL.period])
    beta = np.linalg.lstsq(x, TRIAL.y)[0]
    assert_allclose(generate.truth, beta[1:2])
    residuals = {site: r.to_numpy() for site, r in (TRIAL.y - x @ beta).groupby(TRIAL.site)}
    rows = jax.jit(lambda key: generate(key))(jax.random.key(1)).to_frame()
    assert_allclose(rows["slope[1]"], rows.time)
    matches = [
        (site, sign)
        for _, own in rows.groupby("id")
        for site, r in residuals.items()
        for sign in (-1, 1)
        if len(r) == len(own) and np.allclose(own.y - own[["x0", "x1", "x2"]] @ beta, sign * r)
    ]
    assert len(dict(matches)) == 6 and set(dict(matches).values()) == {-1, 1}

    ours = sj.Estimator(target=generate.target, method="fixed", variance="CR3")
    row = sj.simulate(generate, {"ols": ours}, 400, progress=False).summary(generate.truth).iloc[0]
    assert abs(row.bias) < 3 * row.bias_mcse
    with pytest.warns(sj.InferenceWarning, match="reliable up to n_clusters=6"):
        assert result.resampler(40, beta=[0, 0, 0]).truth == 0
