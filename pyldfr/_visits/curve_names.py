"""Which columns a pattern means, and the grid that their names spell."""

import fnmatch
import os
import re
from collections.abc import Hashable, Sequence

import numpy as np

from pyldfr._checks import listing
from pyldfr._numerics.arrays import Floats
from pyldfr.errors import DataError

# The start of a number, at the end of the names' common prefix. In "co2.1" the 2 is the name's own.
_NUMBER_BEGUN = re.compile(r"(?<![^\W_])-?\d[\d.:]*$|(?<![^\W_])-$|\d[\d:]*$")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")


def match_pattern(pattern: str, names: Sequence[Hashable]) -> list[Hashable]:
    """`*` and `?` are wildcards. Brackets stand for themselves, unless that finds nothing."""
    for attempt in (pattern.replace("[", "[[]"), pattern):
        matcher = re.compile(fnmatch.translate(attempt))
        if found := [name for name in names if matcher.match(str(name))]:
            return found
    return []


def stem(names: Sequence[Hashable]) -> str:
    """The word that the names share: "cca" for cca_1, cca_2."""
    return _prefix([str(name) for name in names]).strip(" _.-[(") or "curve"


def grid_from_names(names: Sequence[Hashable]) -> Floats | None:
    """The number in each name, with 6:30 as 390 minutes. None if the names hold no numbers."""
    texts = [str(name).strip() for name in names]
    start = len(_prefix(texts))
    suffix = _common_start([text[::-1] for text in texts])[::-1].lstrip("0123456789.:")
    grid = np.array([_number(text[start : len(text) - len(suffix)]) for text in texts])
    if not np.isfinite(grid).all():
        grid = np.array([_number(_last_number(text)) for text in texts])
    odd = ~np.isfinite(grid)
    if odd.all():
        return None
    remedy = "Narrow the pattern, or give the columns and their grid with Curve(columns, grid)."
    if odd.any():
        strays = listing(name for name, flag in zip(names, odd, strict=True) if flag)
        raise DataError(f"The curve's columns have numbers in their names, except {strays}. {remedy}")
    points, counts = np.unique(grid, return_counts=True)
    if counts.max() > 1:
        twins = listing(name for name, x in zip(names, grid, strict=True) if x == points[counts.argmax()])
        raise DataError(f"The columns {twins} stand for the same point of the curve. {remedy}")
    return grid


def _prefix(texts: list[str]) -> str:
    return _NUMBER_BEGUN.sub("", _common_start(texts))


def _common_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071 (these are not paths)


def _last_number(text: str) -> str:
    return "".join(re.findall(r"\d+(?:[.:]\d+)*", text)[-1:])


def _number(text: str) -> float:
    if clock := _CLOCK.fullmatch(text):
        return 60 * int(clock[1]) + int(clock[2]) + int(clock[3] or 0) / 60
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
