"""The files of Stata, SAS and SPSS."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._checks import import_extra, warn
from pyldfr._files.limits import check_bytes, check_shape
from pyldfr._files.options import Options, Table
from pyldfr._files.source import failures_as_damage
from pyldfr._files.typed import assemble
from pyldfr.errors import DataWarning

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
