"""The formats that store their columns' types: Parquet, and those of Stata, SAS and SPSS.

Each reader ends in `assemble`, as that of R's files does.
"""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as arrow
import pyarrow.compute as compute

from pyldfr._io.files.cells import to_numbers
from pyldfr._io.files.dates import parse_times
from pyldfr._io.files.limits import check_bytes, check_cells, check_shape
from pyldfr._io.files.names import check_names, tidy
from pyldfr._io.files.options import Options, Table
from pyldfr._io.files.source import failures_as_damage
from pyldfr._io.files.text import Column
from pyldfr._numerics.runtime import progress
from pyldfr._support.installers import import_extra
from pyldfr._support.messages import warn
from pyldfr.errors import DataError, DataWarning

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # pandas' row labels
# How each file begins, by the name of pyreadstat's function for it.
MAGIC = {
    "read_dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "read_sav": rb"\$FL[23]@\(#\)",
    "read_xport": rb"HEADER RECORD\*{7}LIB",
    "read_sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
}
# pyreadstat knows only the plainest of Stata's and SAS's ways to display a date.
_DATE_FORMAT = re.compile(
    r"%-?t?d|(DATE|WEEKDAT[EX]|WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|MONYY|[BE]8601DA"
    r"|MOYR|QYR|WKYR|(YYQR?|YYMM|MMYY)[CDNPS]?|YYMON|JULIAN|NLDATE)\d*\.?$"
)
_DATETIME_FORMAT = re.compile(r"%-?tc|(DATETIME|DATEAMPM|[BE]8601DT)[\d.]*$")
_STATA_PERIOD = re.compile(r"%-?t?([hqmw])")  # which are counted from 1960
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_NO_ANSWER = re.compile(r"missing|refused|unknown|n.t know|not (applicable|asked)|no answer", re.IGNORECASE)


def read_parquet(content: bytes, options: Options) -> Table:
    from pyarrow import parquet

    arrow.array(pd.period_range("2000", periods=1))  # pandas now tells Arrow of its periods and intervals.
    with failures_as_damage("Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(content))
        stored = file.schema_arrow
        names = {field.name: _name(field, stored.names) for field in stored}
        names = {own: name for own, name in names.items() if name is not None}
        wanted = [own for own, name in names.items() if options.wants(name)] or list(names)[:1]
        check_names(name for name in stored.names if name in wanted)
        _check_size(file.metadata, len(wanted) / max(len(names), 1))
        schema = [stored.field(name) for name in wanted]
        texts = [field.name for field in schema if field.type in (arrow.string(), arrow.large_string())]
        # A repeated text is stored once, so it is measured before it is spelt out in every row.
        file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=texts, pre_buffer=False)
        table = file.read(wanted, use_threads=False)  # Arrow aborts if it lacks the memory for a thread.
        table.validate(full=True)
        check_bytes(sum(_text_size(chunk) for name in texts for chunk in table[name].chunks), copies=3)

        columns = []
        for field in progress(schema, "Reading"):
            column = table[field.name]
            if field.name in texts:
                column = column.cast(field.type)
            elif arrow.types.is_decimal(field.type):
                column = column.cast(arrow.string()).cast(arrow.float64())  # A direct cast rounds twice.
            # Objects keep long ids exact where a gap would turn them into floats.
            exact = field.name in options.text
            values = column.to_pandas(date_as_object=False, integer_object_nulls=exact, use_threads=False)
            columns.append((names[field.name], values))
        index = _range_index(stored.pandas_metadata)
        return assemble(columns + index, options, [*names.values(), *dict(index)])


def read_statistical(content: bytes, function: str, options: Options) -> Table:
    read = getattr(import_extra("pyreadstat", "files"), function)
    check_bytes(len(content), copies=8)
    with failures_as_damage("Stata, SAS or SPSS file"), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        _, about = read(str(path), metadataonly=True, encoding=options.encoding)
        names = about.column_names
        wanted = list(filter(options.wants, names)) or names[:1]
        check_shape(about.number_rows or 0, len(wanted), bytes_each=64)
        formats = set(filter(None, about.original_variable_types.values()))
        frame, about = read(
            str(path),
            usecols=wanted,
            encoding=options.encoding,
            dates_as_pandas_datetime=True,
            extra_date_formats=list(filter(_DATE_FORMAT.match, formats)),
            extra_datetime_formats=list(filter(_DATETIME_FORMAT.match, formats)),
        )
        for name in frame:
            if period := _STATA_PERIOD.match(about.original_variable_types[name] or ""):
                frame[name] = _first_days(frame[name].astype(float), period[1])
            elif pd.api.types.infer_dtype(frame[name]) == "time":  # pyreadstat drops a duration's days.
                raw = read(
                    str(path), usecols=[name], encoding=options.encoding, disable_datetime_conversion=True
                )
                lengths = pd.to_timedelta(raw[0][name], "ms" if function == "read_dta" else "s")
                frame[name] = lengths if lengths.dt.days.any() else frame[name]
        labels = about.variable_value_labels
        columns = [(name, _decode(frame[name], labels.get(name, {}))) for name in frame]
        return assemble(columns, options, names)


def assemble(columns: Sequence[tuple[str, Any]], options: Options, names: Sequence[str] = ()) -> Table:
    """`names` are all the file's columns, if only the wanted ones were read."""
    if not columns or not len(columns[0][1]):
        raise DataError("The table has no rows.")
    wanted = [(tidy(name), values) for name, values in columns if options.wants(name)]
    check_names(name for name, _ in wanted)
    finished = {
        name: _finish(pd.Series(values, name=name, copy=False), options).array for name, values in wanted
    }
    frame = pd.DataFrame(finished, pd.RangeIndex(len(columns[0][1])))
    return Table(frame, [tidy(name) for name in names or dict(columns)], options.settled)


def _finish(values: pd.Series, options: Options) -> pd.Series:
    if values.name in options.text:
        return Column.of(values).labels()
    if pd.api.types.infer_dtype(values) != "string":
        return values
    # Dates and coded numbers that came from a CSV file were often saved on as text.
    column, meanings = options.codes.split(Column.of(values))
    parsed = parse_times(column, options) if meanings is None else to_numbers(Column.of(values), options)
    return values if parsed is None else parsed


def _name(field: Any, taken: list[str]) -> Any:
    """pandas' unnamed row labels are kept if they are times, under the name that reset_index() gives them."""
    if not _UNNAMED_INDEX.fullmatch(field.name):
        return field.name
    if not (arrow.types.is_temporal(field.type) or "period" in f"{field.type}{field.metadata}"):
        return None
    return "index" if "index" not in taken and field.name == "__index_level_0__" else field.name.strip("_")


def _check_size(metadata: Any, share: float) -> None:
    """`share` is that of the columns which are read."""
    check_shape(metadata.num_rows, round(metadata.num_columns * share), bytes_each=24)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    check_cells(round(share * sum(chunk.num_values for chunk in chunks)), bytes_each=24)  # inside arrays too
    check_bytes(share * sum(chunk.total_uncompressed_size for chunk in chunks), copies=2)


def _text_size(chunk: Any) -> int:
    return compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0


def _range_index(pandas_metadata: dict[str, Any] | None) -> list[tuple[str, Any]]:
    """pandas stores an index of evenly spaced ids as a note, and not as a column."""
    columns = []
    for index in (pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            values = pd.RangeIndex(index["start"], index["stop"], index["step"])
            check_cells(len(values), bytes_each=32)
            columns.append((str(index["name"]), values))
    return columns


def _first_days(counts: pd.Series, period: str) -> pd.Series:
    """Stata's year has 52 weeks, of which the last is the longest."""
    months, days = (counts // 52 * 12, counts % 52 * 7) if period == "w" else (counts * _MONTHS_IN[period], 0)
    first = np.datetime64("1960-01") + months.to_numpy().astype("m8[M]")
    return pd.Series(first.astype("M8[us]") + np.asarray(days, float).astype("m8[D]"))


def _decode(values: pd.Series, labels: dict[Any, str]) -> Any:
    """Codes become their labels if all have one. A scale with labels at its ends stays numbers."""
    kind = pd.api.types.infer_dtype(values)
    if kind in ("string", "time"):
        values = values.map(lambda value: str(value) or None, na_action="ignore")  # "" is their missing text.
    elif kind in ("integer", "integer-na", "floating", "mixed-integer-float", "empty"):
        values = values.astype(float)
        if ((values % 1 == 0) & (values.abs() < 2**53)).all():  # SAS and SPSS store ids too as floats.
            values = values.astype("int64")
    if not labels:
        return values
    used = values.dropna().drop_duplicates().sort_values().tolist()
    no_answers = [code for code in used if _NO_ANSWER.search(labels.get(code, ""))]
    if all(code in labels for code in used) and len(no_answers) < len(used):
        return pd.Categorical(values.map(labels), list(dict.fromkeys(labels[code] for code in used)))
    if no_answers:
        warn(
            f"Column {values.name!r} has the value {no_answers[0]!r}, labelled {labels[no_answers[0]]!r}, "
            "which the file does not declare as missing. It was kept: make it missing if it is no "
            "measurement.",
            DataWarning,
        )
    return values
