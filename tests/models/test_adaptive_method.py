"""The adaptive method on simulated data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, FAMILIES, PYTHON, everything, gap, rich, rms, small, without_curves

from pyldfr import LDFR, LPFR
from pyldfr.datasets import simulate_paper
from pyldfr.errors import MisfitWarning
from pyldfr.evaluation import band_length, coverage

ADAPTIVE = PYTHON | {"method": "adaptive"}


@pytest.fixture(scope="module")
def paper():
    study = simulate_paper(400, delta=5, n_test=5, seed=1)
    visits = study.visits.query("id <= 200")
    return study, LDFR(**PYTHON).fit(visits), LDFR(**COLUMNS, method="adaptive").fit(visits)


def test_it_comes_close_to_the_best_possible_error(paper):
    study, published, adaptive = paper
    test = without_curves(study.test.query("id <= 200"))
    assert rms(adaptive.predict(test), test["y"]) < 1.0  # The best possible is 0.92, and the paper has 1.60.
    assert rms(published.predict(test), test["y"]) > 1.3
    assert (adaptive.backend_.fpca, adaptive.backend_.engine) == ("python", "python")


def test_it_finds_the_true_ranks_and_noise(paper):
    fpca = paper[2].fpca_
    assert [rank for rank in fpca.ranks_ if rank] == [2, 2]
    assert fpca.noise_variances_[:2].sum() == pytest.approx(0.3 + 0.7 + 2 * 9 / 101, rel=0.1)


@pytest.mark.parametrize("new", [False, True])
def test_its_bands_hold_their_level_near_and_far_from_visits(paper, new):
    study, published, adaptive = paper
    rows = study.visits[(study.visits["id"] > 200) == new]
    truth = study.truth[(study.truth["id"] > 200) == new]
    y = np.random.default_rng(0).normal(truth["mean"], 0.5**0.5)
    seen = truth.index.isin(rows.index).reshape(-1, 41)
    far = np.where(seen[:, None], np.abs(np.arange(41)[:, None] - np.arange(41)), 41).min(axis=2).ravel() >= 4
    band, whole = adaptive.trajectories(rows=rows), adaptive.trajectories(rows=rows, simultaneous=True)
    assert 0.92 < coverage(y[far], band[far]) < 0.98
    assert 0.92 < coverage(y[~far], band[~far]) < 0.98
    assert band_length(band[far]) > band_length(band[~far])
    assert band_length(band) < band_length(published.trajectories(rows=rows))
    assert ((whole["lower"] < y) & (y < whole["upper"])).to_numpy().reshape(-1, 41).all(axis=1).mean() > 0.89


def own_curve_study(n_subjects, n_visits, n_points, seed=0):
    """The response follows the visit's own curve, through a component of little variance, and a season."""
    rng, s, n = np.random.default_rng(seed), np.linspace(0, 1, n_points), n_subjects * n_visits
    subject, t = np.repeat(np.arange(n_subjects), n_visits), np.tile(np.linspace(0, 1, n_visits), n_subjects)
    scores = (rng.normal(size=(n, 6)) + 0.5 * rng.normal(size=(n_subjects, 6))[subject]) * 0.4 ** np.arange(6)
    frame = pd.DataFrame(
        scores @ np.cos(np.pi * np.outer(np.arange(6), s)) + rng.normal(0, 1e-3, (n, n_points))
    )
    y = scores[:, 0] + scores[:, 5] / 0.4**5 + rng.normal(0, 0.5, n) + rng.normal(size=n_subjects)[subject]
    return frame.add_prefix("w_").assign(id=subject, time=t, y=y + np.sin(2 * np.pi * t * (n_visits // 100)))


@pytest.mark.parametrize(("n_subjects", "n_visits", "n_points"), [(200, 3, 200), (6, 300, 40), (4, 1500, 24)])
def test_a_visits_own_curve_is_used_from_3_visits_to_1500(n_subjects, n_visits, n_points):
    visits = own_curve_study(n_subjects, n_visits, n_points)
    held = np.random.default_rng(1).random(len(visits)) < 0.2
    model, test = LDFR(**ADAPTIVE).fit(visits[~held]), visits[held]
    assert rms(model.predict(test), test["y"]) < (0.75 if n_visits == 3 else 0.54)  # The noise has SD 0.5.
    # Without its curve a row's departure is unknown, and the band knows it.
    known = without_curves(test[test["id"].isin(visits["id"][~held])])
    blind = model.predict_interval(known)
    assert 0.89 < coverage(known["y"], blind) < 0.99
    assert band_length(blind) > 2 * band_length(model.predict_interval(test))


def test_it_matches_lpfr_where_that_is_the_true_model():
    visits = own_curve_study(40, 20, 50)
    held = np.arange(len(visits)) % 7 == 0
    models = LDFR(**ADAPTIVE), LPFR(**PYTHON, dynamics="linear")
    adaptive, lpfr = (rms(m.fit(visits[~held]).predict(visits[held]), visits["y"][held]) for m in models)
    assert adaptive < 1.02 * lpfr


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_narrow_peak_of_a_precise_spectrum_is_found(seed):
    """REML's optimum then lies at a huge variance, far from a first minimum that ignores the peak."""
    rng, s, n = np.random.default_rng(seed), np.linspace(0, 1, 256), 600
    centres = rng.permutation(np.linspace(0.03, 0.97, 20))[:, None]
    amounts, peaks = rng.normal(size=(n, 20)), np.exp(-(((s - centres) / 0.01) ** 2))
    spectra = (
        amounts * 0.7 ** np.arange(20) @ peaks + rng.normal(0, 3, (n, 1)) + rng.normal(0, 1e-5, (n, 256))
    )
    visits = pd.DataFrame(spectra).add_prefix("w_").assign(id=np.arange(n) // 20, time=np.arange(n) % 20)
    visits["y"] = amounts[:, 0] + amounts[:, 15] + rng.normal(0, 0.3, n)
    held = np.arange(n) % 7 == 0
    for model in LDFR(**ADAPTIVE), LPFR(**PYTHON, dynamics="linear"):
        assert rms(model.fit(visits[~held]).predict(visits[held]), visits["y"][held]) < 0.4


def test_the_published_summary_points_to_it_when_single_visits_dominate(model):
    with pytest.warns(MisfitWarning, match="own curve 'w' acts"):
        summary = str(LDFR(**PYTHON, dynamics="linear").fit(own_curve_study(60, 12, 30)).summary())
    assert "method='adaptive'" in summary
    assert "single visits" in str(model.summary())
    assert "adaptive" not in str(model.summary())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_and_argument_works(family):
    visits = rich(60, family)
    model = LDFR(**everything(family), method="adaptive", lags=0.1).fit(visits)
    assert rms(model.predict(visits, scale="link"), visits["eta"]) < 0.45 * visits["eta"].std()
    assert model.coefficients_["estimate"]["age"] == pytest.approx(0.02, abs=0.01)


@pytest.mark.parametrize("dynamics", ["nonparametric", "linear", "exponential"])
def test_named_dynamics_are_used(visits, dynamics):
    model = LDFR(**ADAPTIVE, dynamics=dynamics).fit(visits)
    assert model.fpca_.dynamics_ == dynamics
    assert model.score(visits) > 0.9


@pytest.mark.r
@pytest.mark.parametrize("engine", ["nlme", "mgcv"])
def test_r_gives_the_same_fit(engine):
    visits = small(40, design=(10, 12))  # mgcv before 1.9 needs more rows than coefficients.
    ours, theirs = (LDFR(**ADAPTIVE | {"engine": name}, n_knots=6).fit(visits) for name in ("python", engine))
    assert theirs.backend_.engine == engine
    assert gap(ours.predict_interval(visits), theirs.predict_interval(visits)) < 1e-3 * ours.dispersion_**0.5
