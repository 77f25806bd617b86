"""The bare call on simulated data that are built to be hard for it."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

import sandjax as sj


def _frame(seen=True, **columns):
    ids, visit = np.indices(columns["y"].shape)
    seen, columns = np.broadcast_to(seen, ids.shape), {"id": ids, "visit": visit} | columns
    return pd.DataFrame({name: np.broadcast_to(a, ids.shape)[seen] for name, a in columns.items()})


def _shared(rng, count, rows, share):
    return share**0.5 * rng.normal(size=(count, 1)) + (1 - share) ** 0.5 * rng.normal(
        size=(count, rows)
    )


def _percent(hits):
    return f"{100 * np.mean(hits):.1f}"


def few_treated(count, treated, spread, replicates):
    """A null trial in clusters of 10 to 30, whose treatment may double the standard deviation."""
    rng, sizes = np.random.default_rng([count, treated, spread]), np.linspace(10, 30, count)
    p_values = []
    for _ in range(replicates):
        arm, x = 1 * (rng.permutation(count) < treated)[:, None], rng.normal(size=(count, 30))
        y = x + _shared(rng, count, 30, 0.1) * spread**arm
        data = _frame(np.arange(30) < sizes[:, None], arm=arm, x=x, y=y)
        p_values.append(sj.fit("y ~ arm + x", data, cluster="id").tidy().loc["arm", "p_value"])
    cell = {"Clusters": count, "Treated": treated, "Treated arm's SD": spread}
    return [cell | {"Rejections, %": _percent(np.array(p_values) < 0.05)}]


def dropout(count, slope, errors, replicates):
    """A null trial of four visits, whose controls leave after a high response."""
    rng, lags = np.random.default_rng([count, int(10 * slope)]), np.arange(4)
    serial = np.linalg.cholesky(0.8 ** np.abs(lags[:, None] - lags))
    found = {"With time=": [], "Without": [], "Unweighted": []}
    for _ in range(replicates):
        arm, y = np.arange(count)[:, None] % 2, _shared(rng, count, 4, 0.7)
        y = rng.normal(size=y.shape) @ serial.T if errors == "AR(1)" else y
        stays = rng.random(y.shape) < special.expit(1.6 - slope * y * (1 - arm))
        data = _frame(np.cumsum(~stays, 1) - ~stays == 0, arm=arm, y=y)
        calls = {"time": "visit"}, {}, {"covariance": "independence"}
        for rows, options in zip(found.values(), calls, strict=True):
            fit = sj.fit("y ~ arm * C(visit)", data, cluster="id", **options)
            rows.append(fit.contrast({"arm": 1, "arm:C(visit)[T.3]": 1}).iloc[0])
    cell = {"Errors": errors, "Clusters": count, "Log odds of leaving for each SD": slope}
    cell["Bias"] = f"{np.mean([row.estimate for row in found['With time=']]):.2f}"
    return [
        cell | {name: _percent([r.p_value > 0.05 for r in rows]) for name, rows in found.items()}
    ]


def other_coefficient(columns, share, replicates):
    """The target is sound, and another covariate's between and within slopes differ.

    The gap runs through the sizes at which it is hardest to see.
    """
    rng, names, count = np.random.default_rng(columns), [f"x{j}" for j in range(columns)], 50
    model, found = {"formula": f"y ~ {' + '.join(names)}", "cluster": "id"}, []
    for gap in (0.25, 0.5, 0.8, 1.3):
        errors, covered = [], []
        for _ in range(replicates):
            level = rng.normal(size=(count, 1))
            x = {name: _shared(rng, count, 6, 0.3) for name in names}
            x["x1"] = (level + rng.normal(size=(count, 6))) / 2**0.5
            data = _frame(y=gap * level / 2**0.5 + _shared(rng, count, 6, share), **x)
            calls = {"target": "x0"}, {"covariance": "independence"}
            tables = [sj.fit(data=data, **model | own).tidy().loc["x1"] for own in calls]
            errors.append([own.estimate - gap / 2 for own in tables])
            covered.append(tables[0].lower < gap / 2 < tables[0].upper)
        found.append((np.divide(*np.mean(np.square(errors), 0)), np.mean(covered)))
    ratios, coverages = np.transpose(found)
    cell = {"Covariates": columns, "ICC": share, "Worst MSE": f"{ratios.max():.2f}"}
    return [cell | {"Worst coverage, %": _percent(coverages.min())}]


def several_parameters(name, count, replicates):
    """A true model with heavy tails and little for the parameters to find."""
    variances = sj.LogLinearVariance("a + b + c + d", sj.Exchangeable())
    covariance = {
        "Log-linear variances": variances,
        "Unstructured": sj.Unstructured(variances=True),
    }
    rng, found = np.random.default_rng(count), []
    for _ in range(replicates):
        x = {own: _shared(rng, count, 5, 0.3) for own in "abcd"}
        data = _frame(y=rng.standard_t(5, (count, 5)) + 0.4 * rng.normal(size=(count, 1)), **x)
        model = {"cluster": "id", "time": "visit", "target": "a", "progress": False}
        calls = covariance[name], "independence"
        fits = (sj.fit("y ~ a + b + c + d", data, covariance=own, **model) for own in calls)
        found.append([fit.target[["estimate", "upper"]].iloc[0] for fit in fits])
    estimate, upper = np.moveaxis(found, 2, 0)
    half = upper - estimate
    cell = {"Covariance": name, "Clusters": count}
    cell["MSE"] = f"{np.divide(*np.mean(estimate**2, 0)):.2f}"
    cell["Coverage, %"], cell["Unweighted, %"] = map(_percent, (np.abs(estimate) < half).T)
    return [cell | {"Length": f"{np.median(np.divide(*half.T)):.2f}"}]


def jobs(replicates):
    """The jobs of each table."""

    def crossed(function, *values):
        return [(function, *own, replicates) for own in itertools.product(*values)]

    return {
        "Few treated clusters": crossed(few_treated, (10, 30), (2, 3), (1, 2)),
        "Dropout: coverage of the last visit's difference, %": crossed(
            dropout, (50, 280), (0.5, 1.5), ("Exchangeable", "AR(1)")
        ),
        "A coefficient other than the target": crossed(other_coefficient, (2, 8), (0.4, 0.8)),
        "Several parameters": crossed(
            several_parameters, ("Log-linear variances", "Unstructured"), (20, 50)
        ),
    }
