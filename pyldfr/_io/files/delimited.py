"""CSV and its relatives: from the text to rows of cells, a chunk at a time."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyldfr._io.files.cells import to_table
from pyldfr._io.files.layout import Sheet
from pyldfr._io.files.options import Options, Table
from pyldfr._io.files.source import to_utf8
from pyldfr._io.files.text import RowChunk
from pyldfr._support.messages import option
from pyldfr.errors import DataError

_CHUNK = 2**20  # bytes, few enough to stay in the processor's cache
_SEPARATORS = "\t;|,"  # A tie goes to the one that is least likely to be part of a value.
_MARKS = re.compile(b"(?:\xef\xbb\xbf)*")
_DECLARED = re.compile(r'"?sep=([^\w\r\n"])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)  # for Excel
_LINE_END = re.compile(rb"\r\n?|\n|\Z")
_QUOTED_KEY = re.compile(r'"[^"]*"([,;|\t])')  # of a preamble, which may have another separator
_LF, _CR, _QUOTE = b'\n\r"'


def read_delimited(content: bytes, options: Options) -> Table:
    text = to_utf8(content, options)
    start, line = _MARKS.match(text).end(), options.header or 1  # type: ignore[union-attr]
    # Campbell's loggers write their own details, then the names, and then two lines of units.
    is_toa5 = options.header in (None, 2) and text.startswith((b'"TOA5"', b"TOA5,"), start)
    options, line = (replace(options, header=2), 2) if is_toa5 else (options, line)
    if declared := _DECLARED.match(text[start : start + 2**16].decode(errors="ignore")):
        start += len(declared[0].encode())
    for end in islice(_LINE_END.finditer(text, start), min(line - 1, len(text))):
        start = end.end()
    separator = declared[1] if declared else _sniff(text[start : start + 2**21].decode(errors="ignore"))
    sheet = Sheet(
        lambda: _split(text, start, line, separator), _count_lines(text), "line", options, 2 * is_toa5
    )
    # Who writes 1.234 between commas means a decimal point.
    return to_table(sheet, options, points_are_decimal=separator == ",")


def _count_lines(text: bytes) -> int:
    every = np.frombuffer(text, np.uint8)
    parts = (every[start : start + _CHUNK + 1] for start in range(0, len(text), _CHUNK))
    ends = ((part[:-1] == _LF) | (part[:-1] == _CR) & (part[1:] != _LF) for part in parts)
    return 1 + int(sum(map(np.count_nonzero, ends)))


def _sniff(sample: str) -> str:
    widths: dict[str, list[int]] = {separator: [] for separator in _SEPARATORS}
    for separator in filter(sample.__contains__, widths):
        reader = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):  # The wrong separator may make a field too long.
            widths[separator].extend(map(len, islice(filter(None, reader), 5000)))
    early = max(widths, key=lambda separator: _regularity(widths[separator][:100]))
    ends = {separator: _regularity(found[10:][-20:]) for separator, found in widths.items()}
    late = max(ends, key=ends.__getitem__)
    # A device's preamble may have another separator than its table.
    is_new = _regularity(widths[late][:10])[0] < 5 and ends[late] > max(ends[early], (10, 0))
    return late if is_new else early


def _regularity(widths: list[int]) -> tuple[int, int]:
    """How many lines have the most common number of fields, and that number."""
    return max(((count, width) for width, count in Counter(widths).items() if width > 1), default=(0, 0))


def _split(text: bytes, start: int, line: int, separator: str) -> Iterator[RowChunk]:
    stop = start
    while stop < len(text):
        stop = next(_LINE_END.finditer(text, stop + _CHUNK)).end()
        part = text[start:stop]
        if split := _split_plain(part, line, separator) or _split_any(
            part, line, separator, stop == len(text)
        ):
            (rows, line), start = split, stop
            yield rows


def _split_plain(part: bytes, line: int, separator: str) -> tuple[RowChunk, int] | None:
    """The rows and the next line's number, if quotes do no more than wrap whole cells.

    Arrow's CSV reader tells no line numbers, refuses short rows, and is four times slower on wide tables.
    """
    text = part.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if _CR in part else part
    text = text.removesuffix(b"\n")
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    rows = pc.split_pattern(lines, separator)
    cells, widths = rows.flatten(), np.diff(rows.offsets).astype(int)
    if _QUOTE in text:
        quoted = cells.filter(pc.starts_with(cells, '"'))
        if (
            text.count(_QUOTE) != 2 * len(quoted)
            or not pc.all(pc.match_substring_regex(quoted, '."$')).as_py()
        ):
            return None
        cells = pc.ascii_trim(cells, '"')
    # As int8, all beyond ASCII is negative. Only there and up to " " can a space be.
    if np.count_nonzero(np.frombuffer(text, np.int8) <= ord(" ")) >= len(
        cells if separator <= " " else lines
    ):
        cells = pc.utf8_trim_whitespace(cells)
    return RowChunk(cells, widths.cumsum() - widths, widths, line + np.arange(len(lines))), line + len(lines)


def _split_any(part: bytes, line: int, separator: str, is_last: bool) -> tuple[RowChunk, int] | None:
    """The same for any quotes. None if `part` ends inside a quoted cell."""
    # Strict, or a quote that is never closed would swallow the rest of the file.
    lines = io.StringIO(part.decode(), newline="").readlines()
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=True)
    rows = {}
    while (done := reader.line_num) < len(lines):
        try:
            rows[line + done] = next(reader) or [""]
        except csv.Error as error:
            if not is_last and "end of data" in str(error):
                return None
            key = _QUOTED_KEY.match(lines[done])
            if not key or key[1] == separator:
                raise DataError(
                    f"Line {line + done} cannot be split into cells ({error}). Check its quotes, or set "
                    f"{option('header')} if the table starts below it."
                ) from None
            rows[line + done] = [lines[done]]
    return RowChunk.of(rows), line + len(lines)
