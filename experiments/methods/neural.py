"""A neural network as the variance function, on the paper's heteroscedastic linear design.

    python experiments/methods/neural.py

Each covariance is tuned on one sample, and judged by the sandwich loss on a large fresh one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import sandjax as sj
from sandjax.studies.designs import Linear


class NeuralVariance(sj.VarianceModel):
    network: eqx.nn.MLP

    def log_variance(self, cluster):
        return 2 * jnp.tanh(jax.vmap(self.network)(cluster.x))


class TrueVariance(sj.VarianceModel):
    def log_variance(self, cluster):
        return 2 * jnp.log(1 + 3 * jnp.exp(-2 * cluster.x[:, 0] ** 2))


def neural_variance():
    """193 weights around an exchangeable correlation."""
    network = eqx.nn.MLP(1, "scalar", 12, 2, jax.nn.relu, key=jax.random.key(0), dtype=jnp.float32)
    return NeuralVariance(network, correlation=sj.Exchangeable())


def main():
    jax.config.update("jax_enable_x64", True)
    fresh, adam = Linear(102_400, 3.0)(jax.random.key(1000)), optax.adam(0.02)

    def judge(covariance):
        return float(sj.sandwich_loss(covariance, fresh, "gaussian"))

    ratios, exchangeable = [], []
    for seed in range(10):
        sample = Linear(1000, 3.0)(jax.random.key(seed))
        network = sj.tune(neural_variance(), sample, "gaussian", optimizer=adam, max_steps=100)
        exchangeable.append(judge(sj.tune(sj.Exchangeable(), sample, "gaussian").covariance))
        ratios.append(judge(network.covariance) / exchangeable[-1])
    best = judge(TrueVariance(correlation=sj.Exchangeable(0.5))) / np.mean(exchangeable)
    print("Variance on fresh data, relative to the tuned exchangeable covariance:")
    print(f"  network          {np.mean(ratios):.3f} ({min(ratios):.3f} to {max(ratios):.3f})")
    print(f"  true covariance  {best:.3f}")


if __name__ == "__main__":
    main()
