"""R repeats an adaptive fit from the manual's formulas, and third parties check the intervals' parts."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from in_r import differing, notes, rscript, skip_refund, skip_search, succeeds
from studies import barn, town
from support import PYTHON, ROOT, everything, gap, misspecified, random_lines, rich, run_r

from pyldfr import LDFR, Curve, verify
from pyldfr._verify import run
from pyldfr.datasets import load_dti, simulate_paper

pytestmark = [misspecified, pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")]
ADAPTIVE = PYTHON | {"method": "adaptive", "n_knots": 3}
QUICK = ADAPTIVE | {"n_components": 3}


def few_rows(family):
    return rich(15, family).groupby("id").sample(7, random_state=1)


def with_holes(visits):
    """Some rows lack a response, and others a curve."""
    visits.loc[visits.index[::17], "y"] = np.nan
    visits.loc[visits.index[5::23], visits.filter(like="w_").columns] = np.nan
    return visits


def sites():
    each = [barn(seed, 0.5, n=4, m=12, wait=0).assign(site=seed) for seed in range(4)]
    visits = pd.concat(each, ignore_index=True).drop(columns="date")
    return visits.assign(
        id=visits["id"] + 4 * visits["site"], trial=(12 * visits["site"] + visits["time"]).astype(str)
    )


STUDIES = {
    "everything": (
        lambda: with_holes(few_rows("gaussian")),
        everything() | {"serial": "exponential", "weights": "n"},
    ),
    "poisson": (
        lambda: few_rows("poisson"),
        {"curves_by": "arm", "visit_effect": True, "crossed": "site", "random": "slope", "weights": "dose"},
    ),
    "binomial": (lambda: few_rows("binomial"), {"trials": "n", "lags": 0.2, "serial": "exponential"}),
    "negative_binomial": (
        lambda: few_rows("negative_binomial"),
        {"variance_by": "arm", "curves": None, "covariates": "site"},
    ),
    "gamma": (lambda: few_rows("gamma"), {"variance_by": "time", "curves_by": "arm", "covariates": "arm"}),
    "student_t": (
        lambda: few_rows("student_t"),
        {"serial": "exponential", "weights": "n", "period": 0.4, "by": "arm"},
    ),
    "beta": (lambda: few_rows("beta").assign(time=lambda v: v["time"].round(1)), {}),  # with tied times
    "tweedie": (lambda: few_rows("tweedie"), {"offset": "shift"}),
    "a barn": (lambda: barn(effect=0.5, n=12, m=14, batch=4, wait=9), {"crossed": "date"}),
    "trials at sites": (sites, {"crossed": "trial", "group": "site"}),
    "one series": (
        lambda: with_holes(town(effect=0.4, n_days=260, season=1.0)),
        {"subject": None, "period": 120, "nonlinear": True, "curves": Curve("w_*", discrete=True)},
    ),
}


@pytest.mark.r
@pytest.mark.parametrize("name", STUDIES)
def test_r_confirms_the_regression_the_intervals_and_the_tests(name, monkeypatch):
    skip_search(monkeypatch)
    skip_refund(monkeypatch)
    make, options = STUDIES[name]
    family = (
        name
        if name in ("poisson", "binomial", "negative_binomial", "gamma", "student_t", "beta", "tweedie")
        else "gaussian"
    )
    visits = make()
    report = verify(LDFR(**QUICK | {"family": family} | options).fit(visits), visits)
    assert [report.steps[step] for step in ("regression", "intervals", "tests")] == ["confirmed"] * 3, report
    assert report.passed
    # Only the tests and the simultaneous band rest on random draws.
    exact = report.table.query("step != 'dynamics' and quantity not in ['p-values', 'simultaneous band']")
    assert exact["difference"].max() < 2e-3, report


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    visits = random_lines(25).rename(columns={"y": "daily gain"}).assign(age=lambda v: v["id"] % 7)
    model = LDFR(**ADAPTIVE | {"response": "daily gain"}, covariates="age").fit(visits)
    with pytest.MonkeyPatch.context() as patch:
        skip_search(patch)
        script = model.to_r(visits, tmp_path_factory.mktemp("export"))
    succeeds(script)
    return model, visits, script


@pytest.mark.r
def test_the_script_writes_its_own_tables_and_a_gam_with_named_terms(exported):
    model, _, script = exported
    ours = {"effect": model.effect(1), "gamma": model.gamma_interval(), "coefficients": model.coefficients_}
    sources = set(pd.read_csv(script.with_name("variances.csv"))["source"])
    assert sources == {"pyldfr's estimates, checked by R's likelihood"}
    for name, table in ours.items():
        theirs = pd.read_csv(script.with_name(f"{name}.csv"))
        for column in ("estimate", "se", "lower", "upper"):
            assert 0 < gap(theirs[column] / table["se"].to_numpy(), table[column] / table["se"]) < 1e-3
    assert gap(pd.read_csv(script.with_name("tests.csv"))["p_value"], model.tests()["p_value"]) < 0.02
    found = run_r(f"""
        fit <- readRDS("{script.with_name("fit.rds")}")$fit
        stopifnot(c("w_gamma", "w_gamma_varying", "age", "id") %in% attr(fit$terms, "term.labels"))
        give(age = mgcv::summary.gam(fit)$p.table["age", 1])
    """)
    assert found["age"] == pytest.approx(model.coefficients_["estimate"].item(), rel=1e-5)


@pytest.mark.r
def test_other_responses_change_rs_tables_and_fail_the_script(exported, tmp_path, monkeypatch):
    skip_search(monkeypatch)
    skip_refund(monkeypatch)
    model, visits, before = exported
    script = model.to_r(visits, tmp_path)
    data = pd.read_csv(tmp_path / "visits.csv")
    data.assign(daily_gain=data["daily_gain"].to_numpy()[::-1]).to_csv(tmp_path / "visits.csv", index=False)
    assert "predictions" in (done := rscript(script)).stderr.partition("R DISAGREES with pyldfr in: ")[2]
    assert done.returncode
    for name, column in {"effect": "estimate", "tests": "p_value"}.items():
        assert gap(*(pd.read_csv(path.with_name(f"{name}.csv"))[column] for path in (before, script))) > 0.1


@pytest.mark.r
def test_variances_that_are_not_the_optimum_are_found_without_a_search(exported, monkeypatch):
    skip_search(monkeypatch)
    skip_refund(monkeypatch)
    model, visits, _ = exported
    fit = model._model.fit
    variances = replace(fit.variances, ranges={name: 2 * x for name, x in fit.variances.ranges.items()})
    wrong = copy.copy(model)._keep(replace(model._model, fit=replace(fit, variances=variances)))
    assert "optimum of the variances" in differing(report := verify(wrong, visits))
    assert "R started from pyldfr's variances" in notes(report)


@pytest.mark.r
def test_r_finds_the_variances_by_itself():
    visits = random_lines(20)
    report = verify(LDFR(**ADAPTIVE | {"curves": None}, time_effect=False).fit(visits), visits, strict=True)
    assert report.passed, report
    assert "R found the variances from its own start" in notes(report)


@pytest.mark.r
@pytest.mark.parametrize("seed", [2, 4])
def test_r_finds_no_better_variances_where_the_likelihood_is_awkward(monkeypatch, seed):
    """With seed 2, the intercept and a lag can each explain the course in time, which gives two optima.

    With seed 4, the range of the time effect is on a flat ridge, as its variance is all but zero.
    """
    skip_refund(monkeypatch)
    monkeypatch.setattr("pyldfr._export.script.SEARCH_SECONDS", 600)  # R is to search on any machine.
    visits = simulate_paper(30, seed=seed, n_points=41, delta=2).visits
    visits = visits.assign(age=np.random.default_rng(0).normal(50, 10, len(visits)))
    report = verify(LDFR(**PYTHON, method="adaptive", covariates="age", lags=0.1).fit(visits), visits)
    assert report.passed, report


@pytest.mark.refund
@pytest.mark.filterwarnings("ignore::pyldfr.errors.DataWarning")
def test_refunds_own_tract_is_confirmed_though_its_second_centring_interpolates(monkeypatch):
    skip_search(monkeypatch)
    visits = load_dti().query("case == 1")
    model = LDFR(**PYTHON | {"time": "day", "response": "pasat", "curves": "rcst_*"}, method="adaptive")
    report = verify(model.fit(visits), visits, strict=True)
    assert report.passed, report
    assert "refund's second centring of rcst interpolates" in notes(report)


@pytest.mark.r
def test_a_curve_that_a_subject_has_twice_at_one_time_is_no_false_alarm(monkeypatch):
    skip_refund(monkeypatch)
    skip_search(monkeypatch)
    visits = random_lines(20)
    visits.loc[:, "w_0":] += np.random.default_rng(0).normal(0, 1, (len(visits), 1))
    visits = pd.concat([visits, visits.head(3).assign(y=lambda x: x["y"] + 0.1)], ignore_index=True)
    report = verify(LDFR(**PYTHON, dynamics="linear", n_knots=2, n_resamples=10).fit(visits), visits)
    assert report.table.set_index("quantity")["difference"]["new subjects"] < 1e-3


def test_shuffled_scores_fail():
    visits = random_lines(20)
    model = LDFR(**QUICK).fit(visits)
    rows = replace(model._model.visits, projections=(model._model.visits.projections[0][::-1],))
    report = verify(copy.copy(model)._keep(replace(model._model, visits=rows)), visits)
    assert str(report).startswith("FAILED")


@pytest.mark.r
def test_a_large_study_has_its_intervals_and_tests_repeated_for_a_subsample(exported, monkeypatch):
    skip_search(monkeypatch)
    skip_refund(monkeypatch)
    model, visits, _ = exported
    monkeypatch.setattr(run, "MOST_WORK", run._work(model._model) / 1.5)
    report = verify(model, visits)
    assert report.steps["intervals"] == report.steps["tests"] == "confirmed", report
    assert "of the 150 responses" in report.not_checked["whole study"]


def test_the_cluster_robust_variance_is_clubsandwichs():
    """tests/data/record_club_sandwich.py has the R code, and made the file."""
    data = pd.read_csv(ROOT / "tests/data/club-sandwich.csv")
    options = {"curves": None, "covariates": ["x", "z"], "random": "none", "serial": "none", "n_knots": 0}
    model = LDFR(**ADAPTIVE | options, time_effect=False).fit(data)
    fit = model._analysis.uncertainty.linearised
    trust = fit.clusterings[-1].trust.weight
    robust = (fit.sandwiches[-1] - (1 - trust) * fit.covariance) / trust
    se = np.sqrt(np.diag(robust))[2:] / data[["x", "z"]].std(ddof=0)
    theirs = pd.read_csv(ROOT / "tests/data/club-sandwich-errors.csv", index_col=0)
    np.testing.assert_allclose(se, theirs["CR2"], rtol=2e-3)
    assert (theirs["CR2"] > 1.08 * theirs["CR0"]).all()


@pytest.mark.r
def test_the_allowance_for_the_smoothing_is_mgcvs():
    """mgcv's Vc adds J V J' to Vp. Its V is from the observed curvature, and ours from the expected."""
    rng, time = np.random.default_rng(0), np.tile(np.linspace(0, 1, 40), 6)
    data = pd.DataFrame({"id": np.arange(240) // 40, "time": time, "y": rng.normal(np.sin(9 * time), 0.6)})
    options = {"curves": None, "random": "none", "serial": "none", "n_knots": 15}
    fit = LDFR(**ADAPTIVE | options, time_effect=False).fit(data)._analysis.uncertainty.linearised
    columns = fit.design.columns
    theirs = run_r(
        """
        X <- as.matrix(columns)
        fit <- mgcv::gam(d$y ~ X - 1, method = "REML", paraPen = list(X = list(diag(rep(0:1, c(2, 15))))))
        first_order <- fit$db.drho %*% mgcv::sp.vcov(fit, reg = 0)[1, 1] %*% t(fit$db.drho)
        give(first_order = sum(X %*% first_order * X), whole = sum(X %*% (fit$Vc - fit$Vp) * X))
        """,
        columns=columns,
        d={"y": fit.design.response},
    )
    ours = np.sum((columns @ fit.smoothing_root) ** 2)
    assert ours**0.5 == pytest.approx(theirs["first_order"] ** 0.5, rel=0.15)
    assert theirs["whole"] / 3 < ours < 1.2 * theirs["whole"]
