"""Simulated panels and trials, each with the model that is fitted to it."""

import numpy as np
import pandas as pd
from scipy import special, stats

VISITS = 6


def _frame(seen=True, **columns):
    ids, time = np.indices(columns["y"].shape)
    seen = np.broadcast_to(seen, ids.shape)
    columns = {"id": ids, "time": time} | columns
    return pd.DataFrame({name: np.broadcast_to(a, ids.shape)[seen] for name, a in columns.items()})


def _correlated(rng, count, share=0.5):
    shared, own = rng.normal(size=(count, 1)), rng.normal(size=(count, VISITS))
    return np.sqrt(share) * shared + np.sqrt(1 - share) * own


def _serial(rng, count, rho=0.7):
    lags = np.abs(np.subtract.outer(range(VISITS), range(VISITS)))
    return rng.normal(size=(count, VISITS)) @ np.linalg.cholesky(rho**lags).T


def _staying(rng, hazard, count):
    """Who is seen, if each visit is the last with this probability."""
    leaves = rng.random((count, VISITS)) < hazard
    return np.cumsum(leaves, axis=1) - leaves == 0


def heteroscedastic(rng, count):
    x = _correlated(rng, count)
    y = x + np.exp(x / 2) * _correlated(rng, count)
    return _frame(_staying(rng, 0.1, count), x=x, y=y)


def skewed(rng, count):
    x, arm = _correlated(rng, count), np.arange(count)[:, None] % 2
    y = x + arm + np.exp(_serial(rng, count))
    return _frame(_staying(rng, 0.03 + 0.15 * arm, count), x=x, arm=arm, y=y)


def confounded(rng, count):
    effect = rng.normal(size=(count, 1))
    x = effect + _serial(rng, count)
    hazard = special.expit(effect - 2.5)
    return _frame(_staying(rng, hazard, count), x=x, y=x + effect + _serial(rng, count))


def binary(rng, count):
    x = _correlated(rng, count)
    y = special.ndtr(_correlated(rng, count, 0.4)) < special.expit(0.5 * x - 1.5)
    return _frame(_staying(rng, 0.05, count), x=x, y=y)


def counts(rng, count):
    x = _correlated(rng, count)
    y = rng.poisson(np.exp(1 + 0.3 * x) * rng.gamma(2, 0.5, (count, 1)))
    return _frame(rng.random(y.shape) > 0.15, x=x, y=y)


def between(rng, count):
    level = rng.normal(size=(count, 1))
    x = level + rng.normal(size=(count, VISITS))
    return _frame(x=x, y=x + 0.5 * level + _correlated(rng, count))


def feedback(rng, count):
    noise, x = rng.normal(size=(2, count, VISITS))
    x[:, 1:] += 0.7 * noise[:, :-1]
    return _frame(x=x, y=x + rng.normal(size=(count, 1)) + noise)


def size(rng, count):
    sizes, x = rng.choice([3, 12], (count, 1)), np.arange(count)[:, None] % 2
    y = x * (sizes < 12) + rng.normal(size=(count, 1)) + rng.normal(size=(count, 12))
    return _frame(np.arange(12) < sizes, x=x, y=y)


def dropout(rng, count):
    x, noise = _correlated(rng, count), _correlated(rng, count, 0.7)
    return _frame(_staying(rng, special.expit(1.5 * noise - 2), count), x=x, y=x + noise)


_X, _TIMED = {"formula": "y ~ x", "target": "x"}, {"time": "time"}
RIGHT = {
    "Heteroscedastic": (heteroscedastic, _X | _TIMED),
    "The same by REML, with CR3": (
        heteroscedastic,
        _X | _TIMED | {"method": "reml", "variance": "CR3"},
    ),
    "Skewed, AR(1), four targets": (
        skewed,
        _TIMED | {"formula": "y ~ x + arm + time", "covariance": "ar1"},
    ),
    "Absorbed effects, AR(1)": (confounded, _X | _TIMED | {"absorb": "1", "covariance": "ar1"}),
    "Binary": (binary, _X | _TIMED | {"family": "binomial"}),
    "Counts, visits missed": (counts, _X | _TIMED | {"family": "poisson"}),
}
# With the words that name the cause.
WRONG = {
    "Between slope 1.5, within slope 1": (between, _X | _TIMED),
    "Feedback": (feedback, _X | _TIMED),
    "Informative size": (size, _X),
    "Dropout": (dropout, _TIMED | {"formula": "y ~ x + time", "target": "time"}),
}

_SIZES, _LOGITS = np.array([8, 32]), np.array([[-1.0, -1.0], [-1.0, 0.5]])  # by size, then arm


def trial(rng, count):
    """Half the clusters are treated, and the treatment works only in the large ones."""
    large, arm = rng.integers(0, 2, (count, 1)), rng.permutation(count)[:, None] % 2
    x = rng.normal(size=(count, _SIZES[1]))
    eta = _LOGITS[large, arm] + 0.6 * x + 0.5 * rng.normal(size=(count, 1))
    y = rng.random(x.shape) < special.expit(eta)
    return _frame(np.arange(_SIZES[1]) < _SIZES[large], arm=arm, x=x, y=y)


def trial_risks(over):
    """The true risk in each arm, for the average person or the average cluster."""
    normal = stats.norm(scale=np.hypot(0.6, 0.5))
    risks = [[normal.expect(lambda z, a=a: special.expit(a + z)) for a in own] for own in _LOGITS]
    return np.average(risks, axis=0, weights=_SIZES if over == "rows" else None)
