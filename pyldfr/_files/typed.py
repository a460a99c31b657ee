"""The last step for formats that store their own types."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyldfr._files.cells import to_numbers
from pyldfr._files.dates import parse_times
from pyldfr._files.layout import check_names
from pyldfr._files.names import tidy
from pyldfr._files.options import Options, Table
from pyldfr._files.text import Column
from pyldfr.errors import DataError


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
    if options.keeps_text(str(values.name)):
        return Column.of(values).labels()
    if pd.api.types.infer_dtype(values) != "string":
        return values
    # Dates and coded numbers that came from a CSV file were often saved on as text.
    column, meanings = options.codes.split(Column.of(values))
    parsed = parse_times(column, options) if meanings is None else to_numbers(Column.of(values), options)
    return values if parsed is None else parsed
