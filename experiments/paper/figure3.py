"""Figure 3: the variance of a fitted probability in the Bangladesh survey, age by age.

The target is the probability that an urban woman with one child uses contraception. By the delta
method its variance is that of the linear predictor times (p(1 − p))². That factor is common to all
estimators at the true p, so the ratios here are those of the linear predictor.
"""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from formulaic import model_matrix
from jaxtyping import Array, Float

import sandjax as sj

from .output import COLOURS, command_line, panels, report

FORMULA = "livch + urban + age + I(age**2)"
AGES = np.arange(-120, 121) / 10
SHOWN = [-10.0, -5.0, 0.0, 5.0, 10.0]
MEASURES = {"loss": "In-sample sandwich loss", "jackknife": "Jackknife variance"}

Contrasts = Float[np.ndarray, "ages p"]


def survey(ages: np.ndarray) -> tuple[sj.Clusters, Contrasts]:
    """The data, and the row of the design for each age."""
    data = sj.datasets.contraception()
    x = model_matrix(FORMULA, data)
    women = pd.DataFrame({"livch": "1", "urban": "Y", "age": ages})
    contrasts = np.asarray(x.model_spec.get_model_matrix(women), float)
    return sj.Clusters.from_long(data["use"], np.asarray(x, float), data["district"]), contrasts


def pointwise(clusters: sj.Clusters, contrasts: Contrasts, method: str) -> pd.DataFrame:
    """Both measures of variance at each age. Only the sandwich fit depends on the age."""
    options = {"family": sj.Binomial(), "covariance": sj.Exchangeable(), "method": method}
    if method == "unweighted":
        options |= {"covariance": sj.Independence(), "method": "fixed"}

    def fit(target: Float[np.ndarray, "*ages p"]) -> sj.Estimate:
        estimate = sj.Estimator(target=target, **options)(clusters)
        if not estimate.ok:
            raise RuntimeError(sj.Status(int(estimate.status)).message)
        return estimate

    if method == "sandwich":
        fits = [fit(contrast) for contrast in contrasts]
    else:
        fits = [fit(contrasts[0])] * len(contrasts)
    return pd.DataFrame(_row(clusters, c, own) for c, own in zip(contrasts, fits, strict=True))


def _row(clusters: sj.Clusters, contrast: Float[np.ndarray, " p"], fit: sj.Estimate) -> dict:
    return {
        "probability": float(jax.nn.sigmoid(contrast @ fit.beta)),
        "loss": float(_loss(fit.covariance, clusters, contrast)),
        "jackknife": float(contrast @ fit.vcov @ contrast),
    }


@jax.jit
def _loss(covariance: sj.Covariance, clusters: sj.Clusters, c: Float[Array, " p"]) -> Array:
    return sj.sandwich_loss(covariance, clusters, sj.Binomial(), c)


def compare(ages: np.ndarray, methods: Sequence[str]) -> pd.DataFrame:
    """Each method's variances, and their ratios to those of the unweighted fit."""
    with jax.enable_x64(True):
        clusters, contrasts = survey(ages)
        tables = {name: pointwise(clusters, contrasts, name) for name in ("unweighted", *methods)}
    for name, table in tables.items():
        table.insert(0, "age", ages)
        table.insert(0, "method", name)
        for measure in MEASURES:
            table[f"{measure}_ratio"] = table[measure] / tables["unweighted"][measure]
    return pd.concat(tables.values(), ignore_index=True)


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, axes = panels(2)
    for panel, (measure, title) in zip(axes, MEASURES.items(), strict=True):
        for name, rows in table.groupby("method", sort=False):
            panel.plot(rows["age"], rows[f"{measure}_ratio"], color=COLOURS[str(name)], label=name)
        panel.set(xlabel="centred age (years)", title=title)
    axes[1].sharey(axes[0])
    axes[1].autoscale(axis="y")
    axes[0].set_ylabel("relative to the unweighted fit")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    options = command_line("figure3", __doc__).parse_args(argv)
    if options.quick:
        table = compare(np.array(SHOWN), ["gee", "sandwich"])
    else:
        table = compare(AGES, ["gee", "eqml", "sandwich"])
    report(table, options.out / "figure3.csv", show=False)
    report(table.query("age in @SHOWN"), options.out / "five_ages.csv")
    draw(table, options.out / "figure3.png")


if __name__ == "__main__":
    main()
