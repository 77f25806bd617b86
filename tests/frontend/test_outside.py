"""A user's covariance can be as good as a built-in one: here are those, copied outside."""

import jax.numpy as jnp
import numpy as np
import pytest

import sandjax as sj
from experiments.benchmark.outside import copy_structures

BUILT_IN = {
    "exchangeable": lambda module: module.Exchangeable(),
    "ar1": lambda module: module.AR1(),
    "random_effects": lambda module: module.RandomEffects("1 + Days"),
}
SLEEP = sj.datasets.sleepstudy().drop([3, 14, 15, 58]).reset_index(drop=True)


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    return copy_structures(tmp_path_factory.mktemp("outside"))


def fit(covariance, data=SLEEP, **options):
    usual = {"cluster": "Subject", "time": "Days", "target": "Days", "variance": "CR3"}
    return sj.fit("Reaction ~ Days", data, covariance=covariance, **usual | options)


@pytest.mark.parametrize(
    ("name", "method"), [("exchangeable", "sandwich"), ("ar1", "gee"), ("random_effects", "reml")]
)
@pytest.mark.slow
def test_a_copy_gives_the_same_fit(outside, name, method, monkeypatch):
    monkeypatch.setattr("sandjax.fitting.column_padding._MOST_CLUSTERS", 0)  # for the same shapes
    ours, theirs = (fit(BUILT_IN[name](module), method=method) for module in (sj, outside(name)))
    assert not type(theirs.covariance).__module__.startswith("sandjax")
    np.testing.assert_array_equal(theirs.tidy(), ours.tidy())
    assert theirs.dispersion == ours.dispersion
    assert theirs.summary() == ours.summary()


@pytest.mark.parametrize("name", ["arma", "garch", "nested", "variance", "visits"])
def test_the_other_structures_need_only_public_names_too(outside, name):
    assert outside(name).__name__.endswith(name)


def test_a_copy_finds_the_same_fault_in_the_times(outside):
    with pytest.raises(sj.InputError, match="Cluster 308 has two rows at the same time"):
        fit(outside("ar1").AR1(), SLEEP.assign(Days=SLEEP.Days // 2))


@pytest.mark.slow
def test_a_trusted_covariance_still_sees_the_users_own_design():
    class Fan(sj.Covariance):
        trusted = True

        def matrix(self, cluster):
            return jnp.diag(1 + cluster.x[:, 1] ** 2)

    x, w = np.column_stack([np.ones(len(SLEEP)), SLEEP.Days]), 1 / (1 + SLEEP.Days.to_numpy() ** 2)
    expected = np.linalg.solve(x.T * w @ x, x.T * w @ SLEEP.Reaction)
    np.testing.assert_allclose(fit(Fan(), method="fixed").coef, expected, rtol=1e-10)


@pytest.mark.slow
def test_a_users_constants_are_not_tuned():
    class Damped(sj.Covariance):
        log_range: float
        power: float
        untuned = ("power",)

        def matrix(self, cluster):
            lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
            return jnp.exp(-(lag**self.power) / jnp.exp(self.log_range))

    tuned = fit(Damped(0.0, 1.0), method="eqml")
    assert tuned.covariance.power == 1
    assert list(tuned.dispersion) == ["log_range"]
    rho = fit(sj.AR1(), method="eqml").dispersion["rho"]
    assert np.exp(-1 / np.exp(tuned.dispersion["log_range"])) == pytest.approx(rho, rel=1e-7)


class Spiked(sj.Covariance):
    """P = I + s11ᵀ with every hook, of which `wrong` names one to spoil."""

    log_size: float
    wrong: str = ""

    def slip(self, hook):
        return 1.01 if hook == self.wrong else 1.0

    def parts(self, cluster):
        size = jnp.exp(self.log_size)
        return size, size / (1 + size * cluster.size)

    def matrix(self, cluster):
        return jnp.eye(len(cluster.time)) + self.parts(cluster)[0]

    def gram_summary(self, cluster, b):
        leak = self.log_size * (self.wrong == "gram_summary")
        return b.T @ b, b.sum(0), leak

    def gram_and_logdet(self, cluster, summary):
        (size, shrink), (square, total, _) = self.parts(cluster), summary
        logdet = jnp.log1p(size * cluster.size) * self.slip("gram_and_logdet")
        return square - shrink * jnp.outer(total, total), logdet

    def solve_vector(self, cluster, r):
        return (r - self.parts(cluster)[1] * r.sum() * cluster.mask) * self.slip("solve_vector")

    def gee_moments(self, cluster, r):
        size, n = self.parts(cluster)[0], cluster.size
        norm = n + 2 * n * size + (n * size) ** 2
        return r @ r + size * r.sum() ** 2, norm * self.slip("gee_moments"), n * (1 + size)

    def search_axes(self, survey):
        mirror = -1.0 if self.wrong == "search_axes" else None
        return {"log_size": sj.Axis(-4.0, 4.0, mirror=mirror)}

    def find_faults(self, clusters):
        return [sj.Fault(2, "Cluster {cluster} will not do.")] * (self.wrong == "find_faults")

    @property
    def time_rule(self):
        return "whole" if self.wrong == "declarations" else None


HOOKS = ["gram_summary", "gram_and_logdet", "solve_vector", "gee_moments", "search_axes"]


@pytest.mark.parametrize("hook", ["", *HOOKS, "find_faults", "declarations"])
@pytest.mark.slow
def test_check_covariance_checks_each_hook(hook):
    rows = np.random.default_rng(0).normal(size=(6, 4, 3))
    one_size = sj.Clusters.from_balanced(rows[..., 0], rows[..., 1:])
    problems = sj.check_covariance(Spiked(0.0, hook), one_size).problems
    assert list(problems) == [{"gram_and_logdet": "fast path"}.get(hook, hook)] * bool(hook)
