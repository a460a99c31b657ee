"""Cells of text in Arrow's arrays, so that none has to become a Python string."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyldfr._data.spelling import as_text
from pyldfr._io.files.names import tidy

MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"])
# Among numbers and dates these too mean "missing". Among labels, "None" or "-" may be a level.
NO_VALUE = {word.lower() for word in MISSING} | {
    *("-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "none", "nat", "n.a.", "missing"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv"),
}


def strings(offsets: NDArray[Any], data: Any, gaps: NDArray[np.bool_] | None = None) -> pa.Array:
    """The pieces of UTF-8 `data` between neighbouring offsets."""
    bounds = pa.py_buffer(offsets.astype(np.int64, copy=False))
    valid = None if gaps is None else pa.py_buffer(np.packbits(~gaps, bitorder="little"))
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, bounds, pa.py_buffer(data), valid)


def unpack(cells: pa.Array) -> tuple[NDArray[np.int64], bytes]:
    """The inverse of `strings`."""
    _, bounds, data = cells.buffers()
    offsets = np.frombuffer(bounds, np.int64, len(cells) + 1, 8 * cells.offset)
    return offsets, data[: offsets[-1]].to_pybytes()


def among(cells: pa.Array, words: Any) -> NDArray[np.bool_]:
    bits = pc.is_in(cells, pa.array(words, pa.large_string())).buffers()[1]
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=len(cells), bitorder="little").view(bool)


@dataclass(frozen=True)
class RowChunk:
    """A chunk of a file's rows, with their trimmed cells end to end."""

    cells: pa.Array
    starts: NDArray[Any]
    widths: NDArray[Any]
    numbers: NDArray[Any]  # as an editor shows them

    @classmethod
    def of(cls, rows: Mapping[int, Sequence[str]]) -> "RowChunk":
        cells = pc.utf8_trim_whitespace(pa.array(list(chain(*rows.values())), pa.large_string()))
        widths = np.array([len(row) for row in rows.values()], int)
        return cls(cells, widths.cumsum() - widths, widths, np.array(list(rows), int))

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        for number, start, width in zip(self.numbers, self.starts, self.widths, strict=True):
            yield int(number), self.cells.slice(start, width).to_pylist()

    def where(self, chosen: Any) -> "RowChunk":
        return RowChunk(self.cells, self.starts[chosen], self.widths[chosen], self.numbers[chosen])

    def with_values(self) -> "RowChunk":
        blank = MISSING | {"-", "--"}
        if not among(self.cells.take(self.starts), blank).any():
            return self
        filled = np.append(0, np.cumsum(~among(self.cells, blank)))
        return self.where(filled[self.starts + self.widths] > filled[self.starts])

    def take(self, positions: Any, order: Any = "C") -> pa.Array:
        """The cells at these positions, row by row or ("F") column by column. Short rows give ""."""
        positions = np.asarray(positions, int)
        places = self.starts[:, None] + positions
        if self.widths.min() <= positions.max(initial=0):
            absent = self.widths[:, None] <= positions
            return self.cells.take(pa.array(places.ravel(order), mask=absent.ravel(order))).fill_null("")
        return self.cells.take(places.ravel(order))


@dataclass(frozen=True)
class Column:
    """The cells of one column, trimmed, with "" for an empty one."""

    name: str
    cells: pa.Array
    numbers: Any  # of the cells' rows
    unit: str  # "line" or "row"
    source: str = ""  # the file, where a message would not name it otherwise

    @staticmethod
    def of(values: pd.Series, numbers: Any = None, unit: str = "row", source: str = "") -> "Column":
        """From a column of any type."""
        text = values if isinstance(values.dtype, pd.StringDtype) else as_text(values)
        cells = pa.array(text, pa.large_string(), from_pandas=True)
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        numbers = range(1, len(values) + 1) if numbers is None else numbers
        return Column(str(values.name), pc.utf8_trim_whitespace(cells.fill_null("")), numbers, unit, source)

    @cached_property
    def coded(self) -> tuple[list[str], NDArray[Any]]:
        """The distinct cells in order of appearance, and each cell's place among them."""
        coded = self.cells.dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy()

    @cached_property
    def gaps(self) -> NDArray[np.bool_]:
        return among(pc.ascii_lower(self.cells), NO_VALUE)

    @cached_property
    def values(self) -> list[str]:
        """The distinct cells that hold a value."""
        return [cell for cell in self.coded[0] if cell.lower() not in NO_VALUE]

    @property
    def first(self) -> str:
        """The first value, which is enough to tell most columns from numbers or dates."""
        return "" if self.gaps.all() else self.cells[int(self.gaps.argmin())].as_py()

    def spread(self, meanings: Mapping[str, Any], dtype: Any = None) -> pd.Series:
        """From one result a distinct cell to one a row, with gaps for the cells that have none."""
        distinct, codes = self.coded
        return pd.Series(list(map(meanings.get, distinct)), dtype=dtype).take(codes).reset_index(drop=True)

    def labels(self, missing: Any = ("",)) -> pd.Series:
        return self.spread({cell: tidy(cell) for cell in self.coded[0] if cell not in missing})

    def quote(self, cell: str) -> str:
        """A value and the place where it first appears, for a message."""
        number = self.numbers[pc.index(self.cells, cell).as_py()]
        if self.source:
            return f"{self.source}, {self.unit} {number}: {cell[:40]!r} in column {self.name!r}"
        return f"{cell[:40]!r} in column {self.name!r}, {self.unit} {number}"
