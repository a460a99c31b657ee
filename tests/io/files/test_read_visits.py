"""Files as people save them give the clean file's result, or an error that names the cause."""

import bz2
import datetime
import gzip
import io
import lzma
import subprocess
import sys
import warnings
import zipfile
from contextlib import nullcontext, suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from support import PYTHON, small

from pyldfr import LDFR, read_visits
from pyldfr._io.files import delimited, write_csv
from pyldfr._io.files.read import read_table
from pyldfr._io.files.write import atomic_write
from pyldfr.errors import (
    DataError,
    DataWarning,
    MissingDependencyError,
    OptionError,
    PyldfrError,
    TooLargeError,
)

pytestmark = pytest.mark.filterwarnings("error::pyldfr.errors.PyldfrWarning")
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)

CLEAN = """\
id,date,name,n,w_1,w_2
007,2024-01-05,Zoé,1,1234.5,-0.25
007,2024-01-31,Zoé,2,,0.1
012,2024-02-02,Al,3,12,2.75
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "012"],
        "date": pd.to_datetime(["2024-01-05", "2024-01-31", "2024-02-02"]).as_unit("us"),
        "name": ["Zoé", "Zoé", "Al"],
        "n": [1, 2, 3],
        "w_1": [1234.5, np.nan, 12],
        "w_2": [-0.25, 0.1, 2.75],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "visits"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return (read_table if "fallback" in options else read_visits)(path, **options)

    return read


def with_dates(*dates):
    text = CLEAN
    for iso, date in zip(["2024-01-05", "2024-01-31", "2024-02-02"], dates, strict=True):
        text = text.replace(iso, date)
    return text


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def parquet(frame):
    return frame.to_parquet()


def rows_of(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends and accents": CLEAN.replace("\n", "\r").replace("é", "e\u0301", 1),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic signs": CLEAN.replace("1234", "1\xa0234").replace("-0.25", "\u22120\uff0e25"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Sow study\n\n" + CLEAN,
    "padded title": "Sow study, 2024;;;;;\n;;;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n012", "\n\n  \n,,,,,\nNA,,-,,,\n012") + "\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    **{f"{mark} for missing": CLEAN.replace(",,", f",{mark},") for mark in ["NA", ".", "#N/A", "#DIV/0!"]},
    "day first": with_dates("5.1.2024", "31.01.2024", "02.02.2024"),
    "month first": with_dates("1/5/24", "1/31/24", "2/2/24"),
    "month names": with_dates("05JAN2024", '"January 31st, 2024"', "2-Feb-24"),
    "dates with times": with_dates("2024/1/5 12:00 AM", "2024-01-31T00:00:00.000", "2024-02-02 0:00"),
    "dates as digits": with_dates("20240105", "20240131", "20240202"),
    "dates as serial numbers": with_dates("45296", "45322", "45324"),
    "zip": zipped({"data/v.csv": CLEAN, "__MACOSX/._v.csv": "x", "README.txt": "x"}),
    "quotes": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    **{packer.__name__: packer.compress(CLEAN.encode()) for packer in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("stretch", [1, 2**20])
@pytest.mark.parametrize("way", SAME)
def test_the_same_as_the_clean_file(read, monkeypatch, way, stretch):
    monkeypatch.setattr(delimited, "_CHUNK", stretch)
    with pytest.warns(DataWarning, match="read as utf-16") if "UTF-16" in way else nullcontext():
        assert_frame_equal(read(SAME[way]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*option encoding"),
        ("Exported,today\n" + CLEAN, "header was found in line 2"),
    ],
)
def test_the_same_with_a_warning(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_frame_equal(read(content), EXPECTED)


def test_a_guessed_encoding_is_shown_and_can_be_corrected(read):
    with pytest.warns(DataWarning, match="line 2 has '1,ÄÐ'.*option encoding"):
        read(content := "id,x\n1,男\n".encode("gbk"))
    assert read(content, encoding="gbk")["x"].tolist() == ["男"]


@pytest.mark.parametrize(
    ("content", "option", "setting", "expected"),
    [
        ("id,x\n1,01/02/2024\n", "dayfirst", True, pd.Timestamp("2024-02-01")),
        ("id,x\n1,01/02/2024 2:30 pm\n", "dayfirst", False, pd.Timestamp("2024-01-02 14:30")),
        ("id,x\n1,24-01-31\n", "dayfirst", True, pd.Timestamp("2031-01-24")),
        ("id;x\n1;1.234\n", "decimal", ",", 1234),
        ("id;x\n1;1,234\n", "decimal", ",", 1.234),
        ('id,x\n1,"1,234"\n', "decimal", ".", 1234),
        ("id,x\n1,Жанна\n".encode("cp1251"), "encoding", "cp1251", "Жанна"),
    ],
)
def test_what_is_ambiguous_takes_an_option(read, content, option, setting, expected):
    with pytest.raises(DataError, match=f"(?i)line 2.*option {option}"):
        read(content)
    assert read(content, **{option: setting})["x"].tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "expected"),
    [("x,y\n1.234,1\n", 1.234), ("x;y\n1,234;0,5\n", 1.234), ("x;y\n1.234;0,5\n", 1234)],
)
def test_the_rest_of_the_file_settles_a_decimal_mark(read, content, expected):
    assert read(content)["x"].tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (bytes(range(256)), "not plain text"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls workbook is damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 'a.csv', 'b.csv'"),
        ("id,x,y\n" + "a,b,1\n" * 5 + "Note\na,b,high\na,b,1\n", "one cell.*line 7"),
        ("id,y\n", "no rows"),
        ("id y\n1 2\n", "only one column"),
        ("1,2,3\n4,5,6\n", "only numbers"),
        ("id,y, y\n1,2,3\n", "named 'y'"),
        ("id,,y\na,2,3\nb,5,6\n", "Column 2 has no name"),
        (CLEAN.replace("2.75", "2,75"), "Column 7 has no name.*line 4"),
        (CLEAN.replace("Al", '"Al'), "Line 4.*quotes"),
        (CLEAN + "Source: the farm\n", "one cell.*line 5"),
        (CLEAN + "Total,,,6,1246.5,2.6\n", "line 5.*totals"),
        (with_dates("13/1/2024", "1/13/2024", "1/1/2024"), "day-first, but '1/13/2024' is month-first"),
        (CLEAN.replace("02-02", "02-30"), "'2024-02-30' in column 'date', line 4 is not a possible date"),
        (CLEAN.replace("02-02", "02-02 10:00Z"), "no time zone"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(DataError, match=f"visits: .*{message}"):
        read(content)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: The file cannot be opened"):
        read_visits(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="folder"):
        read_visits(tmp_path)
    with pytest.raises(OptionError, match="path"):
        read_visits(None)


@pytest.mark.parametrize(
    "option", [{"dayfirst": "yes"}, {"decimal": ";"}, {"encoding": "hex"}, {"sheet": "a"}, {"text": 1}]
)
def test_mistaken_options(read, option):
    with pytest.raises(OptionError, match=next(iter(option))):
        read(CLEAN, **option)


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("id,x,y\na,1,2\nb,3\n", "fewer cells.*line 3", [1, 3]),
        ("id,x\na,1\nb,<2\nc,3\n", "'<2' in column 'x', line 3", ["1", "<2", "3"]),
        ("id;x\na;1.5\nb;2,5\n", "'2,5' in column 'x', line 3", ["1.5", "2,5"]),
        ("id,x\na,male\nb,Male\n", "line 3 and 'male' count as different", ["male", "Male"]),
        (
            "id,x\na,2024-03-31 01:00+01:00\nb,2024-03-31 03:00+02\n",
            "converted to UTC",
            [pd.Timestamp("2024-03-31 00:00Z"), pd.Timestamp("2024-03-31 01:00Z")],
        ),
    ],
)
def test_doubtful_cells_are_kept_and_named(read, content, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert read(content)["x"].tolist() == expected


def test_ids_stay_as_written(read):
    visits = read(" ID ,y\n1e5,1\n1.10,2\nNA,3\n,4\n", text=["id ", "absent"])
    assert visits["ID"].fillna("gap").tolist() == ["1e5", "1.10", "NA", "gap"]
    visits = read(
        ",a,b,candidate,arm,ok\n0,9007199254740993,9007199254740993,45296,None,TRUE\n1,1,,45297,x,false"
    )
    assert visits.iloc[0].tolist() == [0, 2**53 + 1, "9007199254740993", 45296, "None", True]
    assert visits.columns[0] == "row_name"


@seeded
@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_floats_come_back_exactly(tmp_path, values):
    write_csv(pd.DataFrame({"id": "a", "x": values}), tmp_path / "out.csv")
    assert read_visits(tmp_path / "out.csv")["x"].tolist() == values


def test_a_wide_frame_is_in_one_piece(read, recwarn):
    frame = pd.DataFrame(np.arange(900).reshape(3, 300)).add_prefix("w_")
    visits = read(frame.to_csv(index=False))
    assert_frame_equal(visits, frame)
    visits["new"] = 0  # pandas would warn here of a fragmented frame.
    assert not recwarn


def test_workbooks(read):
    rows = [["Sow study"], [], *rows_of(EXPECTED)]
    assert_frame_equal(read(workbook(visits=rows)), EXPECTED, check_exact=True)
    two = workbook(notes=[["Read me"]], visits=rows)
    assert_frame_equal(read(two, sheet="Visits"), EXPECTED)
    with pytest.raises(DataError, match=r"'notes', 'visits'.*option sheet"):
        read(two)
    with pytest.raises(OptionError, match="Did you mean 'visits'"):
        read(two, sheet="visit")
    visits = read(workbook(a=[["id", datetime.time(0, 30), 450.5], [1, 1.234, "0,5"]]), decimal=",")
    assert visits.iloc[0].to_dict() == {"id": 1, "00:30:00": 1.234, "450.5": 0.5}
    with pytest.warns(DataWarning, match="formulas with no stored result"):
        read(workbook(a=[["id", "y"], [1, "=1+1"]]))


def test_parquet(read):
    assert_frame_equal(read(parquet(EXPECTED.set_index(np.array([5, 1, 2])))), EXPECTED, check_exact=True)
    frame = pd.DataFrame({"day": [datetime.date(2024, 1, 5)] * 2, "w": [[1.0, 2.0], [3.0, 4.0]]})
    visits = read(parquet(frame.set_index(pd.RangeIndex(7, 9, name="id"))), text=["ID"])
    assert visits["id"].tolist() == ["7", "8"]
    assert visits["day"].tolist() == [pd.Timestamp("2024-01-05")] * 2
    assert np.stack(visits["w"]).tolist() == [[1, 2], [3, 4]]


R_FILES = """
setwd(commandArgs(TRUE))
d <- data.frame(id = c(7, 30123456789), n = 1:2, gap = c(1L, NA), ok = c(TRUE, NA), name = c("Zo\\u00e9", NA))
d$sex <- factor(c(NA, "male"), c("male", "female"))
d$date <- as.Date(c("2024-01-05", NA))
d$written <- c("2024-01-05", "2024-01-31")
d$at <- as.POSIXct(c("2024-07-01 14:00", NA), tz = "Europe/Berlin")
d$age <- as.difftime(c(1.5, NA), units = "weeks")
d$cca <- I(matrix(c(0.1, 0.2, NA, 0.4), 2))
d$nir <- matrix(1:4, 2, dimnames = list(NULL, c("nm450", "nm452.5")))
d$ir <- matrix(5:8, 2, dimnames = list(NULL, c("900 nm", "902.5 nm")))
d$z <- scale(c(1, 3), scale = FALSE)
saveRDS(d, "d.rds"); saveRDS(d, "plain.rds", compress = FALSE); saveRDS(d, "old.rds", version = 2)
f <- function(x) x; other <- data.frame(a = 1)
save(d, f, file = "one.RData", compress = "xz"); save(d, other, file = "two.RData")
saveRDS(1:3, "vector.rds")
saveRDS(structure(list(a = 1:1e9), class = "data.frame", row.names = c(NA, -1e9L)), "huge.rds")
"""


@pytest.fixture(scope="module")
def r_files(tmp_path_factory):
    pytest.importorskip("rdata")
    folder = tmp_path_factory.mktemp("r")
    (folder / "write.R").write_text(R_FILES)
    subprocess.run(["Rscript", folder / "write.R", folder], check=True)
    return folder


@pytest.mark.parametrize(
    ("name", "sheet"), [("d.rds", None), ("old.rds", None), ("one.RData", None), ("two.RData", "d")]
)
@pytest.mark.r
def test_r_data_frames(r_files, name, sheet):
    visits = read_visits(r_files / name, sheet=sheet, text=["id"])
    expected = {
        "id": ["7", "30123456789"],
        "n": [1, 2],
        "gap": [1, None],
        "ok": [True, None],
        "name": ["Zoé", None],
        "sex": [None, "male"],
        "date": [pd.Timestamp("2024-01-05"), None],
        "written": [pd.Timestamp("2024-01-05"), pd.Timestamp("2024-01-31")],
        "at": [pd.Timestamp("2024-07-01 12:00Z"), None],
        "age": [pd.Timedelta(days=10.5), None],
        "cca_1": [0.1, 0.2],
        "cca_2": [None, 0.4],
        "nir_450": [1, 2],
        "nir_452.5": [3, 4],
        "ir_900": [5, 6],
        "ir_902.5": [7, 8],
        "z": [-1, 1],
    }
    assert rows_of(visits) == [list(expected), *map(list, zip(*expected.values(), strict=True))]
    assert visits["sex"].cat.categories.tolist() == ["male", "female"]
    assert visits["at"][0].hour == 14


@pytest.mark.r
def test_r_files_that_are_refused(r_files, monkeypatch):
    monkeypatch.setattr("pyldfr._support.memory._available_memory", lambda: 1e10)
    with pytest.raises(DataError, match=r"'d', 'other'.*option sheet"):
        read_visits(r_files / "two.RData")
    with pytest.raises(DataError, match="no data frame"):
        read_visits(r_files / "vector.rds")
    with pytest.raises(TooLargeError, match="cells"):
        read_visits(r_files / "huge.rds")


def test_what_turns_up_late_in_a_long_file(read, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 30)
    content = "id;n;x;big;note\n" + "1;2;3;1.234;a\n" * 20 + '\n007;NA;0,5;1.234.567;"b;\n""c"""\n8;2;3;1;d'
    table = read(content, fallback={})
    assert rows_of(table.frame)[20:22] == [["1", 2, 3, 1234, "a"], ["007", None, 0.5, 1234567, 'b;\n"c"']]
    assert (table.unit, list(table.lines[-3:])) == ("line", [21, 23, 25])


def test_floats_are_rounded_correctly(read):
    rng = np.random.default_rng(0)
    cells = [f"{rng.integers(10**18)}.{rng.integers(10**9)}e{rng.integers(-330, 280)}" for _ in range(2000)]
    for text in (cells, [cell.replace(".", ",") for cell in cells]):
        assert read("id;x\n" + "".join(f"a;{cell}\n" for cell in text))["x"].tolist() == list(
            map(float, cells)
        )


def test_stamps_of_a_logger(read):
    stamps = pd.date_range("2024-01-01", periods=3000, freq="601250ms", unit="us")
    visits = read(
        pd.DataFrame({"id": 1, "at": stamps.strftime("%m/%d/%Y %I:%M:%S.%f %p")}).to_csv(index=False)
    )
    assert visits["at"].tolist() == stamps.tolist()


@pytest.mark.parametrize("save", [lambda f: f.to_csv(index=False), parquet, lambda f: workbook(a=rows_of(f))])
def test_columns_that_are_not_used_raise_nothing(read, save):
    frame = pd.DataFrame({"ID": [1, 2], "born": "01/02/1980", "sex": ["m", "M"], "w_1": 0.5, "x[1]": 2})
    table = read(save(frame), columns=[" id", "W_*", "x[1]", "absent"], fallback={})
    assert_frame_equal(table.frame, frame[["ID", "w_1", "x[1]"]])
    assert table.names == list(frame)


def test_a_column_that_is_not_used_may_show_the_decimal_mark(read):
    assert read("x;y\n1.234;0,5\n", columns=["x"])["x"].tolist() == [1234]


def test_a_fallback_settles_only_what_is_open(read):
    memory = {"dayfirst": True, "decimal": ",", "encoding": "cp1251"}
    table = read("t;x;name\n01/02/2024;1.234;Жанна\n".encode("cp1251"), fallback=memory)
    assert (rows_of(table.frame)[1], table.settled) == ([pd.Timestamp("2024-02-01"), 1234, "Жанна"], memory)
    with pytest.warns(DataWarning, match="is month-first"):
        table = read("t;x;name\n01/13/2024;1.5;Жанна\n", fallback=memory)
    assert rows_of(table.frame)[1] == [pd.Timestamp("2024-01-13"), 1.5, "Жанна"]
    assert read(CLEAN, fallback=memory).settled == {}
    two = workbook(notes=[["Read me"]], visits=rows_of(EXPECTED))
    assert read(two, fallback={"sheet": "visits"}).settled == {"sheet": "visits"}


@pytest.mark.parametrize("table", [CLEAN, EUROPEAN])
@pytest.mark.parametrize("line", ['"Key {}:","value"', "Key {}: value", "Key {}\t5", "Key {};5;;;;"])
def test_a_devices_preamble(read, table, line):
    header, rows = table.split("\n", 1)
    content = "\n".join(["Export", *map(line.format, range(300)), "", header, rows * 7])
    expected = pd.concat([EXPECTED] * 7, ignore_index=True)
    assert_frame_equal(read(content), expected)
    assert_frame_equal(read('"' + content, header=303), expected)
    with pytest.raises(DataError, match=r"line 302\. Change the option header"):
        read(content, header=302)


@pytest.mark.parametrize("early", [datetime.datetime(2016, 11, 4), "11.04.2016", "04/11/16", "04/11/2016"])
def test_dates_half_converted_by_a_spreadsheet(read, early):
    with pytest.warns(DataWarning, match="row 2 may have its day and month swapped"):
        read(workbook(a=[["id", "t"], [1, early], [1, "4/13/2016"]]))
    read("id,t\n1,11/4/2016\n1,11/13/2016\n")


@pytest.mark.parametrize("spell", [str, pd.Timedelta.isoformat, lambda span: str(span.to_pytimedelta())])
def test_timedeltas_as_text(read, spell):
    spans = pd.to_timedelta([4, 76.51, 24, -1], unit="h").round("s").tolist()
    content = pd.DataFrame({"t": map(spell, spans), "arm": "7 days", "at": "04:00:00"}).to_csv(index=False)
    assert rows_of(read(content))[1:] == [[span, "7 days", "04:00:00"] for span in spans]


def test_whole_days_as_text_serve_as_a_models_time(read):
    visits = small()
    visits["time"] = pd.to_timedelta((visits["time"] * 1000).round(), unit="D")
    model, again = LDFR(**PYTHON).fit(visits), read(visits.to_csv(index=False))
    assert again["time"][0].endswith(" days")
    np.testing.assert_allclose(model.predict(again), model.predict(visits))


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_statistical_packages(tmp_path, kind):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    frame = EXPECTED.assign(name=["Zoe", None, "Al"], sex=[2.0, 1.0, 2.0], pain=[0, 5, 10])
    labels = {"sex": {1: "male", 2: "female"}, "pain": {0: "none", 10: "worst"}}
    write(frame, tmp_path / "v", **({} if kind == "xport" else {"variable_value_labels": labels}))
    sex = [2, 1, 2] if kind == "xport" else pd.Categorical(["female", "male", "female"], ["male", "female"])
    visits = read_visits(tmp_path / "v")
    # pandas 2 gives these dates in nanoseconds.
    assert_frame_equal(visits.assign(date=visits["date"].dt.as_unit("us")), frame.assign(sex=sex))
    assert list(read_visits(tmp_path / "v", columns=["W_*"])) == ["w_1", "w_2"]


def test_missing_codes_of_spss(tmp_path):
    write = pytest.importorskip("pyreadstat").write_sav
    frame, labels = pd.DataFrame({"id": [1, 2], "y": [1.5, 99]}), {"y": {99: "Refused"}}
    write(frame, tmp_path / "v", missing_ranges={"y": [99]}, variable_value_labels=labels)
    assert rows_of(read_visits(tmp_path / "v"))[1:] == [[1, 1.5], [2, None]]
    write(frame, tmp_path / "v", variable_value_labels=labels)
    with pytest.warns(DataWarning, match="99.*Refused"):
        read_visits(tmp_path / "v")


def test_old_workbooks(read):
    xlwt = pytest.importorskip("xlwt")
    sheet = (book := xlwt.Workbook()).add_sheet("visits")
    for i, row in enumerate(rows_of(EXPECTED.astype({"id": int}))):
        for j, value in enumerate(row):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str={0: "000", 1: "dd/mm/yy"}.get(j, "General")))
    book.save(stream := io.BytesIO())
    assert_frame_equal(read(stream.getvalue()), EXPECTED, check_exact=True)


def test_a_missing_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(MissingDependencyError, match="pip install pyreadstat"):
        read("<stata_dta>")


@pytest.mark.parametrize(
    "make",
    [
        lambda: "a,b\n" + "1,2\n" * 4_000_000,
        lambda: gzip.compress(b"1,2\n" * 2**18) * 99,
        lambda: zipped({"v.csv": b"1,2\n" * 15_000_000}),
        lambda: parquet(pd.DataFrame({"a": np.zeros(3_000_000)})),
    ],
)
def test_the_memory_at_hand_is_the_limit(read, monkeypatch, make):
    monkeypatch.setattr("pyldfr._support.memory._available_memory", lambda: 1e7)
    with pytest.raises(TooLargeError, match="GB of memory"):
        read(make())


PIECES = [
    *',,,;;\t\n\n\n\r"|. -e0',
    "1",
    "12",
    "1.234",
    "1,5",
    "é",
    "NA",
    "x",
    "y",
    "inf",
    "true",
    "sep=",
    "\u0663",
]
PIECES += [
    "2024-01-31",
    "1/2/24",
    "31 Jan 2024",
    " 25:61",
    " 1:00 pm",
    "+99:00",
    "Z",
    "9" * 30,
    "date",
    "\x1c",
]
OPTIONS = st.fixed_dictionaries(
    {"dayfirst": st.sampled_from([None, True, False]), "decimal": st.sampled_from([None, ".", ","])}
)


@seeded
@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=3).map("".join), max_size=6), st.binary(), OPTIONS)
def test_any_text_raises_only_our_own_errors(read, cells, junk, options):
    for content in ("".join(cells), "id;date\n" + "".join(f"a;{cell}\n" for cell in cells), junk):
        with suppress(PyldfrError), warnings.catch_warnings(action="ignore"):
            assert len(read(content, **options)) > 0


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", pytest.param("rds", marks=pytest.mark.r)])
def test_damaged_files_raise_only_our_own_errors(read, request, kind):
    sound = {
        "csv": CLEAN.encode,
        "xlsx": lambda: workbook(a=rows_of(EXPECTED)),
        "parquet": lambda: parquet(EXPECTED),
        "rds": lambda: (request.getfixturevalue("r_files") / "plain.rds").read_bytes(),
    }[kind]()
    assert len(read(sound)) > 1

    @seeded
    @given(st.integers(0, len(sound) - 1), st.integers(0, 255), st.booleans())
    def check(place, byte, cut):
        with suppress(PyldfrError), warnings.catch_warnings(action="ignore"):
            assert len(read(sound[:place] + bytes([byte]) + (b"" if cut else sound[place + 1 :]))) > 0

    check()


def test_formulas_are_written_as_text(tmp_path, capsysbinary):
    frame = pd.DataFrame({"=id": ["=1+1", "+x", "-x", " @x", "-1.5", "é\r=1"], "y": -1.5}, index=[0] * 6)
    expected = "'=id,y\n'=1+1,-1.5\n'+x,-1.5\n'-x,-1.5\n' @x,-1.5\n-1.5,-1.5\n\"é\n=1\",-1.5\n".encode()
    write_csv(frame, tmp_path / "out.csv")
    write_csv(frame.astype({"=id": "category"}), None)
    assert (tmp_path / "out.csv").read_bytes() == capsysbinary.readouterr().out == expected
    assert frame.iloc[0, 0] == "=1+1"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write_half():
        with atomic_write(path) as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
def test_permissions_follow_the_umask_or_the_old_file(tmp_path):
    usual, new, private = tmp_path / "usual", tmp_path / "new", tmp_path / "private"
    usual.touch()
    private.touch(0o600)
    write_csv(EXPECTED, new)
    write_csv(EXPECTED, private)
    assert new.stat().st_mode == usual.stat().st_mode
    assert private.stat().st_mode & 0o777 == 0o600
