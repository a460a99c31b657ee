"""CSV that is safe to open in a spreadsheet."""

import os
import re
import sys

import pandas as pd

from pyldfr._files.atomic import atomic_write

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@]")
_NEGATIVE_NUMBER = re.compile(r"-(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str] | None) -> None:
    """Write the frame without its index as UTF-8, to standard output if `path` is None.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. OSError passes through.
    """
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            cells = [_defuse(cell) for cell in frame.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, frame.index, dtype=object))
    text = safe.to_csv(index=False, header=list(map(_defuse, frame.columns)), lineterminator="\n")
    content = text.encode("utf-8", errors="backslashreplace")
    if path is not None:
        with atomic_write(path) as stream:
            stream.write(content)
    elif hasattr(sys.stdout, "buffer"):  # Bytes, whatever the locale's encoding.
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(text)


def _defuse(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    mark = "'" if _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell) else ""
    # Some Pythons leave a lone carriage return unquoted, and it would start a new row.
    return mark + re.sub(r"\r\n?", "\n", cell)
