"""Proposition 1: GEE and EQML can be arbitrarily less efficient than the best working variance.

The law is that of `sandjax.studies.designs.Divergent`. The large-sample variances come from
quadrature, and configs/proposition1.toml checks them with the library's own fits.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

from .output import COLOURS, command_line, panels, report, run_config

DELTAS = np.geomspace(1, 1e6, 25)
CURVATURES = (1.0, 0.1, 0.01)


def expectation(f: Callable[[float], float], delta: float) -> float:
    """E[f(X); X ≥ 0]. X is symmetric: half normal, half of density ∝ 1 / (1 + x⁴) on [−δ, δ]."""

    def heavy(g: Callable[[float], float]) -> float:
        def integrand(t: float) -> float:  # x = sinh t keeps a long range short
            return g(np.sinh(t)) * np.cosh(t) / (1 + np.sinh(t) ** 4)

        return integrate.quad(integrand, 0, np.arcsinh(delta))[0]

    mass = heavy(lambda x: 1.0)
    normal = stats.norm(scale=np.sqrt(2 - heavy(lambda x: x**2) / mass))
    return heavy(f) / (4 * mass) + normal.expect(f, lb=0) / 2


def large_sample(delta: float, curvature: float) -> dict[str, float]:
    """The variances V of the paper's equation for the sandwich loss, and the law's divergence."""
    c1 = 1 / (1 + curvature / 2)

    def noise(x: float) -> float:
        return c1 * (1 + curvature * x**2)

    meat = expectation(lambda x: x**2 * noise(x), delta)

    def variance(log_weight: float) -> float:
        """V when rows with X ≥ 0 have this weight and the rest have 1. Each side has E X² = ½."""
        weight = np.exp(log_weight)
        return (weight**2 * meat + c1 / 2) / ((weight + 1) / 2) ** 2

    best = optimize.minimize_scalar(variance, bounds=(-30, 0), options={"xatol": 1e-9})
    # GEE and EQML both fit each side's mean variance.
    fitted = np.log(c1 / (2 * expectation(noise, delta)))
    return {
        "delta": delta,
        "curvature": curvature,
        "unweighted": variance(0.0),
        "gee": variance(fitted),
        "eqml": variance(fitted),
        "sandwich": best.fun,
        "efficient": 1 / (expectation(lambda x: x**2 / noise(x), delta) + 1 / (2 * c1)),
        "kl": expectation(lambda x: np.log(noise(x) / c1) + c1 / noise(x) - 1, delta) / 2,
    }


def beside_quadrature(summary: pd.DataFrame) -> pd.DataFrame:
    """The simulated MSE ratios, and the large-sample ratios that they estimate."""
    limits = {delta: large_sample(delta, 1.0) for delta in summary["delta"].unique()}
    pairs = zip(summary["delta"], summary["estimator"], strict=True)
    ratios = [limits[delta][name] / limits[delta]["sandwich"] for delta, name in pairs]
    columns = ["delta", "estimator", "failures", "relative_mse", "relative_mse_mcse"]
    return summary.loc[:, columns].assign(quadrature=ratios).query("estimator != 'sandwich'")


def draw(limits: pd.DataFrame, simulated: pd.DataFrame, path: Path) -> None:
    figure, (wide, near) = panels(2)
    for (curvature, rows), dashes in zip(
        limits.groupby("curvature"), (":", "--", "-"), strict=True
    ):
        label = f"c = {curvature:g}, KL ≤ {rows['kl'].max():.1e}"
        wide.loglog(rows["delta"], rows["ratio"], dashes, color=COLOURS["gee"], label=label)
    wide.set(xlabel="δ", ylabel="variance of GEE and EQML over the best", title="Quadrature")
    deltas = np.linspace(1, 1.1 * simulated["delta"].max(), 20)
    curve = pd.DataFrame([large_sample(delta, 1.0) for delta in deltas])
    for name, marker in {"unweighted": "o", "gee": "s", "eqml": "."}.items():
        rows, colour = simulated.query("estimator == @name"), COLOURS[name]
        near.plot(deltas, curve[name] / curve["sandwich"], color=colour, linewidth=1)
        values = rows["delta"], rows["relative_mse"], 2 * rows["relative_mse_mcse"]
        near.errorbar(*values, fmt=marker, color=colour, label=name)
    near.set(
        xlabel="δ", ylabel="MSE over the sandwich fit's", title="Fits beside quadrature, c = 1"
    )
    wide.legend(frameon=False)
    near.legend(frameon=False)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    options = command_line("proposition1", __doc__).parse_args(argv)
    deltas = DELTAS[::12] if options.quick else DELTAS
    limits = pd.DataFrame([large_sample(delta, c) for c in CURVATURES for delta in deltas])
    limits["ratio"] = limits["eqml"] / limits["sandwich"]
    simulated = beside_quadrature(run_config("proposition1", options.out, options.quick))
    report(limits, options.out / "quadrature.csv")
    report(simulated, options.out / "simulation.csv")
    draw(limits, simulated, options.out / "proposition1.png")


if __name__ == "__main__":
    main()
