"""Subjects who share their weather and their shocks, and studies that are a few long series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from studies import DAY, START, barn, lasting, town
from support import NUMPY, PYTHON, gap, misspecified, random_lines, run_r

import pyldfr
from pyldfr import LDFR, LPFR
from pyldfr._mixed.r_engines import design_for_r, variances_for_r
from pyldfr._numerics.seasons import seasons
from pyldfr._r import session
from pyldfr._results.fitted_rows import design_of
from pyldfr.datasets import simulate_sows
from pyldfr.errors import DataError, DataWarning, DynamicsWarning, MisfitWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::pyldfr.errors.DynamicsWarning", "ignore::pyldfr.errors.ExtrapolationWarning"
)
ADAPTIVE = PYTHON | {"method": "adaptive"}


ONE_SERIES = NUMPY | {"time": "time", "response": "y", "curves": "w_*", "method": "adaptive"}


@pytest.fixture(scope="module")
def long_barn():
    visits = barn(n=4, m=300, wait=0, effect=0.5)
    return LDFR(**ADAPTIVE, crossed="date", serial="none").fit(visits), visits


def test_the_variance_and_the_range_of_the_dates_are_shown(long_barn):
    model, visits = long_barn
    assert model.variances_["date"] == pytest.approx(1, abs=0.35)
    assert model.crossed_ranges_["date"] / DAY == pytest.approx(-1 / np.log(0.8), rel=0.4)
    assert "range of date" in str(model.summary())
    shock = visits.groupby("date")["shock"].first()
    assert model.crossed_effects_["date"]["intercept"].corr(shock) > 0.85


def test_a_fall_on_the_last_day_does_not_make_the_time_effect_a_second_intercept():
    rng, subject, time = np.random.default_rng(0), np.arange(30).repeat(30), np.tile(np.arange(30), 30)
    y = rng.normal(rng.normal(size=30)[subject] - 3 * (time == 29), 0.4)
    model = LDFR(**ADAPTIVE | {"curves": None}).fit(pd.DataFrame({"id": subject, "time": time, "y": y}))
    assert model.crossed_ranges_["time effect"] == pytest.approx(2 * 29)
    assert model.intercept([15])["se"].item() < 3


def test_a_forecast_carries_the_last_dates_shock_and_lets_it_fade(long_barn, tmp_path):
    model, visits = long_barn
    model.save(tmp_path / "model")
    model, last = pyldfr.load(tmp_path / "model"), visits.iloc[[-1] * 4]
    ahead = np.array([0, 1, 4, 500])
    band = model.predict_interval(last.assign(date=last["date"] + ahead * DAY), kind="mean")
    kept = np.exp(-ahead * DAY / model.crossed_ranges_["date"])
    shock = model.crossed_effects_["date"]["intercept"].iloc[-1]
    assert abs(shock) > 0.2
    assert gap(band["mean"] - band["mean"].iloc[-1], shock * kept) < 1e-8
    assert band["se"].is_monotonic_increasing
    assert band["se"].iloc[-1] ** 2 == pytest.approx(model.variances_["date"], rel=0.4)


def test_a_date_between_two_fitted_ones_takes_from_both():
    visits = barn(n=6, m=60, wait=0).iloc[:, :4]
    hidden = visits["time"] == 30
    model = LDFR(**ADAPTIVE | {"curves": None}, crossed="date", serial="none").fit(visits[~hidden])
    effects, reach = model.crossed_effects_["date"]["intercept"], model.crossed_ranges_["date"] / DAY
    days = np.delete(np.arange(60), 30)
    weights = np.linalg.solve(
        np.exp(-np.abs(days[:, None] - days) / reach), np.exp(-np.abs(days - 30) / reach)
    )
    unknown = model.predict(visits[hidden].assign(date=pd.NaT))
    assert gap(model.predict(visits[hidden]) - unknown, weights @ effects) < 1e-8
    own = model._model
    rows = own.schema.read(visits[hidden], responses=False)
    left = own.formula.crossed[0].given_levels(rows, own.fit.variances)[2]
    assert gap(left / model.variances_["date"], 1 - weights @ np.exp(-np.abs(days - 30) / reach)) < 1e-8


@pytest.mark.parametrize(
    "spell",
    [
        lambda d: d.dt.strftime("%Y-%m-%d"),
        lambda d: (d - START).dt.days,
        lambda d: d.dt.date.astype("category"),
    ],
    ids=["text", "numbers", "categories"],
)
def test_dates_are_a_process_however_they_are_spelt(spell):
    visits = barn()
    plain, other = (
        LDFR(**ADAPTIVE, crossed="date").fit(v) for v in (visits, visits.assign(date=spell(visits["date"])))
    )
    assert other.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-4)
    assert list(other.crossed_ranges_)[0] == "date"  # noqa: RUF015


def test_labels_of_occasions_are_a_process_at_each_site_and_raters_are_none():
    sites = [barn(seed, n=5, m=40, wait=0).assign(site=seed) for seed in range(3)]
    visits, rng = pd.concat(sites, ignore_index=True).drop(columns="date"), np.random.default_rng(0)
    visits["id"] += 5 * visits["site"]
    visits["trial"] = rng.permutation(120)[40 * visits["site"] + visits["time"]].astype(str)
    visits["rater"] = rng.integers(6, size=len(visits))
    model = LDFR(**ADAPTIVE, crossed=["trial", "rater"]).fit(visits)
    assert "rater" not in model.crossed_ranges_
    assert model.crossed_ranges_["trial"] > 2
    assert model.crossed_effects_["trial"]["intercept"].corr(visits.groupby("trial")["shock"].first()) > 0.7


def test_trajectories_know_the_dates_between_a_subjects_visits():
    visits = barn(effect=0.5)
    model = LDFR(**ADAPTIVE, crossed="date").fit(visits.drop(index=range(25, 30)))
    along = model.trajectories(times=range(5, 10)).query("id == 1")
    assert gap(along["mean"], model.predict(visits[25:30].iloc[:, :3])) < 1e-6


@pytest.mark.parametrize("method", ["adaptive", "published"])
def test_an_autocorrelated_shock_is_no_effect_and_placebo_weather_does_not_help(method):
    """With the dates taken as independent, about half of these studies find an effect."""
    models = [LDFR(**PYTHON, method=method, crossed="date").fit(barn(seed)) for seed in range(10)]
    assert sum(model.tests()["p_value"][0] < 0.05 for model in models) <= 2
    assert sum(model.checks()["ok"]["curves help"] for model in models) <= 2


def test_a_rival_allows_for_an_autocorrelated_shock_too():
    models = [LPFR(**PYTHON, crossed="date").fit(barn(seed)) for seed in range(32)]
    assert sum(model.tests()["p_value"][0] < 0.05 for model in models) <= 4


def test_the_shared_effect_of_each_time_is_found_unasked():
    visits = barn(n=10, m=90, batch=10, effect=1.0).drop(columns="date")
    model = LDFR(**ADAPTIVE).fit(visits)
    assert model.crossed_ranges_["time effect"] > 1.5
    effect = model.effect(1, average=True, part="departure").iloc[0]
    assert effect["lower"] < 1 < effect["upper"] < effect["lower"] + 1.5
    assert model.tests()["p_value"][0] < 0.01


def test_shared_weather_is_not_taken_for_the_subjects_trajectories():
    assert (
        LDFR(**ADAPTIVE, crossed="date")
        .fit(barn(n=48, batch=12))
        ._model.predictors[0]
        .fpca.within_subject_share(np.linspace(0, 1, 21))
        > 0.5
    )


def test_curves_cannot_be_said_to_help_while_shared_shock_is_ignored():
    with pytest.warns(MisfitWarning, match="crossed='date'"):
        checks = LDFR(**ADAPTIVE).fit(barn(effect=1.0)).checks()
    assert checks["value"]["curves help"] > 4
    assert not checks["ok"]["curves help"]


@pytest.mark.filterwarnings("always::pyldfr.errors.PyldfrWarning")
def test_the_command_line_names_a_column_that_it_was_not_given(run):
    barn().to_csv("barn.csv", index=False)
    flags = "--subject id --time time --response y --curves w_* --method adaptive"
    assert "Use --crossed date." in run(f"fit barn.csv {flags}")[2]
    out = run(f"fit barn.csv {flags} --crossed date")[1]
    assert "range of date" in out
    assert "shared occasions" not in out


@pytest.mark.r
def test_the_range_is_the_best_for_mgcv():
    fitted = LDFR(**ADAPTIVE, crossed="date", serial="none", n_knots=3, n_components=2).fit(barn(n=12))._model
    design, best = design_of(fitted, fitted.visits), fitted.fit.variances

    def likelihood(factor):
        ranges = best.ranges | {"crossed date": best.ranges["crossed date"] * factor}
        start = variances_for_r(design, replace(best, ranges=ranges))
        fit = session.call(
            "ldfr_gam",
            "",
            design=design_for_r(design, fitted.fit.variances),
            start=start,
            details=True,
            hold=True,
        )
        return fit["details"]["restricted_log_likelihood"][0]

    assert likelihood(1) > max(likelihood(0.95), likelihood(1.05))


@pytest.mark.r
def test_nlme_finds_the_same_process_by_itself():
    """In a balanced panel the dates' means are the process plus a nugget, known from within dates."""
    visits = barn(n=8, m=120, batch=8).iloc[:, :4]
    visits["y"] -= visits.groupby("id")["y"].transform("mean")
    model = LDFR(**ADAPTIVE | {"curves": None}, crossed="date", serial="none", random="none", n_knots=0).fit(
        visits
    )
    theirs = run_r(
        """
        means <- aggregate(y ~ time, d, mean)
        noise <- sum((d$y - ave(d$y, d$time))^2) / (nrow(d) - nrow(means)) / 8
        fit <- function(nugget) nlme::gls(y ~ time, means, nlme::corExp(nugget, ~time, TRUE, fixed = TRUE))
        loss <- function(p) {
          total <- exp(p[2]) + noise
          f <- fit(c(exp(p[1]), noise / total)); ratio <- f$sigma^2 / total
          -2 * logLik(f) + (nrow(means) - 2) * (ratio - 1 - log(ratio))
        }
        give(best = exp(optim(c(1, 0), loss)$par))
        """,
        d=visits,
    )["best"]
    assert [model.crossed_ranges_["date"] / DAY, model.variances_["date"]] == pytest.approx(theirs, rel=0.02)


def test_one_series_needs_no_subject(tmp_path):
    days = town(effect=0.5)
    model = LDFR(**ONE_SERIES).fit(days)
    effect = model.effect(1, average=True, part="departure").iloc[0]
    assert effect["lower"] < 0.5 < effect["upper"] < effect["lower"] + 0.4
    assert model.tests()["p_value"][0] < 0.01
    assert (
        gap(
            LDFR(**ONE_SERIES, subject="id").fit(days.assign(id="a")).predict(days.assign(id="a")),
            model.predict(days),
        )
        < 1e-9
    )
    model.save(tmp_path / "model")
    assert list(pyldfr.load(tmp_path / "model").trajectories(times=days["time"][:2]))[:2] == [
        "time",
        "mean",
    ]


@pytest.mark.filterwarnings("always::pyldfr.errors.PyldfrWarning")
@pytest.mark.slow
def test_one_series_from_a_file_to_a_report_and_predictions(run):
    town(effect=0.5, n_days=200).to_csv("town.csv", index=False)
    code, out, _ = run(
        "fit town.csv --time time --response y --curves w_* --method adaptive -o m --report r.html"
    )
    assert code == 0
    assert "one series" in out
    assert run("predict m town.csv")[1].startswith("time,mean,se")


@misspecified
def test_the_published_method_says_that_it_cannot_see_one_series():
    with pytest.warns(DynamicsWarning, match="method='adaptive'"):
        model = LDFR(**ONE_SERIES | {"method": "published"}).fit(town(effect=1.0, n_days=300))
    assert model.tests()["p_value"][0] < 0.01


def test_a_forgotten_subject_is_not_taken_for_one_series():
    with pytest.raises(DataError, match="name the column of their ids"):
        LDFR(**ONE_SERIES).fit(barn())
    with pytest.raises(DataError, match="only one"):
        LDFR(**ONE_SERIES, dynamics="linear").fit(town())


def test_few_subjects_with_few_times_still_trust_the_model():
    with pytest.warns(DataWarning, match="too few to compare blocks"):
        LDFR(**ADAPTIVE, crossed="date").fit(barn(n=5, m=12, wait=0)).tests()


@pytest.mark.parametrize("season", [0.15, 1.0])
def test_a_season_in_both_is_no_effect(season):
    models = [LDFR(**ONE_SERIES).fit(town(seed, season=season)) for seed in range(6)]
    assert sum(model.tests()["p_value"][0] < 0.05 for model in models) <= 1
    assert abs(np.mean([model.effect(1, average=True)["estimate"][0] for model in models])) < 0.03


@misspecified
def test_time_blocks_see_what_the_model_does_not():
    """The noise is large just where the curves are far from usual, which the model does not describe."""
    rejected = 0
    for seed in range(12):
        days = town(seed, n_days=400)
        days["y"] *= days.filter(like="w_").mean(axis=1) ** 2
        rejected += LDFR(**ONE_SERIES).fit(days).tests()["p_value"][0] < 0.05
    assert rejected <= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_season_is_told_from_weather_across_gaps(seed):
    rng, days = np.random.default_rng(seed), np.arange(2000.0)
    season, weather = 2 * np.sin(2 * np.pi * days / 365.25 + seed), lasting(rng, 2000, 0.7)
    seen = (rng.random(2000) < 0.8) & (np.abs(days - 900) > 100)
    found = seasons(days[seen], (season + weather)[seen, None], np.zeros((seen.sum(), 0)))[:, 0]
    left = (season + weather)[seen] - found
    assert abs(np.polyfit(season[seen], left, 1)[0]) < 0.01
    # One degree of freedom in 24 takes the share 2 atan(17 / 3 tan(pi / 48)) / pi = 0.23 of this weather.
    assert np.var(seasons(days, weather[:, None], np.zeros((2000, 0)))) == pytest.approx(0.23, abs=0.08)


def test_sows_in_one_barn():
    study = simulate_sows(60, n_groups=12, n_points=24, missing=0, barn=True, seed=1)
    visits = study.visits
    assert visits.groupby("date")["temp_0"].std().mean() == pytest.approx(0.3, abs=0.05)  # the loggers' noise
    assert (visits["date"] - visits["day"] * DAY).groupby(visits["group"]).nunique().max() == 1
    columns = {"subject": "sow", "time": "day", "response": "intake", "curves": "temp_*", "by": "parity"}
    model = LDFR(**columns, method="adaptive", crossed="date", random="slope").fit(visits)
    effect = model.effect(1, average=True, part="departure").iloc[0]
    assert effect["lower"] < trapezoid(study.gamma.mean(), study.gamma.columns) < effect["upper"] < 0


@pytest.mark.parametrize("options", [{}, {"crossed": "year"}])
def test_an_effect_of_the_year_does_not_excuse_the_shock_of_its_trials(options):
    """A flexible effect can fit the shock of 60 shared curves, and leave no trace of it in the residuals."""
    rng = np.random.default_rng(0)
    plot, year = np.divmod(np.arange(720), 10)
    trial = plot // 12 * 10 + year
    curves = (rng.normal(size=(60, 8)) + rng.normal(size=(60, 1)))[trial]
    y = rng.normal(size=60)[trial] + 0.5 * rng.normal(size=720)
    visits = pd.DataFrame(curves).add_prefix("w_").assign(id=plot, time=year, year=year, trial=trial, y=y)
    with pytest.warns(MisfitWarning, match="crossed='trial'"):
        LDFR(**ADAPTIVE | options).fit(visits)


@misspecified
def test_a_shared_curves_effect_that_the_published_fit_misses_is_no_shock():
    for seed in range(4):
        visits = barn(seed, n=12, m=100, batch=12).drop(columns="date")
        noise = np.random.default_rng(seed + 50).normal(size=len(visits))
        visits["y"] = 2 * visits.filter(like="w_").mean(axis=1) + noise
        assert LDFR(**PYTHON).fit(visits).checks()["ok"]["shared occasions"]


@misspecified
def test_one_curve_that_many_visits_have_is_no_shared_weather():
    """As when a device is left at home: no steps, no active minutes, and a response that the line misses."""
    visits = random_lines(40)
    idle = np.arange(len(visits)) % 4 == 0
    visits.loc[idle, visits.filter(like="w_").columns] = 0.0
    visits = visits.assign(y=visits["y"] + 2 * idle, minutes=~idle * (1 + visits.index % 30))
    assert "shared occasions" not in LDFR(**PYTHON).fit(visits).checks().index
