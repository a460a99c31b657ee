"""From columns of text to columns of numbers, dates, truth values or labels."""

import re
from collections.abc import Collection, Container, Sequence
from itertools import groupby
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pyldfr._data.spelling import lookalike_key
from pyldfr._io.files.dates import DATE_IN_NAME, is_date, parse_times
from pyldfr._io.files.layout import Sheet
from pyldfr._io.files.limits import check_shape
from pyldfr._io.files.names import check_names, tidy
from pyldfr._io.files.numbers import PlainNumbers, as_number, is_number, parse_numbers, possible_marks
from pyldfr._io.files.options import Options, Table
from pyldfr._io.files.text import MISSING, Column, among
from pyldfr._numerics.runtime import progress
from pyldfr._support.messages import option, setting, warn
from pyldfr.errors import DataError, DataWarning

_FLAGGED = re.compile(r"[-+]?0\d+,\d+")  # as in +0204,1: a value, and a code for its quality
_TRUTH = {"true": True, "false": False}


def to_table(
    sheet: Sheet,
    options: Options,
    *,
    points_are_decimal: bool = False,
    stored_as_numbers: Container[int] = (),
) -> Table:
    """Give each column its type. `stored_as_numbers` are those that a workbook did not hold as text."""
    wanted = {i: name for i, name in sheet.names.items() if options.wants(name)}
    verbatim = {i for i, name in wanted.items() if name in options.text}
    textual = verbatim | {i for i, name in wanted.items() if DATE_IN_NAME.search(name)}
    plain, texts = sheet.scan([i for i in wanted if i not in textual], list(textual))
    wanted = {i: name for i, name in wanted.items() if i in sheet.names}
    check_names(wanted.values())
    bulk = {i: index for i, index in plain.columns().items() if i in wanted}
    taken = {i: mark for i, index in bulk.items() if (mark := plain.mark(index))}
    marks = {i: plain.possible_marks(bulk[i]) for i in taken}
    shown: set[str] = set()

    def look_at(columns: dict[int, Column]) -> None:
        marks.update({i: _marks(c) for i, c in columns.items() if c.name not in options.text})
        shown.update(found[0] for i, found in marks.items() if len(found) == 1 and i not in stored_as_numbers)

    def choose(i: int, has_commas: bool) -> str | None:
        if i in stored_as_numbers and "." in marks[i]:
            return "."
        return _choose_mark(marks[i], options, shown, points_are_decimal and not has_commas)

    meanings: dict[int, pd.Series | None] = {}
    for i in set(texts) - verbatim:
        texts[i], meanings[i] = options.codes.split(
            texts[i], is_measured=texts[i].name in (options.values or ())
        )
    look_at(texts)
    if any(choose(i, mark == ",") != mark for i, mark in taken.items()):
        # A mark may group thousands after all, which only the whole text can tell.
        ambiguous = [i for i, mark in taken.items() if len(marks[i]) > 1 or choose(i, mark == ",") != mark]
        look_at(again := sheet.text(ambiguous))
        texts |= again

    if options.decimal is None and shown == {".", ","}:
        flagged = _without_decimal_commas(sheet.text([i for i in marks if marks[i] == [","]]), options)
        texts, verbatim = texts | flagged, verbatim | set(flagged)

    typed: dict[int, Any] = {i: plain.values(index) for i, index in bulk.items() if i not in texts}
    used = {mark for i, mark in taken.items() if i not in texts and i not in stored_as_numbers}
    spoilers: list[str] = []
    for i, column in progress(sorted(texts.items()), "Reading text"):
        parsed = column.labels() if i in verbatim else parse_times(column, options)
        if parsed is None and marks[i]:
            mark = "."
            if marked := [value for value in column.values if "." in value or "," in value]:
                has_commas = any("," in value for value in marked)
                if not shown and not choose(i, has_commas):  # A column that was not read as text may show it.
                    look_at(sheet.text(set(sheet.names) - set(texts)))
                used.add(mark := choose(i, has_commas) or _refuse_mark(column, marked[0], options.decimal))
            parsed = parse_numbers(column, mark)
        elif parsed is None:
            parsed = _truth_values(column)
            if column.name not in (options.values or ()):  # reshape refuses those.
                spoilers += _spoiler(column)
            if parsed is None:
                _warn_of_lookalikes(column)
        if (coded := meanings.get(i)) is not None:
            parsed = sheet.text([i])[i].labels(MISSING) if parsed is None else coded.fillna(parsed)
        typed[i] = column.labels(MISSING) if parsed is None else parsed
    if len(used) == 1 and not (points_are_decimal and "." in used):
        options.settled["decimal"] = used.pop()
    if spoilers:
        more = f" So were {len(spoilers) - 1:,} more columns." if len(spoilers) > 1 else ""
        warn(
            f"Because of {spoilers[0]}, a column of numbers or dates was read as text.{more} Correct the "
            f"value, delete a row of units, or name a column of labels in {option('text')}.",
            DataWarning,
        )
    frame = _join(wanted, typed, plain)
    return Table(
        frame, list(sheet.names.values()), options.settled, sheet.numbers, sheet.unit, sorted(sheet.timeless)
    )


def to_numbers(column: Column, options: Options) -> pd.Series | None:
    """One column of text by itself, or None if it holds other words than the codes."""
    column, coded = options.codes.split(column, is_measured=True)
    if not (marks := possible_marks(column.values)):
        return None
    marked = next((value for value in column.values if "." in value or "," in value), "")
    has_commas = any("," in value for value in column.values)
    mark = _choose_mark(marks, options, (), not has_commas) if marked else "."
    numbers = column.spread(
        {
            value: as_number(value, mark or _refuse_mark(column, marked, options.decimal))
            for value in column.values
        },
        float,
    )
    return numbers if coded is None else coded.fillna(numbers)


def _join(names: dict[int, str], typed: dict[int, Any], plain: PlainNumbers) -> pd.DataFrame:
    """The frame, in which neighbouring columns of plain numbers stay in the matrix where they are."""
    index = plain.columns()

    def run(place: int, i: int) -> tuple[int, Any] | None:
        return (index[i] - place, typed[i].dtype) if isinstance(typed[i], np.ndarray) else None

    runs = [(key, [i for _, i in items]) for key, items in groupby(enumerate(names), lambda item: run(*item))]
    if not 0 < len(runs) <= 50:  # pandas is slow with a frame in many pieces.
        check_shape(plain.n_rows, len(names), bytes_each=10)
        return pd.DataFrame({name: typed[i] for i, name in names.items()}, pd.RangeIndex(plain.n_rows))
    pieces = []
    for key, members in runs:
        if key is None:
            pieces.append(pd.DataFrame({i: typed[i] for i in members}))
        else:
            block = plain.matrix[index[members[0]] : index[members[-1]] + 1, : plain.n_rows]
            pieces.append(pd.DataFrame(block.view(key[1]).T, copy=False))
    frame = pd.concat(pieces, axis=1)
    frame.columns = list(names.values())
    return frame


def _without_decimal_commas(columns: dict[int, Column], options: Options) -> dict[int, Column]:
    """In a file with decimal points, the columns of padded numbers whose comma begins another field."""
    flagged = {i: column for i, column in columns.items() if any(map(_FLAGGED.fullmatch, column.values))}
    column = next((one for one in flagged.values() if one.name in (options.values or ())), None)
    if (shown := column or next(iter((flagged or columns).values()), None)) is None:
        return {}
    cell = next(value for value in shown.values if "," in value)
    said = f"The file's other numbers have decimal points, and {shown.quote(cell)} has a comma."
    advice = "If a flag follows the comma, split the column there."
    if column is not None:
        raise DataError(f"{said} {advice} If it is a decimal mark, write all numbers alike.")
    if flagged and options.values is not None:
        return flagged  # These are not the logger's values.
    warn(f"{said} Its column was read as {'text' if flagged else 'decimals'}. {advice}", DataWarning)
    return flagged


def _marks(column: Column) -> list[str]:
    return [] if column.first and not is_number(column.first) else possible_marks(column.values)


def _choose_mark(
    possible: Sequence[str], options: Options, shown: Collection[str], point: bool
) -> str | None:
    """The decimal mark: as told, or as this column shows it, or as the others do, or as remembered."""
    if options.decimal is not None:
        return options.decimal if options.decimal in possible else None
    if len(possible) == 1:
        return possible[0]
    if point:
        return "."
    return next(iter(shown)) if len(shown) == 1 else options.fallback.get("decimal")


def _refuse_mark(column: Column, marked: str, decimal: str | None) -> NoReturn:
    if decimal is None:
        raise DataError(
            f"The mark in {column.quote(marked)} could be a decimal mark or could group thousands. "
            f"Set {option('decimal')} to '.' or ','."
        )
    wrong = next(value for value in column.values if decimal not in possible_marks([value]))
    raise DataError(
        f"{column.quote(wrong)} is not a number with {setting('decimal', decimal)}. Change "
        f"{option('decimal')}, or name a column of labels in {option('text')}."
    )


def _truth_values(column: Column) -> pd.Series | None:
    if not all(value.lower() in _TRUTH for value in column.values):
        return None
    truths = {value: _TRUTH[value.lower()] for value in column.values}
    return column.spread(truths, "boolean" if column.gaps.any() else bool)


def _spoiler(column: Column) -> list[str]:
    """The value that spoils a column of numbers or dates, which would then pass for a category."""
    values = column.values
    for is_regular in (is_number, is_date):
        regular = set(filter(is_regular, values))
        odd = set(values) - regular
        if regular and among(column.cells, regular).sum() > among(column.cells, odd).sum():
            # Where all are numbers, it is their decimal marks that disagree.
            candidates = odd or {value for value in values if "." not in possible_marks([value])}
            return [column.quote(next((value for value in values if value in candidates), values[0]))]
    return []


def _warn_of_lookalikes(column: Column) -> None:
    """Labels are never merged, but "male" and "Male." are seldom meant as two levels."""
    first_spelling: dict[str, str] = {}
    for value in column.values:
        twin = first_spelling.setdefault(lookalike_key(value), value)
        if tidy(twin) != tidy(value):
            warn(
                f"{column.quote(value)} and {twin!r} count as different labels. Spell them alike if they "
                f"are one, or else name the column in {option('text')}.",
                DataWarning,
            )
            return
