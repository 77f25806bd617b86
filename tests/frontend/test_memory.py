"""A loop of fits takes no more memory than one fit."""

import gc
import pickle
import weakref

import jax
import numpy as np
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


def test_a_discarded_fit_frees_its_columns_without_the_garbage_collector(run, panel):
    def columns():
        found = (a for kept in gc.garbage for a in gc.get_referents(kept))
        return [a for a in found if isinstance(a, np.ndarray) and a.shape[:1] == (len(panel),)]

    run(panel)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run(panel)
        gc.collect()
        assert not columns()
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_changed_copy_of_a_module_is_freed():
    changed = weakref.ref(replace(sj.Estimator(), search="local"))
    assert changed() is None
