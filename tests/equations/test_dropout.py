"""Weights for dropout, against the definition with statsmodels' logistic regression."""

import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import sandjax as sj

slow = pytest.mark.slow
RHO, TERMS = 0.5, "arm + lag(y)"
FIXED = {"covariance": sj.AR1(RHO), "method": "fixed"}


def trial(count=60, seed=0, stay=2.0):
    """Four visits, from which those with a high response tend to leave."""
    rng = np.random.default_rng(seed)
    arm, visit = np.arange(count)[:, None] % 2 + np.zeros(4), np.arange(4) + np.zeros((count, 1))
    y = 0.2 * arm * visit + rng.normal(size=(count, 1)) + rng.normal(size=(count, 4))
    stays = rng.random((count, 3)) < special.expit(stay - 0.6 * y[:, :3])
    y[:, 1:][~stays.cumprod(1).astype(bool)] = np.nan
    columns = {"y": y, "arm": arm, "visit": visit, "id": np.arange(count)[:, None] + 0 * visit}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


DATA = trial()


def fit(data=DATA, formula="y ~ arm * visit", **options):
    usual = FIXED | {"cluster": "id", "time": "visit", "dropout": TERMS}
    return sj.fit(formula, data, **usual | options)


def arrays(data):
    y, arm, visit = (data[name].to_numpy().reshape(-1, 4) for name in ("y", "arm", "visit"))
    seen, y = np.isfinite(y), np.nan_to_num(y)
    history = np.dstack([arm**0, arm, np.roll(y, 1, 1)])
    return y, np.dstack([arm**0, arm, visit, arm * visit]), seen, history


def scores(theta, data):
    """Each cluster's terms in the weighted equation and in the logistic one, and the weights."""
    (y, x, seen, history), lags = arrays(data), abs(np.subtract.outer(range(4), range(4)))
    stays = special.expit(history[:, 1:] @ theta[4:])
    weights = seen / np.pad(stays.cumprod(1), ((0, 0), (1, 0)), constant_values=1)
    main = np.einsum("inp,nm,im->ip", x, np.linalg.inv(RHO**lags), weights * (y - x @ theta[:4]))
    logistic = np.einsum("ina,in->ia", history[:, 1:], seen[:, :-1] * (seen[:, 1:] - stays))
    return np.hstack([main, logistic]), weights


def logistic(data):
    _, _, seen, history = arrays(data)
    return sm.Logit(seen[:, 1:][seen[:, :-1]], history[:, 1:][seen[:, :-1]]).fit(disp=False)


def solve(data):
    alpha = logistic(data).params
    root = optimize.root(lambda b: scores(np.r_[b, alpha], data)[0].sum(0)[:4], np.zeros(4))
    return np.r_[root.x, alpha]


@pytest.mark.slow
def test_the_fit_its_weights_and_each_deletion_follow_the_definition():
    found, theta = fit(), solve(DATA)
    assert_allclose(found.coef, theta[:4], rtol=1e-6)
    assert_allclose(found.dropout_weights, (weights := scores(theta, DATA)[1]).ravel(), rtol=1e-7)
    assert_allclose(found.dropout_model.estimate, theta[4:], rtol=1e-7)
    assert_allclose(found.dropout_model.se, logistic(DATA).bse, rtol=1e-7)
    assert_allclose(found.leave_one_out.loc[3], solve(DATA[DATA.id != 3])[:4], rtol=1e-6)
    squares = (weights.ravel() * found.residuals() ** 2).sum()
    assert_allclose(found.scale, squares / (240 - 4), rtol=1e-6)
    assert found.n_rows == DATA.y.count() and f"{weights.max():.3f}" in found.summary()
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@pytest.mark.slow
def test_absent_rows_are_rows_without_a_response():
    whole = fit()
    absent = DATA.dropna().sample(frac=1, random_state=0)
    blank = DATA.assign(arm=DATA.arm.where(DATA.y.notna()))
    for data in (absent.assign(id=absent.id.astype(str)), blank):
        found = fit(data)
        assert_allclose(found.tidy(), whole.tidy(), rtol=1e-7)
        assert_allclose(found.fitted, whole.fitted[data.index], atol=1e-9)
        assert found.predict().index.equals(data.index) and found.n_dropped == 0


@slow
def test_the_sandwich_allows_for_the_estimated_weights():
    theta = solve(DATA)
    slope = optimize.approx_fprime(theta, lambda own: scores(own, DATA)[0].sum(0), 1e-7)
    changes = np.linalg.solve(slope, scores(theta, DATA)[0].T)[:4]
    assert_allclose(fit(variance="CR0").vcov, changes @ changes.T, rtol=1e-4, atol=1e-8)


@slow
def test_it_is_consistent_where_complete_cases_are_not_and_both_jackknives_agree():
    data, options = trial(2000, 1), {"covariance": "exchangeable", "method": "sandwich"}
    found = fit(data, target="visit", variance="CR3", search="local", **options)
    assert abs(found.coef["visit"]) < 2 * found.se["visit"]
    with pytest.warns(sj.InferenceWarning, match="dropout="):
        plain = fit(data, dropout=None, covariance="independence")
    assert plain.coef["visit"] < -4 * plain.se["visit"]
    linear, exact = (
        fit(data[data.id < 120], target="visit", variance=f"jackknife-{kind}", **options).se
        for kind in ("linear", "exact")
    )
    assert_allclose(linear, exact, rtol=0.03)


@slow
@pytest.mark.parametrize("leavers", [0, 1])
def test_a_visit_that_nobody_or_one_misses_has_the_limits_weights(leavers):
    data = DATA.copy()
    missed = data.index[(data.visit == 1) & data.y.isna()][leavers:]
    data.loc[missed, "y"] = 0.0
    options = {"covariance": "ar1", "method": "sandwich", "target": "arm:visit"}
    found = fit(data, dropout="C(visit) + lag(y)", **options)
    assert found.converged and np.isfinite(found.leave_one_out).all(axis=None)
    assert ("certain to be seen" in found.summary()) == (not leavers)
    assert leavers or np.allclose(found.dropout_weights[data.visit == 1], 1, atol=1e-6)


@slow
@pytest.mark.parametrize(("family", "cuts"), [("binomial", [0]), ("ordinal", [-1, 1])])
def test_under_independence_it_is_the_fit_with_prior_weights(family, cuts):
    data = DATA.assign(grade=np.where(DATA.y.notna(), np.searchsorted(cuts, DATA.y), np.nan))
    options = {"family": family, "covariance": "independence", "variance": None}
    found = fit(data, "grade ~ arm + visit", **options)
    weighted = data.assign(w=found.dropout_weights)
    same = fit(weighted, "grade ~ arm + visit", dropout=None, weights="w", **options)
    assert_allclose(found.coef, same.coef, rtol=1e-7)


@slow
def test_the_core_works_under_jit_vmap_and_grad():
    y, x, seen, history = arrays(DATA)
    estimator = sj.Estimator(equation=sj.Dropout("gaussian", "seen", "past"), **FIXED)

    def beta(scale, seen):
        features = {"seen": seen * 1.0, "past": history}
        estimate = estimator(sj.Clusters.from_balanced(scale * y, x, features=features))
        return estimate.beta[3], estimate.status

    returns = seen.copy()
    returns[0] = True, False, True, True
    both = jax.vmap(jax.value_and_grad(beta, has_aux=True), (None, 0))
    (values, status), slopes = jax.jit(both)(1.0, np.stack([seen, returns]))
    assert_allclose([values[0], slopes[0]], solve(DATA)[3], rtol=1e-6)
    assert status.tolist() == [sj.Status.CONVERGED, sj.Status.BETA_FAILED]


COMPLETERS = DATA.id[(DATA.visit == 3) & DATA.y.notna()].to_numpy()


@pytest.mark.slow
def test_extreme_weights_are_warned_of():
    leavers = DATA.y.where((DATA.visit == 0) | (DATA.id.isin(COMPLETERS[[0, 1, 3, 4]])))
    with pytest.warns(sj.InferenceWarning) as seen:
        fit(DATA.assign(y=leavers), dropout="C(visit) + arm")
    assert any(re.search("extreme.*fewer terms", str(own.message)) for own in seen)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(visit=DATA.visit + DATA.id / 100), {}, "round each time to its visit"),
        (pd.concat([DATA, DATA.head(1)]), {}, "two rows for cluster 0.0 at time 0.0"),
        (DATA.assign(x=DATA.y**2), {"formula": "y ~ x"}, "no value of 'x'.*Add rows"),
        (DATA, {"dropout": "y"}, r"no value of 'y'.*lag\(y\)"),
        (DATA.assign(y=DATA.y.where(DATA.arm * DATA.visit == 0)), {}, "'arm:visit' is zero"),
        (DATA.fillna(0), {}, "Every cluster was seen"),
        (DATA, {"time": None}, "needs cluster=, and time="),
        (DATA, {"method": "eqml"}, "eqml.*Dropout"),
    ],
)
def test_what_cannot_work_is_named(data, options, message):
    with pytest.raises(sj.InputError, match=message):
        fit(data, **options)


@slow
def test_a_second_lag_is_two_visits_back():
    found = fit(dropout="lag(y) + I(lag(y, 2).fillna(0))", variance="CR0")
    rows = DATA.assign(one=DATA.groupby("id").y.shift(), two=DATA.groupby("id").y.shift(2))
    rows = rows[rows.one.notna()]
    logit = sm.Logit(rows.y.notna(), sm.add_constant(rows[["one", "two"]].fillna(0))).fit(disp=0)
    assert_allclose(found.dropout_model["estimate"], logit.params, 1e-6)


def test_a_lag_that_is_no_earlier_visit_and_visits_as_text_are_refused():
    with pytest.raises(sj.InputError, match="1 to 3 visits"):
        fit(dropout="lag(y, -1)")
    with pytest.raises(sj.InputError, match="holds text"):
        fit(DATA.assign(visit=[f"Week {4 * int(own)}" for own in DATA.visit]))


def with_gaps(data):
    rng = np.random.default_rng(5)
    return data.assign(y=data.y.mask(rng.random(len(data)) < np.where(data.visit, 0.2, 0.05)))


def two_part_weights(data):
    """Person by person: the chance of staying so far, times that of attending this visit."""
    rows = []
    for _, person in data.groupby("id"):
        seen = person.y.notna().to_numpy()
        for t in range(1, 4):
            if seen[:t].any():
                last = person.y.iloc[:t].dropna().iloc[-1]
                state = seen[t - 1], seen[t:].any(), seen[t], t
                rows.append((person.index[t], person.id.iloc[0], person.arm.iloc[0], last, *state))
    names = ["row", "id", "arm", "last", "was_seen", "stays", "seen", "visit"]
    rows, chances = pd.DataFrame(rows, columns=names).set_index("row"), []
    for at_risk, outcome in ((rows.was_seen, "stays"), (rows.stays & (rows.visit < 3), "seen")):
        design = sm.add_constant(rows.loc[at_risk, ["arm", "last"]])
        logit = sm.Logit(rows.loc[at_risk, outcome] * 1.0, design).fit(disp=0)
        chances.append(logit.predict(design).reindex(data.index, fill_value=1.0))
    return data.y.notna() / (chances[0].groupby(data.id).cumprod() * chances[1])


@slow
def test_missed_visits_follow_the_definition():
    def solve(data):
        y, x, _, _ = arrays(data)
        lags, weights = abs(np.subtract.outer(range(4), range(4))), two_part_weights(data)
        z = np.linalg.inv(RHO**lags) @ x * weights.to_numpy().reshape(-1, 4, 1)
        return np.linalg.solve(np.einsum("inp,inq->pq", z, x), np.einsum("inp,in->p", z, y))

    data = with_gaps(DATA)
    data = data[data.groupby("id").y.transform("count") > 0]
    found = fit(data.dropna())
    assert_allclose(found.dropout_weights, two_part_weights(data)[data.y.notna()], rtol=1e-6)
    assert_allclose(found.coef, solve(data), rtol=1e-6)
    assert_allclose(found.leave_one_out.loc[3], solve(data[data.id != 3]), rtol=1e-6)
    assert "attending: lag(y)" in found.dropout_model.index
    assert "more than monotone dropout needs" in " ".join(str(found.summary()).split())
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@slow
def test_someone_who_starts_late_needs_no_model_of_attending():
    data = DATA.assign(y=DATA.y.mask((DATA.id == COMPLETERS[0]) & (DATA.visit == 0)))
    found = fit(data, variance="CR0")
    weights = found.dropout_weights[data.id == COMPLETERS[0]].to_numpy()
    assert weights[:2].tolist() == [0, 1] and 1 < weights[2] < weights[3]
    assert found.working_covariance(COMPLETERS[0]).shape == (4, 4)
