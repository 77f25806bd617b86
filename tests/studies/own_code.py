"""What a user might keep beside a config."""

import equinox as eqx
import jax
import jax.numpy as jnp

import sandjax as sj

NOISE = 0.5


class Damped(sj.Covariance):
    log_range: jax.Array

    def matrix(self, cluster):
        lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
        return jnp.exp(-lag / jnp.exp(self.log_range))


class Shrunk(eqx.Module):
    target: jax.Array


def generate(key, n_clusters, slope=1.0):
    x, noise = jax.random.normal(key, (2, n_clusters, 3))
    design = jnp.stack([jnp.ones_like(x), x], axis=-1)
    return sj.Clusters.from_balanced(slope * x + NOISE * noise, design)


def shrunk(family, target, by):
    def fit(clusters):
        return Shrunk(by * target @ sj.solve_beta(sj.Independence(), clusters, family).value)

    return fit


def squared_slope(beta):
    return beta[1] ** 2
