"""The options about files that the commands share."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from pyldfr._checks import import_extra
from pyldfr._files.text import NO_VALUE
from pyldfr._visits.curve_names import number_in
from pyldfr.errors import OptionError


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


def check_report(report: Path | None, *others: Path | None) -> None:
    check_output(report, *others)
    if report is not None:
        import_extra("matplotlib", "plot")
