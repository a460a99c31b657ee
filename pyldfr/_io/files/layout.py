"""Where the table lies among the rows of a text file or a sheet, and whether it has a table's shape.

Its header may stand below titles, notes or a device's preamble.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyldfr._io.files.dates import is_clock, is_date
from pyldfr._io.files.limits import check_shape
from pyldfr._io.files.names import tidy
from pyldfr._io.files.numbers import PlainNumbers, is_number
from pyldfr._io.files.options import Options
from pyldfr._io.files.text import NO_VALUE, Column, RowChunk, among, unpack
from pyldfr._numerics.runtime import progress
from pyldfr._support.messages import listing, option, setting, warn
from pyldfr.errors import DataError, DataWarning

Head = dict[int, list[str]]  # the first rows that are not empty, by their number in the file
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Sheet:
    """`chunks` starts a pass over at most `n_rows` rows. `unit` is what the file's user calls one.

    `n_skipped` lines below the header are no part of the table.
    """

    def __init__(
        self,
        chunks: Callable[[], Iterable[RowChunk]],
        n_rows: int,
        unit: str,
        options: Options,
        n_skipped: int = 0,
    ) -> None:
        self.chunks, self.n_rows, self.unit = chunks, n_rows, unit
        head = chain.from_iterable(map(RowChunk.with_values, chunks()))
        self.start, header = _find_header(head, unit, options.header)
        self.start += n_skipped
        self.names = {position: tidy(name) for position, name in enumerate(header) if name}
        if options.values is not None:
            self.names = _told_apart(
                self.names, lambda name: name in options.text or name in (options.values or ())
            )
        # R and pandas both write their row labels under an empty name.
        self.names = {0: "row_name"} | self.names
        self._first_is_used = bool(header[0])
        self._short: list[int] = []
        self._remarks: set[int] = set()
        self._has_remarks = options.values is not None and len(header) > 1
        self._stamps = [position for position, name in self.names.items() if name in options.stamp][:1]
        self.timeless: set[int] = set()
        if len(header) < 2 and all(rows.widths.max() < 2 for rows in self._body()):
            raise DataError("There is only one column. Separate cells with commas, semicolons, tabs or bars.")
        if options.header is not None:
            options.settled["header"] = options.header

    def scan(self, numeric: Sequence[int], textual: Sequence[int]) -> tuple[PlainNumbers, dict[int, Column]]:
        """Check all rows, and read columns: the `numeric` as numbers if they are plain, the rest as text."""
        plain = PlainNumbers(numeric, self.n_rows)
        pieces: dict[int, list[pa.Array]] = {}
        numbers: list[Any] = []
        for rows in self._body():
            self._check(rows)
            plain.add(rows)
            if not numbers:
                pieces = {position: [] for position in sorted({*textual, *numeric} - {*plain.columns()})}
                check_shape(self.n_rows, len(pieces), bytes_each=64)
            _gather(rows, pieces)
            numbers.append(rows.numbers)
        if not numbers and self.timeless:
            raise DataError(f"There is no date and time in column {self.names[self._stamps[0]]!r}.")
        if not numbers:
            raise DataError(f"There are no rows below the header in {self.unit} {self.start}.")
        self.numbers = np.concatenate(numbers)
        if not self._first_is_used:
            del self.names[0]
        self._check_end(rows)
        return plain, self._columns(pieces) | self.text({*numeric} - {*plain.columns(), *pieces})

    def text(self, positions: Iterable[int]) -> dict[int, Column]:
        """These columns as text, from one more pass."""
        pieces: dict[int, list[pa.Array]] = {position: [] for position in positions}
        check_shape(self.n_rows, len(pieces), bytes_each=128)
        for rows in self._body() if pieces else ():
            _gather(rows, pieces)
        return self._columns(pieces)

    def _columns(self, pieces: dict[int, list[pa.Array]]) -> dict[int, Column]:
        return {
            position: Column(self.names[position], pa.concat_arrays(parts), self.numbers, self.unit)
            for position, parts in pieces.items()
            if position in self.names
        }

    def _body(self) -> Iterator[RowChunk]:
        chunks = (rows.where(rows.numbers > self.start).with_values() for rows in self.chunks())
        if self._has_remarks:
            chunks = (self._without_remarks(rows) for rows in chunks)
        filled = (rows for rows in chunks if len(rows.numbers))
        if first := next(filled, None):
            yield from progress(chain([first], filled), "Reading", -(-self.n_rows // len(first.numbers)))

    def _without_remarks(self, rows: RowChunk) -> RowChunk:
        self._remarks.update(rows.numbers[rows.widths == 1].tolist())
        rows = rows.where(rows.widths > 1)
        if not (self._stamps and len(rows.numbers)):
            return rows
        # A row of units must go before the columns get their types, or its words would decide those.
        is_dated = pc.match_substring_regex(rows.take(self._stamps), r"\d").to_numpy(zero_copy_only=False)
        self.timeless.update(rows.numbers[~is_dated].tolist())
        return rows.where(is_dated)

    def _check(self, rows: RowChunk) -> None:
        width, unit = max(self.names) + 1, self.unit
        for number, row in rows.where((rows.widths == 1) & (width > 1)):
            raise DataError(
                f"There is one cell, {row[0][:40]!r}, in {unit} {number}, where the header has {width}. "
                f"Delete it if it is a note, mend its separators, or set {option('header')}."
            )
        self._short += rows.numbers[rows.widths < width].tolist()
        self._first_is_used = self._first_is_used or bool(unpack(rows.take([0]))[1])
        if (widest := rows.widths.max()) > width or len(self.names) < width:
            unnamed = np.setdiff1d(np.arange(widest), list(self.names))
            check_shape(len(rows.numbers), len(unnamed), bytes_each=32)
            for place in np.flatnonzero(~among(rows.take(unnamed, "F"), [""]))[:1]:
                position, index = divmod(place, len(rows.numbers))
                raise DataError(
                    f"Column {unnamed[position] + 1} has no name in the header ({unit} {self.start}), but "
                    f"{unit} {rows.numbers[index]} has a value there. Name the column, look for a separator "
                    f"too many in that row, or set {option('header')}. "
                    "From R, write the file with row.names = FALSE."
                )

    def _check_end(self, rows: RowChunk) -> None:
        if self._remarks:
            lines = f"{self.unit} {listing(sorted(self._remarks))}"
            warn(f"A single cell is a remark and no reading, and was passed over in {lines}.", DataWarning)
        if self._short:
            warn(
                f"There are fewer cells than the header's {max(self.names) + 1} in {self.unit} "
                f"{listing(self._short)}. The last columns are missing there: check that no value has "
                "slipped to the left, and that the file is whole.",
                DataWarning,
            )
        for position in list(self.names)[:2]:  # A row of totals would pass for one more subject.
            if _TOTAL.fullmatch(last := rows.take([position])[-1].as_py()):
                column = self.text([position])[position]
                if among(column.cells, [last]).sum() == 1:
                    raise DataError(
                        f"{column.quote(last)} marks a row of totals, not a visit. Delete that row."
                    )


def _find_header(
    rows: Iterable[tuple[int, list[str]]], unit: str, given: int | None
) -> tuple[int, list[str]]:
    """The header's number and its cells. `given` is 0 for a file without one, whose columns get numbers."""
    head: Head = {}
    n_cells = 0
    for number, row in rows:
        head[number], n_cells = row, n_cells + len(row)
        if number == given:
            return number, row
        if len(head) >= 50 and n_cells > 20_000 and not given:
            break
    if given:
        raise DataError(f"There are no column names in {unit} {given}. Change {option('header')}.")
    if not head:
        raise DataError("The file is empty.")
    filled = {number: {i for i, cell in enumerate(row) if cell} for number, row in head.items()}
    start = _below_titles(dict(islice(filled.items(), 50)))
    late = _below_preamble(head, filled, start)
    start = late or start
    cells = [cell for cell in head[start] if cell]
    if given == 0:
        # Short lines of words above a table of numbers are its preamble.
        above = [number for number in head if number < start] if _has_no_words(cells) else []
        above = above if not any(_has_no_words(head[number]) for number in above) else []
        if any(len(filled[number]) > 1 for number in above):
            warn(f"The notes in {unit} {listing(above)}, above the table, were passed over.", DataWarning)
        width = max(len(row) for number, row in head.items() if number not in above)
        return max(above, default=0), [str(j + 1) for j in range(width)]
    if _has_no_words(cells):
        raise DataError(
            f"The first full row ({unit} {start}) holds only "
            f"numbers{'' if all(map(is_number, cells)) else ' and times'}. Put column names above it, or "
            f"set {setting('header', 0)} to call the columns 1, 2, 3 and so on."
        )
    notes = [number for number, places in filled.items() if number < start and len(places) > 1]
    if late and all(len(filled[number]) == 2 for number in notes):
        return start, head[start]  # Keys and their values cannot be visits.
    if notes and max(map(len, islice(filled.values(), 50))) <= 4 and any(map(is_number, head[start])):
        return notes[-1], head[notes[-1]]  # In so narrow a table, a header that lacks a name is as short.
    if notes:
        warn(
            f"The header was found in {unit} {start}, and the notes in {unit} {listing(notes)} were passed "
            f"over. Set {option('header')} to confirm or to correct that.",
            DataWarning,
        )
    return start, head[start]


def _has_no_words(cells: list[str]) -> bool:
    return all(is_number(cell) or is_date(cell) or is_clock(cell) for cell in cells if cell)


def _below_titles(filled: dict[int, set[int]]) -> int:
    """The first row that is not a title or a note, which are short and leave busy columns unnamed."""
    widest = max(map(len, filled.values()))
    if len(filled[first := next(iter(filled))]) == widest:
        return first
    long_rows = [places for places in filled.values() if len(places) > widest / 2]
    use = Counter(i for places in long_rows for i in places)
    busy = {i for i, count in use.items() if i and count > len(long_rows) / 2}
    return next(
        number
        for number, places in filled.items()
        if len(places) > max(2, widest / 2) or len(places) == widest or (len(places) > 1 and busy <= places)
    )


def _below_preamble(head: Head, filled: dict[int, set[int]], start: int) -> int | None:
    """If the rows below `start` are no table, the first later row of names whose rows below are one."""
    numbers = [number for number in head if number >= start]
    fitting, used, shortest = {}, set[int](), len(head[numbers[-1]])
    for number, below in zip(numbers[-2::-1], numbers[::-1], strict=False):
        used |= filled[below] - {0}
        shortest = min(shortest, len(head[below]))
        is_table = used <= filled[number] and shortest > 1
        if number == start and is_table:
            return None
        if is_table and shortest > max(filled[number]):
            fitting[number] = below
    found = next(
        (number for number in reversed(fitting) if _names(head[number], head[fitting[number]])), None
    )
    # Rows of the same width above it would be visits of a faulty table, and no preamble.
    above = [len(head[number]) for number in numbers if found and number < found and len(filled[number]) > 2]
    if (
        not found
        or len(filled[found]) == len(filled[start])
        or above.count(len(head[found])) > len(above) / 2
    ):
        return None
    return found if list(head).index(found) > 3 else None


def _names(row: list[str], below: list[str]) -> bool:
    """Whether a word stands above a number, a date or a time."""
    return any(
        name[:1].isalpha() and name.lower() not in NO_VALUE and (cell[:1].isdigit() or is_number(cell))
        for name, cell in zip(row, below, strict=False)
    )


def _told_apart(names: dict[int, str], is_needed: Callable[[str], bool]) -> dict[int, str]:
    """A repeated name that nobody asked for gets its column's number."""
    counts = Counter(names.values())
    return {
        i: name if counts[name] == 1 or is_needed(name) else f"{name} ({i + 1})" for i, name in names.items()
    }


def _gather(rows: RowChunk, pieces: dict[int, list[pa.Array]]) -> None:
    cells, n_rows = rows.take(list(pieces), "F"), len(rows.numbers)
    for index, parts in enumerate(pieces.values()):
        parts.append(cells.slice(index * n_rows, n_rows))
