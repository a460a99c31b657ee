"""Names of columns, which match despite their case and outer spaces, and may be patterns."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from fnmatch import fnmatchcase

from pyldfr._support.messages import listing
from pyldfr.errors import DataError, OptionError


def tidy(text: str) -> str:
    """Without outer spaces, and with accents stored in one way: macOS has another."""
    return unicodedata.normalize("NFC", text.strip())


def fold(name: object) -> str:
    return tidy(str(name)).casefold()


def check_names(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"More than one column is named {listing(repeated)}. Give each its own name.")


class NamePatterns:
    def __init__(self, names: object = (), option: str = "") -> None:
        if not isinstance(names, Iterable):
            raise OptionError(f"{option} must be a list of column names, not {names!r}.")
        self._names = frozenset(map(fold, [names] if isinstance(names, str) else names))
        patterns = [name for name in self._names if set(name) & set("*?[")]
        # Brackets may hold a unit, as in "temp [C]*", as well as a range.
        self._patterns = {*patterns, *(pattern.replace("[", "[[]") for pattern in patterns)}

    def __contains__(self, column: object) -> bool:
        name = fold(column)
        return name in self._names or any(fnmatchcase(name, pattern) for pattern in self._patterns)
