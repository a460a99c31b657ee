"""Splines and grouped sums, against scipy, base R and plain loops."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline
from support import gap, run_r

from pyldfr._numerics.arrays import group_cross
from pyldfr._numerics.smoothing import smoothing_spline
from pyldfr._numerics.splines import bridge, cubic_basis, harmonics


def test_the_smoothing_spline_equals_scipys():
    x = np.arange(60.0)
    y = np.sin(x / 6) + np.random.default_rng(0).normal(0, 0.2, 60)
    assert gap(smoothing_spline(y), make_smoothing_spline(x, y)(x)) < 1e-3


@pytest.mark.r
def test_the_smoothing_spline_takes_the_same_minimum_of_gcv_as_r():
    # Under a weak signal the criterion often has two minima.
    y = np.random.default_rng(0).normal(size=(101, 100)) + 0.3 * np.sin(np.arange(101) / 8)[:, None]
    theirs = run_r("give(fits = sapply(d, function(y) smooth.spline(y, all.knots = TRUE)$y))", d=y)
    assert gap(np.apply_along_axis(smoothing_spline, 0, y), theirs["fits"]) < 2e-3


def test_harmonics_are_orthonormal():
    values = harmonics(12)[0]((np.arange(5000) + 0.5) / 5000)
    assert gap(values.T @ values / 5000, np.eye(12)) < 0.01


@given(st.integers(0, 20), st.integers(0, 3), st.integers(0, 3), st.integers(0, 1000))
def test_group_cross_products_equal_a_loop(n, a, b, seed):
    rng = np.random.default_rng(seed)
    left, right, codes = rng.normal(size=(n, a)), rng.normal(size=(n, b)), rng.integers(0, 4, n)
    expected = np.array([left[codes == g].T @ right[codes == g] for g in range(4)])
    np.testing.assert_allclose(group_cross(left, right, codes, 4), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_bridging_keeps_the_seen_points_and_is_straight_between_distant_ones(seed):
    rng = np.random.default_rng(seed)
    seen = np.sort(rng.choice(np.r_[rng.random(30) ** 3, np.arange(36) / 35], rng.integers(2, 60), False))
    cubic = replace(cubic_basis(35), coefficients=rng.normal(size=(38, 3)))
    bridged, middle, wide = bridge(cubic, seen, 0.02), (seen[1:] + seen[:-1]) / 2, np.diff(seen) > 0.02
    assert gap(bridged(seen), cubic(seen)) < 1e-9
    chords = (cubic(seen[1:]) + cubic(seen[:-1])) / 2
    assert gap(bridged(middle), np.where(wide[:, None], chords, cubic(middle))) < 1e-9
