"""Writing files safely: none is ever seen half written, and no cell of a CSV file runs as a formula."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pandas as pd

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


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary stream whose bytes take the place of `path` when the block ends without an error."""
    target = Path(path)
    if target.exists() and not target.is_file():
        # A pipe or a device such as /dev/stdout must be written to, not replaced.
        with target.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(target))  # A symbolic link keeps pointing at the new file.
    # Unlike tempfile, which makes private files, a plain open() follows the umask.
    draft = target.with_name(f".pyldfr-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            with suppress(OSError):  # A file that its owner made private stays private.
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            draft.replace(target)
        except PermissionError as error:  # Windows would name the draft, and not the file that is held open.
            raise PermissionError(
                error.errno, "Close the file if another program has it open", str(path)
            ) from None
    finally:
        draft.unlink(missing_ok=True)


def _defuse(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    mark = "'" if _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell) else ""
    # Some Pythons leave a lone carriage return unquoted, and it would start a new row.
    return mark + re.sub(r"\r\n?", "\n", cell)
