"""Table 2: the effect of competition on prices in 72 Dominican mercados, by four methods.

The data are not distributed with sandjax. Download Consumers_panel.dta from openICPSR project
113651 and give its path. With --exam, the same analysis runs on London exam scores instead.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import sandjax as sj

from .output import command_line, report

LAGGED = ["log_P_s", "Q_index"]
CONTROLS = [
    "M_col_pre_treatment",
    *(f"province_{number}" for number in range(1, 9)),
    "M_total_benef_pret",
    "M_percent_ben",
    "HH_income_dis",
    "DD_educ1",
    "DD_educ2",
    "urbano",
]
# The model has none of round 2's values of these, but the paper drops a row that lacks one.
ALSO_COMPLETE = ["Q_index", "RAS_time", "Hfgt0", "id", "province_9", "DD_educ3"]
METHODS = {"unweighted": "fixed", "sandwich": "sandwich", "mixed effects": "reml", "gee": "gee"}
PAPER_SIZE = (1926, 72)
PAPER = {
    "paper_estimate": [-1.47e-2, -1.06e-2, -1.25e-2, -1.45e-2],
    "paper_variance": [8.29e-5, 6.76e-5, 7.91e-5, 8.51e-5],
}


class Analysis(NamedTuple):
    """A cluster-level treatment, with random effects quadratic in a baseline measurement."""

    data: pd.DataFrame
    response: str
    treatment: str
    baseline: str
    controls: list[str]
    cluster: str


def mercados(path: Path) -> Analysis:
    """The complete rows of round 2, with round 1's price and quality as lags."""
    panel = pd.read_stata(path, convert_categoricals=False)
    columns = ["mercado", "log_P_s", "Hgt0", *CONTROLS, *ALSO_COMPLETE]
    if absent := sorted({"hogar_id", "round", *LAGGED, *columns} - set(panel)):
        raise ValueError(f"{path} lacks the columns {', '.join(absent)}.")
    panel = panel.dropna(subset="hogar_id")
    first, second = (panel.loc[panel["round"] == number].set_index("hogar_id") for number in (1, 2))
    if not (first.index.is_unique and second.index.is_unique):
        raise ValueError(f"{path} has a household (hogar_id) twice in one round.")
    data = second[columns].join(first[LAGGED].add_prefix("lag_"), how="inner").dropna()
    controls = ["lag_Q_index", *CONTROLS]
    return Analysis(data.reset_index(), "log_P_s", "Hgt0", "lag_log_P_s", controls, "mercado")


def exam() -> Analysis:
    """Single-sex schooling and exam scores, given a reading test at intake. It is observational."""
    data = sj.datasets.exam()
    data["single_sex"] = (data["type"] == "Sngl").astype(float)
    return Analysis(data, "normexam", "single_sex", "standLRT", ["sex", "schavg"], "school")


def fit(analysis: Analysis, name: str) -> sj.Fit:
    """One method's fit. As in the paper, the jackknife takes ten Newton steps for each cluster."""
    data, response, treatment, baseline, controls, cluster = analysis
    effects = sj.RandomEffects(f"1 + {baseline} + I({baseline}**2)")
    options = {"covariance": effects, "steps": 10}
    return sj.fit(
        f"{response} ~ {' + '.join([treatment, baseline, *controls])}",
        data,
        cluster=cluster,
        target=treatment,
        method=METHODS[name],
        df="clusters",
        **({"covariance": sj.Independence()} if name == "unweighted" else options),
    )


def compare(analysis: Analysis, names: Sequence[str] = tuple(METHODS)) -> pd.DataFrame:
    """The estimate and jackknife variance by each method, and the gain over the first."""
    fits = {name: fit(analysis, name) for name in names}
    table = pd.DataFrame(
        {
            "method": name,
            "estimate": result.coef[analysis.treatment],
            "variance": result.se[analysis.treatment] ** 2,
            "loss": result.loss,
            "converged": result.converged,
        }
        for name, result in fits.items()
    )
    return table.assign(reduction_percent=100 * (1 - table["variance"] / table["variance"][0]))


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("table2", __doc__, quick=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("path", type=Path, nargs="?", help="your copy of Consumers_panel.dta")
    source.add_argument("--exam", action="store_true", help="analyse the exam data")
    options = parser.parse_args(argv)
    try:
        analysis = exam() if options.exam else mercados(options.path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    size = len(analysis.data), analysis.data[analysis.cluster].nunique()
    print("{} rows in {} clusters.".format(*size))
    if options.exam:
        report(compare(analysis), options.out / "exam.csv")
    else:
        print("The paper has {} rows in {} clusters.".format(*PAPER_SIZE))
        report(compare(analysis).assign(**PAPER), options.out / "mercados.csv")


if __name__ == "__main__":
    main()
