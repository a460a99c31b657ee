"""Several files or frames as one table that knows where each row came from."""

import glob
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.columns import as_frame
from pyldfr._io.files.names import NamePatterns, check_names, fold
from pyldfr._io.files.read import read_table
from pyldfr._io.files.text import Column
from pyldfr._numerics.arrays import Flags, Ints
from pyldfr._support.messages import listing, suggest, warn
from pyldfr.errors import DataError, DataWarning, OptionError


@dataclass(frozen=True)
class Source:
    name: str
    frame: pd.DataFrame
    is_file: bool
    lines: Any
    unit: str  # "line" or "row"
    timeless: Sequence[int] = ()  # the lines that the reader passed over for having no time
    headers: Mapping[Hashable, Hashable] = field(default_factory=dict)  # its own for the names asked for

    def column(self, name: Hashable, values: pd.Series | None = None) -> Column:
        """As text, for the reader's parsers."""
        values = self.frame[name] if values is None else values
        return Column.of(values.rename(name), self.lines, self.unit, self.name)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def assign(self, name: Hashable, values: Any) -> "Source":
        frame = self.frame.copy(deep=False)
        frame[name] = values
        return replace(self, frame=frame)

    def require(self, names: Sequence[Hashable]) -> None:
        for name in names:
            if name not in self.frame.columns:
                starts = [own for own in self.frame.columns if fold(own).startswith(fold(name))]
                hint = f" The pattern {f'{name}*'!r} would match {starts[0]!r}." if len(starts) == 1 else ""
                raise DataError(
                    f"{self.name} has no column {name!r}. {suggest(name, self.frame.columns)}{hint}"
                )


@dataclass(frozen=True)
class StackedTable:
    """The frame's index is each row's position among all the sources' rows."""

    frame: pd.DataFrame
    sources: Sequence[Source]

    @staticmethod
    def of(sources: Sequence[Source]) -> "StackedTable":
        return StackedTable(pd.concat([source.frame for source in sources], ignore_index=True), sources)

    @property
    def starts(self) -> Ints:
        return np.cumsum([0, *(len(source.frame) for source in self.sources)])

    @property
    def source_of_row(self) -> Ints:
        return np.searchsorted(self.starts, self.frame.index.to_numpy(), side="right") - 1

    def place(self, flagged: Flags) -> str:
        """The file and line of the first flagged row."""
        first = int(flagged.argmax())
        number = self.source_of_row[first]
        return self.sources[number].place(self.frame.index[first] - self.starts[number])

    def assign(self, name: Hashable, values: Any) -> "StackedTable":
        frame = self.frame.copy(deep=False)
        frame[name] = values
        return replace(self, frame=frame)

    def complete_in(self, names: Sequence[Hashable], *, strict: bool = False) -> "StackedTable":
        gaps = self.frame[list(names)].isna()
        for name in gaps.columns[gaps.any()] if strict else ():
            place = self.place(gaps[name].to_numpy())
            raise DataError(f"Column {name!r} has no value in {place}. Fill it in, or leave such rows out.")
        return self.without(
            gaps.any(axis=1).to_numpy(), f"lack {' or '.join(map(str, gaps.columns[gaps.any()]))}"
        )

    def without(self, flagged: Flags, reason: str, gone: Sequence[str] = ()) -> "StackedTable":
        """`gone` has the places of such rows that were left out already."""
        if flagged.all():
            raise DataError(f"All rows {reason}, from {self.place(flagged)} on.")
        if count := flagged.sum() + len(gone):
            place = gone[0] if gone else self.place(flagged)
            warn(f"Rows that {reason} were passed over: {count:,}, such as {place}.", DataWarning)
        return replace(self, frame=self.frame[~flagged]) if flagged.any() else self


def find_files(given: Any) -> list[Any]:
    """Frames as they are, and each file once. Patterns are expanded here, as Windows' shells do not."""
    single = isinstance(given, str | os.PathLike | Mapping) or hasattr(given, "columns")
    found: dict[Any, Any] = {}
    for item in [given] if single or not np.iterable(given) else given:
        if not isinstance(item, str | os.PathLike):
            found[len(found)] = as_frame(item)
            continue
        path = os.path.expanduser(item)  # noqa: PTH111 (Path.expanduser raises for "~$visits.xlsx")
        paths = [path]
        if re.search(r"[*?\[]", path) and not os.path.lexists(path):
            paths = sorted(glob.glob(path, recursive=True))  # noqa: PTH207 (the pattern may be absolute)
            if not paths:
                raise DataError(f"No file matches {path!r}.")
        found |= {os.path.realpath(name): Path(name) for name in paths}
    if not found:
        raise OptionError("Give at least one file or frame.")
    return list(found.values())


def read_source(item: Path | pd.DataFrame, label: str, asked: Sequence[Hashable], **options: Any) -> Source:
    """The columns that were `asked` for, by name or by pattern, take the caller's spelling."""
    if isinstance(item, pd.DataFrame):
        if item.empty:
            raise DataError(f"{label} has no rows.")
        in_index = [name for name in item.index.names if name in asked and name not in item.columns]
        frame = (item.reset_index(in_index) if in_index else item).reset_index(drop=True)
        source = Source(label, frame, False, item.index, "row")
    else:
        table = read_table(item, **options)
        lines = range(1, len(table.frame) + 1) if table.lines is None else table.lines
        source = Source(str(item), table.frame, True, lines, table.unit, table.timeless)
    headers: dict[Hashable, Hashable] = {}
    free = [own for own in source.frame.columns if own not in asked]
    for name in [name for name in asked if name not in source.frame.columns]:
        found = [own for own in free if fold(own) == fold(name)] or [
            own for own in free if own in NamePatterns([name])
        ]
        if len(found) > 1:
            raise DataError(f"In {source.name}, {name!r} matches {listing(found)}. Narrow it to one column.")
        if found:
            headers[name] = found[0]
    frame = source.frame.rename(columns={own: name for name, own in headers.items()})
    check_names(map(str, frame.columns))
    return replace(source, frame=frame, headers=headers)
