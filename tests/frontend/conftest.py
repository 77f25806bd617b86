"""One small panel, shared so that most tests reuse one compiled fit."""

import numpy as np
import pandas as pd
import pytest

import sandjax as sj


@pytest.fixture
def panel():
    return _panel()


def _panel():
    """24 clusters of 4 to 7 rows, with a Gaussian response `y` and a binary one `b`."""
    rng = np.random.default_rng(3)
    sizes = 4 + np.arange(24) % 4
    ids = np.repeat(np.arange(24), sizes)
    x = rng.normal(size=len(ids)) + rng.normal(size=24)[ids]
    g = rng.choice(["a", "b", "c"], len(ids))
    y = 1 + 0.5 * x + (g == "b") + 0.8 * rng.normal(size=24)[ids] + rng.normal(size=len(ids))
    t = np.concatenate([np.arange(size) for size in sizes])
    b = (y + 2 * rng.normal(size=len(ids)) > 1.3).astype(int)
    return pd.DataFrame({"id": ids, "t": t, "x": x, "g": g, "y": y, "b": b})


@pytest.fixture(scope="session")
def run():
    """`sj.fit` with the panel's usual model, by the paper's method."""

    def run(data, formula="y ~ x + g", **changes):
        usual = {"cluster": "id", "time": "t", "covariance": "ar1", "variance": "CR3"}
        usual |= {"method": "sandwich", "df": "clusters"}
        return sj.fit(formula, data, **usual | {"target": [0, 1, 0, 0]} | changes)

    return run


@pytest.fixture(scope="session")
def clean(run):
    return run(_panel())


@pytest.fixture(scope="session")
def logistic(run):
    """The panel's binary model without weighting, which statsmodels' GLM can check."""

    def logistic(data, formula="b ~ x + g", **changes):
        usual = {"family": "binomial", "covariance": "independence", "method": "fixed"}
        return run(data, formula, **usual | {"variance": "CR0"} | changes)

    return logistic


@pytest.fixture(scope="session")
def dense():
    """GLS under AR(1) and its CR3, from dense matrices and a refit without each cluster."""

    def dense(data, x, rho):
        grams, scores = [], []
        for rows in data.groupby("id").indices.values():
            t = data["t"].to_numpy()[rows]
            weighted = np.linalg.solve(rho ** np.abs(t[:, None] - t), x[rows]).T
            grams.append(weighted @ x[rows])
            scores.append(weighted @ data["y"].to_numpy()[rows])
        gram, score = sum(grams), sum(scores)
        beta = np.linalg.solve(gram, score)
        without = np.array(
            [
                np.linalg.pinv(gram - g, 1e-10) @ (score - s)
                for g, s in zip(grams, scores, strict=True)
            ]
        )
        leverage = np.array([np.trace(np.linalg.solve(gram, g)) for g in grams])
        vcov = (without - beta).T @ (without - beta)
        return {"beta": beta, "vcov": vcov, "without": without, "leverage": leverage}

    return dense


@pytest.fixture
def design(panel):
    return np.column_stack([np.ones(len(panel)), panel.x, panel.g == "b", panel.g == "c"])
