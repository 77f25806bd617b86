"""Designs beyond the paper's, for judging the stabilized loss and the intervals.

Each has an intercept, a covariate x that varies within clusters, and a treatment given to every
other cluster, with coefficients `BETA`. Real-valued arguments are arrays, so that designs which
differ only in those share a compiled program.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sandjax as sj

BETA = np.array([0.2, 0.5, 0.3])
RAGGED = (3, 12, 5, 8, 2, 10, 6, 4, 11, 7)


class Panel(eqx.Module):
    """Clustered errors of many kinds, behind a Gaussian, count or binary response.

    Args:
        n_clusters: I.
        response: "gaussian"; "count", a Poisson variable whose mean is multiplied by the
            exponential of the shared effects; or "binary", through a Gaussian copula.
        size: rows in each cluster. By default they cycle through `RAGGED`.
        degree: the degree of the polynomial in x that is passed as the feature "z".
        between: the share of x's variance that lies between clusters.
        intercept, slope, curve: the standard deviations of random effects on 1, x and x² − 1.
        serial, ar, ma: the standard deviation and coefficients of an ARMA(1, 1) series.
        noise: the standard deviation of the independent errors.
        bump: λ in the paper's error scale 1 + λ exp(−2x²).
        fan: the slope in x of the log of the error scale.
        by_size: the power of the cluster's size that multiplies its random intercept.
        tails: the standard deviation of the log of random scales, one a cluster and one a row.
    """

    n_clusters: int
    response: str
    sizes: tuple[int, ...]
    degree: int
    settings: dict[str, np.ndarray]

    def __init__(
        self,
        n_clusters,
        response="gaussian",
        size=None,
        degree=1,
        between=0.3,
        intercept=0.0,
        slope=0.0,
        curve=0.0,
        serial=0.0,
        ar=0.0,
        ma=0.0,
        noise=1.0,
        bump=0.0,
        fan=0.0,
        by_size=0.0,
        tails=0.0,
    ):
        self.n_clusters, self.response, self.degree = n_clusters, response, degree
        self.sizes = RAGGED if size is None else (size,)
        effects = {"intercept": intercept, "slope": slope, "curve": curve, "noise": noise}
        series = {"serial": serial, "ar": ar, "ma": ma}
        scales = {"bump": bump, "fan": fan, "by_size": by_size, "tails": tails}
        settings = {"between": between} | effects | series | scales
        self.settings = {name: np.asarray(value, float) for name, value in settings.items()}

    def __call__(self, key):
        s, sizes = self.settings, np.resize(self.sizes, self.n_clusters)
        row_key, cluster_key, response_key = jax.random.split(key, 3)
        rows = jax.random.normal(row_key, (4, self.n_clusters, sizes.max()))
        shared = jax.random.normal(cluster_key, (5, self.n_clusters, 1))

        x = jnp.sqrt(s["between"]) * shared[0] + jnp.sqrt(1 - s["between"]) * rows[0]
        treated = jnp.broadcast_to(np.arange(self.n_clusters)[:, None] % 2, x.shape)
        design = jnp.stack([jnp.ones_like(x), x, treated], axis=2)
        intercept = s["intercept"] * (sizes[:, None] / sizes.mean()) ** s["by_size"]
        loadings = (intercept, s["slope"] * x, s["curve"] * (x**2 - 1))
        effects = sum(loading * shared[k] for k, loading in enumerate(loadings, 1))
        effects += s["serial"] * rows[1] @ _arma_root(s["ar"], s["ma"], sizes.max()).T
        variance = sum(loading**2 for loading in loadings) + s["serial"] ** 2

        eta, errors = design @ BETA, effects + s["noise"] * rows[2]
        if self.response == "count":
            y = jax.random.poisson(response_key, jnp.exp(eta + effects - variance / 2))
        elif self.response == "binary":
            y = jax.scipy.special.ndtr(errors / jnp.sqrt(variance + s["noise"] ** 2))
            y = y < jax.nn.sigmoid(eta)
        else:
            log_scale = s["fan"] * x + s["tails"] * (shared[4] + rows[3])
            y = eta + errors * (1 + s["bump"] * jnp.exp(-2 * x**2)) * jnp.exp(log_scale)
        z = jnp.stack([x**k for k in range(self.degree + 1)], axis=2)
        return _ragged(y.astype(x.dtype), design, z, sizes)


def _ragged(y, x, z, sizes):
    ids, rows = np.nonzero(np.arange(sizes.max())[None, :] < sizes[:, None])
    return sj.Clusters.from_long(y[ids, rows], x[ids, rows], ids, features={"z": z[ids, rows]})


def _arma_root(ar, ma, size):
    """The Cholesky factor of the correlation matrix of an ARMA(1, 1) series."""
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    first = (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2)
    return jnp.linalg.cholesky(jnp.where(lags == 0, 1, first * ar ** np.maximum(lags - 1, 0)))
