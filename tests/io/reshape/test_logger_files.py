"""Loggers' files as people have them: shared, lagged, coded, and in many spellings."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyldfr import load, read_visits, reshape, visits_from_logger
from pyldfr.errors import DataError, DataWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = {"subject": "id", "timestamp": "at", "value": "x"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def log(start="2024-03-13", days=3, step="1h"):
    """Its value is the hours since the first midnight."""
    at = pd.date_range(start, periods=pd.Timedelta(days=days) // pd.Timedelta(step), freq=step)
    return pd.DataFrame({"at": at, "x": (at - at[0].normalize()) / pd.Timedelta("1h")})


def save(frame, name, spelling=None, **options):
    spelt = frame if spelling is None else frame.assign(at=frame["at"].dt.strftime(spelling))
    spelt.to_csv(name, index=False, **options)
    return name


def outcomes(ids, dates=("2024-03-14", "2024-03-15"), **columns):
    frame = pd.DataFrame([(label, date) for label in ids for date in dates], columns=["id", "date"])
    return frame.assign(y=range(len(frame)), **{name: frame["id"].map(of) for name, of in columns.items()})


def shaped(files, **options):
    return reshape(files, **COLUMNS | options)


def curves(visits):
    return visits.filter(regex="^x_").to_numpy()


@pytest.mark.parametrize("seed", range(25))
def test_any_spelling_gives_the_same_curves_or_a_word(seed):
    rng = np.random.default_rng(seed)
    frame = log(pd.Timestamp("2019-01-01") + pd.Timedelta(days=rng.integers(2000)), rng.integers(2, 25))
    frame["x"] = (frame["x"] * rng.uniform(1, 50)).round(2)
    date = rng.choice(["%d/%m/%Y", "%m/%d/%y", "%y.%m.%d", "%d.%m.%y", "%y-%m-%d", "%d %b %Y", "%Y/%m/%d"])
    clock = rng.choice([" %H:%M", " %I:%M:%S %p", " %H:%M:%S:000"])
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][rng.integers(4)]
    encoding = rng.choice(["utf-8-sig", "utf-16", "cp1252"])
    save(frame, "A.csv", date + clock, sep=sep, decimal=decimal, encoding=encoding)
    named = {"encoding": "utf-16"} if encoding == "utf-16" else {}
    try:
        visits = shaped("A.csv", **named)
    except (DataError, DataWarning):
        visits = shaped("A.csv", **named, date_order="".join(x for x in date.lower() if x in "dmy"))
    assert_array_equal(visits["date"], frame["at"][::24])
    assert_allclose(curves(visits).ravel(), frame["x"])


@pytest.mark.parametrize(
    "spellings",
    [
        {"at": "%Y%m%d%H"},
        {"at": "%Y%m%d%H%M"},
        {"at": "%Y-%m-%dT%H"},
        {"Year": "%Y", "DOY": "%j", "MST": "%H%M"},
        {"Year": "%Y", "DOY": "%j", "Clock": "%H:%M"},
    ],
)
def test_numeric_stamps(spellings):
    frame = log("2024-01-05")
    parts = {name: frame["at"].dt.strftime(spelling) for name, spelling in spellings.items()}
    frame.drop(columns="at").assign(**parts).to_csv("A.csv", index=False)
    visits = shaped("A.csv", timestamp=list(spellings))
    assert visits["date"].dt.day.tolist() == [5, 6, 7]
    assert_array_equal(curves(visits).ravel(), range(72))


def test_arrows_timestamps():
    frame = log().assign(id=1).convert_dtypes(dtype_backend="pyarrow")
    assert_array_equal(curves(visits_from_logger(frame, **COLUMNS)).ravel(), range(72))


def test_seconds_since_1970_are_called_utc():
    with pytest.warns(DataWarning, match="those of UTC"):
        visits = shaped(pd.DataFrame({"id": 1, "at": 1710288000 + 3600 * np.arange(24), "x": range(24)}))
    assert (visits["date"][0], visits["x_05:00"][0]) == (pd.Timestamp("2024-03-13"), 5)


@pytest.mark.parametrize("days", [1, 4])
def test_one_files_order_of_dates_is_not_forced_on_another_unheard(days):
    save(log("2024-03-11", 4), "A.csv", "%d/%m/%Y %H:%M")
    save(log("2024-03-08", days), "B.csv", "%m/%d/%Y %H:%M")
    with pytest.warns(DataWarning, match="B.csv"):
        shaped("?.csv")


def test_zones_that_differ_are_told_of_and_daylight_saving_is_not():
    def zoned(start, zone):
        frame = log(start)
        return frame.assign(id=start, at=frame["at"].dt.tz_localize(zone))

    visits = shaped([zoned("2024-01-10", "Europe/Berlin"), zoned("2024-07-10", "Europe/Berlin")])
    assert "UTC+1 in Frame 1, UTC+2 in Frame 2" in visits.attrs["notes"][0]
    with pytest.warns(DataWarning, match="different time zones"):
        shaped([zoned("2024-01-10", "Europe/Berlin"), zoned("2024-01-11", "UTC")])


def test_hobo_files_are_read_by_patterns_and_their_headers_tell_the_zone():
    for name, zone in (("A", "+01:00"), ("B", "-05:00")):
        save(log().set_axis([f"Date Time, GMT{zone}", f"Temp (S/N: {name})"], axis=1), f"{name}.csv")
    with pytest.warns(DataWarning, match=r"UTC\+1 in A.csv, UTC-5 in B.csv"):
        visits = shaped("?.csv", timestamp="Date Time*", value="Temp*")
    assert visits["Temp_02:00"].tolist() == [2, 26, 50] * 2
    with pytest.raises(DataError, match="Narrow it to one column"):
        shaped("A.csv", value="*e*")


def test_toa5_and_files_without_a_header():
    rows = [f'"2024-03-13 {hour:02}:00:00",{hour},{hour}.5' for hour in range(24)]
    head = [
        '"TOA5","Barn","CR300","4711","Std.10","CPU:a","902","Hourly"',
        '"at","RECORD","x"',
        '"TS","RN","C"',
    ]
    Path("A.dat").write_text("\n".join([*head, '"","","Avg"', *rows]))
    Path("B.csv").write_text("\n".join(rows))
    with pytest.warns(DataWarning, match="left out"):
        found = [shaped("A.dat")["x_05:00"][0], shaped("B.csv", timestamp="1", value="3")["3_05:00"][0]]
    assert found == [5.5, 5.5]


def test_a_row_of_units_changes_no_number():
    rows = [f"2024-03-13 {hour}:00;{'1.250' if hour % 2 else '950'}" for hour in range(24)]
    Path("A.csv").write_text("\n".join(["at;x", ";lx", *rows]))
    with pytest.warns(DataWarning, match="no time were passed over: 1"):
        assert shaped("A.csv", decimal=",")["x_01:00"][0] == 1250


@pytest.mark.parametrize("as_file", [False, True])
def test_codes_are_heard_of_before_they_are_averaged(as_file):
    frame = log(step="30min").assign(id=1).astype({"x": object})
    frame.loc[[2, 5], "x"] = -9999, "HIGH"
    given = save(frame, "A.csv") if as_file else frame
    with pytest.warns(DataWarning, match=r"unlike all its others \(-9999\)"):
        shaped(given, every="1h", codes={"High": 70})
    assert curves(shaped(given, every="1h", codes={"High": 70, -9999: None}))[0, :3].tolist() == [
        0.25,
        1.5,
        36,
    ]


def test_codes_in_a_table_of_visits_leave_labels_alone():
    Path("v.csv").write_text("dose,x\nHigh,1.5\nLow,High\nLow,-9999\n")
    visits = read_visits("v.csv", codes={"High": 400, -9999: None})
    assert visits["dose"].tolist() == ["High", "Low", "Low"]
    assert_array_equal(visits["x"], [1.5, 400, np.nan])


def test_two_values_for_one_moment_are_told_of_and_a_copied_row_is_not():
    frame = log().assign(id=1)
    assert_array_equal(curves(shaped(pd.concat([frame, frame[:3]]))).ravel(), range(72))
    with pytest.warns(DataWarning, match="averaged with the first: 3"):
        shaped(pd.concat([frame, frame[:3].assign(x=5)]))


@pytest.mark.parametrize("ids", [["A+", "A-"], ["-7", "7"]])
def test_signs_tell_ids_apart(ids):
    for level, label in enumerate(ids):
        save(log("2024-03-14", 2).assign(x=level), f"log_{label}_raw.csv")
    visits = shaped("log*.csv", outcomes=outcomes(ids)).set_index("id")
    assert visits.loc[ids, "x_00:00"].tolist() == [0, 0, 1, 1]
    with pytest.raises(DataError, match="do not agree in 'id'"):
        shaped(log().assign(id=ids[0]), outcomes=outcomes(ids[1:]))


def test_a_warning_about_many_files_comes_once_and_names_them():
    for name in "ABC":
        Path(f"{name}.csv").write_text(log().to_csv(index=False) + "End of file\n")
    with pytest.warns(DataWarning, match="^A.csv: .* The same holds in 'B.csv', 'C.csv'") as said:
        shaped("?.csv")
    assert len(said) == 1


def test_one_station_serves_all_and_pens_serve_their_own():
    sheet = outcomes([1, 2, 3], pen={1: 2, 2: 2, 3: 1})
    visits = shaped(save(log(), "weather.csv"), outcomes=sheet, shared=True)
    assert (visits["x_05:00"].tolist(), visits.attrs["crossed"]) == ([29, 53] * 3, ["date"])
    with pytest.raises(DataError, match="shared=True"):
        shaped("weather.csv", outcomes=sheet)
    for pen in (1, 2):
        save(log().assign(x=pen), f"pen{pen}.csv")
    visits = shaped("pen*.csv", outcomes=sheet, shared="pen")
    assert visits["x_05:00"].tolist() == visits["pen"].tolist() == [2, 2, 2, 2, 1, 1]
    assert visits.groupby(visits.attrs["crossed"][-1]).size().tolist() == [1, 1, 2, 2]
    with pytest.raises(DataWarning, match="shared='pen'"):
        shaped("pen*.csv", outcomes=sheet)


def test_each_outcome_meets_its_own_day():
    readings = log("2024-03-12", 5)

    def first_points(dates, **options):
        visits = shaped(readings, outcomes=outcomes([1], dates), shared=True, **options)
        return curves(visits)[:, 0].tolist()

    assert first_points(["2024-03-13", "2024-03-14"], day_starts=12) == [36, 60]
    assert first_points(["2024-03-13", "2024-03-14"], day_starts=-6) == [18, 42]
    assert first_points(["2024-03-13 09:00", "2024-03-14 15:00"], day_starts=12) == [12, 60]
    with pytest.warns(DataWarning, match="time of day"):
        assert first_points(["2024-03-13", "2024-03-14", "2024-03-16 09:00"], day_starts=12) == [36, 60, 84]


@pytest.mark.parametrize(
    ("date", "options", "expected"),
    [
        ("2024-03-15", {"lags": "2D", "every": "1D"}, [59.5, 35.5, 11.5]),
        ("2024-03-15", {"lags": "2h", "day_starts": 8}, [56, 55, 54]),
        ("2024-03-15 09:30", {"lags": "4h", "every": "2h", "combine": "sum"}, [113, 109, 105]),
        ("2024-03-13 01:30", {"lags": "3h"}, [1, 0, np.nan, np.nan]),
    ],
)
def test_the_time_before_a_visit(date, options, expected):
    visits = shaped(log().assign(id=1), outcomes=outcomes([1], [date]), **options)
    assert visits["date"][0] == pd.Timestamp(date)
    assert_array_equal(curves(visits), [expected])


def test_one_series_keeps_its_own_response():
    town = pd.DataFrame(
        {"date": pd.date_range("2024-01-01", periods=9), "x": range(9), "deaths": range(10, 19)}
    )
    visits = reshape(town, timestamp="date", value="x", lags="2D")
    assert list(visits) == ["date", "deaths", "x_0", "x_1", "x_2"]
    assert visits.iloc[5, 1:].tolist() == [15, 5, 4, 3]
    assert reshape(town, timestamp="date", value="x", lags="2").equals(visits)
    with pytest.raises(OptionError, match="a length of time"):
        reshape(town, timestamp="date", value="x", lags="2 fortnights")


def test_a_sum_that_lacks_readings_is_told_of():
    frame = log(step="10min").assign(id=1, x=2)
    assert (curves(visits_from_logger(frame, **COLUMNS, every="1h", combine="sum")) == 12).all()
    with pytest.warns(DataWarning, match="1 of the 72 sums"):
        shaped(frame.drop(index=3), every="1h", combine="sum")


@pytest.mark.slow
def test_two_commands_lead_from_a_station_to_a_report(shell):
    pytest.importorskip("matplotlib")
    warnings.simplefilter("ignore")
    rng, angle = np.random.default_rng(0), np.arange(24) * np.pi / 12
    weather = rng.normal(size=(40, 3)) @ [angle**0, np.sin(angle), np.cos(angle)] + rng.normal(
        0, 0.1, (40, 24)
    )
    frame = log(days=40).assign(x=weather.ravel()).astype({"x": object})
    frame.loc[7, "x"] = "err"
    save(frame, "station.csv", "%y.%m.%d %H:%M")
    sheet = outcomes(range(6), frame["at"][::24])
    sheet.assign(y=np.tile(weather.mean(axis=1), 6) + rng.normal(0, 0.3, 240)).to_csv("o.csv", index=False)

    said = shell(
        "pyldfr reshape station.csv --subject id --timestamp at --value x --outcomes o.csv --shared all "
        "--date-order ymd --codes err= -o v.csv"
    )
    command = said.splitlines()[-1]
    assert command.endswith("--crossed date --method adaptive")
    shell(f"{command} --fpca python --engine python --report r.html -o m.ldfr")
    assert "<figure" in Path("r.html").read_text(encoding="utf-8")
    assert load("m.ldfr").effect(1, average=True, part="departure")["estimate"][0] == pytest.approx(
        1, abs=0.15
    )


def test_a_timed_outcome_meets_the_loggers_day_in_which_it_falls():
    sheet = outcomes([1], dates=["2024-03-14 09:00", "2024-03-14 15:00"])
    with pytest.warns(DataWarning):  # Other days have no outcome.
        visits = shaped(save(log().assign(id=1), "a.csv"), outcomes=sheet, time="date", day_starts=14)
    assert visits.dropna(subset="y").set_index("y")["x_14:00"].to_dict() == {0: 14, 1: 38}
