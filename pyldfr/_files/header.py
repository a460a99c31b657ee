"""Finding the header among titles, notes and a device's preamble."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice

from pyldfr._checks import listing, warn
from pyldfr._files.dates import is_clock, is_date
from pyldfr._files.numbers import is_number
from pyldfr._files.text import NO_VALUE
from pyldfr._words import option, setting
from pyldfr.errors import DataError, DataWarning

Head = dict[int, list[str]]  # the first rows that are not empty, by their number in the file


def find_header(rows: Iterable[tuple[int, list[str]]], unit: str, given: int | None) -> tuple[int, list[str]]:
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
