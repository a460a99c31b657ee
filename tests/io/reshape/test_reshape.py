"""Long data and logger readings, turned into one row a visit."""

import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyldfr import load, reshape, visits_from_logger, visits_from_long
from pyldfr.errors import DataError, DataWarning, OptionError, PyldfrWarning, TooLargeError

pytestmark = pytest.mark.filterwarnings("error")


def long_frame():
    rows = [("b", 0, 10, 5.0), ("a", 7, 2, 3.0), ("a", 0, 10, 2.0), ("a", 0, 2, 1.0), ("b", 0, 0.5, 4.0)]
    return pd.DataFrame(rows, columns=["id", "day", "s", "w"], index=[9, 9, 3, 2, 1])


def from_long(frame, **options):
    return visits_from_long(
        frame, **{"subject": "id", "time": "day", "position": "s", "value": "w"} | options
    )


def from_logger(stamps, values, **options):
    frame = pd.DataFrame({"id": "a", "at": stamps, "w": values})
    return visits_from_logger(frame, subject="id", timestamp="at", value="w", **options)


def test_positions_become_columns_in_numeric_order():
    expected = pd.DataFrame(
        [("a", 0, np.nan, 1, 2.0), ("a", 7, np.nan, 3, np.nan), ("b", 0, 4, np.nan, 5)],
        columns=["id", "day", "w_0.5", "w_2", "w_10"],
    )
    pd.testing.assert_frame_equal(from_long(long_frame()), expected)


def test_constant_columns_are_kept_and_the_rest_are_named():
    frame = long_frame().assign(y=[np.nan, 8, 7, 7, 9], noise=range(5), lists=[[1]] * 5)
    with pytest.warns(DataWarning, match="left out: 'noise', 'lists'"):
        visits = from_long(frame)
    assert list(visits)[:4] == ["id", "day", "y", "w_0.5"]
    assert visits["y"].tolist() == [7, 8, 9]


def test_keys_keep_their_types_and_may_be_in_the_index():
    frame = long_frame().astype({"id": pd.CategoricalDtype(["unused", "b", "a"])})
    frame["day"] = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(frame["day"], unit="D")
    visits = from_long(frame.assign(v=-frame["w"]).set_index("id"), value=["w", "v"])
    assert visits["id"].tolist() == ["b", "a", "a"]
    assert visits["day"].iloc[2] == pd.Timestamp("2024-01-08", tz="Asia/Tokyo")
    assert_array_equal(visits["v_10"], [-5, -2, np.nan])


def test_repeats_are_averaged_and_rounding_noise_is_one_position():
    frame = pd.DataFrame({"id": 1, "day": 0, "s": [0.1 + 0.2, 0.3, 1], "w": [1, 3, 7]})
    with pytest.warns(DataWarning, match="averaged"):
        assert from_long(frame).iloc[0].to_dict() == {"id": 1, "day": 0, "w_0.3": 2, "w_1": 7}


@pytest.mark.parametrize("positions", [["0:30", "10:00"], pd.to_timedelta(["30min", "10h"])])
def test_clock_positions_are_minutes(positions):
    frame = pd.DataFrame({"id": 1, "day": 0, "s": positions, "w": [1, 2]})
    assert list(from_long(frame))[2:] == ["w_30", "w_600"]


def test_grids_that_differ_are_interpolated_within_each_visits_range():
    s = np.random.default_rng(0).uniform(size=(6, 12))
    day = np.repeat(np.arange(6), 12)
    frame = pd.DataFrame({"id": 1, "day": day, "s": s.ravel(), "w": day + 2 * s.ravel()})
    with pytest.warns(DataWarning, match="72 different positions.*12 even points"):
        curves = from_long(frame).filter(like="w_")
    grid = np.array([float(name[2:]) for name in curves])
    assert_allclose(grid, np.linspace(s.min(), s.max(), 12))
    inside = (grid > s.min(1, keepdims=True) - 1e-12) & (grid < s.max(1, keepdims=True) + 1e-12)
    assert_allclose(curves, np.where(inside, np.arange(6)[:, None] + 2 * grid, np.nan))


def test_sparse_curves_on_a_lattice_are_not_interpolated():
    frame = pd.DataFrame({"id": 1, "day": np.arange(100) // 2, "s": np.arange(100) % 10, "w": 1.0})
    assert from_long(frame).filter(like="w_").count().to_dict() == {f"w_{i}": 10 for i in range(10)}


def test_a_grid_of_ones_own():
    with pytest.warns(DataWarning, match="In 1 visits .* no point of the grid"):
        visits = from_long(long_frame(), grid=[0.5, 6])
    assert_allclose(visits[["w_0.5", "w_6"]], [[np.nan, 1.5], [np.nan, np.nan], [4, 4 + 5.5 / 9.5]])


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({}, {"time": "days"}, DataError, "Did you mean 'day'"),
        ({}, {"value": "s"}, OptionError, "column of its own"),
        ({}, {"grid": [2, 1]}, OptionError, "increasing"),
        ({}, {"grid": 50}, OptionError, "increasing"),
        ({"id": ["a", None, "a", "a", "b"]}, {}, DataError, "'id' has no value"),
        ({"w": "high"}, {}, DataError, "'w' is not a number"),
        ({"w": np.nan}, {}, DataError, "no values"),
        ({"w_2": 0}, {}, DataError, "named 'w_2'"),
    ],
)
def test_mistakes_in_long_data(change, options, error, message):
    with pytest.raises(error, match=message):
        from_long(long_frame().assign(**change), **options)


@pytest.mark.parametrize("start", [14, "14:00"])
def test_the_day_starts_at_the_chosen_hour(start):
    stamps = ["2024-05-01 13:59:59", "2024-05-01 14:00", "2024-05-01 14:00:30", "2024-05-02 02:05"]
    visits = from_logger(stamps, [1, 2, 4, 5], day_starts=start)
    assert list(visits) == ["id", "date", *(f"w_{minute}" for minute in range(1440))]
    assert visits["date"].tolist() == [pd.Timestamp("2024-04-30"), pd.Timestamp("2024-05-01")]
    found = [row.dropna().to_dict() for _, row in visits.filter(like="w_").iterrows()]
    assert found == [{"w_1439": 1}, {"w_0": 3, "w_725": 5}]


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("day", "hours", "expected"),
    [("2024-03-31", 23, [0, 1, np.nan, *range(2, 23)]), ("2024-10-27", 25, [0, 1, 2.5, *range(4, 25)])],
)
def test_daylight_saving_follows_the_wall_clock(day, hours, expected, as_text):
    stamps = pd.date_range(day, periods=hours, freq="h", tz="Europe/Berlin")
    visits = from_logger(stamps.astype(str) if as_text else stamps, range(hours), every="1h")
    assert visits["date"].tolist() == [pd.Timestamp(day)]
    assert_array_equal(visits.filter(like="w_"), [expected])


def test_several_values_and_subjects():
    at = pd.to_datetime(["2024-05-01 01:00", "2024-05-01 13:00"])
    frame = pd.DataFrame({"id": [2, 1], "at": at, "t": [20, 30], "h": [0.5, 0.6], "pen": ["x", "y"]})
    visits = visits_from_logger(frame, subject="id", timestamp="at", value=["t", "h"], every="12h")
    assert list(visits) == ["id", "date", "pen", "t_0", "t_720", "h_0", "h_720"]
    assert visits["pen"].tolist() == ["y", "x"]
    assert_array_equal(visits.iloc[:, 3:], [[np.nan, 30, np.nan, 0.6], [20, np.nan, 0.5, np.nan]])


@pytest.mark.parametrize(
    "options",
    [
        {"every": "7min"},
        {"every": 5},
        {"every": "often"},
        {"every": ""},
        {"day_starts": 24},
        {"day_starts": "2"},
    ],
)
def test_mistaken_logger_options(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        from_logger(["2024-05-01 10:00"], [1], **options)


def test_timestamps_are_not_guessed():
    with pytest.raises(DataError, match="could be day-first or month-first"):
        from_logger(["01/05/2024 10:00"], [1])
    with pytest.raises(DataError, match="'noon' in Frame 1, row 1 is not a date and a time"):
        from_logger(["2024-05-01 10:00", "noon"], [1, 2])
    assert from_logger(["01/05/2024 10:00"], [1], dayfirst=True)["date"][0] == pd.Timestamp("2024-05-01")


def test_too_fine_a_step_is_refused():
    frame = pd.DataFrame({"id": range(10**6), "at": pd.Timestamp("2020-01-01"), "w": 1.0})
    with pytest.raises(TooLargeError, match="coarser grid"):
        visits_from_logger(frame, subject="id", timestamp="at", value="w", every="1s")


def ticks(step, days=3, start="2024-03-01"):
    return pd.date_range(start, periods=days * (pd.Timedelta("1D") // pd.Timedelta(step)), freq=step)


@pytest.mark.parametrize("step", ["1min", "5min", "9min", "45min", "1h", "12h"])
@pytest.mark.parametrize("late", [0, 0.95])
def test_the_default_step_is_the_loggers_own(step, late):
    stamps = ticks(step) + late * pd.Timedelta(step)
    values = np.arange(len(stamps))
    visits = from_logger(stamps, values)
    assert_array_equal(visits.filter(like="w_"), values.reshape(3, -1))
    pd.testing.assert_frame_equal(visits, from_logger(stamps, values, every=step))


@pytest.mark.parametrize("step", ["10s", "45s"])
def test_a_faster_logger_is_averaged_to_minutes(step):
    stamps = ticks(step)
    values = np.arange(len(stamps))
    pd.testing.assert_frame_equal(from_logger(stamps, values), from_logger(stamps, values, every="1min"))


@pytest.mark.parametrize(("step", "seconds"), [("1min", 3), ("10min", 40), ("1h", 200)])
def test_a_wavering_clock_fills_each_step_once(step, seconds):
    stamps = ticks(step)
    stamps += pd.to_timedelta(np.random.default_rng(0).integers(-seconds, seconds, len(stamps)), unit="s")
    values = np.arange(len(stamps))
    assert_array_equal(from_logger(stamps, values).filter(like="w_"), values.reshape(3, -1))


def test_readings_that_fill_every_minute_stay_in_their_minutes():
    stamps = ticks("1min", start="2024-03-01 09:00")
    stamps += pd.to_timedelta(np.random.default_rng(0).integers(0, 60, len(stamps)), unit="s")
    values = np.arange(len(stamps))
    pd.testing.assert_frame_equal(from_logger(stamps, values), from_logger(stamps, values, every="1min"))


def test_mixed_and_irregular_steps_are_named():
    with pytest.warns(DataWarning, match=r"5min \(50.*30min \(49.*steps of 30min"):
        visits = from_logger(ticks("5min").append(ticks("30min", start="2024-04-01")[:145]), 1.0)
    assert visits.filter(like="w_").count().tolist() == [6] * 48
    gaps = pd.to_timedelta(np.random.default_rng(0).exponential(10, 500).cumsum(), unit="min")
    with pytest.warns(DataWarning, match="no regular step"):
        from_logger(pd.Timestamp("2024-03-01") + gaps, 1.0)


DAYS = ["2024-03-12", "2024-03-13"]
CURVES = np.arange(48.0).reshape(2, 24)


def hourly(**columns):
    return pd.DataFrame({"at": ticks("1h", 2, DAYS[0]), "temp": CURVES.ravel()}).assign(**columns)


def daily(*ids, day=DAYS):
    frame = pd.DataFrame([(label, date) for label in ids for date in day], columns=["id", "day"])
    return frame.assign(y=range(len(frame)))


def reshaped(readings, **options):
    return reshape(readings, **{"subject": "id", "timestamp": "at", "value": "temp", "time": "day"} | options)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "formats",
    [
        {"at": "%m/%d/%Y %I:%M:%S %p"},
        {"at": "%Y-%m-%dT%H:%M:%S+02:00"},
        {"at": "%d%b%Y:%H:%M:%S"},
        {"Date": "%d.%m.%Y", "Time": "%H:%M"},
        {"Date": "%d %b %Y", "Time": "%I:%M", "Half": "%p"},
        {"Date": "%Y%m%d", "Hour": "%H"},
        {"month": "%m", "day": "%d", "year": "%Y", "hour": "%H", "minute": "%M"},
    ],
)
def test_a_timestamp_in_one_column_or_several(folder, formats):
    frame = hourly(id="007")
    stamps = frame.pop("at")
    frame.assign(**{name: stamps.dt.strftime(form) for name, form in formats.items()}).to_csv(
        "a.csv", index=False
    )
    visits = reshaped("a.csv", timestamp=list(formats), outcomes=daily(7, day=["12/03/2024", "13/03/2024"]))
    assert list(visits) == ["id", "day", "y", *(f"temp_{hour:02}:00" for hour in range(24))]
    assert visits["day"].tolist() == list(pd.to_datetime(DAYS))
    assert_array_equal(visits.iloc[:, 2:], np.c_[[0, 1], CURVES])


@pytest.mark.parametrize(
    ("names", "ids", "options"),
    [
        (["logger-007", "logger-012"], ["7", "12"], {}),
        (["sow_7", "sow_12"], ["007", "012"], {}),
        (["2024-03-12 b-07", "2024-03-12 b-12"], ["B7", "B12"], {}),
        (["id7_week12", "id12_week12"], ["7", "12"], {}),
        (["7/temp", "12/temp"], ["7", "12"], {}),
        (["pen12_7", "pen12_12"], ["7", "12"], {"id_pattern": "pen*_{id}"}),
    ],
)
def test_ids_from_the_names_of_files(folder, names, ids, options):
    for offset, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        hourly(temp=offset).to_csv(f"{name}.csv", index=False)
    daily(*ids).to_csv("daily.csv", index=False)
    visits = reshaped("**/*.csv", outcomes="daily.csv", **options)
    assert visits[["id", "y", "temp_05:00"]].to_numpy().tolist() == [
        [ids[i // 2], i, i // 2] for i in range(4)
    ]
    assert f"{names[0]}.csv" in visits.attrs["notes"][0]
    if options:
        with pytest.raises(DataError, match="more than one of the outcomes' ids"):
            reshaped("**/*.csv", outcomes="daily.csv")


def test_rows_without_a_partner_are_kept_and_counted():
    with pytest.warns(DataWarning, match="all kept") as said:
        visits = reshaped([hourly(id=1), hourly(id=2)], outcomes=daily(1, day=[DAYS[1], "2024-03-14"]))
    curves, outcomes = (str(warning.message) for warning in said)
    assert curves.startswith("Curves without an outcome: 3 of 4, all kept: 1 at 2024-03-12")
    assert curves.endswith("no partner at all: 2.")
    assert outcomes == "Outcomes without a curve: 1 of 2, all kept: 1 at 2024-03-14."
    assert_array_equal(visits["y"], [np.nan, 0, 1, np.nan, np.nan])
    assert_array_equal(visits["temp_00:00"], [0, 24, np.nan, 0, 24])


def test_metadata_rows_are_passed_over_and_one_file_settles_the_order_of_dates(folder):
    (folder / "a.csv").write_text("AT;Temp\n;Celsius\n12/03/2024 00:00;1,5\n12/03/2024 12:00;2\nStopped;\n")
    (folder / "b.csv").write_text("at;temp\n13/03/2024 00:00;3\n13/03/2024 12:00;4\n")
    with pytest.warns(DataWarning, match="no time were passed over: 2, such as a.csv, line 2"):
        visits = reshaped("?.csv", every="12h")
    assert visits["day"].tolist() == list(pd.to_datetime(DAYS))
    assert_array_equal(visits.iloc[:, 2:], [[1.5, 2], [3, 4]])


def test_overlapping_downloads_count_once():
    readings = hourly(id=1)
    with pytest.warns(DataWarning, match="earlier file were passed over: 5"):
        visits = reshaped([readings[:30], readings[25:]], every="2h")
    assert_array_equal(visits.iloc[:, 2:], CURVES.reshape(2, 12, 2).mean(axis=2))
    with pytest.warns(DataWarning, match="another value were averaged with it: 48"):
        reshaped([readings, hourly(id=1, temp=-1)])


def test_study_days_meet_if_the_readings_have_them_too():
    visits = reshaped(hourly(id=1, day=np.repeat([5, 6], 24)), outcomes=daily(1, day=[6, 5]))
    assert visits[["day", "y", "temp_00:00"]].to_numpy().tolist() == [[5, 1, 0], [6, 0, 24]]


def test_long_files(folder):
    long_frame().to_csv("long.csv", index=False)
    outcomes = pd.DataFrame({"id": ["B", "A", "A"], "day": [0, 7.0, 0], "y": [3, 2, 1]})
    visits = reshape("long.csv", subject="id", time="day", position="s", value="w", outcomes=outcomes)
    assert visits["y"].tolist() == [1, 2, 3]
    assert_array_equal(visits.filter(like="w_"), from_long(long_frame()).filter(like="w_"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"outcomes": daily(2)}, "do not agree in 'id'"),
        ({}, {"outcomes": daily(1, day=["2023-03-12"])}, "do not agree in 'day'"),
        ({}, {"outcomes": daily(1, 1)}, "different rows for the same id and day: 1 at 2024-03-12"),
        ({}, {"outcomes": daily(1, day=[1, 2])}, "holds numbers"),
        ({}, {"outcomes": daily(1, day=["01/03/2024"])}, "in column 'day' could be day-first"),
        ({}, {"value": "tmp"}, "Did you mean 'temp'"),
        ({"temp": [1] * 47 + ["High"]}, {}, "'High' among its numbers, first in Frame 1, row 47"),
        ({"at": 1714557}, {}, "not a date and a time"),
        ({"at": "2024-03-12 2:00 nachm."}, {}, "not a date and a time"),
        ({"at": DAYS * 24}, {}, "without times of day"),
    ],
)
def test_mistakes_in_readings_and_outcomes(change, options, message):
    with pytest.raises(DataError, match=message):
        reshaped(hourly(id=1, **change), **options)


def test_the_printed_command_fits_and_a_window_means_the_clock(folder, shell):
    warnings.simplefilter("ignore", PyldfrWarning)

    rng, stamps, outcomes = np.random.default_rng(0), ticks("1h", 8, "2024-03-10 14:00"), []
    angle = np.arange(24) * np.pi / 12
    for sow in range(15):
        curves = rng.normal(size=(8, 3)) @ [angle**0, np.sin(angle), np.cos(angle)]
        readings = pd.DataFrame({"at": stamps, "temp": curves.ravel() + rng.normal(0, 0.05, curves.size)})
        readings.to_csv(f"logger-{sow:03}.csv", index=False)
        y = curves.mean(axis=1) + rng.normal(0, 0.1, 8)
        outcomes.append(pd.DataFrame({"id": sow, "day": stamps[::24].date + timedelta(sow == 0), "y": y}))
    pd.concat(outcomes).to_csv("daily.csv", index=False)
    said = shell(
        "pyldfr reshape logger-*.csv --subject id --timestamp at --value temp --outcomes daily.csv "
        "--time day --day-starts 14 -o visits.csv"
    )
    command = said.splitlines()[-1].strip()
    assert command == "pyldfr fit visits.csv --subject id --time day --response y --curves 'temp_*'"
    shell(f"{command} --fpca python --engine python -o model.ldfr")
    model = load("model.ldfr")
    for clock, minutes in [(("14:00", "18:00"), (840, 1080)), (("22:00", "02:00"), (1320, 1560))]:
        pd.testing.assert_frame_equal(model.effect(1, window=clock), model.effect(1, window=minutes))


def test_a_loggers_remarks_of_one_cell_are_passed_over_and_named(tmp_path):
    rows = [f"7,2024-03-01 {hour:02}:00,{hour}" for hour in range(24)]
    (file := tmp_path / "log.csv").write_text(
        "\n".join(["id,at,x", *rows[:5], "New battery", *rows[5:], "End"])
    )
    with pytest.warns(DataWarning, match="passed over in line 7, 27"):
        visits = reshape(file, subject="id", timestamp="at", value="x")
    assert visits.filter(like="x_").iloc[0].tolist() == list(range(24))
