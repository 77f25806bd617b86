"""Table 1: AIC and the MSE of β̂ for six ARMA models of one sample of 10⁶ rows.

Each model is fitted by EQML descending from zero, by EQML with a global search, and by the
sandwich loss. N·MSE is given twice: as the sample's own estimate (N times the sandwich loss), and
as the large-sample value at the fitted γ, computed from the true Ω.
"""

import itertools
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg, signal
from tqdm import tqdm

import sandjax as sj
from sandjax.studies.designs import Longitudinal

from .output import COLOURS, command_line, panels, report

# N⁻¹AIC and N·MSE by (p, q).
PAPER = {
    (1, 0): (2.07719, 3.51),
    (1, 1): (2.04449, 3.59),
    (1, 2): (2.03271, 4.33),
    (2, 0): (2.04497, 3.81),
    (2, 1): (2.04310, 3.70),
    (2, 2): (2.03269, 3.95),
}
FITS = {
    "eqml from zero": {"method": "eqml", "search": "local"},
    "eqml best": {"method": "eqml"},
    "sandwich": {"method": "sandwich"},
}

Matrix = Float[np.ndarray, "size size"]


def arma_covariance(ar: np.ndarray, ma: np.ndarray, size: int) -> Matrix:
    """The covariance of an ARMA series, from its impulse response."""
    impulse = signal.lfilter(np.append(1, ma), np.append(1, -ar), signal.unit_impulse(2**20))
    return linalg.toeplitz([impulse[lag:] @ impulse[: len(impulse) - lag] for lag in range(size)])


def large_sample_mse(working: Matrix, omega: Matrix) -> float:
    """N·Var β̂ when the weights are the inverse of `working` and the errors have covariance Ω."""
    weights, moment = np.linalg.inv(working), 0.9 + 0.1 * np.eye(len(omega))
    bread = np.trace(weights @ moment)
    return len(omega) * np.trace(weights @ omega @ weights @ moment) / bread**2


def fit(design: Longitudinal, clusters: sj.Clusters, order: tuple[int, int], name: str) -> dict:
    """One row of the table."""
    started, rows = time.perf_counter(), design.n_clusters * design.size
    estimate = sj.Estimator(covariance=sj.ARMA(*order), variance=None, **FITS[name])(clusters)
    ar, ma = np.asarray(estimate.covariance.ar), np.asarray(estimate.covariance.ma)
    parameters = sum(order) + 2  # with β and the scale
    loglik = np.nan if estimate.loglik is None else float(estimate.loglik)
    return {
        "order": "({},{})".format(*order),
        "fit": name,
        "aic": 2 * (parameters - loglik) / rows,
        "mse_estimated": rows * float(estimate.loss),
        "mse_large_sample": large_sample_mse(arma_covariance(ar, ma, design.size), design.omega()),
        "paper_aic": PAPER[order][0],
        "paper_mse": PAPER[order][1],
        "ar": ar.round(4).tolist(),
        "ma": ma.round(4).tolist(),
        "status": sj.Status(int(estimate.status)).name,
        "seconds": time.perf_counter() - started,
    }


def compare(n_clusters: int, orders: Sequence[tuple[int, int]]) -> pd.DataFrame:
    """Every fit of every order, to one sample."""
    design = Longitudinal(n_clusters)
    with jax.enable_x64(True):
        clusters = design(jax.random.key(0))
        todo = tqdm(list(itertools.product(orders, FITS)), unit="fit")
        return pd.DataFrame(fit(design, clusters, order, name) for order, name in todo)


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, (aic, mse) = panels(2)
    colours = COLOURS["eqml"], COLOURS["gee"], COLOURS["sandwich"]
    for name, marker, colour in zip(FITS, "s.^", colours, strict=True):
        rows = table.query("fit == @name")
        aic.plot(rows["order"], rows["aic"], marker, color=colour)
        mse.plot(rows["order"], rows["mse_large_sample"], marker, color=colour, label=name)
    paper = table.drop_duplicates("order")
    aic.plot(paper["order"], paper["paper_aic"], "k_", markersize=16)
    mse.plot(paper["order"], paper["paper_mse"], "k_", markersize=16, label="paper")
    aic.set(xlabel="ARMA order", ylabel="AIC / N")
    mse.set(xlabel="ARMA order", ylabel="N · MSE")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    options = command_line("table1", __doc__).parse_args(argv)
    table = compare(400, [(1, 2)]) if options.quick else compare(20_000, list(PAPER))
    report(table, options.out / "table1.csv")
    draw(table, options.out / "table1.png")


if __name__ == "__main__":
    main()
