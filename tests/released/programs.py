"""What users of the releases ran. `record.py` stores the results, and the tests open them.

A release's folder holds the programs that it could run, so add to these and change none.
"""

import math  # noqa: F401 (a formula uses it)

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import sandjax as sj
from sandjax.studies import designs

KNOT = 4.5


class Damped(sj.Covariance):
    log_range: float

    def matrix(self, cluster):
        lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
        return jnp.exp(-lag / jnp.exp(self.log_range))


def hinge(x):
    return np.maximum(x - KNOT, 0)


def ratio(beta):
    return beta[1] / beta[0]


def growth(beta, x):
    return beta[0] * jnp.exp(beta[1] * x[0])


def sleep():
    data = sj.datasets.sleepstudy().query("Days < 7").reset_index(drop=True)
    data["dose (mg)"] = 2 + np.sin(data.index)
    data["arm"] = pd.Categorical.from_codes(data.Subject % 3, ["low", "mid", "high"])
    data["half"] = np.where(data.Days < 3, "early", "late")
    data["east"], data["north"] = np.cos(data.index), np.sin(2.0 * data.index)
    data["period"], data["person"] = data.Days // 3, data.Days % 3
    data["week"] = 2 * data.period
    data["slow"] = np.where(data.Reaction > 280, "yes", "no")
    return data.assign(Reaction=data.Reaction.mask(data.index == 5), w=1 + data.Days % 2)


def fits():
    """Fits by name, each as a function that makes it."""
    square = lambda x: x**2  # noqa: E731

    def fit(formula="Reaction ~ Days", square=square, **options):
        usual = {"cluster": "Subject", "time": "Days", "method": "fixed", "variance": "CR3"}
        return lambda square=square: sj.fit(formula, sleep(), **usual | options)

    def chosen():
        options = {"cluster": "Subject", "time": "Days", "method": "eqml", "variance": "CR3"}
        return sj.compare("Reaction ~ Days", sleep(), ["exchangeable", "ar1"], **options).fit

    transforms = "bs(Days, df=4) + scale(`dose (mg)`) + C(arm, Treatment('mid')) + half:center(w)"
    unstructured = sj.Unstructured(variances=True).hold("variance")
    risk_ratio = sj.AverageEffect("half", kind="ratio")
    cohort = sj.NestedExchangeable(person="person")
    return {
        "default": fit(method="sandwich", variance="jackknife", target="Days", covariance="ar1"),
        "transforms": fit(f"Reaction ~ {transforms}", variance="CR2", weights="w"),
        "borrowed": fit("Reaction ~ hinge(Days) + I(math.pi * KNOT * Days) + C(w)"),
        "centred": fit("Reaction ~ I(Days - Days.mean())"),
        "left_behind": fit("Reaction ~ square(Days)"),
        "binomial": fit("slow ~ poly(Days, 2)", family=sj.Binomial("probit"), target=ratio),
        "offset": fit(family=sj.Tweedie(1.5), offset="log(w)", cluster=["arm", "Subject"]),
        "own": fit(covariance=Damped(0.5), method=sj.Stabilized(3.0)),
        "optimizer": fit(method="eqml", optimizer=optax.adam(0.1), max_steps=20),
        "folds": fit(method="eqml", folds=3, covariance=sj.LogLinearVariance("w")),
        "mixed": fit(method="reml", variance="model", covariance=sj.RandomEffects("1 + Days")),
        "sum": fit(covariance=sj.Nested("half") + sj.ContinuousAR1() + sj.ARMAGARCH(ar=[0.3])),
        "serial": fit(covariance=sj.GARCH(correlation=sj.Toeplitz()) + sj.MultiplicativeEffect()),
        "held": fit(covariance=sj.PowerVariance(unstructured), family="gamma"),
        "chosen": chosen,
        "auto": fit(covariance="auto", method="sandwich", target="Days"),
        "adaptive": fit(method="adaptive", variance="jackknife", target="Days"),
        "absorbed": fit(absorb="1", covariance="ar1", method="reml", variance="CR2"),
        "split": fit("Reaction ~ within(east) + between(east) + Days", target="within(east)"),
        "average": fit("slow ~ half + Days", family="binomial", target=risk_ratio),
        "spatial": fit(covariance=sj.Matern("east + north", nugget=True), method="eqml"),
        "periods": fit(covariance=cohort, time="period", method="eqml"),
        "decay": fit(covariance=sj.ExponentialDecay(0.3, 0.6), time="week"),
        "levels": fit(covariance=sj.Levels("person", [0, 1, 2]) * sj.AR1(0.4), time="period"),
        "bare": lambda: sj.fit("Reaction ~ Days + east", sleep(), cluster="Subject"),
        "guarded": fit(
            "Reaction ~ Days + east", method="sandwich", variance="jackknife", guard=True
        ),
        "guarded_average": fit(
            "slow ~ half + east",
            family="binomial",
            target=risk_ratio,
            method="gee",
            guard=True,
            df="satterthwaite",
        ),
        "factors": fit("Reaction ~ east | Subject + Days", df="satterthwaite"),
        "ordinal": fit("person ~ east + north", family="ordinal", method="sandwich"),
        "instrumented": fit("Reaction ~ [Days ~ period + east]", covariance="ar1"),
        "nonlinear": fit("Reaction ~ 0 + Days", equation=sj.Nonlinear(growth, [250.0, 0.05])),
        "dropout": lambda: sj.fit(
            "Reaction ~ Days",
            sleep().query("Subject != 308 and Days < 3 + Subject % 5"),
            cluster="Subject",
            time="Days",
            dropout="lag(Reaction)",
            method="gee",
            variance="CR3",
        ),
    }


def answers(fit):
    """The numbers that a fit gives."""
    tables = {
        "tidy": fit.tidy(),
        "target": fit.target,
        "influence": fit.influence(),
        "leave_one_out": fit.leave_one_out,
        "residuals": fit.fitted if "ordinal" in fit.summary() else fit.residuals("pearson"),
        "predict": fit.predict(),
        "dispersion": list(fit.dispersion.values()),
    }
    if fit.guard_weight is not None:
        tables |= {"shift": fit.shift(), "effect": fit.average_effect("east")}
    return {name: np.asarray(table, float).tolist() for name, table in tables.items()}


def generate(key):
    x, noise, shared = jax.random.normal(key, (3, 12, 3))
    features = {"x": x}
    return sj.Clusters.from_balanced(x + noise + shared[:, :1], x[..., None], features=features)


@sj.on_host
def least_squares(clusters):
    rows = clusters.to_frame()
    slope = rows.x0 @ rows.y / (rows.x0 @ rows.x0)
    return {"target": slope, "se": np.std(rows.y - slope * rows.x0) / np.linalg.norm(rows.x0)}


def studies():
    """Generators and estimators by name."""
    wrapped = sj.LogLinearVariance("x", sj.ContinuousAR1().hold())
    return {
        "own": (
            generate,
            {
                "damped": sj.Estimator(covariance=Damped(0.0), method="eqml", variance="CR3"),
                "wrapped": sj.Estimator(covariance=wrapped, method="fixed", variance=None),
            },
        ),
        "design": (designs.Linear(10, 3.0), {"ar1": sj.Estimator(covariance="ar1")}),
        "host": (
            generate,
            {"peer": least_squares, "gee": sj.Estimator(method="gee", variance="CR3")},
        ),
        "guarded": (generate, {"guarded": sj.Estimator(method="gee", variance="CR3", guard=True)}),
    }
