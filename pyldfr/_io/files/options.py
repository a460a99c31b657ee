"""What the caller of `read_visits` has said about the file, and what comes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from pyldfr._io.files.codes import ValueCodes
from pyldfr._io.files.names import NamePatterns, fold
from pyldfr._support.messages import listing, option, quoted, setting, suggest
from pyldfr._support.options import check_choice, check_count
from pyldfr.errors import DataError, OptionError

ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}


@dataclass(frozen=True)
class Table:
    """A file's table, and how it was read."""

    frame: pd.DataFrame
    names: list[str]  # of all the file's columns, read or not
    settled: dict[str, Any]  # the options that mattered, as given or as the content showed them
    lines: NDArray[Any] | None = None  # of the rows, as an editor shows them
    unit: str = "row"  # or "line"
    timeless: Sequence[int] = ()  # the lines of a logger's file that were passed over for having no time


@dataclass(frozen=True)
class Options:
    dayfirst: bool | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    codes: ValueCodes = field(default_factory=ValueCodes)
    text: NamePatterns = field(default_factory=NamePatterns)
    columns: NamePatterns | None = None
    fallback: Mapping[str, Any] = field(default_factory=dict)  # for what neither caller nor content settles
    # For a file of readings: its measured columns, and the one with its dates. It may then hold remarks.
    values: NamePatterns | None = None
    stamp: NamePatterns = field(default_factory=NamePatterns)
    may_be_text: bool = True  # False for a column that has to hold times
    checks_order: bool = True  # whether to warn of dates that another order would suit better
    settled: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.dayfirst, bool | None):
            raise OptionError(f"dayfirst must be True, False or None, not {self.dayfirst!r}.")
        if self.header is not None:
            check_count("header", self.header, 0)
        if self.date_order is not None:
            check_choice("date_order", self.date_order, list(ORDERS))
            if self.dayfirst not in (None, self.date_order == "dmy"):
                raise OptionError(
                    f"Give {quoted('date_order')} or {quoted('dayfirst')}, and not two that disagree."
                )
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if not isinstance(self.sheet, str | None):
            raise OptionError(f"sheet must be a name, not {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise OptionError(
                    f"{setting('encoding', self.encoding)} is not a text encoding, such as 'utf-8' or "
                    "'cp1252'."
                ) from None

    @property
    def order(self) -> str | None:
        return order_of({"date_order": self.date_order, "dayfirst": self.dayfirst})

    def wants(self, column: str) -> bool:
        return self.columns is None or column in self.columns

    def choose(self, names: Sequence[str], kind: str) -> str:
        """The sheet or object that was asked for, or else the only one."""
        name = self._choose(names, kind)
        if len(names) > 1:
            self.settled["sheet"] = name
        return name

    def _choose(self, names: Sequence[str], kind: str) -> str:
        if not names:
            raise DataError(f"The file holds no {kind}.")
        if self.sheet is None:
            if self.fallback.get("sheet") in names:
                return self.fallback["sheet"]
            if len(names) > 1:
                raise DataError(f"The file holds {listing(names, 8)}. Name one with {option('sheet')}.")
            return names[0]
        if self.sheet in names:
            return self.sheet
        for name in names:
            if fold(name) == fold(self.sheet):
                return name
        raise OptionError(f"The file holds no {kind} named {self.sheet!r}. {suggest(self.sheet, names)}")


def order_of(options: Mapping[str, Any]) -> str | None:
    """The order of dates that some options give, if any."""
    return options.get("date_order") or {True: "dmy", False: "mdy", None: None}[options.get("dayfirst")]
