"""Estimators that ask for a random key."""

import equinox as eqx
import jax
import numpy as np
import pytest
from studies import toys

import sandjax as sj


def noisy(clusters, key):
    return toys.Result(jax.random.normal(key))


class Noisy(eqx.Module):
    def __call__(self, clusters, *, key):
        return noisy(clusters, key)


def expected(seed, replicates):
    keys = (jax.random.fold_in(jax.random.key(seed), i) for i in range(replicates))
    return [jax.random.normal(jax.random.fold_in(key, 2**32 - 1)) for key in keys]


def estimates(estimators, generate=toys.generate, **options):
    fits = sj.simulate(generate, estimators, 7, 3, progress=False, **options).to_frame()
    return fits.pivot(index="replicate", columns="estimator", values="estimate")


@pytest.mark.parametrize("batch_size", [1, 4])
def test_all_get_the_documented_key(batch_size):
    table = estimates({"function": noisy, "module": Noisy()}, batch_size=batch_size)
    for name in table:
        np.testing.assert_allclose(table[name], expected(3, 7), rtol=1e-14)


def test_the_key_is_the_same_on_the_host():
    def generate(rng):
        return sj.Clusters.from_balanced(rng.normal(size=(5, 2)), np.ones((5, 2, 1)))

    table = estimates({"jax": noisy, "host": sj.on_host(noisy)}, sj.on_host(generate), batch_size=2)
    for name in table:
        np.testing.assert_allclose(table[name], expected(3, 7), rtol=1e-14)


def test_a_key_with_a_default_is_left_alone():
    def fixed(clusters, key=None):
        return toys.Result(1.0 if key is None else 2.0)

    def misnamed(key):
        return toys.Result(1.0 * isinstance(key, sj.Clusters))

    assert (estimates({"fixed": fixed, "misnamed": misnamed}) == 1).all(axis=None)
