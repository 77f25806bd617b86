"""Programs are reused when they compute the same, never otherwise, and do not pile up."""

import gc
import weakref

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sandjax as sj
from sandjax.runtime import programs
from sandjax.runtime.programs import compiled as compiled_program

DATA = dense.simulate(sj.Gaussian())


def test_a_new_function_that_computes_the_same_shares_a_program(compiled):
    clusters, covariance = DATA.clusters(), sj.Exchangeable(0.3)
    beta = dense.solve(DATA, dense.exchangeable(0.3), np.zeros(3))
    vcov = dense.cr3(DATA, dense.exchangeable(0.3), beta)
    for step, (j, k) in enumerate([(0, 2), (0, 2), (1, -3)]):
        weights = np.array([1.0, k, step // 2])

        def target(b, j=j, k=k, weights=weights):
            return jax.nn.softplus(k * b[j]) + b @ weights / (k + 0.5)

        compiled.clear()
        loss = sj.sandwich_loss(covariance, clusters, "gaussian", target)
        assert step != 1 or not compiled
        gradient = np.eye(3)[j] * k / (1 + np.exp(-k * beta[j])) + weights / (k + 0.5)
        assert_allclose(loss, gradient @ vcov @ gradient, rtol=1e-10)


def test_a_target_may_close_over_a_traced_value():
    def loss(k):
        return sj.sandwich_loss(sj.AR1(0.3), DATA.clusters(), "gaussian", lambda b: k * b[1])

    value, slope = jax.value_and_grad(loss)(2.0)
    assert_allclose(slope, value, rtol=1e-10)  # the loss is k² times a constant


@pytest.mark.slow
def test_a_change_in_what_the_users_code_reads_is_noticed():
    now = {}

    class Fixed(sj.Covariance):
        def matrix(self, cluster):
            return sj.Exchangeable(float(now["law"].mean())).matrix(cluster)

    class Nearest(sj.Objective):
        def value(self, fit):
            return (fit.covariance.rho - now["law"].mean()) ** 2

    def target(beta):
        return now["law"].mean() * beta[0]

    clusters, family = DATA.clusters(), sj.Quasi(lambda mean: mean ** (10 * now["law"].mean()))
    for rho, same in ((0.1, sj.Poisson("identity")), (0.2, sj.Gamma("identity"))):
        now["law"] = stats.norm(rho)
        beta = dense.solve(DATA, dense.exchangeable(rho), np.zeros(3))
        assert_allclose(sj.solve_beta(Fixed(), clusters, "gaussian").value, beta)
        tuned = sj.tune(sj.Exchangeable(), clusters, "gaussian", target, Nearest(), search="local")
        assert_allclose(tuned.target, rho * beta[0], rtol=1e-6)
        psi = sj.estimating_equation(beta, sj.Independence(), clusters, family)
        terms = dense.terms(dense.replace(DATA, family=same), dense.exchangeable(0), beta)
        assert_allclose(psi, sum(u for _, u, _, _ in terms))


@pytest.fixture
def nothing_kept(monkeypatch, request):
    gc.freeze()  # so that collecting does not walk all that the earlier tests have left
    request.addfinalizer(gc.unfreeze)
    monkeypatch.setattr(programs, "_programs", programs.OrderedDict())


def test_old_programs_are_dropped(monkeypatch, nothing_kept):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 4)
    apply, alive = compiled_program(lambda function, x: function(x)), weakref.WeakSet()
    for k in range(12):
        alive.add(function := lambda x, k=k: jnp.full(2, k) * x)
        assert apply(function, np.ones(2))[0] == k
    gc.collect()
    assert len(alive) <= 5


def test_a_dropped_programs_executable_is_freed(monkeypatch, nothing_kept):
    monkeypatch.setenv("SANDJAX_CACHE", "off")
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    negate, counts = compiled_program(lambda x: -x), []
    for size in range(1, 9):
        negate(np.ones(size))
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[-1] <= counts[1]


def test_only_a_tiny_draft_is_left_unoptimised(monkeypatch, optimised):
    levels, jit = [], jax.jit

    def spy(function, compiler_options=None):
        if compiler_options is not None:
            levels.append(compiler_options.get("xla_backend_optimization_level") == 0)
        return jit(function)

    monkeypatch.setattr(jax, "jit", spy)
    for code, size in [((programs.DRAFT,), 3), ((programs.DRAFT,), 2**15), ((), 3)]:
        assert programs.compiled(lambda a: a.sum(), code)(np.ones(size)) == size
    assert levels == [True, False, False]
