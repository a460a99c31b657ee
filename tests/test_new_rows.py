"""Rows that would be predicted wrongly without a word, and arithmetic that is easy to get wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import trapezoid
from scipy.special import expit
from support import PYTHON, gap, rich, rms, run_r, small, without_curves

from pyldfr import LDFR, Curve
from pyldfr._families import FAMILIES
from pyldfr.datasets import simulate_paper
from pyldfr.errors import DataWarning, ExtrapolationWarning

CURVE = [f"w_{r}" for r in range(1, 42)]


def new_subject():
    return small(1, seed=5).assign(id=999)[:3]


def test_a_row_given_many_times_counts_once(model):
    rows = new_subject()
    assert gap(model.predict(pd.concat([rows] * 5))[:3], model.predict(rows)) < 1e-10
    for history in (rows, without_curves(rows)):
        twice = model.predict_interval(rows, history=pd.concat([history] * 2))
        assert gap(twice, model.predict_interval(rows, history=history)) < 1e-10


@pytest.mark.parametrize("error", [1e-7, 0.004])
def test_a_fitted_visit_with_a_rounded_time_counts_once(model, visits, error):
    rows = visits.assign(time=visits["time"] * (1 - error))
    assert gap(model.predict(rows, history=rows), model.predict(without_curves(rows))) < 1e-9


def test_a_changed_curve_at_a_fitted_visit_points_to_effect(model, visits):
    with pytest.warns(DataWarning, match=r"second measurement.*effect\(\)"):
        model.predict(visits.assign(w_3=visits["w_3"] + 1))


def test_further_trials_at_a_fitted_time_stay_quiet():
    visits = small(design="moderate")
    visits["time"] = (visits["time"] * 4).round()
    model = LDFR(**PYTHON, dynamics="linear", random="none", method="adaptive").fit(visits[::2])
    assert gap(model.predict(visits[1::2]), model.predict(without_curves(visits[1::2]))) > 0.01


@pytest.mark.parametrize(
    ("change", "said"),
    [(lambda w: w * 1.8 + 32, "lie far from"), (lambda w: w / 1000, "far smaller")],
)
def test_curves_in_other_units_are_noticed(model, change, said):
    rows = small(5, seed=3).assign(id=lambda v: v["id"] + 100)
    model.predict(rows)
    with pytest.warns(DataWarning, match=said):
        model.predict(rows.assign(**change(rows[CURVE])))


@pytest.mark.filterwarnings("ignore::pyldfr.errors.ExtrapolationWarning")
def test_a_code_for_missing_in_new_rows_is_named(model):
    rows = new_subject()
    with pytest.warns(DataWarning, match=f"row {rows.index[1]} .*-999"):
        model.predict(rows.assign(w_7=[1, -999, 1]))
    with pytest.warns(DataWarning, match=f"row {rows.index[2]} of `history`.*9999"):
        model.predict(rows, history=rows.assign(y=[1, 1, 9999]))


def test_known_subjects_can_be_told_from_new_ones(model, visits):
    rows = pd.concat([visits[:2], new_subject()])
    assert model.is_known(rows).tolist() == [True, True, False, False, False]
    assert model.is_known(rows).index.equals(rows.index)


def test_the_populations_mean_is_the_lognormal_one():
    visits = rich(40, "poisson")
    model, new = (
        LDFR(**PYTHON, family="poisson", offset="eta").fit(visits),
        visits.assign(id=visits["id"] + 99),
    )
    link = model.predict_interval(new, scale="link")
    average = np.exp(link["mean"] + model.variances_["subject"] / 2)
    assert model.predict(new, marginal=True) == pytest.approx(average)
    assert model.predict(new) == pytest.approx(np.exp(link["mean"]))


@pytest.mark.parametrize(
    ("family", "settings", "eta", "draw"),
    [
        ("poisson", {}, 8.0, lambda rng, x: rng.poisson(np.exp(x))),
        ("poisson", {}, 0.5, lambda rng, x: rng.poisson(np.exp(x))),
        ("binomial", {"trials": 5000.0}, 1.0, lambda rng, x: rng.binomial(5000, expit(x)) / 5000),
        ("binomial", {"trials": 6.0}, 1.0, lambda rng, x: rng.binomial(6, expit(x)) / 6),
        (
            "negative_binomial",
            {"dispersion": 900},
            8.0,
            lambda rng, x: rng.poisson(rng.gamma(900, np.exp(x) / 900)),
        ),
        ("gamma", {"dispersion": 1e-4}, -9.0, lambda rng, x: rng.gamma(1e4, np.exp(x) / 1e4)),
        ("gamma", {"dispersion": 2.0}, 1.0, lambda rng, x: rng.gamma(0.5, np.exp(x) * 2)),
    ],
)
def test_predictive_quantiles_equal_simulation(family, settings, eta, draw):
    rng, shares = np.random.default_rng(0), np.array([0.1, 0.25, 0.6, 0.975])
    found = FAMILIES[family](**settings).predictive_quantile(
        np.full(4, eta), np.full(4, 0.6), stats.norm.ppf(shares)
    )
    assert found == pytest.approx(np.quantile(draw(rng, rng.normal(eta, 0.6, 10**6)), shares), rel=0.015)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_errors_at_two_lags_are_correlated(sign):
    study = simulate_paper(200, design="moderate", noise="low", n_points=41, seed=1)
    score = study.truth["score_1"].to_numpy().reshape(-1, 41)
    signal = (score + sign * score[:, np.maximum(np.arange(41) - 4, 0)]).ravel()
    y = np.random.default_rng(0).normal(signal, 0.3)[study.visits.index]
    model = LDFR(**PYTHON, lags=0.1).fit(study.visits.assign(y=y))
    with pytest.warns(DataWarning, match="has no curve"):
        band = model.predict_interval(pd.DataFrame({"id": 999, "time": [0.3, 0.6]}), kind="mean")
    assert band["se"].to_numpy() == pytest.approx(signal.reshape(-1, 41).std(axis=0)[[12, 24]], abs=0.4)


@pytest.mark.r
def test_covariates_have_lmes_degrees_of_freedom():
    visits, rng = rich(30), np.random.default_rng(0)
    visits["of_pen"] = rng.normal(size=6)[(visits["id"] - 1) % 6]
    visits["of_subject"] = rng.normal(size=31)[visits["id"]]
    model = LDFR(**PYTHON, covariates=["of_pen", "of_subject", "age"], group="pen", n_knots=0, offset="eta")
    table = model.fit(visits).coefficients_
    theirs = run_r(
        """
        d$xi <- as.matrix(xi)
        fit <- nlme::lme(y - eta ~ of_pen + of_subject + age + time * xi, d, ~ 1 | pen / id)
        give(p = summary(fit)$tTable[2:4, "p-value"], df = summary(fit)$tTable[2:4, "DF"])
        """,
        d=without_curves(visits),
        xi=model.fpca_.transform(visits),
    )
    assert table["p_value"].to_numpy() == pytest.approx(theirs["p"], abs=0.003)
    multiples = ((table["upper"] - table["estimate"]) / table["se"]).to_numpy()
    assert multiples == pytest.approx(stats.t.ppf(0.975, theirs["df"]), rel=0.01)


def test_a_skewed_covariate_gets_its_knots_where_its_values_are():
    visits = small(80, delta=0)
    visits["crp"] = np.exp(1.6 * np.random.default_rng(0).normal(size=len(visits)))
    model = LDFR(**PYTHON, smooth="crp").fit(visits.assign(y=visits["y"] + np.log(visits["crp"])))
    assert np.diff(model.smooth_effect("crp", [0.1, 1, 10])["estimate"]) == pytest.approx(
        np.log(10), abs=0.35
    )
    with pytest.warns(ExtrapolationWarning, match="'crp' goes outside"):
        model.smooth_effect("crp", [1e4])


@pytest.mark.parametrize("shape", [np.sin, np.cos])
def test_gamma_has_its_true_size_on_a_short_grid(shape):
    rng, s, subject = np.random.default_rng(0), np.linspace(0, 1, 13), np.repeat(np.arange(60), 8)
    score, wave = rng.normal(size=60)[subject], np.sqrt(2) * shape(np.pi * s)
    visits = pd.DataFrame(np.outer(score, wave) + rng.normal(0, 0.01, (480, 13))).add_prefix("w_")
    visits = visits.assign(id=subject, time=np.tile(np.arange(8), 60), y=rng.normal(score, 0.01))
    model = LDFR(**PYTHON | {"curves": Curve("w_*", grid=s)}, dynamics="linear").fit(visits)
    assert trapezoid(model.gamma(3).iloc[0] * wave, s) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_the_intercept_is_the_simulators(method):
    study = simulate_paper(400, design="moderate", n_points=41, noise="low", seed=1)
    estimate = LDFR(**PYTHON, method=method).fit(study.visits).intercept()["estimate"]
    assert rms(estimate, study.intercept["alpha"]) < 0.3
