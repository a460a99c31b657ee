"""Seasons, lags and thresholds, in simulated towns."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import NUMPY, gap, misspecified, rms

import pyldfr
from pyldfr import LDFR, Curve, plot
from pyldfr._report import findings, pictures
from pyldfr.errors import DataError, DataWarning, ExtrapolationWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore:Column 'date' has .* outside the fitted times")
SERIES = NUMPY | {"time": "date", "response": "y", "curves": "x_*", "method": "adaptive"}
YEAR, LAGS = "365.25D", np.array([0.6, 0.3, 0.1, 0, 0])


def station(days, seed=0):
    at = pd.date_range("2019-01-01", periods=days)
    weather = lfilter([2], [1, -0.7], np.random.default_rng(seed).normal(size=days))
    return pd.DataFrame({"at": at, "x": 14 - 8 * winter(at) + weather})


def winter(dates):
    return np.cos(2 * np.pi * pd.DatetimeIndex(dates).day_of_year.to_numpy() / 365.25)


def town(mean, days=1100, seed=0):
    """`mean` takes the temperatures at lags 0 to 4, and a wave that is 1 in winter."""
    visits = pyldfr.reshape(station(days, seed), timestamp="at", value="x", lags="4D").dropna()
    expected = mean(visits.filter(like="x_").to_numpy(), winter(visits["date"]))
    return visits.assign(y=np.random.default_rng(seed + 1).normal(expected))


def reversing(x, wave):
    return 3 * wave - 0.5 * wave * (x[:, 0] - 14 + 8 * wave)


@pytest.fixture(scope="module")
def seasonal():
    visits = town(reversing, 1200)
    return LDFR(**SERIES, period=YEAR).fit(visits[:-365]), visits


@pytest.fixture(scope="module")
def heat():
    return LDFR(**SERIES, nonlinear=True, period=YEAR).fit(town(lambda x, _: np.maximum(x - 20, 0) @ LAGS))


def test_a_forecast_follows_the_season_of_the_intercept_and_of_gamma(seasonal, tmp_path):
    model, visits = seasonal
    model.save(tmp_path / "model")
    band = pyldfr.load(tmp_path / "model").predict_interval(future := visits[-365:])
    assert rms(band["mean"], future["y"]) < 1.1
    assert 0.92 < future["y"].between(band["lower"], band["upper"]).mean() < 0.99
    assert gap(model.effect(1, ["2020-01-01", "2020-07-01"])["estimate"], [-0.5, 0.5]) < 0.08


@misspecified
@pytest.mark.filterwarnings("ignore::pyldfr.errors.DynamicsWarning")
@pytest.mark.parametrize("method", ["published", "adaptive"])
def test_each_level_of_by_has_its_own_season(method):
    rng, month = np.random.default_rng(0), np.tile(np.arange(48), 8)
    south = np.arange(8).repeat(48) % 2
    mean = (1 - 2 * south) * np.cos(2 * np.pi * month / 12)
    visits = pd.DataFrame(
        {"id": np.arange(8).repeat(48), "date": month, "south": south, "y": rng.normal(mean, 0.3)}
    )
    model = LDFR(**SERIES | {"curves": None, "method": method}, subject="id", by="south", period=12)
    assert rms(model.fit(visits[month < 36]).predict(visits[month >= 36]), mean[month >= 36]) < 0.12


def test_a_yearly_cycle_suggests_the_period_and_is_not_called_constant(seasonal):
    with pytest.warns(DataWarning, match="yearly cycle. With period='365.25D'"):
        model = LDFR(**SERIES).fit(seasonal[1])
    assert model.tests()["p_value"][1] < 0.01


def test_a_period_that_the_study_cannot_show_is_refused():
    visits = town(reversing, 200)
    with pytest.raises(OptionError, match="below the study's span"):
        LDFR(**SERIES, period=YEAR).fit(visits)
    with pytest.raises(DataError, match="a season needs 3"):
        LDFR(**SERIES, period="2D").fit(visits)


def test_the_report_of_one_series_leads_with_the_seasons_and_has_no_visits(seasonal):
    model, visits = seasonal
    points = findings.of_terms(model)[0].points
    assert points[0].startswith("The association changes its direction")
    assert "at every lag" in points[1]
    shown = [
        *pictures.of_effects(model, "x"),
        *pictures.of_response(model, model),
        *pictures.of_residuals(model),
    ]
    shown += pictures.of_curves(model, visits, "x")
    words = " ".join([*points, *(f"{picture.title} {picture.caption}" for picture in shown)])
    assert "visit" not in words
    assert "subject" not in words
    assert plot.trajectories(model).get_legend() is None
    assert plot.gamma_slices(model, average=True).get_xlabel() == "lag of x"


def test_lags_add_up_and_gamma_is_each_lags_effect():
    model = LDFR(**SERIES).fit(town(lambda x, _: x @ LAGS, 500))
    first, rest, whole = (model.effect(1, window=w, average=True).iloc[0, 0] for w in [(0, 1), (2, 4), None])
    assert first + rest == pytest.approx(whole)
    assert first == pytest.approx(0.9, abs=0.06)
    assert gap(model.gamma_interval(average=True)["estimate"], LAGS) < 0.06


def test_a_window_that_halves_its_ends_warns_unless_the_curve_was_called_continuous():
    visits = town(lambda x, _: x @ LAGS, 300)
    visits.attrs.clear()
    with pytest.warns(DataWarning, match="discrete=True"):
        halved = LDFR(**SERIES).fit(visits).effect(1, window=(1, 2), average=True)
    stated = LDFR(**SERIES | {"curves": Curve("x_*", discrete=False)}).fit(visits)
    assert gap(stated.effect(1, window=(1, 2), average=True), halved) == 0


def test_the_exposure_response_curve_finds_the_threshold(heat):
    values = np.array([5, 14, 19, 23, 25])
    curve = heat.exposure_response(values, 14)
    assert list(curve) == ["value", "estimate", "se", "lower", "upper"]
    assert gap(curve["estimate"], np.maximum(values - 20, 0)) < 0.6
    assert gap(curve.iloc[1, 1:], 0) == 0
    line = plot.exposure_response(heat, values, 14).lines[0]
    assert gap(line.get_ydata(), curve["estimate"]) == 0


def test_each_value_is_judged_in_the_season_that_has_it(seasonal):
    """Warmth helps in summer and harms in winter, so that its effect is 0 on average over the year."""
    cold, hot = seasonal[0].exposure_response([6, 22], 14)["estimate"]
    assert min(cold, hot) > 1.2


def test_an_effect_beyond_the_fitted_curves_says_so(heat):
    with pytest.warns(ExtrapolationWarning, match="averages 40, and the fitted curves run only"):
        heat.exposure_response(40, 14)
    with pytest.warns(ExtrapolationWarning, match="averages 39"):
        heat.effect(4, from_curve=35, average=True)
    with pytest.raises(OptionError, match="finite numbers"):
        heat.exposure_response(["hot"], 14)


def test_the_command_line_fits_a_period_and_lags_and_writes_the_curve(seasonal, run):
    model, visits = seasonal
    visits[:-365].to_csv("town.csv", index=False)
    flags = f"--time date --response y --curves x_* --method adaptive --period {YEAR} --discrete"
    assert run(f"fit town.csv {flags} -o model")[0] == 0
    found = pd.read_csv(io.StringIO(run("exposure-response model --values 6,22 --reference 14")[1]))
    assert gap(found, model.exposure_response([6, 22], 14)) < 1e-3


def nests():
    laid = pd.to_datetime(["2019-04-20", "2020-05-02", "2021-04-26", "2022-04-14"])
    return pd.DataFrame({"date": laid, "laying": laid.day_of_year})


@pytest.mark.parametrize("time", ["date", "year"])
def test_lags_can_count_back_from_a_fixed_day(time):
    air, outcomes = station(1400), nests().assign(year=lambda frame: frame["date"].dt.year)[[time, "laying"]]
    visits = pyldfr.reshape(
        air, timestamp="at", value="x", outcomes=outcomes, time=time, lags="30D", lags_from="05-15"
    )
    expected = air.set_index("at")["x"][pd.to_datetime([f"{year}-05-12" for year in range(2019, 2023)])]
    assert gap(visits["x_3"], expected) < 1e-12
    assert visits["laying"].tolist() == outcomes["laying"].tolist()


def test_lags_that_count_back_from_the_response_warn():
    with pytest.warns(DataWarning, match="lags_from='05-02'"):
        pyldfr.reshape(station(1400), timestamp="at", value="x", outcomes=nests(), lags="30D")
