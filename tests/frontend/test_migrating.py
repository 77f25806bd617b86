"""Each row of docs/start/migrating.md, against R's stored results and against statsmodels."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sandjax as sj

R = json.loads((Path(__file__).parents[1] / "reference" / "migrating.json").read_text())
EPIL = sj.datasets.epil().eval("many = 1 * (y > 4)")
GEE = {"cluster": "subject", "method": "gee", "variance": "CR0"}
GLS = {"cluster": "Mare", "time": "visit", "variance": "model"}
MIXED = {"cluster": "Subject", "covariance": sj.RandomEffects("1 + Days"), "variance": "model"}
CR2 = {"cluster": "Pig", "covariance": "independence", "variance": "CR2"}
TRIALS = GEE | {"cluster": "herd", "family": "binomial", "weights": "size"}
FOLLICLES = ("follicles ~ s + c", sj.datasets.ovary())
CALLS = {
    "exchangeable": ("many ~ trt + lage", EPIL, GEE | {"family": "binomial"}),
    "ar1": (
        "y ~ trt + lage",
        EPIL.drop([1, 6, 10, 17, 18]),
        GEE | {"family": "poisson", "covariance": "ar1", "time": "period"},
    ),
    "trials": (
        "I(incidence / size) ~ period",
        sj.datasets.cbpp(),
        TRIALS | {"method": "fixed", "covariance": sj.Exchangeable(*R["trials"]["rho"])},
    ),
    "offset": (
        "y ~ trt",
        EPIL,
        GEE | {"family": "poisson", "covariance": "independence", "offset": "log(base)"},
    ),
    "gls": (*FOLLICLES, GLS | {"covariance": "ar1", "method": "reml"}),
    "arma": (*FOLLICLES, GLS | {"covariance": sj.ARMA(1, 1), "method": "eqml"}),
    "fixed": (*FOLLICLES, GLS | {"covariance": sj.AR1(0.5), "method": "fixed"}),
    "lme": ("Reaction ~ Days", sj.datasets.sleepstudy(), MIXED | {"method": "reml"}),
    "lmer": ("Reaction ~ Days", sj.datasets.sleepstudy(), MIXED | {"method": "reml"}),
    "mmrm": (
        "Weight ~ Cu * C(Time)",
        sj.datasets.dietox().query("Time <= 3 and (Pig + Time) % 7 > 0"),
        GLS
        | {
            "cluster": "Pig",
            "time": "Time",
            "method": "reml",
            "covariance": sj.Unstructured(variances=True),
        },
    ),
    "cr2": ("Weight ~ Time + Cu", sj.datasets.dietox(), CR2),
    "weighted_cr2": ("Weight ~ Time + Cu", sj.datasets.dietox(), CR2 | {"weights": "1 / Time"}),
}


@pytest.mark.parametrize("name", R)
@pytest.mark.slow
def test_a_call_reproduces_r(name):
    formula, data, options = CALLS[name]
    fit = sj.fit(formula, data, **options)
    ours = {
        "coef": fit.coef,
        "se": fit.se,
        "df": fit.df,
        "rho": fit.dispersion.get("rho"),
        "predict": fit.predict(scale="link").estimate[:3],
        "residuals": fit.residuals("pearson")[:3],
        "fitted": fit.fitted[:3],
    }
    tolerance = 1e-4 if options.get("method") in ("reml", "eqml") else 1e-6
    for key, theirs in R[name].items():
        assert_allclose(ours[key], theirs, rtol=tolerance, err_msg=key)


@pytest.mark.slow
def test_with_weights_the_two_estimates_of_rho_differ_as_the_page_says():
    formula, data, _ = CALLS["trials"]
    w = data["size"].to_numpy()
    pairs = np.triu(data.herd.to_numpy()[:, None] == data.herd.to_numpy(), 1)

    def rho(beta, power):
        mean = 1 / (1 + np.exp(-beta[0] - beta[1] * data.period.to_numpy()))
        r, weights = (data.rate.to_numpy() - mean) / np.sqrt(mean * (1 - mean)), w**power
        r = r * np.sqrt(w / weights)
        products = np.average(np.outer(r, r)[pairs], weights=np.outer(weights, weights)[pairs])
        return products / np.average(r**2, weights=weights)

    fit = sj.fit(formula, data, **TRIALS)
    assert_allclose(fit.dispersion["rho"], rho(fit.coef.to_numpy(), 0), rtol=1e-6)
    assert_allclose(R["trials"]["rho"], rho(R["trials"]["coef"], 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("cov_type", "variance"), [("robust", "CR0"), ("bias_reduced", "CR3"), ("naive", "model")]
)
@pytest.mark.slow
def test_statsmodels_at_its_own_rho(cov_type, variance):
    structure = sm.cov_struct.Exchangeable()
    model = smf.gee("y ~ trt + V4", "subject", EPIL, cov_struct=structure)
    theirs = model.fit(cov_type=cov_type, ctol=1e-12)
    options = {"covariance": sj.Exchangeable(structure.dep_params), "variance": variance}
    fit = sj.fit("y ~ trt + V4", EPIL, cluster="subject", method="fixed", **options)
    r = fit.residuals("pearson").to_numpy().reshape(-1, 4)
    whitened = np.linalg.solve((1 - structure.dep_params) * np.eye(4) + structure.dep_params, r.T)
    scale = (r**2).sum() / (r * whitened.T).sum() if variance == "model" else 1
    assert_allclose(fit.scale, theirs.scale, rtol=1e-8)
    assert_allclose(fit.coef, theirs.params, rtol=1e-8)
    assert_allclose(fit.vcov * scale, theirs.cov_params(), rtol=1e-7, atol=1e-12)
