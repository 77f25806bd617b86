"""The method written from its definitions in NumPy, one cluster at a time, and data to try."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special, stats

import sandjax as sj

# Each link's inverse and that inverse's derivative.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
    "probit": (stats.norm.cdf, stats.norm.pdf),
    "cloglog": (lambda eta: 1 - np.exp(-np.exp(eta)), lambda eta: np.exp(eta - np.exp(eta))),
    "inverse": (lambda eta: 1 / eta, lambda eta: -(eta**-2.0)),
    "inverse_squared": (lambda eta: eta**-0.5, lambda eta: -0.5 * eta**-1.5),
    "sqrt": (np.square, lambda eta: 2 * eta),
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda mean: mean * (1 - mean),
    "poisson": lambda mean: mean,
    "gamma": lambda mean: mean**2,
    "inverse_gaussian": lambda mean: mean**3,
    "negative_binomial": lambda mean: mean + mean**2,
    "tweedie": lambda mean: mean**1.5,
    "quasi": lambda mean: 1 + mean**2,
}


@dataclass(frozen=True)
class Data:
    y: np.ndarray
    x: np.ndarray
    ids: np.ndarray
    time: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    family: sj.Family

    def clusters(self, **options):
        extra = {"time": self.time, "weights": self.weights, "offset": self.offset} | options
        return sj.Clusters.from_long(self.y, self.x, self.ids, **extra)

    def rows(self, index):
        names = ("y", "x", "ids", "time", "weights", "offset")
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    def without(self, label):
        return self.rows(self.ids != label)


def simulate(family, clusters=14, seed=0):
    """Ragged clusters with gaps in time, weights, an offset and a cluster effect."""
    rng = np.random.default_rng(seed)
    sizes = np.resize([5, 3, 6, 4, 1, 6, 5], clusters)
    ids = np.repeat(np.arange(clusters), sizes)
    time = np.concatenate([np.sort(rng.permutation(8)[:size]) for size in sizes]).astype(float)
    x = np.column_stack([np.ones(len(ids)), rng.uniform(-1, 1, (len(ids), 2))])
    offset = rng.uniform(-0.05, 0.05, len(ids))
    binomial = family.name == "binomial"
    mean = LINKS[family.link.name][0](x @ [-0.8 if binomial else 1.5, 0.3, -0.2] + offset)
    noise = 0.6 * rng.normal(size=clusters)[ids] + rng.normal(size=len(ids)) * (1 + x[:, 1] / 2)
    y = special.expit(special.logit(mean) + noise) if binomial else mean * np.exp(noise / 5)
    return Data(y, x, ids, time, rng.uniform(0.5, 2, len(ids)), offset, family)


def exchangeable(rho):
    return lambda time: np.where(np.eye(len(time), dtype=bool), 1.0, rho)


def ar1(rho):
    return lambda time: float(rho) ** np.abs(time[:, None] - time[None, :]).astype(int)


def terms(data, matrix, beta):
    """Each cluster's M, u, Pearson residual and P."""
    inverse, slope = LINKS[data.family.link.name]
    for label in np.unique(data.ids):
        own = data.rows(data.ids == label)
        eta = own.x @ beta + own.offset
        mean, d, p = inverse(eta), slope(eta)[:, None] * own.x, matrix(own.time)
        sd = np.sqrt(VARIANCES[data.family.name](mean) / own.weights)
        w = np.linalg.inv(np.outer(sd, sd) * p)
        yield d.T @ w @ d, d.T @ w @ (own.y - mean), (own.y - mean) / sd, p


def solve(data, matrix, start):
    beta = np.array(start, float)
    for _ in range(200):
        m, u, _, _ = zip(*terms(data, matrix, beta), strict=True)
        step = np.linalg.solve(sum(m), sum(u))
        beta += step
        if np.abs(step).max() < 1e-14:
            break
    return beta


def cr3(data, matrix, beta):
    m, u, _, _ = zip(*terms(data, matrix, beta), strict=True)
    d = np.array([np.linalg.solve(sum(m) - mi, ui) for mi, ui in zip(m, u, strict=True)])
    return d.T @ d


def loss(data, matrix, c, start):
    return c @ cr3(data, matrix, solve(data, matrix, start)) @ c


def deviance(data, matrix, beta):
    _, _, r, p = zip(*terms(data, matrix, beta), strict=True)
    quadratic = sum(ri @ np.linalg.solve(pi, ri) for ri, pi in zip(r, p, strict=True))
    return np.log(quadratic) + sum(np.linalg.slogdet(pi)[1] for pi in p) / len(data.y)


def least_squares(data, matrix, beta):
    _, _, r, p = zip(*terms(data, matrix, beta), strict=True)
    phi = sum(ri @ ri for ri in r) / sum(map(np.trace, p))
    return sum(((np.outer(ri, ri) - phi * pi) ** 2).sum() for ri, pi in zip(r, p, strict=True))


def adaptive(data, c, matrices, parameters, ridge, strength=1.0):
    """log L + w(REML + ridge / I), in the model made linear at the unweighted fit."""
    pilot = solve(data, exchangeable(0), [data.y.mean() - 1, 0, 0])
    inverse, slope = LINKS[data.family.link.name]
    eta = data.x @ pilot + data.offset
    sd = np.sqrt(VARIANCES[data.family.name](inverse(eta)) / data.weights)
    x, y = data.x * (slope(eta) / sd)[:, None], (data.y - inverse(eta)) / sd
    whole = linalg.block_diag(*matrices)
    w = np.linalg.inv(whole)

    def estimate(rows):
        weighted = x[rows].T @ w[np.ix_(rows, rows)]
        return np.linalg.solve(weighted @ x[rows], weighted @ y[rows])

    beta, count, (n, p) = estimate(data.ids >= 0), len(matrices), x.shape
    loss = sum((c @ (estimate(data.ids != i) - beta)) ** 2 for i in np.unique(data.ids))
    r = y - x @ beta
    logdets = np.linalg.slogdet(whole)[1] + np.linalg.slogdet(x.T @ w @ x)[1]
    reml = ((n - p) * np.log(r @ w @ r) + logdets) / n
    weight = strength * (parameters * (90 / count) ** 2 + 2 * np.sqrt(parameters**3 / count))
    return np.log(loss) + weight * (reml + ridge / count)


def minimise(function, low, high):
    options = {"xatol": 1e-10}
    return optimize.minimize_scalar(
        function, bounds=(low, high), method="bounded", options=options
    ).x
