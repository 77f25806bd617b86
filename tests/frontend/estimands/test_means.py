"""Marginal means against emmeans, average effects by and at, their plot, and pooling."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sandjax as sj

R = json.loads((Path(__file__).parents[2] / "reference" / "analyses.json").read_text())
COLUMNS = ["estimate", "se", "lower", "upper", "p_value"]
PLAIN = {"covariance": "independence", "variance": "CR3", "df": "clusters"}
PIGS = sj.datasets.dietox().query("Time in (2, 6, 12) and (Pig + Time) % 11 > 0")
GROWTH = "Weight ~ Cu * C(Time) + Evit + log(Pig)"


@pytest.fixture(scope="module")
def pigs():
    return sj.fit(GROWTH, PIGS, cluster="Pig", **PLAIN)


@pytest.fixture(scope="module")
def women():
    formula, data = "use ~ urban * livch + age + I(age**2)", sj.datasets.contraception()
    return sj.fit(formula, data, cluster="district", family="binomial", **PLAIN)


@pytest.mark.parametrize(
    ("name", "variable", "options"),
    [
        ("means", "Cu", {"by": "Time"}),
        ("proportional", "Cu", {"weights": "proportional", "at": {"Pig": 5000}}),
        ("tukey", "Cu", {"by": "Time", "compare": "pairwise", "adjust": "tukey"}),
        ("holm", "Cu", {"by": "Time", "compare": "reference", "adjust": "holm"}),
        ("bonferroni", "Cu", {"by": "Time", "reference": "Cu000", "adjust": "bonferroni"}),
        ("consecutive", "Time", {"by": ["Cu"], "compare": "consecutive"}),
    ],
)
def test_a_linear_model_agrees_with_emmeans(pigs, name, variable, options):
    table = pigs.marginal_means(variable, **options)
    assert list(table) == list(pigs.tidy())
    # R's quantiles of the studentised range are good to four decimals.
    assert_allclose(table[COLUMNS], R[name], rtol=1e-7, atol=1e-4 * (name == "tukey"))


def test_the_multivariate_t_agrees_with_emmeans_up_to_their_integration(pigs):
    table = pigs.marginal_means("Cu", by="Time", compare="reference", adjust="mvt")
    assert_allclose(table[COLUMNS], R["mvt"], rtol=0, atol=0.03)
    assert_allclose(table["p_value"], np.array(R["mvt"])[:, -1], rtol=0, atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("risks", {}),
        ("odds_ratios", {"compare": "pairwise", "exponentiate": True}),
        ("risk_differences", {"compare": "pairwise"}),
    ],
)
def test_a_logistic_model_agrees_with_emmeans(women, name, options):
    assert_allclose(women.marginal_means("urban", by="livch", **options)[COLUMNS], R[name], 1e-5)


def test_the_rows_go_by_visit_and_then_by_arm_whatever_the_order_of_the_data(pigs):
    table = pigs.marginal_means("Cu", by="Time")
    assert table.index[:4].tolist() == [(2, "Cu000"), (2, "Cu035"), (2, "Cu175"), (6, "Cu000")]
    other = sj.fit(GROWTH, PIGS.sample(frac=1, random_state=0), cluster="Pig", **PLAIN)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(other)).marginal_means("Cu", by="Time"), table
    )


def test_a_difference_at_one_visit_is_a_target(run, panel):
    difference = sj.MarginalMeans("g", at={"t": 3, "g": ["a", "b"]}, compare="reference")
    fit, same = (run(panel, "y ~ g * t", target=t) for t in (difference, "g[T.b] + 3 * g[T.b]:t"))
    assert list(fit.target.index) == ["g: b - a, t = 3"]
    assert_allclose(fit.target, same.target, rtol=1e-7)
    assert_allclose(fit.marginal_means(difference), fit.target[list(fit.tidy())])


def test_a_number_that_is_also_a_factor_is_averaged_over_its_values(run, panel):
    fit = run(panel, "y ~ C(t) + x + x:t", target="x")
    rows = pd.DataFrame({"t": range(7), "x": 2.0})
    assert_allclose(
        fit.marginal_means("x", at={"x": 2})["estimate"], fit.predict(rows)["estimate"].mean()
    )


@pytest.mark.slow
def test_an_offset_is_at_its_mean_unless_it_is_given(run, panel):
    fit = run(panel, offset="t")
    rise = fit.marginal_means("g")["estimate"] - fit.marginal_means("g", offset=0)["estimate"]
    assert_allclose(rise, panel.t.mean())


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("Feed", {}, "Unknown variable 'Feed'"),
        ("Cu", {"by": "time"}, "Did you mean 'Time'"),
        ("Cu", {"by": "Pig"}, "'Pig' is a number with 72 values"),
        ("Cu", {"at": {"Time": 3}}, "3"),
        ("Cu", {"at": {"Pig": -1}}, "log.Pig"),
        ("Cu", {"reference": "Cu1"}, "Unknown value of 'Cu'"),
        ("Pig", {"at": {"Pig": np.arange(1, 2000)}, "compare": "pairwise"}, "limit"),
        ("Cu", {"by": "Cu"}, "both"),
    ],
)
def test_bad_input_is_named(pigs, variable, options, message):
    with pytest.raises(sj.InputError, match=message):
        pigs.marginal_means(variable, **options)


@pytest.mark.parametrize(
    ("at", "means"),
    [
        ({"livch": ["0", "3+"]}, [0.71571835905, 1.73700427513]),
        ({"livch": "1"}, [-3.8294821551, -4.0071185751]),
        ({"urban": "Y"}, [-0.23821609408]),
        ({"use": 1}, [-0.83103449289, -0.22303375723]),
        ({"district": [1, 30]}, [-0.41270100856, 0.19529972710]),
    ],
)
def test_proportional_weights_count_the_rows_at_the_chosen_levels_as_emmeans_does(at, means):
    data = sj.datasets.contraception()
    fit = sj.fit("age ~ urban * livch + use + district", data, cluster="district", **PLAIN)
    assert_allclose(fit.marginal_means("urban", weights="proportional", at=at)["estimate"], means)


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize(
    "term", ["C(t // 4)", "I(x > 1)", "pd.qcut(x, 3)", "np.where(t < 2, 1, 0)"]
)
def test_a_derived_factor_is_averaged_over_as_its_column_would_be(panel, term, weights):
    column = eval(term, {"C": pd.Categorical, "I": np.array, "pd": pd, "np": np}, dict(panel))
    derived, plain = (
        sj.fit(f"y ~ g * {own} + x", panel.assign(made=column), cluster="id", **PLAIN)
        for own in (term, "made")
    )
    assert_allclose(*(fit.marginal_means("g", weights=weights) for fit in (derived, plain)))


def test_a_factor_derived_from_the_variable_follows_it(panel):
    fit = sj.fit("y ~ b + I(b * (t > 4))", panel, cluster="id", **PLAIN)
    change = fit.marginal_means("b", reference=0)["estimate"]
    assert_allclose(change, fit.coef.iloc[1] + fit.coef.iloc[2] * 2 / 7)
    means = fit.marginal_means("t", at={"t": [0, 6], "b": 1})["estimate"]
    assert_allclose(means, fit.coef.cumsum()[1:])


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "tukey", "mvt"])
@pytest.mark.parametrize("compare", [None, "pairwise", "reference", "consecutive"])
def test_every_adjustment_serves_every_family_whatever_the_coding(panel, adjust, compare):
    options = {"by": "b", "compare": compare}
    first, other = (
        sj.fit(formula, panel, cluster="id", covariance="independence", variance="CR3")
        for formula in ("y ~ g * b + x", "y ~ I(1e3 * x + 2e6) + C(b) * C(g, Treatment('c'))")
    )
    table, plain = (first.marginal_means("g", adjust=own, **options) for own in (adjust, None))
    assert_allclose(other.marginal_means("g", adjust=adjust, **options), table, 1e-6, 1e-12)
    assert (table.upper > plain.upper).all() and (table.p_value >= plain.p_value).all()
    assert (table.p_value <= len(table) * plain.p_value * (1 + 1e-12)).all()
    if adjust == "tukey" and compare != "pairwise":
        assert_allclose(table.p_value, 1 - (1 - plain.p_value) ** (len(table) / 2), atol=1e-14)


@pytest.mark.slow
def test_an_ordinal_fits_means_are_latent_and_have_no_origin(panel):
    data = panel.assign(grade=np.digitize(panel.y, [0, 1, 2]))
    fit, moved = (
        sj.fit("grade ~ b + x", own, cluster="id", family="ordinal", **PLAIN)
        for own in (data, data.assign(x=data.x + 60))
    )
    latent = np.array([0, fit.coef["b"]]) + fit.coef["x"] * data.x.mean() - fit.coef[2:].mean()
    assert_allclose(fit.marginal_means("b")["estimate"], latent)
    assert_allclose(moved.marginal_means("b"), fit.marginal_means("b", scale="link"), 1e-6)


def test_a_table_takes_memory_in_proportion_to_its_rows(pigs):
    tracemalloc.start()
    at = {"Pig": np.arange(1, 201)}
    table = pigs.marginal_means("Pig", at=at, compare="pairwise", adjust="holm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 19_900 and peak < 2000 * len(table)


@pytest.mark.parametrize(
    "work",
    [
        lambda fit: fit.average_effect("Pig", kind="mean", values=np.arange(1, 20_000)),
        lambda fit: fit.average_effect("Cu", at={"Pig": np.arange(1, 20_000)}),
        lambda fit: fit.wild_bootstrap("Cu", draws=10**9),
        lambda fit: fit.permutation_test("Cu", draws=10**9),
    ],
)
def test_work_past_a_limit_is_refused(pigs, work):
    with pytest.raises(sj.InputError, match="past the limit"):
        work(pigs)


def test_average_effects_within_groups_and_at_values(women):
    data = sj.datasets.contraception()

    def effect(rows):
        return np.ptp([women.predict(rows.assign(urban=own))["estimate"].mean() for own in "NY"])

    within = women.average_effect("urban", by="livch")
    assert_allclose(within["estimate"], [effect(rows) for _, rows in data.groupby("livch")])
    at = women.average_effect("urban", at={"livch": ["0", "2"], "age": 5})
    assert at.index.names == ["livch", "age", "term"]
    assert_allclose(at["estimate"], [effect(data.assign(livch=own, age=5)) for own in "02"])
    # With every variable set, nothing is left to average over.
    means = women.marginal_means("urban", by="livch", at={"age": 5}, compare="reference")
    assert_allclose(at["estimate"], means["estimate"].iloc[[0, 2]])
    assert_allclose(at["se"], means["se"].iloc[[0, 2]] * (59 / 60) ** 0.5, rtol=0.02)


@pytest.mark.slow
def test_an_average_slope_at_a_value_is_a_contrast_and_a_target(run, panel):
    fit = run(panel, "y ~ x * t", target=sj.AverageEffect("x", at={"t": 2}))
    assert list(fit.target.index) == ["x: slope, t = 2"]
    assert_allclose(
        fit.average_effect("x", at={"t": 2})["se"], fit.contrast("x + 2 * x:t")["se"], 1e-7
    )
    with pytest.raises(sj.InputError, match="no by="):
        run(panel, "y ~ x * t", target=sj.AverageEffect("x", by="t"))


def test_the_plot_has_a_line_for_each_arm_and_puts_the_reference_at_zero(pigs):
    means = pigs.marginal_means("Cu", by="Time")
    lines = sj.plot_estimates(means, Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["Cu000", "Cu035", "Cu175"]
    assert_allclose(lines[1].get_xydata(), np.c_[[2, 6, 12], means["estimate"][1::3]])
    changes = pigs.marginal_means("Time", reference=6)
    line = sj.plot_estimates(changes, Figure().subplots()).lines[0]
    assert_allclose(
        line.get_xydata(), np.c_[[2, 6, 12], np.insert(changes["estimate"].values, 1, 0)]
    )
    effects = pigs.average_effect("Cu", by="Time")
    assert len(sj.plot_estimates(effects, Figure().subplots()).get_legend().texts) == 2


@pytest.fixture(scope="module")
def imputations():
    data = sj.datasets.sleepstudy()
    frames = [
        data.assign(Reaction=data.Reaction + 30 * np.sin(m * data.Days + m**2)) for m in range(1, 5)
    ]
    return [sj.fit("Reaction ~ Days", own, cluster="Subject", **PLAIN) for own in frames]


def test_pooling_agrees_with_mice(imputations):
    pooled = sj.pool(imputations)
    assert list(pooled) == list(imputations[0].tidy())
    assert_allclose(pooled[["estimate", "se", "df"]], R["pooled"], rtol=1e-9)
    assert_allclose(sj.pool(imputations, lambda fit: fit.target), pooled[1:])
    means = sj.pool(imputations, lambda fit: fit.marginal_means("Days", reference=0))
    assert_allclose(means.loc[(1, 0)], pooled.loc["Days"])


def test_ratios_and_risks_are_pooled_on_the_link_scale(logistic, panel):
    fits = [logistic(panel.assign(b=np.roll(panel.b, m))) for m in range(3)]
    ends = ["estimate", "lower", "upper"]
    assert_allclose(
        sj.pool(fits, lambda fit: fit.tidy(exponentiate=True))[ends], np.exp(sj.pool(fits)[ends])
    )
    risks, odds = (
        sj.pool(fits, lambda fit, s=s: fit.marginal_means("g", scale=s))
        for s in ("response", "link")
    )
    assert_allclose(risks[ends], 1 / (1 + np.exp(-odds[ends])))


def test_fits_of_different_models_are_not_pooled(imputations, pigs):
    with pytest.raises(sj.InputError, match=r"differ in their formula.*position 4"):
        sj.pool([*imputations, pigs])
    with pytest.raises(sj.InputError, match="two fits or more"):
        sj.pool(imputations[:1])
