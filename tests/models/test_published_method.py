"""Each feature of the published method against a hand-written R call, and against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from support import (
    FAMILIES,
    NUMPY,
    PYTHON,
    everything,
    gap,
    misspecified,
    rich,
    rms,
    run_r,
    small,
    without_curves,
)

from pyldfr import LDFR, Curve
from pyldfr.datasets import simulate_paper, simulate_sows
from pyldfr.errors import ExtrapolationWarning
from pyldfr.evaluation import coverage, split_subjects

R_START = """
d$id <- factor(d$id)
bends <- function(x, n = 5) pmax(outer(x, 1:n / (n + 1), "-"), 0)
each <- function(x, B) do.call(cbind, lapply(seq_len(ncol(x)), function(k) x[, k] * B))
ridge <- function(Z) list(diag(ncol(Z)))
B <- bends(d$time)
xi <- as.matrix(xi)
"""
R_FAMILIES = {
    "gaussian": ("y", "gaussian()"),
    "binomial": ("cbind(y, n - y)", "binomial()"),
    "poisson": ("y", "poisson()"),
    "negative_binomial": ("y", "mgcv::nb()"),
    "gamma": ("y", 'Gamma("log")'),
}


@pytest.mark.r
@pytest.mark.parametrize("family", FAMILIES)
def test_everything_at_once_equals_mgcv(family):
    visits = rich(25, family)
    model = LDFR(**everything(family) | {"random": "slope"}, n_knots=5).fit(visits)
    response, law = R_FAMILIES[family]
    theirs = run_r(
        R_START
        + f"""
        v <- as.matrix(v)
        A <- each(model.matrix(~ arm - 1, d), B); W <- each(xi, B); V <- each(v, B)
        S <- bends((d$dose - min(d$dose)) / diff(range(d$dose)))
        fit <- mgcv::gam(
          {response} ~ age + site + dose + time * (arm + xi + v) + A + S + W + V + offset(shift) +
            s(pen, bs = "re") + s(id, bs = "re") + s(id, time, bs = "re"),
          {law}, d, paraPen = lapply(list(A = A, S = S, W = W, V = V), ridge), method = "REML")
        scale <- if ("{family}" == "gamma") fit$reml.scale else fit$sig2
        band <- predict(fit, se.fit = TRUE)
        give(eta = band$fit, se = band$se.fit * sqrt(scale / fit$sig2), mean = fitted(fit),
             variances = scale / tail(fit$sp, 3), coefficients = coef(fit)[2:4],
             errors = sqrt(diag(fit$Vp)[2:4] * scale / fit$sig2))
        """,
        d=without_curves(visits),
        xi=model.fpca_["w"].transform(visits),
        v=model.fpca_["v"].transform(visits),
    )
    band = model.predict_interval(visits, kind="mean", scale="link")
    assert gap(band["mean"], theirs["eta"]) < 1e-3 * (model.dispersion_**0.5 if family == "gaussian" else 1)
    assert band["se"].to_numpy() == pytest.approx(theirs["se"], rel=2e-3)
    assert model.predict(visits) == pytest.approx(theirs["mean"], rel=1e-3, abs=1e-3)
    assert model.variances_[["group", "subject", "slope"]].to_numpy() == pytest.approx(
        theirs["variances"], rel=0.01, abs=1e-4
    )
    assert list(model.coefficients_.index) == ["age", "site[north]", "site[west]"]
    assert gap(model.coefficients_["estimate"], theirs["coefficients"]) < 1e-4
    assert model.coefficients_["se"].to_numpy() == pytest.approx(theirs["errors"], rel=2e-3)


@pytest.mark.r
def test_lags_and_a_correlated_slope_equal_lme():
    visits = rich(40)
    model = LDFR(**PYTHON, lags=[0.2], random="correlated", n_knots=5).fit(visits)
    earlier = visits[["id"]].assign(time=(visits["time"] - 0.2).clip(0))
    theirs = run_r(
        R_START
        + """
        library(nlme)
        d$xi <- xi; d$lag <- as.matrix(lag); d$B <- B; d$W <- each(xi, B); d$L <- each(d$lag, B); d$all <- 1
        blocks <- pdBlocked(list(pdIdent(~ B - 1), pdIdent(~ W - 1), pdIdent(~ L - 1)))
        fit <- lme(y ~ time * (xi + lag), d, list(all = blocks, id = ~ time),
                   control = lmeControl(niterEM = 0))
        give(fitted = fitted(fit), D = as.matrix(fit$modelStruct$reStruct$id) * fit$sigma^2)
        give(reml = logLik(fit))
        """,
        d=without_curves(visits),
        xi=model.fpca_.transform(visits),
        lag=model.fpca_.transform(earlier),
    )
    covariance = theirs["D"]
    assert gap(model.predict(visits), theirs["fitted"]) < 1e-3 * model.dispersion_**0.5
    assert model.variances_[["subject", "slope"]].to_numpy() == pytest.approx(np.diag(covariance), rel=0.01)
    assert model.correlation_ == pytest.approx(covariance[0, 1] / np.diag(covariance).prod() ** 0.5, abs=0.01)
    assert model._model.fit.restricted_log_likelihood == pytest.approx(theirs["reml"], abs=1e-3)


@pytest.mark.r
def test_functions_and_new_subjects_bands_equal_mgcv(visits):
    model = LDFR(**PYTHON, n_knots=5).fit(visits)
    new = small(3, seed=9).assign(id=lambda rows: rows["id"] + 100)
    theirs = run_r(
        R_START
        + """
        W <- each(xi, B)
        fit <- mgcv::gam(y ~ time * xi + B + W + s(id, bs = "re"), data = d, method = "REML",
                         paraPen = list(B = ridge(B), W = ridge(W)))
        at <- function(time, xi) predict(fit, type = "lpmatrix", exclude = "s(id)",
          list(time = time, xi = xi, B = bends(time), W = each(xi, bends(time)),
               id = d$id[rep(1, length(time))]))
        both <- function(X, extra = 0) cbind(X %*% coef(fit), sqrt(rowSums(X %*% fit$Vp * X) + extra))
        zero <- at(0:4 / 4, matrix(0, 5, 2))
        give(alpha = both(zero), beta = both(at(0:4 / 4, cbind(0, rep(1, 5))) - zero),
             new = both(at(new$time, as.matrix(new[-1])), fit$sig2 * (1 + 1 / tail(fit$sp, 1))))
        """,
        d=without_curves(visits),
        xi=model.fpca_.transform(visits),
        new=pd.DataFrame(np.c_[new["time"], model.fpca_.transform(new)], columns=["time", "a", "b"]),
    )
    times = np.linspace(0, 1, 5)
    assert gap(model.intercept(times, step_one="known")[["estimate", "se"]], theirs["alpha"]) < 1e-3
    beta = model.beta(times, step_one="known")
    assert gap(beta.query("component == 2")[["estimate", "se"]], theirs["beta"]) < 1e-3
    assert gap(model.predict_interval(new)[["mean", "se"]], theirs["new"]) < 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_everything_at_once_recovers_the_truth(family):
    visits = rich(300, family)
    model = LDFR(**everything(family), n_resamples=50).fit(visits)
    table = model.coefficients_
    assert (np.abs(table["estimate"] - [0.02, 0, 0.4]) < 3.5 * table["se"]).all()
    assert model.variances_[["subject", "slope", "group"]].to_numpy() == pytest.approx(
        [0.25, 0.36, 0.16], abs=0.13
    )
    assert 0.1 < model.correlation_ < 0.95
    # The scores' error adds a little to the noise.
    dispersion = {"gaussian": 0.25, "negative_binomial": 4, "gamma": 0.2}.get(family, 1)
    assert model.dispersion_ == pytest.approx(dispersion, rel=0.25)

    dose = model.smooth_effect("dose")
    assert rms(dose["estimate"], 0.4 * (np.sin(2 * dose["dose"]) - np.sin(2 * visits["dose"]).mean())) < 0.06
    alpha = model.intercept().pivot(index="time", columns="arm", values="estimate")
    assert rms(alpha["treated"] - alpha["control"], 0.6 * alpha.index) < 0.25
    gamma = model.gamma(curve="v")
    assert (
        rms(gamma * 44, 0.2 * np.sqrt(2) * np.sin(2 * np.pi * (gamma.columns - 1) / 44).to_numpy()[None])
        < 0.1
    )

    assert 0.88 < coverage(visits["eta"], model.predict_interval(visits, kind="mean", scale="link")) < 0.97
    observed = visits["y"] / (visits["n"] if family == "binomial" else 1)
    # The limits of a count are themselves counts, and so hold more than they must.
    assert 0.8 <= coverage(observed, model.predict_interval(visits, 0.8, kind="observation")) < 0.96


@pytest.mark.parametrize("effect", ["trigonometric", "polynomial"])
@pytest.mark.parametrize(("method", "share"), [("published", 0.2), ("adaptive", 0.1)])
def test_gamma_is_recovered(effect, method, share):
    study = simulate_paper(300, design="moderate", effect=effect, noise="low", delta=2, seed=1)
    model = LDFR(**PYTHON | {"curves": Curve("w_*", grid=study.gamma.columns)}, method=method).fit(
        study.visits
    )
    assert rms(model.gamma(), study.gamma) < share * study.gamma.to_numpy().std()


def test_a_lagged_effect_is_found_at_its_lag():
    study = simulate_paper(200, design="moderate", noise="low", seed=1)
    visits, scores = study.visits.copy(), study.truth["score_1"].to_numpy().reshape(-1, 41)
    earlier = scores[:, np.maximum(np.arange(41) - 10, 0)].ravel()[visits.index]
    visits["y"] = earlier + np.random.default_rng(0).normal(0, 0.5, len(visits))
    model = LDFR(**PYTHON, lags=0.25).fit(visits)
    late, wave = np.linspace(0.4, 0.9, 6), np.sqrt(2) * np.cos(2 * np.pi * np.linspace(0, 1, 101))
    assert rms(100 * model.gamma(late, lag=0.25), wave[None]) < 0.15
    assert rms(100 * model.gamma(late), 0) < 0.15
    assert "a lag reaches before the first time" in str(model.summary())


@misspecified
def test_lags_that_linear_dynamics_cannot_tell_apart_still_fit(visits):
    visits = visits.assign(y=visits["y"].where(visits["time"] >= 0.2))
    arguments = PYTHON | {"dynamics": "linear", "n_knots": 0}
    one, two = (LDFR(**arguments, lags=lags).fit(visits) for lags in ([0.1], [0.1, 0.2]))
    assert "repeat earlier ones" in str(two.summary())
    assert gap(one.predict(visits.dropna()), two.predict(visits.dropna())) < 1e-4


def test_one_curve_may_be_missing_where_another_is_present():
    visits = rich(100)
    whole = LDFR(**everything()).fit(visits)
    visits.loc[visits.index[::4], visits.filter(like="v_").columns] = np.nan
    visits.loc[visits.index[1::4], visits.filter(like="w_").columns] = np.nan
    model = LDFR(**everything()).fit(visits)
    assert rms(model.predict(visits), whole.predict(visits)) < 0.12
    assert f"v: {len(visits[::4])} visits have no curve" in str(model.summary())


def test_a_smooth_effect_is_held_outside_its_range():
    visits = rich()
    model, row = LDFR(**PYTHON, smooth="dose").fit(visits), visits[:1]
    with pytest.warns(ExtrapolationWarning, match="'dose' goes outside"):
        assert model.predict(row.assign(dose=99)) == pytest.approx(
            model.predict(row.assign(dose=visits["dose"].max()))
        )


@pytest.mark.slow
def test_the_sow_model_at_full_size():
    study = simulate_sows(600, seed=1)
    new = split_subjects(study.visits, subject="sow", size=125, seed=1)
    columns = {"subject": "sow", "time": "day", "response": "intake", "curves": "temp_*"}
    model = LDFR(**columns, **NUMPY, by="parity", group="group", random="slope").fit(study.visits[~new])
    assert model.fpca_.n_components_ in (6, 7)
    # Three times the sampling error of each standard deviation.
    margins = pd.Series({"residual": 0.035, "subject": 0.1, "slope": 0.22, "group": 0.18})
    assert (np.abs(model.variances_**0.5 - study.variances**0.5) < margins).all()
    for rows in (None, study.visits[new]):
        band = model.trajectories(rows=rows).merge(study.truth[["sow", "day", "intake"]])
        assert 0.935 <= coverage(band["intake"], band) <= 0.965
