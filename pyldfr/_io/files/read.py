"""`read_visits`: one way in for every kind of file."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pyldfr._io.files.codes import ValueCodes
from pyldfr._io.files.delimited import read_delimited
from pyldfr._io.files.limits import REMEDY, plain_allocator
from pyldfr._io.files.names import NamePatterns
from pyldfr._io.files.options import Options, Table
from pyldfr._io.files.r_data import read_r_data
from pyldfr._io.files.source import load_bytes
from pyldfr._io.files.typed import MAGIC, read_parquet, read_statistical
from pyldfr._io.files.workbook import read_old_workbook, read_workbook
from pyldfr._support.messages import option
from pyldfr._support.options import DateOrder
from pyldfr.errors import DataError, OptionError, TooLargeError

_R_MAGIC = re.compile(rb"RD[ABX][23]\r?\n|[BX]\n[\0\2\3]|A\r?\n[23]\r?\n")


def read_visits(
    path: str | os.PathLike[str],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    text: Sequence[str] = (),
    header: int | None = None,
    columns: Sequence[str] | None = None,
    date_order: DateOrder | None = None,
    codes: Mapping[Any, float | None] | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Excel, Parquet, R, Stata, SAS or SPSS file.

    The format, separator, encoding, decimal mark and order of dates are found from the content. Where
    the content leaves one open, the error names the option that settles it. A matrix column `cca` of
    an R data frame becomes the columns `cca_1`, `cca_2`, and so on.

    Args:
        path: The file, which may be compressed with gzip, bzip2, xz, zstd or zip.
        dayfirst: Whether 01/02/2024 is 1 February (True) or 2 January (False).
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text that does not declare its own, such as "cp1251".
        sheet: The name of a workbook's sheet, or of a data frame in an .RData file.
        text: Columns to keep as written, such as ids like 1e5, 1.10 or NA. Letter case and outer
            spaces in these names are ignored, and so are names that the file lacks.
        header: The line or row that holds the column names, counted from 1. With 0 there is none,
            and the columns are called "1", "2" and so on.
        columns: The only columns to read, as names or patterns such as "w_*", matched as in `text`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`. The last is for dates such as 24.01.31.
        codes: What some cells among numbers stand for, as in `{"High": 400, -9999: None}`. None is a gap.

    Returns:
        The table, with its rows numbered from 0.

    Raises:
        DataError: The file is missing, damaged or ambiguous.
        TooLargeError: The table needs more memory than is free.
    """
    given = {"dayfirst": dayfirst, "date_order": date_order, "decimal": decimal, "encoding": encoding}
    return read_table(
        path, text=text, columns=columns, sheet=sheet, header=header, codes=codes, **given
    ).frame


def read_table(
    path: str | os.PathLike[str], *, text: Any = (), columns: Any = None, codes: Any = None, **others: Any
) -> Table:
    """As `read_visits`, with any of the other `Options`."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise OptionError(f"path must be the name of a file, not {path!r:.60}.")
    wanted = None if columns is None else NamePatterns(columns, "columns")
    options = Options(text=NamePatterns(text, "text"), columns=wanted, codes=ValueCodes(codes), **others)
    try:
        with plain_allocator():
            # Path.expanduser raises for a name such as Excel's "~$visits.xlsx".
            table = _read(load_bytes(Path(os.path.expanduser(path))), options)  # noqa: PTH111
            return replace(table, frame=options.codes.decode(table.frame, options.values))
    except (DataError, TooLargeError) as error:
        raise type(error)(f"{path}: {error}") from error.__cause__
    except MemoryError:
        pass  # Leaving this block frees what was read.
    raise TooLargeError(f"{path}: The table does not fit in the free memory. {REMEDY}")


def _read(content: bytes, options: Options) -> Table:
    # By content, since a file's extension is so often wrong.
    if content.startswith(b"PK\3\4"):
        return read_workbook(content, options)
    if _R_MAGIC.match(content):
        return read_r_data(content, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return read_old_workbook(content, options)
    if options.sheet is not None:
        raise OptionError(f"This file is no workbook or .RData file, so leave out {option('sheet')}.")
    if content.startswith(b"PAR1") and b"\0" in content:
        return read_parquet(content, options)
    for function, magic in MAGIC.items():
        if re.match(magic, content):
            return read_statistical(content, function, options)
    return read_delimited(content, options)
