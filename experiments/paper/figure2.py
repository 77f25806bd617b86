"""Figure 2: run configs/figure2.toml, and set its MSE ratios beside reference values.

The paper prints no numbers for this figure. figure2_reference.csv holds ratios from a separate
implementation that tunes by grid search, over 3,000 to 20,000 replicates. Their Monte Carlo error
is about 0.01, and up to 0.04 with five clusters. Its GEE and EQML values agree with one step of
those methods, which --one-step runs.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .output import command_line, report, run_config

KEYS = ["design", "n_clusters", "estimator"]


def beside_reference(summary: pd.DataFrame) -> pd.DataFrame:
    """Each ratio that has a reference value, and their difference in Monte Carlo errors."""
    wide = pd.read_csv(Path(__file__).with_name("figure2_reference.csv"))
    reference = wide.melt(KEYS[:2], var_name="estimator", value_name="reference")
    table = summary.loc[:, [*KEYS, "failures", "relative_mse", "relative_mse_mcse"]]
    table = table.merge(reference, on=KEYS)
    error = np.hypot(table["relative_mse_mcse"], np.where(table["n_clusters"] == 5, 0.04, 0.01))
    return table.assign(z=(table["relative_mse"] - table["reference"]) / error)


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("figure2", __doc__)
    parser.add_argument("--one-step", action="store_true", help="run figure2_one_step.toml")
    options = parser.parse_args(argv)
    name = "figure2_one_step" if options.one_step else "figure2"
    out = options.out / "one_step" if options.one_step else options.out
    report(beside_reference(run_config(name, out, options.quick)), out / "comparison.csv")


if __name__ == "__main__":
    main()
