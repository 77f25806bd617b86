"""Whatever JAX can trace has the derivative that finite differences give."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.estimates.cr2 import cr2

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(3)
X = np.dstack([np.ones((16, 4)), RNG.normal(size=(16, 4))])
Z, MOVE = RNG.normal(size=(2, 16, 4))
NOISE = RNG.normal(size=(16, 4)).cumsum(1) / 2 + RNG.normal(size=(16, 4)) / 2
Y, C = 3 + X[..., 1] / 2 + NOISE / 2, np.array([0.0, 1.0])
CLUSTERS = sj.Clusters.from_balanced(Y, X)


class Cauchy(sj.Covariance):
    log_rate: float
    shape: float = 1.0
    untuned = ("shape",)

    def matrix(self, cluster):
        lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
        return (1 + lag * jnp.exp(self.log_rate)) ** -self.shape


class Free(Cauchy):
    untuned = ()

    def bounds(self):
        return {"shape": (0.1, 5.0)}


def assert_derivatives(function, at, second=False, step=1e-4):
    """Of a function from k numbers to some, whose value is returned; or to `second` order, to one.

    The Jacobian comes from reverse mode, which transposes the rules of forward mode and so tests
    both. The Hessian is forward over reverse.
    """
    at = np.atleast_1d(at) * 1.0

    @jax.jit
    def row(t, j):
        value, pull = jax.vjp(lambda t: jnp.ravel(function(t)), t)
        return value, pull(1.0 * (jnp.arange(len(value)) == j))[0]

    @jax.jit
    def with_hessian(t, along):
        (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(function), (t,), (along,))
        return (value, slope), (slope @ along, bend)

    def values(t):
        return with_hessian(t, t)[0] if second else row(t, 0)[:1]

    jacobian = None if second else np.array([row(at, j)[1] for j in range(len(values(at)[0]))])
    for along in np.eye(len(at)):
        above, below = (values(at + sign * step * along) for sign in (1, -1))
        derivatives = with_hessian(at, along)[1] if second else [jacobian @ along]
        for up, down, found in zip(above, below, derivatives, strict=True):
            differences = (up - down) / (2 * step)
            assert np.abs(differences).max() > 1e-7, along
            assert_allclose(
                found, differences, 2e-4, 2e-5 * np.abs(differences).max(), err_msg=along
            )
    return values(at)[0]


def parts(t, linear=False):
    """A model in which each number enters another way: as data, a field or a closure."""

    class Powered(Cauchy):
        def matrix(self, cluster):
            sd = jnp.exp(0.2 * cluster.features["z"][:, 0])
            return sd[:, None] * super().matrix(cluster) ** (1 + t[0]) * sd[None, :]

    class Shifted(sj.Equation):
        linear = symmetric = True

        def residuals(self, beta, y, cluster):
            return y - cluster.x @ beta - t[1] * MOVE[0]

    class Bent(sj.Equation):
        def residuals(self, beta, y, cluster):
            eta = cluster.x @ beta
            return y - eta - (0.05 + t[1]) * eta**2

    x = jnp.asarray(X).at[..., 1].add(t[3] * MOVE)
    clusters = sj.Clusters.from_balanced(Y + t[2] * MOVE, x, features={"z": Z + t[4] * MOVE})
    clusters = clusters.reweight(1.5 + t[5] * MOVE[:, 0] / 4)
    equation = Shifted() if linear else Bent()
    return (
        Powered(0.0, 1 + t[6]),
        clusters,
        equation,
        lambda beta: beta[1] * beta[0] ** (0.5 + t[7]),
    )


def penalised(t):
    class Ridge(sj.Objective):
        def value(self, fit):
            return fit.log_loss + (0.1 + t) * fit.covariance.log_rate**2

    return Ridge()


def scaled(t):
    class Scaled(sj.Variance):
        def vcov(self, fit):
            return (1 + t) * fit.total(fit.changes[:, :, None] * fit.changes[:, None, :])

    return Scaled()


def functions(t):
    covariance, clusters, equation, target = parts(t)
    given, beta = (covariance, clusters, equation), np.array([2.6, 0.4])
    found = [sj.solve_beta(*given).value, sj.sandwich_loss(*given, target)]
    found += [sj.estimating_equation(beta, *given), sj.working_matrices(*given)[0, 0]]
    found += [sj.cluster_terms(*given).influence[0], sj.working_fit(*given, target).log_loss]
    return jnp.hstack(found)


def estimated(t, linear=True, **options):
    covariance, clusters, equation, target = parts(t, linear)
    options = {"method": penalised(t[8]), "search": "local"} | options
    estimate = sj.Estimator(equation, covariance, target, **options)(clusters)
    return jnp.hstack([estimate.target, estimate.se, estimate.loss, estimate.df, estimate.scale])


def tuned(t):
    covariance, clusters, equation, target = parts(t, linear=True)
    estimate = sj.tune(covariance, clusters, equation, target, penalised(t[8]), search="local")
    return estimate.covariance.log_rate


def selected(t):
    covariance, clusters, equation, target = parts(t, linear=True)
    fixed = sj.Estimator(equation, covariance, target, "fixed", scaled(t[8]))
    return sj.Selector({"only": fixed}, post_selection=False)(clusters).se


ENTRIES = {
    "functions": (functions, 8),
    "jackknife": (estimated, 9),
    "guard": (lambda t: estimated(t, False, guard=True, df="satterthwaite", method="adaptive"), 8),
    "folds": (lambda t: estimated(t, folds=2), 9),
    "selector": (selected, 9),
}


@pytest.mark.parametrize(("entry", "count"), ENTRIES.values(), ids=ENTRIES)
def test_every_entry_in_every_input(entry, count):
    assert_derivatives(lambda t: entry(jnp.pad(t, (0, 9 - count))), np.zeros(count))


def test_to_second_order():
    assert_derivatives(tuned, np.zeros(9), second=True)


def test_held_parameters_the_weights_of_a_sum_and_a_family():
    def loss(t):
        covariance = sj.Sum(sj.AR1(t[0]).hold(), sj.Exchangeable(0.3), weights=t[1:2])
        family = sj.Quasi(lambda mean: mean ** t[2])
        return sj.sandwich_loss(covariance + sj.Independence(), CLUSTERS, family, C)

    assert_derivatives(loss, [0.5, 0.7, 1.0], second=True)


def test_an_optimum_on_a_face_moves_with_it():
    def edge(t):
        class Bounded(Cauchy):
            def bounds(self):
                return {"log_rate": (t[0], 9.0)}

        return sj.tune(Bounded(5.0), CLUSTERS, "gaussian", C, "eqml").covariance.log_rate

    assert_derivatives(edge, 2.0)


@pytest.mark.parametrize("covariance", [sj.Auto(), sj.RandomEffects("z")], ids=["auto", "effects"])
def test_a_ridge_that_follows_the_data(covariance):
    def slope(t):
        x, z = jnp.asarray(X).at[..., 1].add(t[0] * MOVE), jnp.dstack([X[..., 0], Z + t[0] * MOVE])
        clusters = sj.Clusters.from_balanced(Y + t[1] * MOVE, x, features={"z": z})
        return sj.tune(covariance, clusters, "gaussian", C, "adaptive", search="local").target

    assert_derivatives(slope, [0.0, 0.0])


def test_a_learning_rate_and_a_start_can_be_learnt():
    def after_five_steps(t):
        clusters = sj.Clusters.from_balanced(Y + t[2] * MOVE, X)
        optimizer = optax.sgd(t[0], momentum=0.5)
        found = sj.tune(sj.AR1(t[1]), clusters, "poisson", C, optimizer=optimizer, max_steps=5)
        return jnp.hstack([found.covariance.raw_rho, found.target, found.history[-1]])

    reached = assert_derivatives(after_five_steps, [0.1, 0.1, 0.0])[0]

    gamma, velocity = sj.AR1(0.1).raw_rho, 0.0
    slope = jax.jit(
        jax.grad(
            lambda raw: jnp.log(
                sj.sandwich_loss(
                    eqx.tree_at(lambda c: c.raw_rho, sj.AR1(), raw), CLUSTERS, "poisson", C
                )
            )
        )
    )
    for _ in range(5):
        velocity = 0.5 * velocity + slope(gamma)
        gamma -= 0.1 * velocity
    assert_allclose(reached, gamma, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": Free(0.0), "max_steps": 2, "search": "local", "variance": "CR3"},
        {"max_steps": 1, "variance": "CR2"},
        {"steps": 1},
    ],
    ids=["local", "scanned", "one step"],
)
def test_newtons_steps_are_unrolled(options):
    def estimate(t):
        estimator = sj.Estimator(**{"covariance": "exchangeable", "target": C} | options)
        found = estimator(sj.Clusters.from_balanced(Y + t[0] * MOVE, X))
        return jnp.hstack([found.target, found.se, found.df, found.status])

    assert_derivatives(estimate, 0.0, step=1e-3)


@pytest.mark.parametrize("dummy", [False, True], ids=["full rank", "a direction fitted exactly"])
def test_cr2_where_its_singular_values_repeat(dummy):
    """Under equal correlation, with a cluster of one row and so with filler."""
    x = np.dstack([X, (np.arange(16) == 1)[:, None] * (2 + Z)]) if dummy else X
    mask = np.arange(4) < np.r_[1, [4] * 15][:, None]

    def variance(t):
        clusters = sj.Clusters.from_balanced(
            Y + t[0] * MOVE, x + t[1] * x * MOVE[..., None], mask=mask
        )
        covariance = sj.Exchangeable(t[2]).initialize(clusters)
        vcov, adjustment = cr2(np.ones(x.shape[2]), covariance, clusters, sj.GLM())
        return jnp.log(vcov[1, 1]) + adjustment.df(np.eye(x.shape[2])[[1]])[0] / 10

    assert_derivatives(variance, [0.0, 0.0, 0.3], second=True)


def test_unrolling_keeps_a_root_of_the_steps():
    def memory(steps):
        def loss(rate):
            options = {"optimizer": optax.sgd(rate), "max_steps": steps}
            return sj.tune(sj.AR1(), CLUSTERS, "gaussian", C, **options).loss

        return jax.jit(jax.grad(loss)).lower(0.01).compile().memory_analysis().temp_size_in_bytes

    # Only the history, a number for each step, grows faster.
    assert memory(400) < memory(4) + 8 * 400 * 100


def test_a_line_search_is_not_unrolled():
    def loss(rho):
        options = {"optimizer": optax.lbfgs(), "max_steps": 3}
        return sj.tune(sj.AR1(rho), CLUSTERS, "gaussian", C, **options).loss

    with pytest.raises(ValueError, match=r"searches along a line.*Leave out max_steps"):
        jax.eval_shape(jax.grad(loss), 0.1)


def test_a_tuner_cannot_move_what_is_held():
    def tuner(loss, covariance, clusters):
        gradient = jax.grad(loss)(covariance, clusters)
        return jax.tree.map(lambda a, slope: 0.9 * a - slope, covariance, gradient)

    fitted = sj.Estimator(covariance=Cauchy(0.3, 2.0), folds=2, tuner=tuner)(CLUSTERS).covariance
    assert [float(fold.shape) for fold in fitted.folds] == [2.0, 2.0]
    assert jax.tree.leaves(Cauchy(0.3, 2.0).is_tuned()) == [True, False]
