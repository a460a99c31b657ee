"""What the caller of `read_visits` has said about the file."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pyldfr._checks import check_choice, listing, suggest
from pyldfr.errors import DataError, OptionError


@dataclass(frozen=True)
class Options:
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    text: frozenset[str]  # as `fold` spells them

    def __post_init__(self) -> None:
        if not isinstance(self.dayfirst, bool | None):
            raise OptionError(f"dayfirst must be True, False or None, not {self.dayfirst!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if not isinstance(self.sheet, str | None):
            raise OptionError(f"sheet must be a name, not {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise OptionError(
                    f"encoding={self.encoding!r} is not a text encoding, such as 'utf-8' or 'cp1252'."
                ) from None

    def keeps_text(self, column: str) -> bool:
        return fold(column) in self.text

    def choose(self, names: Sequence[str], kind: str) -> str:
        """The sheet or object that was asked for, or else the only one."""
        if not names:
            raise DataError(f"The file holds no {kind}.")
        if self.sheet is None:
            if len(names) > 1:
                raise DataError(f"The file holds {listing(names, 8)}. Name one with the option sheet.")
            return names[0]
        if self.sheet in names:
            return self.sheet
        for name in names:
            if fold(name) == fold(self.sheet):
                return name
        raise OptionError(f"The file holds no {kind} named {self.sheet!r}. {suggest(self.sheet, names)}")


def tidy(text: str) -> str:
    """Without outer spaces, and with accents stored in one way: macOS has another."""
    return unicodedata.normalize("NFC", text.strip())


def fold(name: object) -> str:
    return tidy(str(name)).casefold()


def fold_names(names: object) -> frozenset[str]:
    if isinstance(names, str):
        return frozenset([fold(names)])
    if not isinstance(names, Iterable):
        raise OptionError(f"text must be a list of column names, not {names!r}.")
    return frozenset(map(fold, names))
