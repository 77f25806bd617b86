"""What float32 costs: the paper's designs fitted in both precisions, on the same data sets."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

import sandjax as sj
from sandjax.studies.designs import BinomialARMA, Linear

from .output import command_line, report

BINOMIAL = sj.Estimator(family=sj.Binomial(), covariance=sj.AR1())
CASES = {
    "linear, I = 5": (Linear(5, 3.0), sj.Estimator()),
    "linear, I = 100": (Linear(100, 3.0), sj.Estimator()),
    "binomial, I = 20": (BinomialARMA(20), BINOMIAL),
}


def pick(bank: sj.Clusters, key: PRNGKeyArray) -> sj.Clusters:
    """A data set drawn from a stack of them. Random integers, unlike floats, ignore precision."""
    index = jax.random.bits(key, dtype=jnp.uint32)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index % len(leaf)], bank)


def compare(design: Any, estimator: sj.Estimator, replicates: int) -> dict[str, float]:
    """How far float32 moves estimates, in their standard deviations, and standard errors."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 4 * replicates)
        bank = jax.tree.map(np.asarray, jax.vmap(design)(keys))
    generate = jax.tree_util.Partial(pick, bank)
    double, single = (
        sj.simulate(generate, {"fit": estimator}, replicates, dtype=dtype).to_frame()
        for dtype in ("float64", "float32")
    )
    ok = ~(double["failed"] | single["failed"])
    shift = ((single["estimate"] - double["estimate"]).abs() / double["estimate"][ok].std())[ok]
    stretch = (single["se"] / double["se"] - 1).abs()[ok]
    squared_errors = [((frame["estimate"][ok] - 1) ** 2).mean() for frame in (single, double)]
    return {
        "shift_median": shift.median(),
        "shift_99": shift.quantile(0.99),
        "se_change_median": stretch.median(),
        "se_change_99": stretch.quantile(0.99),
        "mse_ratio": squared_errors[0] / squared_errors[1],
        "failures_float32": single["failed"].sum(),
        "failures_float64": double["failed"].sum(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = command_line("float32", __doc__).parse_args(argv)
    names, replicates = (["linear, I = 5"], 32) if options.quick else (list(CASES), 1000)
    table = pd.DataFrame({"design": name} | compare(*CASES[name], replicates) for name in names)
    report(table, options.out / "float32.csv")


if __name__ == "__main__":
    main()
