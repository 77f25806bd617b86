"""Average effects against statsmodels, emmeans and the definition."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import sandjax as sj
from sandjax.equations import averages

PLAIN = {"covariance": "independence", "method": "fixed", "family": "binomial", "df": "clusters"}


@pytest.fixture(scope="module")
def women():
    return sj.datasets.contraception()


@pytest.fixture
def trial(panel):
    return panel.assign(arm=(panel.id % 3 == 0).astype(int))


@pytest.mark.slow
def test_means_are_emmeans(women):
    expected = json.loads((Path(__file__).parents[2] / "reference" / "effects.json").read_text())
    formula = "use ~ urban * age + livch + I(age**2)"
    result = sj.fit(formula, women, cluster="district", variance="CR3", **PLAIN)
    for name, means in expected.items():
        assert_allclose(result.average_effect(name, kind="mean").estimate, means, rtol=1e-9)
    risks = np.array(expected["livch"])
    odds = risks / (1 - risks)
    for kind, values in [("ratio", risks[1:] / risks[0]), ("odds_ratio", odds[1:] / odds[0])]:
        assert_allclose(result.average_effect("livch", kind=kind).estimate, values, rtol=1e-9)

    beta, urban = result.coef, women.urban == "Y"
    slope = beta["age"] + 2 * beta["I(age ** 2)"] * women.age + beta["urban[T.Y]:age"] * urban
    average = (slope * result.fitted * (1 - result.fitted)).mean()
    assert result.average_effect("age").estimate.item() == pytest.approx(average, rel=1e-8)


@pytest.mark.slow
def test_slopes_and_differences_are_statsmodels(trial):
    result = sj.fit("b ~ x + arm + t", trial, cluster="id", **PLAIN)
    peer = smf.logit("b ~ x + arm + t", trial).fit(disp=0)
    ours = [result.average_effect(name).estimate.item() for name in ("x", "arm", "t")]
    assert_allclose(ours, peer.get_margeff(dummy=True).margeff, rtol=1e-8)
    slope = result.average_effect("arm", kind="slope").estimate.item()
    assert slope == pytest.approx(peer.get_margeff().margeff[1], rel=1e-8)


def by_definition(data, beta, over, augmented, probability=None):
    means = []
    for arm in (0, 1):
        predicted = special.expit(beta @ [1, 0, arm, 0] + beta[1] * data.x + beta[3] * data.t)
        each = data.assign(m=predicted).groupby("id")[["m", "b", "arm"]].mean()
        chance = (each.arm == arm).mean() if probability is None else probability[arm]
        values = each.m + augmented * (each.arm == arm) * (each.b - each.m) / chance
        means.append(np.average(values, weights=data.groupby("id").size() ** (over == "rows")))
    return np.array(means)


@pytest.mark.parametrize(
    "options",
    [
        {"over": "rows", "augmented": False},
        {"over": "clusters", "augmented": True},
        {"over": "rows", "augmented": True, "probability": (0.7, 0.3)},
    ],
)
@pytest.mark.slow
def test_the_jackknife_drops_the_cluster_from_the_fit_and_the_average(trial, options):
    def log_ratio(data):
        beta = smf.logit("b ~ x + arm + t", data).fit(disp=0).params.to_numpy()
        return np.diff(np.log(by_definition(data, beta, **options))).item()

    whole, without = log_ratio(trial), [log_ratio(trial[trial.id != j]) for j in range(24)]
    se = np.sqrt(23 / 24 * ((np.array(without) - whole) ** 2).sum())
    result = sj.fit("b ~ x + arm + t", trial, cluster="id", **PLAIN)
    row = result.average_effect("arm", kind="ratio", **options).loc["arm: 1 / 0"]
    ends = np.exp(stats.t.interval(0.95, 23, whole, se))
    assert_allclose(
        row[["estimate", "t", "lower", "upper"]], [np.exp(whole), whole / se, *ends], 1e-7
    )


@pytest.mark.slow
def test_large_data_get_nearly_the_same_jackknife(trial, monkeypatch):
    result = sj.fit("b ~ x + arm + t", trial, cluster="id", **PLAIN)
    exact = result.average_effect("x", values=[-1, 1]).se.item()
    monkeypatch.setattr(averages, "_BUDGET", 0)
    rough = result.average_effect("x", values=[-1, 1, 2]).se.iloc[0]
    assert rough != exact and rough == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_it_can_be_the_target(trial):
    effect = sj.AverageEffect("arm", over="clusters", augmented=True)
    model = {"cluster": "id", "family": "binomial", "variance": "CR3"}
    result = sj.fit("b ~ x + arm + t", trial, target=effect, method="sandwich", **model)

    def loss(rho):
        at = sj.fit(
            "b ~ x + arm + t", trial, covariance=sj.Exchangeable(rho), method="fixed", **model
        )
        beta, without = at.coef.to_numpy(), at.leave_one_out.to_numpy()

        def value(data, beta):
            return np.diff(by_definition(data, beta, "clusters", True)).item()

        whole, step = value(trial, beta), 1e-6
        falls = [
            whole
            - value(trial[trial.id != j], beta)
            + (value(trial, beta + step * (beta - without[j])) - whole) / step
            for j in range(24)
        ]
        return np.square(falls).sum()

    rho = result.dispersion["rho"]
    assert result.loss == pytest.approx(loss(rho), rel=1e-5)
    assert result.loss < min(loss(0.0), loss(0.8))
    stored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(stored.target.iloc[:, :7], result.average_effect(effect))
    assert stored.shift().index.tolist() == ["arm: 1 - 0"] and "arm: 1 - 0" in stored.summary()
    assert stored.influence().variance_share.sum() == pytest.approx(1)


def test_cluster_means_are_held_fixed(panel):
    options = {"cluster": "id", "covariance": "independence", "method": "fixed"}
    result = sj.fit("y ~ within(x) + between(x) + t", panel, **options)
    assert_allclose(result.average_effect("x"), result.contrast("within(x)"), rtol=1e-7)
    with pytest.raises(sj.InputError, match="changes no prediction"):
        sj.fit("y ~ between(x) + g", panel, **options).average_effect("x")


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("arms", {}, "Did you mean 'arm'"),
        ("arm", {"kind": "risk"}, "kind of effect"),
        ("arm", {"over": "people"}, "'rows', 'clusters'"),
        ("x", {"kind": "ratio"}, "needs the values"),
        ("x", {"values": [1, 1]}, "distinct"),
        ("t", {}, "no slope, since 'I.t > 2.' is a factor or a step"),
        ("t", {"values": [0, 3], "augmented": True}, "varies within cluster 0"),
        ("arm", {"augmented": True, "probability": 1.5}, "positive chance"),
        ("arm", {"probability": 0.5}, "for augmented=True"),
    ],
)
def test_bad_requests_are_explained(trial, variable, options, message):
    result = sj.fit("b ~ x + arm + I(t > 2)", trial, cluster="id", **PLAIN)
    with pytest.raises(sj.InputError, match=message):
        result.average_effect(variable, **options)


@pytest.mark.parametrize("variance", ["CR0", "CR2", "CR3", "model"])
@pytest.mark.slow
def test_an_effect_that_is_a_coefficient_has_its_inference(trial, variance):
    options = {"covariance": "independence", "method": "fixed", "variance": variance}
    result = sj.fit("y ~ x + arm + t", trial, cluster="id", **options)
    for name in ("arm", "x"):
        assert_allclose(result.average_effect(name).iloc[0], result.tidy().loc[name], rtol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.slow
def test_a_means_interval_stays_in_its_range(trial, family):
    data = trial.assign(b=trial.b * ((trial.arm == 0) | trial.id.isin([3, 6])))
    result = sj.fit("b ~ arm", data, cluster="id", **PLAIN | {"family": family, "variance": "CR0"})
    means, expected = result.average_effect("arm", kind="mean"), result.predict({"arm": [0, 1]})
    assert (means.estimate - 2 * means.se).min() < 0
    assert_allclose(means[expected.columns], expected, rtol=1e-9)


@pytest.mark.slow
def test_a_risk_is_at_most_one_under_any_link(trial):
    data = trial.assign(b=np.maximum(trial.b, (trial.arm == 1) & (trial.id > 0)))
    options = PLAIN | {"family": sj.Binomial("log"), "variance": "CR0"}
    result = sj.fit("b ~ arm", data, cluster="id", **options)
    assert result.predict({"arm": [1]}, scale="link").upper.item() > 0
    assert result.predict({"arm": [1]}).upper.item() == 1
    assert result.average_effect("arm", kind="mean").upper.max() < 1


@pytest.mark.parametrize(
    ("term", "derivative"),
    [("log(s)", lambda s: 1 / s), ("np.log1p(s - least)", lambda s: 1 / (1 + s - s.min()))],
)
def test_a_slope_over_many_decades(term, derivative, panel):
    data = panel.assign(s=np.exp(8 + 3 * panel.x), least=lambda d: d.s.min())
    result = sj.fit(f"y ~ {term}", data, cluster="id", **PLAIN | {"family": "gaussian"})
    expected = result.coef.iloc[1] * derivative(data.s).mean()
    assert result.average_effect("s").estimate.item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("terms", ["np.floor(x)", "x + np.floor(x)"])
def test_steps_have_no_slope(terms, panel):
    result = sj.fit(f"y ~ {terms}", panel, cluster="id", **PLAIN | {"family": "gaussian"})
    with pytest.raises(sj.InputError, match=r"'np.floor\(x\)' changes only in steps.*values="):
        result.average_effect("x")
