"""Long data and logger readings, turned into one row a visit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyldfr import visits_from_logger, visits_from_long
from pyldfr.errors import DataError, DataWarning, OptionError, TooLargeError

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


@pytest.mark.parametrize("stamp", ["01/05/2024 10:00", 1714557600])
def test_timestamps_are_not_guessed(stamp):
    with pytest.raises(DataError, match=r"'at' is not a date and time.*to_datetime"):
        from_logger([stamp], [1])


def test_too_fine_a_step_is_refused():
    with pytest.raises(TooLargeError, match="coarser grid"):
        from_logger(pd.date_range("2020-01-01", periods=1000), 1.0, every="1s")
