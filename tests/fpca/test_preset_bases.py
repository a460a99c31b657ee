"""Preset bases along the curve, against closed forms and the eigenfunctions."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from pyldfr import Curve, LongitudinalFPCA, load
from pyldfr.errors import BackendError, DataWarning, FallbackWarning, OptionError

GRID = np.linspace(0, 1, 81)
WAVES = np.c_[np.ones(81), 2**0.5 * np.sin(2 * np.pi * GRID), 2**0.5 * np.cos(2 * np.pi * GRID)]
STEP_ONE = {"subject": "id", "time": "t", "curves": "w_*", "fpca": "python", "dynamics": "linear"}


def simulated(functions, sds, noise=0.1):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    scores = (rng.normal(size=(60, len(sds)))[subject] + 0.5 * rng.normal(size=(300, len(sds)))) * sds
    curves = pd.DataFrame(scores @ functions.T + noise * rng.normal(size=(300, len(functions))))
    return curves.add_prefix("w_").assign(id=subject, t=np.tile(np.arange(5), 60)), scores


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_fourier_functions_keep_their_order_and_have_the_scores_variances(method, tmp_path):
    frame, scores = simulated(WAVES, [1, 3, 2])
    LongitudinalFPCA(**STEP_ONE, basis="fourier", method=method).fit(frame).save(tmp_path / "m")
    fpca = load(tmp_path / "m")
    assert fpca.eigenfunctions_ == pytest.approx(WAVES, abs=0.03)
    assert fpca.eigenvalues_ == pytest.approx(scores.var(axis=0), rel=0.05)
    assert "basis='fourier' has 3 functions" in str(fpca.summary())


def test_splines_span_the_b_splines_and_are_orthonormal_on_an_uneven_grid():
    grid = GRID**1.5
    frame, _ = simulated(WAVES, [1, 3, 2])
    arguments = STEP_ONE | {"curves": Curve("w_*", grid=grid), "basis": "bspline", "n_components": 7}
    fpca = LongitudinalFPCA(**arguments).fit(frame)
    functions, weights = fpca.eigenfunctions_, fpca._result.marginal.weights
    splines = BSpline.design_matrix(grid, np.r_[0, 0, 0, 0:1:5j, 1, 1, 1], 3).toarray()
    assert functions.T * weights @ functions == pytest.approx(np.eye(7), abs=1e-10)
    assert functions @ (functions.T * weights) @ splines == pytest.approx(splines, abs=1e-8)


@pytest.mark.parametrize("basis", ["fourier", "bspline"])
def test_pve_takes_the_fewest_functions(basis):
    frame, _ = simulated(np.c_[GRID, np.sin(9 * GRID)], [2, 1])
    fpca = LongitudinalFPCA(**STEP_ONE, basis=basis).fit(frame)
    fewer = LongitudinalFPCA(**STEP_ONE, basis=basis, n_components=fpca.n_components_ - 1).fit(frame)
    assert fewer.explained_variance_ratio_.sum() < 0.95 <= fpca.explained_variance_ratio_.sum()


def test_the_adaptive_method_lets_the_largest_of_many_move():
    frame, _ = simulated(np.c_[np.sin(10 * np.pi * GRID)], [1])
    fpca = LongitudinalFPCA(**STEP_ONE, basis="fourier", method="adaptive").fit(frame)
    assert fpca.n_components_ == 10
    assert fpca.explained_variance_ratio_[0] > 0.95


def test_a_basis_that_falls_short_says_so():
    frame, _ = simulated(np.c_[GRID[::10] - 0.5], [1])
    with pytest.warns(DataWarning, match="cannot reach pve"):
        LongitudinalFPCA(**STEP_ONE, basis="fourier").fit(frame)
    with pytest.warns(DataWarning, match="no more of the 20"):
        LongitudinalFPCA(**STEP_ONE, basis="bspline", n_components=20).fit(frame)
    with pytest.raises(OptionError, match="basis"):
        LongitudinalFPCA(**STEP_ONE, basis="wavelet").fit(frame)


def test_refund_gives_way_unless_it_was_named():
    frame, _ = simulated(WAVES, [1, 3, 2])
    with pytest.warns(FallbackWarning, match="refund has no preset basis"):
        fpca = LongitudinalFPCA(**STEP_ONE | {"fpca": "auto"}, basis="fourier").fit(frame)
    assert fpca.backend_.fpca == "python"
    with pytest.raises(BackendError, match="refund has no preset basis"):
        LongitudinalFPCA(**STEP_ONE | {"fpca": "refund"}, basis="fourier").fit(frame)
