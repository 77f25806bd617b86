"""Run by test_devices.py, in a process with several devices. Each check is against one device."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from conftest import in_large_frame
from jax.sharding import NamedSharding, PartitionSpec

import sandjax as sj

MESH = jax.make_mesh((3,), ("devices",))
EACH = PartitionSpec("devices")


def generate(key, family="gaussian", count=12):
    x = jnp.concatenate([jnp.ones((count, 4, 1)), jax.random.normal(key, (count, 4, 1))], axis=2)
    design = sj.Clusters.from_balanced(jnp.zeros((count, 4)), x)
    return sj.draw(jax.random.fold_in(key, 1), design, [0.2, 0.5], sj.AR1(0.5), family)


def numbers(estimate):
    return estimate.target, estimate.se, estimate.status


def assert_same(found, expected):
    assert all(sj.Status(code).ok for code in np.ravel(expected[2]))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7)


def replicates():
    keys = jax.random.split(jax.random.key(0), 6)
    for family, options in [
        ("gaussian", {}),
        ("poisson", {"covariance": "ar1", "method": "gee", "variance": "CR2"}),
        ("gaussian", {"covariance": "auto"}),
    ]:
        estimator = sj.Estimator(family, target=[0, 1], **options)
        fit = jax.vmap(lambda key, f=family, e=estimator: numbers(e(generate(key, f))))
        divided = jax.jit(jax.shard_map(fit, mesh=MESH, in_specs=EACH, out_specs=EACH))
        found = divided(jax.device_put(keys, NamedSharding(MESH, EACH)))
        assert len(found[0].devices()) == 3
        alone = [numbers(estimator(generate(key, family))) for key in keys]
        assert_same(found, [np.stack(column) for column in zip(*alone, strict=True)])


def clusters():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(26), [3] * 19 + [40] * 7)  # neither count is a multiple of three
    x = np.c_[np.ones(len(ids)), rng.normal(size=len(ids))]
    y = rng.poisson(np.exp(0.3 * x[:, 1] + 0.4 * rng.normal(size=26)[ids]))
    whole = sj.Clusters.from_long(y, x, ids, time=np.arange(len(ids)) - np.searchsorted(ids, ids))
    shared = whole.shard()
    first = shared.buckets[0].y
    assert {part.data.shape[0] for part in first.addressable_shards} == {len(first) // 3}
    assert shared.to_frame().equals(whole.to_frame())
    for estimator in sj.Estimator("poisson", target=[0, 1]), sj.Estimator(covariance="ar1"):
        found, expected = estimator(shared), estimator(whole)
        assert_same(numbers(found), numbers(expected))
        np.testing.assert_allclose(found.leave_one_out, expected.leave_one_out, rtol=1e-6)
    assert_same(jax.jit(lambda data: numbers(estimator(data)))(shared), numbers(expected))


def explicit():
    (bucket,), estimator = generate(jax.random.key(1)).buckets, sj.Estimator(target=[0, 1])

    @jax.jit
    def fit(y, x):
        return numbers(estimator(sj.Clusters.from_balanced(y, x)))

    expected = fit(bucket.y, bucket.x)
    with jax.set_mesh(MESH):
        assert_same(fit(*jax.device_put((bucket.y, bucket.x), EACH)), expected)


in_large_frame(globals()[sys.argv[1]])
print("agreed")
