"""Adjustments for many comparisons, against SciPy's studentised range and against simulation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sandjax.results import multiplicity


@pytest.mark.parametrize("means", [2, 3, 10, 200])
def test_tukeys_method_is_the_studentised_range(means):
    t, df = np.array([0.5, 4.0, 3.0, 4.5, 5.0]), np.array([1.5, 4.0, 17.3, 90.0, 5000.0])
    p_values, reach = multiplicity.tukey(t, df, 0.9, means)
    assert_allclose(p_values, stats.studentized_range.sf(2**0.5 * t, means, df), 1e-5, 1e-10)
    assert_allclose(stats.studentized_range.sf(2**0.5 * reach, means, df), 0.1, 1e-5)


def test_many_degrees_of_freedom_are_interpolated():
    df = np.geomspace(2, 500, 1000)
    reach = multiplicity.tukey(np.ones(1000), df, 0.95, 5)[1]
    assert_allclose(reach[7::100], multiplicity.tukey(np.ones(10), df[7::100], 0.95, 5)[1], 1e-4)


@pytest.mark.parametrize("means", [2, 4, 25])
def test_the_multivariate_t_of_equal_pairs_is_tukeys(means):
    roots = np.array([a - b for a, b in itertools.combinations(np.eye(means), 2)])
    t, df = np.linspace(1, 5, len(roots)), np.linspace(8, 60, len(roots))
    p_values, reach = multiplicity.multivariate_t(t, df, 0.95, roots)
    wanted = multiplicity.tukey(t, df, 0.95, means)
    assert_allclose(p_values, wanted[0], atol=2e-3)
    assert_allclose(reach, wanted[1], 2e-3)


def test_the_multivariate_t_keeps_its_level_in_any_coordinates():
    rng = np.random.default_rng(0)
    roots, t, df = rng.normal(size=(9, 3)) @ rng.normal(size=(3, 5)), np.full(9, 2.0), np.full(9, 7)
    p_values, reach = multiplicity.multivariate_t(t, df * 1.0, 0.95, roots)
    normals = rng.normal(size=(400_000, 5)) @ (roots / np.linalg.norm(roots, axis=1)[:, None]).T
    largest = np.abs(normals).max(1) / np.sqrt(rng.chisquare(7, 400_000) / 7)
    assert_allclose([(largest > 2).mean(), (largest > reach[0]).mean()], [p_values[0], 0.05], 0.03)
    turned = 3 * roots @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    assert_allclose(multiplicity.multivariate_t(t, df * 1.0, 0.95, turned), [p_values, reach])
