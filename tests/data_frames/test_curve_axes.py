"""A curve's axis knows which way it runs, and where its clock begins."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import PYTHON

from pyldfr import LDFR, Curve, load, visits_from_logger
from pyldfr.datasets import simulate_sows
from pyldfr.errors import DataWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::pyldfr.errors.DataWarning")

RNG = np.random.default_rng(0)
WAVES = np.cos(np.pi * np.outer(np.arange(6), np.arange(24) / 23))
CURVES = (RNG.normal(size=(30, 1, 6)) + RNG.normal(size=(30, 6, 6))).reshape(180, 6) @ WAVES + RNG.normal(
    0, 0.05, (180, 24)
)
FIRST_FIVE = 1.0 * (np.arange(24) < 5)
VISITS = pd.DataFrame(
    {
        "id": np.arange(180) // 6,
        "time": np.arange(180) % 6,
        "y": CURVES[:, :5].mean(axis=1) + RNG.normal(0, 0.1, 180),
    }
)
DOWN = np.linspace(2400, 100, 24)


def fitted(visits, **options):
    return LDFR(**PYTHON | {"method": "adaptive"} | options).fit(visits)


def size(model, change, **options):
    return model.effect(change, average=True, **options)["estimate"][0]


@pytest.mark.parametrize(
    ("columns", "curve"),
    [
        (pd.DataFrame(CURVES).add_prefix("w_"), Curve("w_*", DOWN)),
        (pd.DataFrame(CURVES, columns=DOWN).add_prefix("w_"), "w_*"),
        (pd.DataFrame(CURVES, columns=DOWN).add_prefix("w_"), Curve("w_*", DOWN)),
        (pd.DataFrame({"w": list(CURVES)}), Curve("w", DOWN)),
    ],
)
def test_an_array_runs_as_a_descending_grid_does(columns, curve, tmp_path):
    fitted(VISITS.join(columns), curves=curve).save(tmp_path / "m")
    model = load(tmp_path / "m")
    with pytest.warns(DataWarning, match="in the order of the data's own points"):
        by_array = size(model, FIRST_FIVE)
    assert by_array == pytest.approx(1, abs=0.15)
    assert size(model, pd.Series(FIRST_FIVE, DOWN).sort_index()) == pytest.approx(by_array)
    assert size(model, 1, window=(1950, 2400)) == pytest.approx(by_array)


@pytest.mark.parametrize("start", [14, -10])
def test_a_clock_window_means_the_clock_wherever_the_day_begins(start, tmp_path):
    at = pd.date_range("2024-03-01 14:00", periods=144, freq="h")
    readings = pd.DataFrame({"id": np.repeat(range(30), 144), "at": np.tile(at, 30), "w": CURVES.ravel()})
    visits = visits_from_logger(readings, subject="id", timestamp="at", value="w", day_starts=start)
    visits[["time", "y"]] = VISITS[["time", "y"]]
    fitted(visits).save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert size(model, 1, window=("14:00", "18:30")) == pytest.approx(1, abs=0.15)
    assert_frame_equal(model.effect(1, window=("22:00", "02:00")), model.effect(1, window=(480, 720)))

    visits.attrs.clear()
    with pytest.warns(DataWarning, match="taken as minutes since midnight"):
        size(fitted(visits), 1, window=("14:00", "18:30"))
    told = fitted(visits, curves=Curve("w_*", starts_at="14:00"))
    assert size(told, 1, window=("14:00", "18:30")) == pytest.approx(size(model, 1, window=(0, 270)))
    with pytest.raises(OptionError, match="starts_at"):
        fitted(visits, curves=Curve("w_*", starts_at="2 pm"))


def test_the_simulated_sows_day_begins_at_two():
    visits = simulate_sows(30, n_groups=2, n_points=24, seed=1).visits
    model = fitted(visits, subject="sow", time="day", response="intake", curves="temp_*")
    assert_frame_equal(model.effect(1, window=("14:00", "18:00")), model.effect(1, window=(0, 240)))
