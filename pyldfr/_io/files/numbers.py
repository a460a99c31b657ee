"""Numbers as they are written with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyldfr._io.files.limits import check_shape
from pyldfr._io.files.text import MISSING, NO_VALUE, Column, RowChunk, among, strings, unpack

_MINUS = "\N{MINUS SIGN}\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_POINT = ".\N{FULLWIDTH FULL STOP}"
# For each decimal mark, the ways to type it and the ways to group thousands beside it.
_SIGNS = {".": (_POINT, "," + _SPACERS), ",": (",", _POINT + _SPACERS)}

_NUMBER = {
    mark: re.compile(
        rf"[-+{_MINUS}]?(?:"
        rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?:[{decimal}]\d*)?"
        r"|[iI]nf(?:inity)?|INF)"
    )
    for mark, (decimal, grouping) in _SIGNS.items()
}
_TO_PYTHON = {
    mark: str.maketrans(_MINUS + decimal, "-" * len(_MINUS) + "." * len(decimal), grouping)
    for mark, (decimal, grouping) in _SIGNS.items()
}
_NOT_WHOLE = re.compile(r"[.eEiI]")
_ZERO_PADDED = re.compile(r"^0\d", re.MULTILINE)
_PLAIN = r"^-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?$"
_GAPS = [*MISSING, *(spell(word) for word in NO_VALUE for spell in (str.lower, str.upper, str.title))]


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def possible_marks(values: Sequence[str]) -> list[str]:
    """The decimal marks under which every value is a number: both for 12 and 1,234, one for 1,5."""
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, values))]


def as_number(cell: str, mark: str) -> float:
    return float(cell.translate(_TO_PYTHON[mark]))


def parse_numbers(column: Column, mark: str) -> pd.Series | None:
    """The cells as numbers, however they are spelt. None if they are labels."""
    lines = "\n".join(column.values).translate(_TO_PYTHON[mark])
    plain = lines.splitlines()
    kind: type = float
    if plain and not _NOT_WHOLE.search(lines):
        kind, exact_digits = (float, 15) if column.gaps.any() else (int, 18)
        if _ZERO_PADDED.search(lines) or max(map(len, plain)) > exact_digits:
            return None
    return column.spread(dict(zip(column.values, map(kind, plain), strict=True)), np.dtype(kind))


class PlainNumbers:
    """The bulk of a table: columns of digits with at most one mark, which Arrow rounds correctly.

    A column drops out when it shows anything else, and is then left to `parse_numbers`.
    """

    def __init__(self, positions: Sequence[int], n_rows: int) -> None:
        check_shape(n_rows, len(positions), bytes_each=10)
        self.positions = np.array(positions, int)
        self.matrix = np.empty((len(positions), n_rows))
        self.n_rows = 0
        self.sample: list[list[str]] = []  # of rows, in which to look for proof of a decimal mark
        self.failed, self.like_ids = np.zeros((2, len(positions)), bool)
        self.has = {sign: np.zeros(len(positions), bool) for sign in ".,eE"}

    def add(self, rows: RowChunk) -> None:
        start, self.n_rows = self.n_rows, self.n_rows + len(rows.numbers)
        if not len(live := np.flatnonzero(~self.failed)):
            return
        shape = len(rows.numbers), len(live)
        self.sample = self.sample or [row for _, row in rows.where(slice(10))]
        cells = rows.take(self.positions[live])
        offsets, data = unpack(cells)
        codes = np.frombuffer(data or b" ", np.uint8)
        # Only a cell that does not end in a digit can be a gap.
        gaps = (codes[offsets[1:] - 1] - np.uint8(ord("0")) > 9) | (offsets[1:] == offsets[:-1])
        candidates = np.flatnonzero(gaps)
        gaps[candidates] = among(cells.take(candidates), _GAPS)
        for sign, seen in self.has.items():
            unsure = live[(self._whole() if sign in "eE" else ~seen)[live]]
            if len(unsure) and sign.encode() in data:
                own = rows.take(self.positions[unsure])
                found = pc.match_substring(own, sign).to_numpy(zero_copy_only=False) & ~among(own, _GAPS)
                seen[unsure] = found.reshape(shape[0], -1).any(axis=0)
        if self._whole()[live].any():
            lengths, first = np.diff(offsets), codes.take(offsets[:-1], mode="clip")
            odd = (lengths > 15) | (lengths > 1) & (first == ord("0"))
            self.like_ids[live] |= odd.reshape(shape).any(axis=0)
        cells = strings(offsets, data.replace(b",", b"."), gaps)
        try:
            floats = cells.cast(pa.float64())
        except pa.ArrowInvalid:
            floats = pc.if_else(pc.match_substring_regex(cells, _PLAIN), cells, "nan").cast(pa.float64())
        values = floats.to_numpy(zero_copy_only=False)
        self.failed[live] = ~(np.isfinite(values) | gaps).reshape(shape).all(axis=0)
        self.failed |= self.has["."] & self.has[","]
        self.matrix[live, start : self.n_rows] = values.reshape(shape).T

    def columns(self) -> dict[int, int]:
        """The row of the matrix for each position that has been read."""
        kept = np.flatnonzero(~self.failed & ~(self.like_ids & self._whole()))
        return dict(zip(self.positions[kept].tolist(), kept.tolist(), strict=True))

    def mark(self, index: int) -> str | None:
        """The sign that was taken for the decimal mark."""
        return next((mark for mark in ".," if self.has[mark][index]), None)

    def possible_marks(self, index: int) -> list[str]:
        position = self.positions[index]
        cells = [cell for row in self.sample for cell in row[position : position + 1]]
        return possible_marks([cell for cell in cells if cell.lower() not in NO_VALUE])

    def values(self, index: int) -> NDArray[Any]:
        values = self.matrix[index, : self.n_rows]
        if any(seen[index] for seen in self.has.values()) or np.isnan(values).any():
            return values
        whole = values.view(np.int64)  # in the same memory
        whole[:] = values.astype(np.int64)
        return whole

    def _whole(self) -> NDArray[Any]:
        return ~np.any(list(self.has.values()), axis=0)
