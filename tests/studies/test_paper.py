"""Small versions of the paper's experiments, against values computed without sandjax."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tsa.arima_process import arma_acovf

from experiments.paper import figure2, figure3, proposition1, table1, table2
from sandjax.studies.designs import Longitudinal


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.experiment
def test_figure2(tmp_path):
    figure2.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert len(table) == 12
    assert table["failures"].sum() == 0
    assert table["relative_mse_mcse"].max() < 0.05
    assert table["z"].abs().max() < 3
    assert (tmp_path / "relative_mse.png").exists()


@pytest.mark.slow
@pytest.mark.experiment
def test_table1_finds_both_optima_of_the_likelihood(tmp_path):
    table1.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "table1.csv", index_col="fit")
    # Population values of ARMA(1, 2). AIC / N has a standard error near 0.01 at 20,000 rows.
    np.testing.assert_allclose(table["aic"][:2], [2.03292, 1.99662], atol=0.03)
    assert table["aic"].diff().iloc[1] == pytest.approx(1.99662 - 2.03292, abs=0.01)
    np.testing.assert_allclose(table["mse_large_sample"], [3.91, 2.48, 2.209], rtol=0.05)


def test_table1s_large_sample_variance():
    ar, ma, omega = np.array([0.5, 0.3]), np.array([-0.4]), Longitudinal(1).omega()
    expected = arma_acovf([1, -0.5, -0.3], [1, -0.4], 50)
    np.testing.assert_allclose(table1.arma_covariance(ar, ma, 50)[0], expected, rtol=1e-10)
    assert table1.large_sample_mse(np.eye(50), omega) == pytest.approx(18.09, abs=0.005)
    assert table1.large_sample_mse(omega, omega) == pytest.approx(2.031, abs=5e-4)


@pytest.mark.slow
@pytest.mark.experiment
def test_figure3(tmp_path):
    figure3.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "figure3.csv", index_col=["method", "age"])
    sandwich, gee = table.loc["sandwich"], table.loc["gee"]
    expected = [[0.7385, 0.7631, 0.8266, 0.8545, 0.8309], [0.8246, 0.9211, 1.0215, 1.0229, 0.9272]]
    np.testing.assert_allclose([sandwich["loss_ratio"], gee["loss_ratio"]], expected, atol=1e-4)
    assert sandwich.loc[0.0, "jackknife_ratio"] == pytest.approx(0.88, abs=0.005)


@pytest.mark.parametrize("curvature", [1.0, 0.01])
def test_proposition1s_ratio_grows_while_the_law_stays_near_homoscedastic(curvature):
    rows = pd.DataFrame([proposition1.large_sample(d, curvature) for d in (1e1, 1e3, 1e5)])
    assert (rows["eqml"] / rows["sandwich"]).is_monotonic_increasing
    assert rows["eqml"].iloc[-1] > 50 * rows["sandwich"].iloc[-1]
    assert (rows["efficient"] < rows["sandwich"]).all()
    assert rows["kl"].max() < curvature / 4
    for row in rows.itertuples():
        # With τ = 1, X⁴ has a closed-form mean, and the best weight is the ratio of the meats.
        d, root = row.delta, np.sqrt(2)
        angle = np.arctan(root * d + 1) + np.arctan(root * d - 1)
        log = np.log((d**2 + root * d + 1) / (d**2 - root * d + 1)) / 2
        mass, second = (angle + log) / (2 * root), (angle - log) / (2 * root)
        fourth = (d / mass - 1) / 2 + 3 * (2 - second / mass) ** 2 / 2
        meats = np.array([1 + curvature * fourth, 1]) / (2 + curvature)
        weights = np.array([1 / (1 + curvature), 1])
        assert row.sandwich == pytest.approx(4 / np.sum(1 / meats), rel=1e-6)
        assert row.eqml == pytest.approx(4 * weights**2 @ meats / weights.sum() ** 2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.experiment
@pytest.mark.usefixtures("optimised")
def test_proposition1s_fits_agree_with_its_quadrature(tmp_path):
    proposition1.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "simulation.csv")
    assert table["estimator"].tolist() == ["gee", "eqml", "unweighted"]
    miss = (table["relative_mse"] - table["quadrature"]).abs()
    assert (miss < 3 * table["relative_mse_mcse"]).all()
    assert (table["relative_mse_mcse"] < table["quadrature"] / 10).all()


@pytest.fixture
def panel(tmp_path):
    """A file laid out like Consumers_panel.dta, and the rows that its analysis should keep."""
    rng = np.random.default_rng(0)
    mercado = np.repeat(np.arange(36), 6)
    rows = pd.DataFrame({"hogar_id": rng.permutation(216), "mercado": mercado, "Hgt0": mercado % 2})
    for name in table2.CONTROLS:
        rows[name] = rng.normal(size=216)
    rows[table2.ALSO_COMPLETE] = 0.0
    for number in range(1, 9):
        rows[f"province_{number}"] = (mercado // 4 == number).astype(float)
    before = rows.assign(round=1, log_P_s=rng.normal(size=216), Q_index=rng.normal(size=216))
    price = before["log_P_s"] / 2 - rows["Hgt0"] + rng.normal(size=36)[mercado] / 3
    after = rows.assign(round=2, log_P_s=price + rng.normal(size=216) / 3, Q_index=0.0)
    kept = after.assign(lag_log_P_s=before["log_P_s"], lag_Q_index=before["Q_index"])
    before.loc[12, "Q_index"] = after.loc[18, "DD_educ1"] = np.nan
    both = pd.concat([before.drop(0), after.drop(6)]).sample(frac=1, random_state=0)
    both.to_stata(tmp_path / "Consumers_panel.dta", write_index=False)
    return tmp_path / "Consumers_panel.dta", kept.drop([0, 6, 12, 18])


@pytest.mark.slow
@pytest.mark.experiment
@pytest.mark.usefixtures("optimised")
def test_table2_on_a_synthetic_file(panel, tmp_path, capsys):
    path, kept = panel
    table2.main([str(path), "--out", str(tmp_path)])
    assert "212 rows in 36 clusters" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "mercados.csv", index_col="method")
    formula = " + ".join(["log_P_s ~ Hgt0", "lag_log_P_s", "lag_Q_index", *table2.CONTROLS])
    ols = smf.ols(formula, kept).fit()
    assert len(ols.params) == 19
    x, y = ols.model.exog, ols.model.endog
    others = (kept["mercado"].to_numpy() != left_out for left_out in range(36))
    changes = np.array([np.linalg.lstsq(x[rows], y[rows])[0][1] for rows in others])
    changes -= ols.params["Hgt0"]
    assert table.loc["unweighted", "estimate"] == pytest.approx(ols.params["Hgt0"], rel=1e-8)
    assert table.loc["unweighted", "variance"] == pytest.approx(35 * np.mean(changes**2), rel=1e-8)
    assert table["loss"].idxmin() == "sandwich"
    assert (np.abs(table["estimate"] + 1) < 3 * np.sqrt(table["variance"])).all()


@pytest.mark.parametrize("name", ["Q_index", "RAS_time", "Hfgt0", "id", "province_9", "DD_educ3"])
def test_table2_drops_a_row_that_lacks_a_column_outside_the_model(panel, name):
    path, kept = panel
    rows, household = pd.read_stata(path), kept["hogar_id"].iloc[0]
    rows.loc[(rows["hogar_id"] == household) & (rows["round"] == 2), name] = np.nan
    rows.to_stata(path)
    assert set(table2.mercados(path).data["hogar_id"]) == set(kept["hogar_id"]) - {household}


def test_table2_names_a_missing_column(panel, capsys):
    path, _ = panel
    pd.read_stata(path).drop(columns="urbano").to_stata(path)
    with pytest.raises(SystemExit):
        table2.main([str(path)])
    assert "lacks the columns urbano" in capsys.readouterr().err
