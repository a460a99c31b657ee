"""Step 1 in numpy, against known truths, closed forms and base R."""

import numpy as np
import pandas as pd
import pytest
from support import gap, rms, run_r, small

from pyldfr import Curve, LongitudinalFPCA
from pyldfr._fpca.dynamics import time_grid
from pyldfr.datasets import simulate_paper, simulate_sows

STEP_ONE = {"subject": "id", "time": "time", "curves": "w_*", "fpca": "python"}


def test_the_papers_components_are_recovered():
    fpca = LongitudinalFPCA(**STEP_ONE).fit(
        simulate_paper(600, design="moderate", noise="low", seed=1).visits
    )
    s = np.linspace(0, 1, 101)
    true = np.c_[np.cos(2 * np.pi * s), np.sin(2 * np.pi * s)]
    assert fpca.eigenvalues_ == pytest.approx([3.05, 2.95], rel=0.1)
    assert rms(fpca.eigenfunctions_, true @ np.linalg.lstsq(true, fpca.eigenfunctions_, rcond=None)[0]) < 0.05
    assert gap(fpca.eigenfunctions_.T @ fpca.eigenfunctions_ / 101, np.eye(2)) < 1e-9
    assert rms(fpca.mean([0.5]), 2.5 + 4 * s) < 0.25
    assert fpca.explained_variance_ratio_.sum() > 0.95


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_new_subjects_scores_have_the_stated_errors(method):
    study = simulate_sows(300, n_points=48, missing=0, seed=1)
    old, new = study.visits.query("sow <= 200"), study.visits.query("sow > 200 and day % 4 == 0")
    fpca = LongitudinalFPCA(subject="sow", time="day", curves="temp_*", fpca="python", method=method).fit(old)
    rows = study.truth[study.truth["sow"].isin(new["sow"])][["sow", "day"]].join(new.filter(like="temp_"))
    # The level of the latent curve is 25 - t + the first true score, whatever the eigenfunctions' rotation.
    level = fpca.eigenfunctions_.mean(axis=0)
    estimate = fpca.mean(rows["day"]).mean(axis=1).to_numpy() + fpca.transform(rows) @ level
    errors = estimate - (25 - (rows["day"] - 1) / 20 + study.truth["score_1"][rows.index])
    assert np.mean(errors**2) == pytest.approx(np.mean(level @ fpca.score_covariance(rows) @ level), rel=0.3)


def test_an_uneven_grid_gets_its_quadrature():
    fine = simulate_paper(60, n_points=401, noise="low", seed=1).visits
    kept = np.r_[0:200, 200:401:8]
    uneven = LongitudinalFPCA(**STEP_ONE | {"curves": [f"w_{r + 1}" for r in kept]}, n_components=2).fit(fine)
    assert uneven.eigenvalues_ == pytest.approx(LongitudinalFPCA(**STEP_ONE).fit(fine).eigenvalues_, rel=0.03)


def process_data(covariance, n=150, seed=0):
    """Curves of rank one, whose score is a stationary process with variance 4, plus noise of variance 1."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 21)
    scores = rng.multivariate_normal(np.zeros(21), 4 * covariance(np.abs(t[:, None] - t)), n).ravel()
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), 21), "time": np.tile(t, n)})
    frame["curve"] = list(np.outer(scores + rng.normal(size=len(scores)), np.ones(8)))
    return frame.sample(frac=0.5, random_state=seed)


def fitted_covariance(fpca, times):
    loadings = fpca._result.dynamics.processes[0].loadings(np.array(times))
    return loadings @ loadings[0]


@pytest.mark.parametrize(
    ("dynamics", "correlation"),
    [("exponential", lambda d: np.exp(-d / 0.3)), ("matern", lambda d: (1 + d / 0.1) * np.exp(-d / 0.1))],
)
def test_stationary_dynamics_recover_their_truth(dynamics, correlation):
    fpca = LongitudinalFPCA(**STEP_ONE | {"curves": "curve"}, dynamics=dynamics).fit(
        process_data(correlation, 400)
    )
    lags = np.array([0, 0.05, 0.2, 0.5])
    assert gap(fitted_covariance(fpca, lags), 4 * correlation(lags)) < 0.35
    assert fpca.noise_variances_ == pytest.approx([1], rel=0.15)


@pytest.mark.r
def test_parametric_dynamics_equal_r():
    frame = process_data(lambda d: (1 + d / 0.1 + (d / 0.1) ** 2 / 3) * np.exp(-d / 0.1), 60)
    fits = {
        kind: LongitudinalFPCA(**STEP_ONE | {"curves": "curve"}, dynamics=kind).fit(frame)
        for kind in ("exponential", "linear", "matern")
    }
    visits = fits["linear"]._model.visits
    theirs = run_r(
        """
        library(nlme)
        fit <- gls(score ~ 1, d, corExp(c(0.3, 0.2), ~ time | id, nugget = TRUE), method = "ML")
        p <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
        lags <- c(0, 0.1, 0.5)
        give(exponential = fit$sigma^2 * c((1 - p[2]) * exp(-lags / p[1]), p[2]))
        fit <- lme(score ~ 1, d, ~ time | id)
        give(linear = c(cbind(1, lags) %*% getVarCov(fit)[, 1], fit$sigma^2))
        kernels <- list(function(u) exp(-u), function(u) (1 + u) * exp(-u),
                        function(u) (1 + u + u^2 / 3) * exp(-u))
        subjects <- split(d, d$id)
        fits <- lapply(kernels, function(kernel) nlminb(c(1, -2, 0, 0), function(p) {
          sum(sapply(subjects, function(s) {
            v <- exp(p[1]) * kernel(abs(outer(s$time, s$time, "-")) / exp(p[2])) + diag(exp(p[3]), nrow(s))
            determinant(v)$modulus + sum((s$score - p[4]) * solve(v, s$score - p[4]))
          }))
        }))
        best <- which.min(sapply(fits, "[[", "objective"))
        p <- exp(fits[[best]]$par)
        give(matern = c(p[1] * kernels[[best]](lags / p[2]), p[3]))
        """,
        d={"id": visits.subject, "time": visits.time, "score": visits.projections[0][:, 0]},
    )
    for kind, fpca in fits.items():
        ours = np.r_[fitted_covariance(fpca, [0, 0.1, 0.5]), fpca.noise_variances_]
        assert ours == pytest.approx(theirs[kind], rel=2e-3, abs=1e-3), kind


def test_gaps_are_filled_close_to_the_truth():
    whole = simulate_sows(60, n_points=96, missing=0, seed=1).visits
    gappy = whole.copy()
    gappy.loc[gappy.index[::3], "temp_600":"temp_780"] = np.nan
    arguments = {"subject": "sow", "time": "day", "curves": "temp_*", "fpca": "python", "n_components": 7}
    clean, filled = (LongitudinalFPCA(**arguments).fit(frame) for frame in (whole, gappy))
    assert filled.eigenvalues_ == pytest.approx(clean.eigenvalues_, rel=0.02)
    curves = [fpca.transform(whole[["sow", "day"]]) @ fpca.eigenfunctions_.T for fpca in (clean, filled)]
    assert rms(*curves) < 0.05 * curves[0].std()


def test_curves_on_grids_that_differ_between_visits():
    visits, rng = small(n_points=201), np.random.default_rng(0)
    keep = [np.sort(rng.choice(201, rng.integers(100, 160), replace=False)) for _ in range(len(visits))]
    ragged = visits[["id", "time"]].assign(
        value=[row[k] for row, k in zip(visits.to_numpy()[:, 3:], keep, strict=True)],
        at=[k / 200 for k in keep],
    )
    fpca = LongitudinalFPCA(**STEP_ONE | {"curves": Curve("value", grid="at")}).fit(ragged)
    assert fpca.eigenvalues_ == pytest.approx(LongitudinalFPCA(**STEP_ONE).fit(visits).eigenvalues_, rel=0.03)


def test_the_time_grid_is_the_visits_lattice_where_there_is_one():
    assert len(time_grid(np.array([0, 1, 3, 6, 12]) / 12)) == 13
    assert len(time_grid(np.array([0, 17, 400, 1570]) / 1570)) == 41


@pytest.mark.filterwarnings("ignore:Nobody was seen")
def test_a_new_curve_between_a_few_late_visits_gets_sane_scores():
    visits = small(40)
    visits["time"] *= 0.7
    visits.iloc[:6, 1] = [0.8, 0.805, 0.81, 0.9, 0.905, 1.0]
    fpca = LongitudinalFPCA(subject="id", time="time", curves="w_*", fpca="python", dynamics="linear")
    # A deviation of each visit's own, with little white noise, leaves GCV no reason to smooth.
    curves = visits.filter(like="w_")
    visits[curves.columns] = curves.T.rolling(15, min_periods=1).mean().T
    fpca.fit(visits)
    assert np.abs(fpca.mean(np.linspace(0.7, 1, 61)).to_numpy()).max() < 1.01 * curves.abs().max().max()


def test_it_is_a_scikit_learn_transformer(visits, model):
    # A regression sums its rows in another order, and a minimum is found only to the root of the rounding.
    assert gap(LongitudinalFPCA(**STEP_ONE).fit_transform(visits), model.fpca_.transform(visits)) < 1e-6
