"""A value keeps its meaning, whatever the format of its file."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from support import run_r

from pyldfr import read_visits, reshape
from pyldfr.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")
COLUMNS = {"timestamp": "at", "value": "x"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("write", "form", "stored", "meant"),
    [
        ("write_dta", "%tm", 770, "2024-03-01"),
        ("write_dta", "%tq", 257, "2024-04-01"),
        ("write_dta", "%th", -1, "1959-07-01"),
        ("write_dta", "%tw", 64 * 52 + 2, "2024-01-15"),
        ("write_sav", "MOYR8", 13928630400, "2024-03-01"),
        ("write_sav", "QYR8", 13931308800, "2024-04-01"),
        ("write_xport", "YYQ6.", 23467, "2024-04-01"),
        ("write_sav", "TIME8", 90000, datetime.timedelta(hours=25)),
    ],
)
def test_the_dates_and_durations_of_stata_spss_and_sas(write, form, stored, meant):
    getattr(pyreadstat, write)(pd.DataFrame({"x": [stored, np.nan]}), "t", variable_format={"x": form})
    found = read_visits("t")["x"]
    assert found[0] == (pd.Timestamp(meant) if isinstance(meant, str) else meant)
    assert pd.isna(found[1])


def test_a_parquet_files_unnamed_index_is_kept_if_it_holds_dates():
    dates = pd.date_range("2024-03-01", periods=3)
    pd.DataFrame({"x": [1, 2, 3]}, dates).to_parquet("t")
    assert_array_equal(read_visits("t")["index"], dates)
    pd.DataFrame({"x": [1, 2, 3]}, [5, 1, 2]).to_parquet("t")
    assert list(read_visits("t")) == ["x"]


@pytest.mark.r
def test_rs_zones_declared_gaps_and_other_objects(tmp_path):
    in_r = run_r(f"""
        home <- setwd("{tmp_path}")
        at <- function(zone) .POSIXct(1709330400, zone)
        zones <- c("UTC+2", "EST5EDT", "<+0530>-5:30", "Etc/GMT-3", "Europe/Paris", "EST5")
        saveRDS(as.data.frame(lapply(zones, at), col.names = letters[1:6]), "zones")
        saveRDS(data.frame(at = at("")), "local")
        gaps <- data.frame(x = c(2, 9, 98, 5), y = c("a", "?", "b", "c"))
        gaps$x <- structure(gaps$x, na_values = 9, na_range = c(90, Inf))
        gaps$y <- structure(gaps$y, na_values = "?")
        fit <- lm(dist ~ speed, cars)
        f <- compiler::cmpfun(function(x) x + 1)
        save(gaps, fit, f, file = "gaps")
        setwd(home)
        give(hours = unname(sapply(zones, function(zone) as.POSIXlt(at(zone))$hour)))
    """)
    assert [time.hour for time in read_visits("zones").iloc[0]] == list(in_r["hours"])
    with pytest.warns(DataWarning, match="no time zone"):
        assert read_visits("local")["at"][0].timestamp() == 1709330400
    assert read_visits("gaps").isna().T.to_numpy().tolist() == [[0, 1, 1, 0], [0, 1, 0, 0]]


def test_a_flag_after_a_comma_is_no_decimal_beside_decimal_points(tmp_path):
    rows = [f'"2024-03-01T0{hour}:00","41.96","+0{hour}04,1"' for hour in range(4)]
    (tmp_path / "t").write_text("\n".join(["at,latitude,x", *rows]))
    with pytest.warns(DataWarning, match="was read as text"):
        assert read_visits("t")["x"][2] == "+0204,1"
    with pytest.raises(DataError, match="split the column"):
        reshape("t", **COLUMNS)
