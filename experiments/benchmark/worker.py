"""Time one case in one package, in a process of its own, and print the result as JSON."""

import json
import resource
import statistics
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from cases import CASES, EDITED, MASKED

# A peer is not run again once it has used this many seconds.
PATIENCE = 10
OUTSIDE = {"exchangeable": ("exchangeable", "Exchangeable"), "ar1": ("ar1", "AR1")}


def measure(work, repeats, per=1):
    """The first call's time, the median of the later ones, and the peak memory after each."""
    times, peaks = [], []
    while len(times) <= repeats and sum(times[1:]) < PATIENCE:
        result, start = None, time.perf_counter()  # the last result's memory is not this one's
        result = work()
        times.append(time.perf_counter() - start)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return result, {
        "cold": times[0],
        "warm": statistics.median(times[1:]) / per,
        "megabytes": peaks[-1],
        "first": peaks[0],
    }


def alternate(works, repeats):
    """Each one's median warm time. They take turns, so that any drift falls on all alike."""
    times = np.zeros((repeats + 1, len(works)))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        works[which]()
        times[turn, which] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def sandjax(case):
    from outside import copy_structures

    import sandjax as sj
    from sandjax.studies import designs

    frame, options = case.frame(), dict(case.options)
    structure = sj.ARMA(2, 2) if case.structure == "arma" else case.structure
    random = options.pop("random", None)
    covariance = sj.RandomEffects(random) if random else options.pop("covariance", structure)
    covariance = sj.Nested(options.pop("nested")) if "nested" in options else covariance

    def fit(**options):
        common = {"cluster": "id", "family": case.family, "progress": False}
        return sj.fit(case.formula, frame, **common, **options)

    if case.outside:
        module, name = ("random_effects", "RandomEffects") if random else OUTSIDE[structure]
        with tempfile.TemporaryDirectory() as folder:
            classes = getattr(sj, name), getattr(copy_structures(folder)(module), name)
        pair = [cls(random) if random else cls() for cls in classes]
        return alternate(
            [lambda own=own: fit(covariance=own, **options) for own in pair], case.repeats
        )
    if case.design:
        name, arguments, replicates = case.design
        design = getattr(designs, name)(*arguments)
        estimators = {"sandwich": sj.Estimator(case.family, structure, variance=None)}

        def study():
            return sj.simulate(design, estimators, replicates, progress=False)

        result, timing = measure(study, case.repeats, replicates)
        assert not result.to_frame().failed.any()
    elif case.pointwise:
        age = np.linspace(-12, 12, 241)
        women = pd.DataFrame({"livch": "1", "urban": "Y", "age": age, "age2": age**2})
        fitted = fit(**options)
        result, timing = measure(lambda: fitted.pointwise(women), case.repeats)
    else:
        result, timing = measure(lambda: fit(covariance=covariance, **options), case.repeats)
    if case.structure == "arma":
        return timing | {"loglik": result.loglik}
    if not case.peers:
        return timing
    plain = {"absorb": options["absorb"]} if "absorb" in options else {"covariance": structure}
    same = fit(**plain, method="gee", variance="CR0")
    return timing | {"coef": sorted(same.coef), "se": same.se.min()}


def masked(family, structure, size, replicates, repeats=3):
    """A replicate's time with all 100 clusters whole, and with visits missed at random."""
    import jax

    import sandjax as sj
    from sandjax.studies import designs

    whole = (
        designs.Linear(100, 3.0, size=size)
        if family == "gaussian"
        else designs.BinomialARMA(100, size)
    )

    def holed(key):
        (bucket,) = whole(key).buckets
        mask = jax.random.bernoulli(jax.random.fold_in(key, 1), 0.8, bucket.y.shape)
        return sj.Clusters.from_balanced(bucket.y, bucket.x, mask=mask)

    estimators = {"sandwich": sj.Estimator(family, structure, variance=None)}
    studies = [
        lambda g=g: sj.simulate(g, estimators, replicates, progress=False) for g in (whole, holed)
    ]
    return [seconds / replicates for seconds in alternate(studies, repeats)]


def edited():
    """The first fit of a user's covariance, and the first after its code has changed."""
    import data
    import jax
    import jax.numpy as jnp

    import sandjax as sj

    def first_fit(decay):
        class Damped(sj.Covariance):
            log_range: jax.Array

            def matrix(self, cluster):
                lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
                return decay(lag / jnp.exp(self.log_range))

        start = time.perf_counter()
        sj.fit(data.panel_formula(4), frame, cluster="id", time="time", covariance=Damped(0.0))
        return time.perf_counter() - start

    frame = data.panel([8] * 50, 4)
    return [first_fit(lambda d: jnp.exp(-d)), first_fit(lambda d: 1 / (1 + d))]


def equation(name, clusters):
    """An equation's peak memory, and its warm time in turns with a binomial fit of its size."""
    import data
    import jax.numpy as jnp

    import sandjax as sj

    def curve(beta, x):
        return beta[0] + beta[1] * x[0] + beta[2] * x[1] + jnp.exp(beta[3] * x[2] / 4)

    frame = data.panel([10] * clusters, 6).eval("x = x1 + x4 + x5 + y / 4 \n event = y > 0")
    formula, options = {
        "a nonlinear mean": ("y ~ 0 + x1 + x2 + x3", {"equation": sj.Nonlinear(curve, np.ones(4))}),
        "one instrument": ("y ~ x2 + x3 + [x ~ x4]", {}),
        "two instruments": ("y ~ x2 + x3 + [x ~ x4 + x5]", {}),
    }[name]
    common = {"data": frame, "cluster": "id", "target": np.eye(4)[3], "progress": False}
    works = [
        lambda: sj.fit("event ~ x1 + x2 + x3", family="binomial", **common),
        lambda: sj.fit(formula, **options, **common),
    ]
    timing = measure(works[1], 1)[1]
    return timing | dict(zip(("binomial", "warm"), alternate(works, 3), strict=True))


def pyfixest(case):
    import pyfixest as pf

    frame = case.frame()
    result, timing = measure(lambda: pf.feols(f"{case.formula} | id", frame, {"CRV1": "id"}), 5)
    return timing | {"coef": sorted(result.coef())}


def statsmodels(case):
    import statsmodels.api as sm

    frame = case.frame()
    family = getattr(sm.families, case.family.title())()

    def fit():
        serial = case.structure == "ar1"
        structure = (
            sm.cov_struct.Autoregressive(grid=True) if serial else sm.cov_struct.Exchangeable()
        )
        return sm.GEE.from_formula(
            case.formula, "id", frame, family=family, cov_struct=structure
        ).fit()

    result, timing = measure(fit, 15)
    return timing | {"coef": sorted(result.params)}


if __name__ == "__main__":
    package, name, *size = sys.argv[1:]
    work = {"sandjax": sandjax, "statsmodels": statsmodels, "pyfixest": pyfixest}[package]
    if size:
        print(json.dumps(equation(name, int(size[0]))))
    elif name in MASKED:
        print(json.dumps(masked(*MASKED[name])))
    else:
        print(json.dumps(edited() if name == EDITED else work(CASES[name])))
