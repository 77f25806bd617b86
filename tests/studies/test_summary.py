import numpy as np
import pytest
from scipy import stats
from studies import toys

from sandjax.studies.study import MEASURES, performance


def test_the_summary_follows_the_definitions():
    table = toys.run(300).summary({"ols": 1.0, "doubled": [1.0, 2.0]}, level=0.9)
    beta, se = toys.least_squares(0, 300)
    half_width = stats.t(toys.N_CLUSTERS - 1).ppf(0.95) * se
    expected = {
        "replicates": 300,
        "failures": 0,
        "bias": beta.mean() - 1,
        "bias_mcse": stats.sem(beta),
        "mse": np.mean((beta - 1) ** 2),
        "mse_mcse": stats.sem((beta - 1) ** 2),
        "relative_mse": 1,
        "coverage": np.mean(np.abs(beta - 1) <= half_width),
        "width": 2 * half_width.mean(),
        "variance_ratio": np.mean(se**2) / beta.var(ddof=1),
    }
    assert table.loc[("ols", 0), list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)
    assert table.loc[("doubled", 1), "mse"] == pytest.approx(4 * expected["mse"], rel=1e-9)
    assert table.loc["doubled", ["coverage", "relative_mse"]].isna().all(axis=None)


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    rng = np.random.default_rng(0)

    def study():
        error, other = rng.normal(size=(2, 400))
        se = np.sqrt(rng.chisquare(9, 400) / 9)
        return performance(error, se, np.full(400, 9.0), error + other, 0.95)

    studies = [study() for _ in range(1500)]
    known = {"bias": 0, "mse": 1, "relative_mse": 0.5, "coverage": 0.95, "variance_ratio": 1}
    for measure in MEASURES:
        values = np.array([row[measure] for row in studies])
        claimed = np.mean([row[f"{measure}_mcse"] for row in studies])
        assert claimed == pytest.approx(values.std(), rel=0.08), measure
        if measure in known:
            assert values.mean() == pytest.approx(known[measure], abs=claimed / 4), measure


def test_relative_mse_compares_only_replicates_where_both_succeeded():
    error, baseline = np.array([1.0, 2.0, np.nan, 9.0]), np.array([2.0, 4.0, 100.0, np.nan])
    row = performance(error, np.ones(4), np.full(4, np.inf), baseline, 0.95)
    assert (row["failures"], row["relative_mse"], row["coverage"]) == (1, 0.25, 1 / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"truth": [1.0, 2.0]}, "'ols' has 1 target"),
        ({"truth": np.nan}, "finite"),
        ({"truth": {"ols": 1.0}}, "no entry for estimator 'doubled'"),
        ({"truth": 1.0, "baseline": "OLS"}, "Unknown baseline 'OLS'"),
        ({"truth": 1.0, "level": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        toys.run().summary(**arguments)
