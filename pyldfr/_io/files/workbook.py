"""Excel workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterable
from contextlib import closing
from typing import Any, NamedTuple

from pyldfr._io.files.cells import to_table
from pyldfr._io.files.layout import Sheet
from pyldfr._io.files.limits import check_bytes, check_shape
from pyldfr._io.files.options import Options, Table
from pyldfr._io.files.source import failures_as_damage
from pyldfr._io.files.text import RowChunk
from pyldfr._numerics.runtime import progress
from pyldfr._support.installers import import_extra
from pyldfr._support.messages import warn
from pyldfr.errors import DataError, DataWarning

# Programs other than spreadsheets write formulas without working them out.
_UNCOMPUTED = re.compile(rb'(?<!t="str")><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_DAY_ZERO = datetime.datetime(1899, 12, 31), datetime.datetime(1904, 1, 1)  # of Excel's two calendars


def read_workbook(content: bytes, options: Options) -> Table:
    with failures_as_damage("workbook"):
        _check_archive(content)
        openpyxl = import_extra("openpyxl", "files")
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs declare too few rows, and the rest would be lost.
            names = [sheet.title for sheet in book.worksheets if options.sheet or _shows_data(sheet)]
            rows = _read_rows(book[options.choose(names, "sheet with data")].iter_rows())
    return _to_table(rows, options)


def read_old_workbook(content: bytes, options: Options) -> Table:
    xlrd = import_extra("xlrd", "files")
    check_bytes(len(content), copies=16)
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise DataError("The workbook has a password. Save it without one.")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp.time() if cell.value < 1 else stamp
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() and abs(cell.value) < 2**53 else cell.value
        return {xlrd.XL_CELL_BOOLEAN: bool(cell.value), xlrd.XL_CELL_ERROR: "#N/A"}.get(
            cell.ctype, cell.value
        )

    with failures_as_damage("old .xls workbook"):
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        formats = [getattr(book.format_map.get(style.format_key), "format_str", "") for style in book.xf_list]
        names = [
            sheet.name
            for sheet in book.sheets()
            if options.sheet or (not sheet.visibility and any(c.value for row in sheet for c in row))
        ]
        sheet = book.sheet_by_name(options.choose(names, "sheet with data"))
        rows = _read_rows([_Cell(value(cell), formats[cell.xf_index]) for cell in row] for row in sheet)
    return _to_table(rows, options)


class _Cell(NamedTuple):
    value: Any
    number_format: str


def _to_table(read: tuple[RowChunk, set[int]], options: Options) -> Table:
    rows, fractional = read
    return to_table(
        Sheet(lambda: [rows], len(rows.numbers), "row", options), options, stored_as_numbers=fractional
    )


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), copies=6)
        # This reads in small pieces, and so finds a false size at no cost in memory.
        if damaged := archive.testzip():
            raise DataError(f"The workbook is damaged in {damaged}. Save it again.")
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if any(_UNCOMPUTED.search(archive.read(name)) for name in sheets):
            warn(
                "The workbook has formulas with no stored result, which are read as missing. "
                "Open it in a spreadsheet program and save it.",
                DataWarning,
            )


def _shows_data(sheet: Any) -> bool:
    cells = (value for row in sheet.iter_rows(values_only=True) for value in row)
    return sheet.sheet_state == "visible" and any(value is not None for value in cells)


def _read_rows(sheet: Iterable[Any]) -> tuple[RowChunk, set[int]]:
    """The cells as a CSV file would spell them, and the columns that hold fractional numbers."""
    rows: dict[int, list[str]] = {}
    fractional: set[int] = set()
    width = n_rows = 0
    for number, row in enumerate(progress(sheet, "Reading"), start=1):
        width, n_rows = max(width, len(row)), n_rows + bool(row)
        if number % 100 == 0:
            check_shape(n_rows, width, bytes_each=100)
        cells = [_spell(cell) for cell in row]
        if any(cells):
            rows[number] = cells
            fractional.update(i for i, cell in enumerate(row) if isinstance(cell.value, float))
    check_shape(len(rows), width, bytes_each=100)
    # A sheet does not store the empty cells that end a row.
    return RowChunk.of(
        {number: cells + [""] * (width - len(cells)) for number, cells in rows.items()}
    ), fractional


def _spell(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # The format 000 shows the id 7 as 007.
    is_early = isinstance(value, datetime.datetime) and value.year < 1905
    if is_early and not re.search("(?i)[dy]", re.sub(r"\[\$.*?\]", "", cell.number_format)):
        value -= _DAY_ZERO[value.year == 1904]  # A time of 24:00 or more is stored as a date.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()
