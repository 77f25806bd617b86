"""How intervals cover when tuning leaves few effective clusters, and how often fits are so flagged.

python experiments/methods/collapse.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sandjax as sj
from sandjax.studies import designs

REPLICATES, SLOPE = 1000, np.array([0.0, 1.0])


class Uneven(sj.VarianceModel):
    slope: float = 0.0
    features = ("z",)

    def log_variance(self, cluster):
        return self.slope * cluster.features["z"][:, 0]


def over_replicates(function):
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(function, keys))(keys))


def flexible(count):
    """The paper's loss with a free variance function. Its root is CR3's standard error."""

    def fit(key):
        first, second = jax.random.split(key)
        x, z = jax.random.normal(first, (2, count, 5))
        design = sj.Clusters.from_balanced(0 * x, jnp.dstack([x**0, x]), features={"z": z})
        clusters = sj.draw(
            second, design, [1.0, 0.5], Uneven(0.4, correlation=sj.AR1(0.5)), "gaussian"
        )
        found = sj.tune(Uneven(correlation=sj.AR1()), clusters, "gaussian", SLOPE)
        covers = jnp.abs(found.target[0] - 0.5) < 2 * found.loss**0.5
        flagged = found.status == sj.Status.DEGENERATE
        return {"effective": found.n_effective[0], "covers": covers, "flagged": flagged}

    rows = pd.DataFrame(over_replicates(fit))
    groups = rows.groupby(pd.cut(rows.effective, [0, 2, 3, 5, 10, count]), observed=True)
    return groups[["covers", "flagged"]].mean().assign(fits=groups.size())


PAPER = {
    f"{name}, {count} clusters": (design(count, *arguments), family, covariance)
    for name, design, arguments, family, covariance, counts in [
        ("Linear", designs.Linear, [3.0], "gaussian", "exchangeable", (5, 20, 100)),
        ("Binomial", designs.BinomialExchangeable, [], "binomial", "exchangeable", (20, 100)),
        ("Binomial ARMA", designs.BinomialARMA, [], "binomial", "ar1", (20, 100)),
        ("Longitudinal", designs.Longitudinal, [], "gaussian", "ar1", (200,)),
    ]
    for count in counts
} | {
    "Divergent, 100 clusters": (
        designs.Divergent(100, 5.0),
        "gaussian",
        sj.LogLinearVariance("positive"),
    )
}


def main():
    jax.config.update("jax_enable_x64", True)
    for count in (50, 15):
        print(f"{count} clusters\n{flexible(count).round(2)}\n")
    for name, (design, family, covariance) in PAPER.items():
        estimator = sj.Estimator(family, covariance, variance=None)
        statuses = over_replicates(lambda key, e=estimator, d=design: e(d(key)).status)
        print(f"{name}: {(statuses == sj.Status.DEGENERATE).sum()} of {REPLICATES} are flagged")


if __name__ == "__main__":
    main()
