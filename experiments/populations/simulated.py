"""Designs with what sign flips cannot give: skewed errors, and binary and count responses.

Each has an intercept and three covariates, of which the first is the target.
"""

from typing import NamedTuple

import numpy as np
from populations import WIDTH, seed
from scipy import special

BETA = np.array([0.2, 0.4, -0.3, 0.3])


class Design(NamedTuple):
    """A response, drawn by `respond(rng, eta, x)`, and whether the target is given by cluster."""

    name: str
    family: str
    respond: object
    trial: bool = False
    time: bool | None = None

    def samples(self, world, count, replicates):
        """Padded data sets and the target's true value. Their mean model is always true."""
        if world != "true":
            return None
        rng, shape = np.random.default_rng(seed(self.name, count)), (replicates, count, WIDTH)
        arm = np.broadcast_to(np.arange(count)[:, None] % 2, shape)
        columns = [_mixed(rng, shape, 0.4), rng.normal(size=shape), arm]
        x = np.stack([np.ones(shape), *(columns[::-1] if self.trial else columns)], axis=-1)
        steps = np.broadcast_to(np.arange(WIDTH, dtype=float), shape)
        mask = steps < rng.integers(3, WIDTH + 1, (replicates, count, 1))
        y = self.respond(rng, x @ BETA, columns[0]) * 1.0
        return {"y": y, "x": x, "time": steps, "mask": mask}, BETA[1]


def _mixed(rng, shape, share):
    shared = rng.normal(size=(*shape[:-1], 1))
    return np.sqrt(share) * shared + np.sqrt(1 - share) * rng.normal(size=shape)


def _serial(rng, shape, rho):
    lags = np.abs(np.subtract.outer(range(WIDTH), range(WIDTH)))
    return rng.normal(size=shape) @ np.linalg.cholesky(rho**lags).T


def _lognormal(rng, eta, x):
    return eta + np.exp(0.8 * _mixed(rng, eta.shape, 0.5)) - np.exp(0.32)


def _fanning(rng, eta, x):
    return eta + np.exp(x / 2) * (_serial(rng, eta.shape, 0.8) ** 2 - 1)


def _binary(rng, eta, x):
    return special.ndtr(_mixed(rng, eta.shape, 0.4)) < special.expit(eta)


def _counts(rng, eta, x):
    return rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, (*eta.shape[:-1], 1)))


def _bursts(rng, eta, x):
    return rng.poisson(np.exp(eta + 0.8 * _mixed(rng, eta.shape, 0.3) - 0.32))


DESIGNS = [
    Design("lognormal errors", "gaussian", _lognormal),
    Design("lognormal errors, trial", "gaussian", _lognormal, trial=True),
    Design("chi-squared series that fans out", "gaussian", _fanning, time=True),
    Design("binary", "binomial", _binary),
    Design("binary, trial", "binomial", _binary, trial=True),
    Design("counts with a frailty", "poisson", _counts),
    Design("counts with a frailty, trial", "poisson", _counts, trial=True),
    Design("overdispersed counts", "poisson", _bursts),
]
