"""Tables for a paper."""

import maketables
import pytest

import sandjax as sj


@pytest.mark.slow
def test_fits_go_side_by_side_in_maketables(panel, clean):
    absorbed = sj.fit("y ~ x + g", panel, cluster="id", absorb="1", variance="CR0")
    table = maketables.ETable([clean, absorbed], coef_fmt="b:.4f [ci95l:.4f]").df
    cells = table.droplevel(0).map(str.strip)
    for column, result in zip(cells, (clean, absorbed), strict=True):
        row = result.tidy().loc["x"]
        assert cells.loc["x", column] == f"{row.estimate:.4f} [{row.lower:.4f}]"
    assert cells.loc["id"].tolist() == ["-", "x"]
    assert cells.loc["Clusters"].tolist() == ["24", "24"]
    assert cells.loc["Working covariance"].tolist() == ["AR1", "Independence"]


@pytest.mark.slow
def test_every_absorbed_term_is_marked_and_names_stay_text_in_latex(panel):
    data = panel.rename(columns={"id": "firm_id", "y": "log_sales", "x": "debt_ratio"})
    data["g"] = data.g.map({"a": "0", "b": "5% & $1", "c": "\\x^2"})
    options = {"cluster": "firm_id", "absorb": "1 + t", "variance": "CR0"}
    table = maketables.ETable([sj.fit("log_sales ~ debt_ratio + g", data, **options)])
    assert table.df.loc["fe"].iloc[:, 0].to_dict() == {"firm_id": "x", "firm_id:t": "x"}
    latex = sj.to_latex(table)
    for text in (r"log\_sales", r"debt\_ratio", r"firm\_id:t", r"5\% \& \$1"):
        assert text in latex
    assert r"\textbackslash{}x\textasciicircum{}2" in latex
    assert "_" not in latex.replace(r"\_", "")
    assert "debt_ratio" in table.df.index.get_level_values(-1)
