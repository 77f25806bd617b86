"""Bias, coverage and MSE of each equation, tuned and untuned, at 100 clusters.

python experiments/equations/run.py > experiments/equations/results.md
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from scipy import stats

import sandjax as sj

jax.config.update("jax_enable_x64", True)

SHAPE = CLUSTERS, VISITS = 100, 4
ROOT = np.linalg.cholesky(0.7 ** abs(np.subtract.outer(range(VISITS), range(VISITS))))
ONES = np.ones(SHAPE)
ARM, VISIT = ONES * (np.arange(CLUSTERS)[:, None] % 2), ONES * np.arange(VISITS)[None, :]


def serial(key):
    """Standard normal errors that follow an AR(1) with ρ = 0.7."""
    return jax.random.normal(key, SHAPE) @ ROOT.T


def emax(p, x):
    return p["base"] + p["top"] * x[0] / (p["ed50"] + x[0])


def doses(key):
    first, second = jax.random.split(key)
    dose = jax.random.choice(first, jnp.array([0.0, 1, 3, 10, 30]), SHAPE)
    return sj.Clusters.from_balanced(1 + 5 * dose / (3 + dose) + serial(second), dose[..., None])


def prices(key):
    first, second = jax.random.split(key)
    (cost, tax, noise), error = jax.random.normal(first, (3, *SHAPE)), serial(second)
    price = 0.5 * cost + 0.3 * tax + 0.6 * error + 0.6 * noise
    features = {"z": jnp.dstack([ONES, cost, tax])}
    return sj.Clusters.from_balanced(
        1 - price + error, jnp.dstack([ONES, price]), features=features
    )


def grades(key):
    first, second = jax.random.split(key)
    x = jnp.dstack([jax.random.normal(first, SHAPE), ARM])
    latent = x @ jnp.array([0.5, 0.5]) + special.logit(special.ndtr(serial(second)))
    return sj.Clusters.from_balanced(jnp.searchsorted(jnp.array([-1.0, 0.3, 1.5]), latent) * 1.0, x)


def trial(key):
    first, second = jax.random.split(key)
    y = 0.3 * ARM * VISIT + serial(first)
    last = jnp.roll(y, 1, 1)
    stays = jax.random.bernoulli(second, special.expit(2.2 - 0.7 * last)).at[:, 0].set(True)
    features = {"seen": (seen := jnp.cumprod(stays, 1) * 1.0), "past": jnp.dstack([ONES, last])}
    x = np.dstack([ONES, VISIT, ARM * VISIT])
    return sj.Clusters.from_balanced(seen * y, x, features=features)


DOSES = sj.Nonlinear(emax, {"base": 0.0, "top": 3.0, "ed50": 5.0})
# A generator, its equation, and the target's contrast and true value.
CASES = {
    "Nonlinear: the ED50": (doses, DOSES, [0, 0, 1], 3.0),
    "Instruments: the price": (prices, sj.Instrumented("z", [1]), [0, 1], -1.0),
    "Ordinal: a covariate of the visit": (grades, sj.Ordinal(categories=4), np.eye(5)[0], 0.5),
    "Ordinal: the arm": (grades, sj.Ordinal(categories=4), np.eye(5)[1], 0.5),
    "Dropout: the arm's slope": (trial, sj.Dropout("gaussian", "seen", "past"), [0, 0, 1], 0.3),
}
COVARIANCES = {
    "Untuned": "independence",
    "Right: AR(1)": "ar1",
    "Wrong: exchangeable": "exchangeable",
}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def study(name, replicates):
    """A row for each covariance. The untuned fit has its usual sandwich, CR3."""
    (generate, equation, target, truth), found = CASES[name], []
    estimators = {
        label: sj.Estimator(
            equation, covariance, target, variance="CR3" if label == "Untuned" else "jackknife"
        )
        for label, covariance in COVARIANCES.items()
    }
    rows = sj.simulate(generate, estimators, replicates, progress=False).to_frame()
    rows = rows.assign(error=rows.estimate - truth)
    plain = rows[rows.estimator == "Untuned"].set_index("replicate").error ** 2
    for label in COVARIANCES:
        own = rows[(rows.estimator == label) & ~rows.failed].set_index("replicate")
        covers = own.error.abs() < stats.t.ppf(0.975, own.df) * own.se
        squares, usual = own.error**2, plain[own.index]
        ratio = squares.mean() / usual.mean()
        error = (squares - ratio * usual).sem() / usual.mean()
        bias, mse = f"{own.error.mean() / own.error.std():.2f}", f"{ratio:.2f} ± {error:.2f}"
        found.append((name, label, replicates - len(own), bias, f"{100 * covers.mean():.1f}", mse))
    return found


def main(replicates):
    row("Target", "Covariance", "Failed", "Bias / sd", "Coverage, %", "MSE over the untuned")
    row(*["---"] * 6)
    os.environ["SANDJAX_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for rows in pool.map(study, CASES, [replicates] * len(CASES)):
            for cells in rows:
                row(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    main(parser.parse_args().replicates)
