"""Lengths of time, moments and seasons as people write them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from in_r import succeeds
from support import NUMPY

from pyldfr import LDFR, plot, read_visits, reshape
from pyldfr._data.clock import Clock, read_length
from pyldfr._data.curve_names import grid_from_names
from pyldfr.errors import DataError, DataWarning

DAYS = pd.date_range("2000-01-01", "2011-12-31")
STATION = pd.DataFrame({"at": DAYS, "x": np.arange(len(DAYS), dtype=float)})  # A value tells its day.


@pytest.mark.parametrize(
    ("given", "days"),
    [
        *[("8 weeks", 56), ("2W", 14), ("1 year", 365.2425), ("6 months", 182.62125), ("3M", 91.310625)],
        *[("365", 365), (365, 365), (0.5, 0.5), ("36h", 1.5), ("90m", 0.0625), (datetime.timedelta(3), 3)],
    ],
)
def test_a_length_of_time(given, days):
    assert read_length(given) / pd.Timedelta(days=1) == pytest.approx(days)


@pytest.mark.parametrize("given", ["", "soon", "1e3", True, None, "NaT"])
def test_what_is_no_length_of_time(given):
    assert read_length(given) is None


@pytest.mark.parametrize(
    ("written", "first"),
    [
        (["2020-11", "2020-12", "2021-01"], "2020-11-01"),
        (["2020-W52", "2020-W53", "2021-W01"], "2020-12-21"),
        (["2020Q3", "2020Q4", "2021Q1"], "2020-07-01"),
    ],
)
def test_months_weeks_and_quarters_are_moments_in_frames_and_files(written, first, tmp_path):
    assert Clock.learn(pd.Series(written)).ends[0] == pd.Timestamp(first)
    pd.DataFrame({"at": written, "x": [1.0, 2, 3]}).to_csv(file := tmp_path / "a.csv", index=False)
    visits = reshape(file, timestamp="at", value="x", lags="1 quarter")
    assert visits["date"][0] == pd.Timestamp(first)
    assert visits.filter(like="x_").iloc[2, :2].tolist() == [3, 2]


def test_the_name_says_what_a_number_after_the_year_counts():
    table = pd.DataFrame({"year": 2021, "week": np.arange(1, 11), "x": 1.0})
    visits = reshape(table, timestamp=["year", "week"], value="x", lags="2 weeks")
    assert visits["date"].tolist() == list(pd.date_range("2021-01-04", periods=10, freq="7D"))
    with pytest.warns(DataWarning, match="Nothing but its numbers says what 'k' counts"):
        reshape(table.rename(columns={"week": "k"}), timestamp=["year", "k"], value="x", lags="2 months")


def test_dates_in_digits_are_warned_of():
    months = pd.period_range("2019-01", periods=30, freq="M").strftime("%Y%m").astype(int)
    frame = pd.DataFrame({"when": months, "y": np.random.default_rng(0).normal(size=30)})
    with pytest.warns(DataWarning, match="'when' holds numbers such as 201901"):
        LDFR(time="when", response="y", curves=None, **NUMPY).fit(frame)


def test_a_season_through_new_year_counts_back_from_one_day():
    dates = pd.to_datetime(["2003-12-20", "2004-01-15", "2004-12-28", "2005-01-03"])
    outcomes = pd.DataFrame({"date": dates, "y": 1.0})
    visits = reshape(STATION, timestamp="at", value="x", outcomes=outcomes, lags=30, lags_from="11-15")
    assert DAYS[visits["x_0"].astype(int)].strftime("%F").tolist() == ["2003-11-15"] * 2 + ["2004-11-15"] * 2


def test_windows_and_axes_show_the_calendar_day_of_a_lag():
    rng, at = np.random.default_rng(0), pd.date_range("1940-01-01", "2019-12-31")
    temp = pd.Series(rng.normal(size=len(at)), at)
    years = pd.DataFrame({"year": range(1940, 2020)})
    years["y"] = [temp[f"{year}-05-01" : f"{year}-05-05"].sum() + rng.normal() for year in years["year"]]
    station = temp.rename("x").rename_axis("at").reset_index()
    visits = reshape(
        station, timestamp="at", value="x", outcomes=years, time="year", lags=30, lags_from="05-15"
    )
    model = LDFR(time="year", response="y", curves="x_*", method="adaptive").fit(visits)
    assert model.windows().loc[0, ["start", "end", "start_day", "end_day"]].tolist() == [
        10,
        14,
        "May 5",
        "May 1",
    ]
    assert plot.gamma(model).xaxis.get_major_formatter()(20, 0) == "20\nApr 25"


@pytest.mark.parametrize(
    ("numbers", "grid"),
    [
        ([11, 12, 1, 2], [11, 12, 13, 14]),
        ([51, 52, 1], [51, 52, 53]),
        ([364, 365, 1, 2], [364, 365, 366, 367]),
    ],
)
def test_columns_that_run_through_new_year_keep_their_order(numbers, grid):
    assert grid_from_names([f"w_{k}" for k in numbers]).tolist() == grid


def test_a_step_without_a_row_is_a_zero_or_a_gap_as_the_user_says():
    wet = STATION.iloc[[0, 1, 4, 6]]
    options = {"timestamp": "at", "value": "x", "lags": 7, "every": "1D", "combine": "sum"}
    with pytest.warns(DataWarning, match="empty='zero'"):
        told = reshape(wet, **options)
    pd.testing.assert_frame_equal(told, reshape(wet, **options, empty="gap"))
    last = reshape(wet, **options, empty="zero").filter(like="x_").iloc[-1]
    np.testing.assert_array_equal(last, [6, 0, 4, 0, 0, 1, 0, np.nan])


def test_the_mean_of_a_compass_direction_is_warned_of():
    at = pd.date_range("2024-01-01", periods=96, freq="h")
    wind = pd.DataFrame({"at": at, "wind_dir": np.tile([350.0, 10], 48)})
    with pytest.warns(DataWarning, match="compass direction"):
        reshape(wind, timestamp="at", value="wind_dir", lags=2, every="1D")


def test_lags_from_a_count_of_days_meet_their_outcomes():
    scores = pd.DataFrame({"id": np.repeat([1, 2], 6), "day": np.tile(np.arange(6), 2), "x": np.arange(12.0)})
    outcomes = pd.DataFrame({"id": [1, 2], "day": [5, 3], "y": [0, 1]})
    visits = reshape(scores, subject="id", timestamp="day", value="x", outcomes=outcomes, time="day", lags=2)
    assert visits[["day", "x_0", "x_2"]].to_numpy().tolist() == [[5, 5, 3], [3, 9, 7]]
    with pytest.raises(DataError, match="counts days"):
        reshape(scores, subject="id", timestamp="day", value="x")


@pytest.mark.r
def test_r_keeps_its_row_names_and_refuses_an_object_with_slots(tmp_path):

    code = """saveRDS(data.frame(x = 1:2, row.names = c("2012", "2011")), "years.rds")
    saveRDS(data.frame(x = 1:5)[c(2, 4), , drop = FALSE], "some.rds")
    setClass("Span", contains = "numeric", representation(hour = "numeric"))
    d <- data.frame(id = 1:2); d$x <- new("Span", c(0, 0), hour = c(6, 7)); saveRDS(d, "slots.rds")"""
    (tmp_path / "make.R").write_text(code)
    succeeds("make.R", cwd=tmp_path)
    assert read_visits(tmp_path / "years.rds")["row_name"].tolist() == [2012, 2011]
    assert list(read_visits(tmp_path / "some.rds")) == ["x"]
    with pytest.raises(DataError, match=r"'x'.*Span"):
        read_visits(tmp_path / "slots.rds")
