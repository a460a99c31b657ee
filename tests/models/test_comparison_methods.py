"""The rivals against refund's own, against nlme and mgcv, and against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from support import PYTHON, gap, rms, run_r, small, without_curves

from pyldfr import LFPCR, LPEER, LPFR, Curve, load, verify
from pyldfr.datasets import simulate_paper
from pyldfr.errors import DataWarning
from pyldfr.evaluation import coverage


@pytest.mark.refund
def test_fitted_values_equal_refunds(visits):
    visits = visits.assign(
        y=visits["y"] - 7 * np.sin(3 * np.pi * visits["time"]), b=lambda v: 1 * (v["y"] > 0)
    )
    theirs = run_r(
        """
        W <- as.matrix(d[startsWith(names(d), "w_")])
        give(lpfr = refund::lpfr(d$y, d$id, funcs = W)$fitted.vals,
             binary = refund::lpfr(d$b, d$id, funcs = W, family = "binomial")$fitted.vals)
        fit <- refund::lpeer(d$y, d$id, d$time, W, pentype = "D2", f_t = cbind(d$time, d$time^2),
                             control = nlme::lmeControl(niterEM = 100, msMaxIter = 200))
        give(lpeer = fit$fitted.vals[, 2], gamma = fit$GammaHat)
        """,
        d=visits,
    )
    arguments = PYTHON | {"baseline": "constant"}
    assert gap(LPFR(**arguments).fit(visits).predict(visits), theirs["lpfr"]) < 1e-3
    binary = LPFR(**arguments | {"response": "b"}, family="binomial").fit(visits)
    assert gap(binary.predict(visits, scale="link"), theirs["binary"]) < 1e-3
    lpeer = LPEER(**arguments, degree=2).fit(visits)
    assert gap(lpeer.predict(visits), theirs["lpeer"]) < 1e-3
    assert gap(lpeer.gamma([1.0]), theirs["gamma"].sum(axis=1)) < 1e-3


@pytest.mark.r
@pytest.mark.slow
def test_fitted_values_equal_a_hand_written_gam(visits):
    theirs = run_r(
        """
        W <- as.matrix(d[startsWith(names(d), "w_")]); d$id <- factor(d$id); s <- 0:40 / 40
        B <- pmax(outer(d$time, 1:15 / 16, "-"), 0)
        pca <- prcomp(W, rank. = 30); C <- pca$x %*% t(pca$rotation)
        X <- C %*% cbind(1, s); Z <- C %*% pmax(outer(s, 1:28 / 29, "-"), 0)
        give(lpfr = fitted(mgcv::gam(y ~ time + B + X + Z + s(id, bs = "re"), data = d, method = "REML",
                                     paraPen = list(B = list(diag(15)), Z = list(diag(28))))))
        P <- crossprod(diff(diag(43), differences = 2)[, 1:41]); V <- W * d$time
        give(lpeer = fitted(mgcv::gam(y ~ time + B + W + V + s(id, bs = "re"), data = d, method = "REML",
                                      paraPen = list(B = list(diag(15)), W = list(P), V = list(P)))))
        """,
        d=visits,
    )
    for engine in ("python", "nlme", "mgcv"):
        arguments = PYTHON | {"engine": engine}
        assert gap(LPFR(**arguments).fit(visits).predict(visits), theirs["lpfr"]) < 1e-3
        assert gap(LPEER(**arguments, degree=1).fit(visits).predict(visits), theirs["lpeer"]) < 1e-3


def test_aic_finds_whether_the_effect_changes_in_time():
    constant, changing = (
        small(100, delta=delta, effect=e) for delta, e in ((0, "trigonometric"), (5, "polynomial"))
    )
    assert LPEER(**PYTHON).fit(constant).degree_ == 0
    assert LPEER(**PYTHON).fit(changing).degree_ >= 2


@pytest.mark.parametrize("rival", [LPFR, LPEER])
def test_gamma_and_bands_for_new_subjects_and_rows_without_curves(rival):
    study = simulate_paper(400, delta=0, noise="low", n_test=3, seed=1)
    fitted = study.visits["id"] <= 200
    model = rival(**PYTHON | {"curves": Curve("w_*", grid=study.gamma.columns)}).fit(study.visits[fitted])
    wave = study.gamma.iloc[0].to_numpy()
    # Noise in the curves attenuates the effect, whose true size is 1.
    assert 0.8 < (model.gamma(0.5).to_numpy() @ wave).item() / 101 < 1
    new, blind = study.visits[~fitted], without_curves(study.test.query("id <= 200"))
    assert 0.92 < coverage(new["y"], model.predict_interval(new)) < 0.98
    assert 0.92 < coverage(blind["y"], model.predict_interval(blind)) < 0.995
    assert rms(model.predict(blind), blind["y"]) < 1.2


GRID = np.linspace(0, 1, 41)
SHAPES = 2**0.5 * np.array([np.sin(2 * np.pi * GRID), np.cos(2 * np.pi * GRID), np.sin(4 * np.pi * GRID)])
LASTING, PASSING = np.array([1, -0.5, 0]), np.array([-1, 0, 2])


def two_levels(n):
    """Subjects vary in the first two shapes and visits in the first and third, with different effects."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(n), 6)
    time = rng.uniform(size=6 * n)
    start, slope = rng.normal(size=(2, n, 3))[:, subject] * [2, 1.3, 0]
    lasting, passing = start + slope * time[:, None] / 2, rng.normal(size=(6 * n, 3)) * [1, 0, 1.1]
    curves = (lasting + passing) @ SHAPES + time[:, None] + rng.normal(0, 0.2, (6 * n, 41))
    y = lasting @ LASTING + passing @ PASSING + rng.normal(size=n)[subject] + rng.normal(0, 0.5, 6 * n)
    return pd.DataFrame(curves).add_prefix("w_").assign(id=subject, time=time, y=y)


def test_lfpcr_tells_the_subjects_effect_from_the_visits(tmp_path):
    visits = two_levels(600)
    fitted, new = visits.query("id < 300"), visits.query("id >= 300")
    later = fitted.index % 6 == 5
    LFPCR(**PYTHON | {"curves": Curve("w_*", grid=GRID)}).fit(fitted[~later]).save(tmp_path / "m")
    model = load(tmp_path / "m", LFPCR)
    for part, truth in (("trajectory", LASTING), ("departure", PASSING)):
        assert rms(model.gamma(0.5, part=part).to_numpy()[0], truth @ SHAPES) < 0.2
    for rows in (new, fitted[later], without_curves(fitted[later])):
        assert 0.92 < coverage(rows["y"], model.predict_interval(rows)) < 0.98
    assert "LFPCR" in str(model.summary())


@pytest.mark.r
def test_lfpcr_equals_hand_written_nlme():
    visits = two_levels(40)
    model = LFPCR(**PYTHON, baseline="constant", n_components=2, pve=1).fit(visits)
    centred = visits.filter(like="w_").to_numpy() - model.fpca_.mean(visits["time"]).to_numpy()
    raw = pd.DataFrame(centred @ model.fpca_.eigenfunctions_ / 41, columns=["x1", "x2"])
    theirs = run_r(
        """
        line <- function(x) fitted(nlme::lme(x ~ 1, random = ~ time | id, data = cbind(d, x = x),
                                             control = nlme::lmeControl(niterEM = 500, returnObject = TRUE)))
        d$B <- cbind(line(d$x1), line(d$x2)); d$U <- cbind(d$x1, d$x2) - d$B
        fit <- nlme::lme(y ~ B + U, random = ~ 1 | id, data = d)
        give(fitted = fitted(fit), variances = as.numeric(nlme::VarCorr(fit)[, 1]))
        """,
        d=visits[["id", "time", "y"]].join(raw),
    )
    assert gap(model.predict(visits), theirs["fitted"]) < 1e-3
    assert model.variances_[["subject", "residual"]].to_numpy() == pytest.approx(
        theirs["variances"], rel=0.01
    )
    assert verify(model, visits).passed


def test_lfpcr_bands_hold_for_subjects_with_no_curve_at_all():
    visits = two_levels(600)
    model, blank = LFPCR(**PYTHON).fit(visits.query("id < 300")), without_curves(visits.query("id >= 300"))
    with pytest.warns(DataWarning, match="has no curve"):
        assert 0.92 < coverage(blank["y"], model.predict_interval(blank)) < 0.98
