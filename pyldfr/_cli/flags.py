"""The flags that commands share: their declarations, and the checks and parsers of their values."""

from collections.abc import Hashable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from pyldfr._data.clock import Clock
from pyldfr._data.curve_names import number_in
from pyldfr._io.files.dates import parse_times as read_column
from pyldfr._io.files.options import Options
from pyldfr._io.files.text import NO_VALUE, Column
from pyldfr._results.model import Model
from pyldfr._support.installers import import_extra
from pyldfr.errors import DataError, OptionError

_EXAMPLES = {
    "date": "a date such as 2024-12-31",
    "datetime": "a date such as 2024-12-31 or 2024-12-31T14:00",
    "timedelta": "a number of days, or a length such as 36h",
}


def in_panel(panel: str, description: str, *names: str) -> Any:
    return typer.Option(*names, help=description, rich_help_panel=panel)


def _option(description: str, *names: str, **settings: Any) -> Any:
    return typer.Option(
        *names, help=description, rich_help_panel="Reading the file", show_default=False, **settings
    )


File = Annotated[Path, typer.Argument(help="Visits, one a row: CSV, a workbook, or a data file.")]
ModelFile = Annotated[Path, typer.Argument(help="A model saved by `pyldfr fit` or by save().")]
CsvOutput = Annotated[Path | None, typer.Option("--output", "-o", help="Write here, not to standard output.")]
Report = Annotated[Path | None, typer.Option(help="Write an HTML page with the findings and the plots.")]
DayFirst = Annotated[
    bool | None, _option("How to read a date such as 01/02/2024.", "--dayfirst/--monthfirst")
]
DateOrderText = Annotated[
    str | None, _option("dmy, mdy, or ymd for a date such as 24.01.31.", "--date-order")
]
CodesText = Annotated[
    list[str] | None,
    _option("What a cell stands for, as High=400, or -9999= for a gap. Repeat for more.", "--codes"),
]
Decimal = Annotated[str | None, _option("The decimal mark, '.' or ',', where the file leaves it open.")]
Encoding = Annotated[str | None, _option("The text's encoding, such as cp1250.")]
Header = Annotated[
    int | None, _option("The line of the column names, if it is not found. 0 if there is none.")
]
Sheet = Annotated[str | None, _option("The sheet of a workbook, or the object in an .RData file.")]


def check_output(path: Path | None, *inputs: Path | None) -> None:
    """Before the work is done, and not after."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        raise OptionError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    if any(other is not None and path.resolve() == other.resolve() for other in inputs):
        raise OptionError(f"{path} is named twice, and would be overwritten. Choose another name.")


def check_csv_output(path: Path | None, *inputs: Path | None) -> None:
    check_output(path, *inputs)
    if path is not None and path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".rds", ".rdata"):
        raise OptionError(f"The table is written as CSV. Name the file {path.with_suffix('.csv')}.")


def check_report(report: Path | None, *others: Path | None) -> None:
    check_output(report, *others)
    if report is not None:
        import_extra("matplotlib", "plot")


def reading_options(*values: object, codes: list[str] | None) -> dict[str, Any]:
    names = ("dayfirst", "date_order", "decimal", "encoding", "sheet", "header")
    return dict(zip(names, values, strict=True), codes=dict(map(_code, codes)) if codes else None)


def _code(text: str) -> tuple[str, float | None]:
    code, equals, meaning = text.rpartition("=")
    is_gap = meaning.strip().lower() in NO_VALUE
    if not (code and equals) or not (is_gap or pd.notna(number_in(meaning))):
        raise OptionError(
            f"--codes takes a cell and its number, as High=400, or -9999= for a gap; not {text!r}."
        )
    return code, None if is_gap else number_in(meaning)


def split(values: list[str] | None) -> list[str]:
    return [item.strip() for value in values or [] for item in value.split(",")]


def parse_lag(text: str) -> float | str:
    return float(text) if pd.notna(pd.to_numeric(text, errors="coerce")) else text


def parse_times(model: Model, values: list[str] | None) -> list[Any] | None:
    return [parse_time(model, text) for text in split(values)] or None


def parse_time(model: Model, text: str) -> Any:
    clock = model.schema.clock
    try:
        time = _time(clock, text)
    except (ValueError, OverflowError, DataError):
        time = None
    if pd.isna(time):
        expected = _EXAMPLES.get(clock.kind, "a number")
        raise OptionError(f"{text!r} is not a time like those of {model.schema.time!r}. Give {expected}.")
    return time


def parse_level(model: Model, text: str | None) -> Hashable:
    """The level of `curves_by` that is written so. Other text is left for the model to find or refuse."""
    levels = model.schema.levels("curves_by")
    return dict(zip(levels.astype(str), levels, strict=True)).get(text, text)


def _time(clock: Clock, text: str) -> Any:
    if clock.kind in ("integer", "number"):
        return pd.to_numeric(text)
    if clock.kind == "timedelta":
        length = parse_lag(text)
        return pd.Timedelta(length) if isinstance(length, str) else pd.Timedelta(days=length)
    read = read_column(Column.of(pd.Series([text], name="date")), Options(may_be_text=False))
    time, zone = pd.to_datetime(text, format="ISO8601") if read is None else read[0], clock.ends[0].tzinfo
    if zone is None:
        return time
    if time.tzinfo is not None:
        return time.tz_convert(zone)
    if pd.isna(local := time.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")) and pd.notna(time):
        raise OptionError(f"The clocks change at {text} in {zone}. Add its offset from UTC, as in +01:00.")
    return local
