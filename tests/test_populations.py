"""The study on real populations runs, and its samples are what it says they are."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import sandjax as sj

FOLDER = Path(__file__).parents[1] / "experiments" / "populations"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


def test_the_halves_share_no_data_set(load):
    choosing, reporting = ({p.source for p in half} for half in load("populations").HALVES.values())
    assert (len(choosing), len(reporting)) == (25, 24) and not choosing & reporting


def test_the_designs_have_the_means_that_they_claim(load):
    simulated = load("simulated")
    means = {"gaussian": lambda a: a, "binomial": lambda a: 1 / (1 + np.exp(-a)), "poisson": np.exp}
    for design in simulated.DESIGNS:
        data = design.samples("true", 50, 400)[0]
        errors = data["y"] - means[design.family](data["x"] @ simulated.BETA)
        scores = (errors[..., None] * data["x"]).sum((1, 2))
        assert np.abs(scores.mean(0) / scores.std(0) * 20).max() < 4, design.name


def test_the_truth_is_the_unweighted_fit_of_the_whole_population(load):
    for population in (load("populations").POPULATIONS[j] for j in (3, 37, 45)):
        data, truth = population.padded()
        x, y = data["x"][data["mask"]], data["y"][data["mask"]]
        means = {"gaussian": lambda a: a, "binomial": special.expit, "poisson": np.exp}
        terms = x * (y - means[population.family](x @ truth))[:, None]
        assert len(y) == len(population.frame()) and x.shape[1] == 6
        assert np.abs(terms.sum(0) / np.abs(terms).sum(0)).max() < 1e-8


def test_the_worlds_share_their_clusters_and_differ_by_signs(load):
    population = load("populations").POPULATIONS[0]
    true, real = (population.samples(world, 20, 3)[0] for world in ("true", "real"))
    mean = real["x"] @ population.padded()[1]
    signs = (true["y"] - mean) / (real["y"] - mean)
    assert (true["x"] == real["x"]).all() and set(signs.round(6).ravel()) == {-1, 1}
    assert np.ptp(signs, axis=2).max() < 1e-6
    assert population.samples("real", 50, 1) is None


@pytest.mark.slow
@pytest.mark.experiment
def test_the_report_matches_least_squares_on_the_samples(load):
    fits, report, population = load("fits"), load("report"), load("populations").POPULATIONS[0]
    results = {}
    for world in ("true", "real"):
        found = fits.errors("exchangeable eqml", population, world, 20, 6)
        found |= fits.errors("unweighted", population, world, 20, 6)
        for method in (*report.LABELS, "unweighted"):
            results[world, population.name, 20, method] = found.get(method, found["unweighted"])
    data, truth = population.samples("real", 20, 6)
    rows = zip(data["x"], data["y"], data["mask"], strict=True)
    errors = np.array([np.linalg.lstsq(x[real], y[real])[0][1] for x, y, real in rows]) - truth
    ratio = (found["exchangeable eqml"][0] ** 2).sum() / (errors**2).sum()
    text = report.worlds(results, [population], [])
    assert f"| 20 | 1 | Exchangeable, likelihood | {ratio:.3f} |" in text


@pytest.mark.slow
def test_the_default_fit_is_the_unweighted_one_where_its_weights_leave_no_root(load):
    (children,) = (own for own in load("populations").POPULATIONS if own.name == "muscatine")
    y, x, mask = (children.samples("real", 50, 300)[0][name][74] for name in ("y", "x", "mask"))
    data = dict(zip("abcde", x[mask][:, 1:].T, strict=True), y=y[mask], id=np.nonzero(mask)[0])
    model = {
        "formula": "y ~ a + b + c + d + e",
        "data": data,
        "cluster": "id",
        "family": "binomial",
    }
    fit, plain = sj.fit(**model), sj.fit(**model, covariance="independence")
    assert fit.tidy().equals(plain.tidy()) and "no root" in " ".join(fit.summary().split())
    with pytest.raises(sj.FitError):
        sj.fit(**model, method="adaptive")


@pytest.mark.slow
@pytest.mark.experiment
def test_the_study_of_the_default_fit_runs(load, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER.with_name("default"))
    real, population = load("real"), load("populations").POPULATIONS[0]
    rows = [row for world in ("true", "real") for row in real.measure(population, world, 20, 4)]
    assert [row["samples"] for row in rows] == [4] * 4
    assert all(0 < row["mse"] < 2 and 0.8 < row["length"] < 1.2 for row in rows)
    assert load("trials").few_treated(10, 2, 1, 3)[0]["Rejections, %"] == "0.0"
