"""A loop of fits takes no more memory than one fit."""

import gc
import pickle
import weakref

import jax
import pytest

import sandjax as sj
from sandjax.numerics.arrays import replace


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["jackknife", "CR2"])
def test_a_discarded_fit_leaves_no_arrays(run, panel, variance):
    def arrays_after_a_fit():
        pickle.loads(pickle.dumps(run(panel, variance=variance))).summary()
        gc.collect()
        return len(jax.live_arrays())

    first = arrays_after_a_fit()
    assert arrays_after_a_fit() == first


def test_a_changed_copy_of_a_module_is_freed():
    changed = weakref.ref(replace(sj.Estimator(), search="local"))
    assert changed() is None
