"""A reading keeps its moment, whatever the zone, the step and the format."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyldfr import LDFR, read_visits, reshape
from pyldfr.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")

ZONES = ["UTC", "Asia/Tokyo", "America/New_York", "Europe/Berlin", "Asia/Kolkata", "Australia/Lord_Howe"]
COLUMNS = {"timestamp": "at", "value": "x"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def curves(visits):
    return visits.filter(regex="^x_").to_numpy()


def series(at):
    return pd.DataFrame({"at": at, "x": np.arange(len(at), dtype=float)})


def written(table, column, form, name):
    """The table in some format, and the columns of its timestamp."""
    at = table[column]
    if form == "frame":
        return table, column
    if form == "parquet":
        table.to_parquet(name)
    elif form == "two columns":
        table.assign(**{column: at.dt.strftime("%d %b %Y")}, clock=at.dt.strftime("%H:%M:%S.%f%z")).to_csv(
            name, index=False
        )
        return name, [column, "clock"]
    else:
        table.assign(**{column: at.dt.strftime(str(form))}).to_csv(name, index=False, sep=";", decimal=",")
    return name, column


@pytest.mark.parametrize("seed", range(40))
def test_one_series_gives_the_same_lags_in_any_zone_step_and_format(seed):
    """The readings count the steps, and run over the days on which the zones' clocks change."""
    rng = np.random.default_rng(seed)
    step, per_lag = pd.Timedelta(minutes=rng.choice([10, 30, 60, 180])), rng.choice([1, 1, 2])
    start = "2024-" + rng.choice(["03-08", "03-29", "04-04", "10-25", "11-01"])
    at = pd.date_range(start, periods=pd.Timedelta("5D") // step, freq=step, tz="UTC")
    last = np.arange(12, len(at), len(at) // 17)
    zone, forms = (
        str(rng.choice(ZONES)),
        ["frame", "parquet", "%Y-%m-%dT%H:%M:%S.%f%z", "%d %b %Y %I:%M:%S.%f %p %z"],
    )
    waver = pd.to_timedelta(rng.integers(-900, 900, len(at)) * (zone in ZONES[:4]) * rng.integers(2), "ms")
    readings = series((at + waver).tz_convert(zone))
    readings, stamp = written(readings, "at", rng.choice([*forms, "two columns"]), "readings")
    outcomes = pd.DataFrame({"date": at[last].tz_convert(str(rng.choice(ZONES))), "last": last})
    outcomes, _ = written(outcomes, "date", rng.choice(forms), "outcomes")
    every = per_lag * step if per_lag > 1 or rng.integers(2) else None
    visits = reshape(
        readings, timestamp=stamp, value="x", outcomes=outcomes, lags=4 * per_lag * step, every=every
    ).sort_values("last")
    assert_allclose(curves(visits), last[:, None] - per_lag * np.arange(5) - (per_lag - 1) / 2)


def test_an_outcome_in_another_zone_meets_its_loggers_day_and_a_date_stays_a_date():
    readings = series(pd.date_range("2024-03-01", periods=96, freq="h", tz="America/Denver"))
    for times, first in (["2024-03-03 08:00"], 24), (["2024-03-03"], 48):
        outcomes = pd.DataFrame({"date": pd.DatetimeIndex(times, tz="Asia/Tokyo"), "y": 1})
        assert curves(reshape(readings, outcomes=outcomes, shared=True, **COLUMNS))[0, 0] == first


def test_a_long_table_meets_outcomes_in_another_zone():
    at = pd.date_range("2024-03-01 06:00", periods=4, freq="6h", tz="UTC")
    long = pd.DataFrame({"date": at.repeat(2), "mm": [0, 5] * 4, "x": np.arange(4.0).repeat(2)})
    outcomes = pd.DataFrame({"date": at.tz_convert("Asia/Dhaka"), "y": np.arange(4)})
    visits = reshape(long, position="mm", value="x", outcomes=outcomes)
    assert_array_equal(visits["x_0"], visits["y"])


def test_a_clock_without_a_zone_is_not_taken_for_utc_unheard():
    readings = series(pd.date_range("2024-03-01", periods=48, freq="h", tz="UTC"))
    outcomes = pd.DataFrame({"date": ["2024-03-01 18:00"], "y": 1})
    with pytest.warns(DataWarning, match="no zone in the outcomes, UTC in the readings"):
        assert curves(reshape(readings, outcomes=outcomes, lags="2h", **COLUMNS))[0, 0] == 18


@pytest.mark.parametrize("every", [None, "1h", "3h"])
@pytest.mark.parametrize("early", [slice(50), slice(50, None), slice(None, None, 3)])
def test_stamps_that_are_a_little_early_keep_their_step(every, early):
    at = pd.Series(pd.date_range("2024-03-01", periods=120, freq="h"))
    at[early] -= pd.Timedelta("2ms")
    found = curves(reshape(series(at), every=every, **COLUMNS)).ravel()
    assert_allclose(found, np.arange(120).reshape(len(found), -1).mean(axis=1))


@pytest.mark.parametrize(
    ("freq", "lags", "names"),
    [("MS", "95D", [0, 1, 2, 3]), ("ME", "3 months", [0, 1, 2, 3]), ("QS", "1 year", [0, 3, 6, 9, 12])],
)
def test_months_are_steps_of_their_own(freq, lags, names):
    visits = reshape(series(pd.date_range("2015-01-01", periods=60, freq=freq)), lags=lags, **COLUMNS)
    assert list(visits)[1:] == [f"x_{name}" for name in names]
    assert_array_equal(curves(visits)[4:], np.arange(4, 60)[:, None] - np.arange(len(names)))


def test_thirty_days_are_no_month_and_days_sum_to_months():
    visits = reshape(series(pd.date_range("2015-01-01", periods=90, freq="30D")), lags="60D", **COLUMNS)
    assert list(visits)[1:] == ["x_0", "x_30", "x_60"]
    rain = pd.DataFrame({"at": pd.date_range("2024-01-01", "2024-04-30"), "x": 1})
    visits = reshape(rain, lags="3 months", every="1 month", combine="sum", **COLUMNS)
    assert curves(visits)[-1].tolist() == [30, 31, 29, 31]


def test_a_mean_of_a_small_part_of_its_step_is_told_of():
    readings = series(pd.date_range("2024-05-01", periods=240, freq="h"))
    reshape(readings.drop(range(50, 56)), lags="2D", every="1D", **COLUMNS)
    with pytest.warns(DataWarning, match="far fewer readings than the usual 24"):
        reshape(readings.drop(range(50, 72)), lags="2D", every="1D", **COLUMNS)


@pytest.mark.parametrize("form", ["workbook", "pandas' workbook", "timedelta", "text"])
def test_24_o_clock_ends_its_day(form):
    hours = np.arange(1, 73)
    table = pd.DataFrame({"day": pd.date_range("2024-03-01", periods=3).repeat(24), "x": hours})
    table["clock"] = pd.to_timedelta((hours - 1) % 24 + 1, "h")
    if "workbook" in form:
        with pd.ExcelWriter("t.xlsx") as writer:
            table.to_excel(writer, sheet_name="s", index=False)
            for cell in writer.sheets["s"]["C"][1:]:
                cell.number_format = "h:mm"
        assert read_visits("t.xlsx")["clock"][23] == "24:00:00"
        table = "t.xlsx" if form == "workbook" else pd.read_excel("t.xlsx")
    elif form == "text":
        table["clock"] = table["clock"].astype(str)
    assert_array_equal(curves(reshape(table, timestamp=["day", "clock"], value="x")).ravel()[1:73], hours)


def test_a_year_makes_a_date_with_its_day_or_its_month():
    days = pd.DataFrame({"YEAR": 2023, "DOY": np.arange(1, 367), "x": np.arange(1.0, 367)})
    with pytest.warns(DataWarning, match="have no time were passed over: 1,"):
        visits = reshape(days, timestamp=["YEAR", "DOY"], value="x", lags="1D")
    assert_array_equal(visits["date"], pd.date_range("2023-01-01", "2023-12-31"))
    months = days[:12].rename(columns={"DOY": "MO"})
    visits = reshape(months, timestamp=["YEAR", "MO"], value="x", lags="1 month")
    assert_array_equal(visits["date"], pd.date_range("2023-01-01", periods=12, freq="MS"))


def test_a_table_without_a_header_is_read_below_its_preamble_as_advised(tmp_path):
    (tmp_path / "t").write_text("Leaf 3\nPixels: 3\n400.5\t1.25\n401.5\t\n402.5\t3.25\n")
    with pytest.raises(DataError, match="header=0"):
        read_visits("t")
    assert read_visits("t", header=0)["1"].tolist() == [400.5, 401.5, 402.5]


def test_ids_under_another_name_are_pointed_to_and_meet_despite_their_case():
    readings = series(np.tile(pd.date_range("2024-03-12", periods=6, freq="4h"), 2))
    readings["animal"] = ["ANNA"] + ["Anna"] * 5 + ["Berta"] * 6
    readings.to_csv("t.csv", index=False)
    outcomes = pd.DataFrame({"sow": ["Anna", "Berta"], "date": "2024-03-12", "y": 1})
    with pytest.raises(DataError, match="their column 'animal' holds such ids"):
        reshape(readings.assign(sow="t"), subject="sow", outcomes=outcomes, **COLUMNS)
    visits = reshape(
        "t.csv", subject="animal", outcomes=outcomes.rename(columns={"sow": "animal"}), **COLUMNS
    )
    assert_array_equal(curves(visits).ravel(), np.arange(12))


def test_times_with_and_without_a_zone_are_not_mixed_in_a_fit():
    visits = pd.DataFrame({"id": 1, "time": ["2024-03-01T10:00+09:00", "2024-03-02T10:00"], "y": 1.0})
    with pytest.raises(DataError, match="time zone"):
        LDFR(subject="id", time="time", response="y", curves=None).fit(visits)


def test_ids_that_look_alike_are_told_of_where_no_outcome_settles_them():
    readings = series(pd.date_range("2024-03-12", periods=6, freq="4h")).assign(sow=["ANNA"] + ["Anna"] * 5)
    with pytest.warns(DataWarning, match="'ANNA'.*'Anna' count as different subjects"):
        assert len(reshape(readings, subject="sow", **COLUMNS)) == 2
