"""The study on real populations runs, and its samples are what it says they are."""

import importlib
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "experiments" / "populations"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


def test_the_halves_share_no_data_set(load):
    choosing, reporting = ({p.source for p in half} for half in load("populations").HALVES.values())
    assert len(choosing) == len(reporting) == 18 and not choosing & reporting


def test_the_designs_have_the_means_that_they_claim(load):
    simulated = load("simulated")
    means = {"gaussian": lambda a: a, "binomial": lambda a: 1 / (1 + np.exp(-a)), "poisson": np.exp}
    for design in simulated.DESIGNS:
        data = design.samples(50, 400)[0]
        errors = data["y"] - means[design.family](data["x"] @ simulated.BETA)
        scores = (errors[..., None] * data["x"]).sum((1, 2))
        assert np.abs(scores.mean(0) / scores.std(0) * 20).max() < 4, design.name


@pytest.mark.slow
def test_the_report_matches_least_squares_on_the_samples(load):
    fits, report, population = load("fits"), load("report"), load("populations").POPULATIONS[0]
    results = {
        (population.name, 20, method): fits.errors(
            fits.estimator_for(method, population), population, 20, 6
        )
        for method in ("unweighted", "exchangeable eqml")
    }
    data, truth = fits.samples(population, 20, 6)
    rows = zip(data["x"], data["y"], data["mask"], strict=True)
    errors = np.array([np.linalg.lstsq(x[real], y[real])[0][1] for x, y, real in rows]) - truth
    other = results[population.name, 20, "exchangeable eqml"]
    results[population.name, 20, "auto"] = results[population.name, 20, "unweighted"]
    text = report.tables(results, [population.name], [], {})
    assert f"| 20 | Unweighted | {(errors**2).sum() / (other[0] ** 2).sum():.2f} |" in text
    assert len(report.figure(results, [population.name]).axes) == 1
    assert population.samples(50, 1) is None
