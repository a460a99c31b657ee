"""Which columns a pattern means, and the grid that their names spell."""

import fnmatch
import os
import re
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import either, listing
from pyldfr.errors import DataError

DISCRETE = "discrete"  # in a frame's attrs: True for each curve that is made of lags
LAG_ZERO = "lag_zero"  # in a frame's attrs: for each curve, the month and the day of its lag 0
CLOCK_STARTS = "clock_starts"  # in a frame's attrs: for each curve, the minute of the day at its position 0

# The start of a number, at the end of the names' common prefix. In "co2.1" the 2 is the name's own.
_NUMBER_BEGUN = re.compile(r"(?<![^\W_])-?\d[\d.:]*$|(?<![^\W_])-$|\d[\d:]*$")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
_NUMBER = re.compile(r"[-+]?\.?\d[\d.:]*(?:e[-+]?\d+)?")
_DAY = 1440  # minutes
_IN_A_YEAR = (12, 52, 53, 365, 366)  # months, weeks or days
_MOST = 0.8  # of the names: if so many are built alike, the others do not belong
_LEAP = 10  # times the next longest step of a grid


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
    grid = np.array([number_in(text[start : len(text) - len(suffix)]) for text in texts])
    if not np.isfinite(grid).all():
        grid = np.array([number_in(_last_number(text)) for text in texts])
    odd = ~np.isfinite(grid)
    if odd.all():
        return None
    if odd.any():
        others = listing(name for name, flag in zip(names, odd, strict=True) if flag)
        raise DataError(f"The curve's columns have numbers in their names, except {others}. {_remedy()}")
    points, counts = np.unique(grid, return_counts=True)
    if counts.max() > 1:
        twins = listing(name for name, x in zip(names, grid, strict=True) if x == points[counts.argmax()])
        raise DataError(f"The columns {twins} stand for the same point of the curve. {_remedy()}")
    if all(_CLOCK.search(text) for text in texts):
        return _past_midnight(grid, _DAY)
    return _bare_clock(grid, padded=all(len(_last_number(text)) == 4 for text in texts))


def refuse_odd_names(names: Sequence[Hashable]) -> None:
    """Raise if a pattern caught a few columns that are named unlike the rest, such as w_sensor2."""
    shapes = [re.sub(r"[\W_]", "", _NUMBER.sub("0", str(name).casefold())) for name in names]
    usual, count = Counter(shapes).most_common(1)[0]
    if _MOST * len(names) <= count < len(names):
        others = listing(name for name, shape in zip(names, shapes, strict=True) if shape != usual)
        raise DataError(
            f"The pattern also matches {others}, which is unlike {names[shapes.index(usual)]!r}. {_remedy()}"
        )


def grid_warnings(names: Sequence[Hashable], grid: Floats) -> list[str]:
    """A message if a grid that the names spell has a leap that a stray column or midnight would explain."""
    steps = np.diff(grid)
    at, usual = int(steps.argmax()), np.sort(steps)[-2:][0]
    if len(names) != len(grid) or steps[at] < _LEAP * usual:
        return []
    before, after = names[at], names[at + 1]
    ends = np.array([number_in(_last_number(str(name))) for name in (names[0], names[-1])])
    if not any(np.array_equal(spelt, grid[[0, -1]]) for spelt in (ends, _minutes(ends))):
        return []  # The user gave the grid.
    leap = f"The curve's grid leaps from {before!r} to {after!r}."
    is_clock = _CLOCK.search(str(before)) or ends[1] != grid[-1]
    if is_clock and 0 < grid[0] + _DAY - grid[-1] <= usual:
        return [f"{leap} If the curve runs through midnight, put its columns in the order of time."]
    if at in (0, len(steps) - 1) and steps[at] > np.ptp(grid) / 2:
        return [f"{leap} Is {after if at else before!r} a point of the curve? {_remedy()}"]
    return []


def is_clock(names: Sequence[Hashable], grid: Floats) -> bool:
    """Whether the grid is the minutes since midnight that the names spell, as 14:30 or as 1430."""
    found = [_CLOCK.search(str(name)) for name in names]
    minutes = np.array([number_in(clock[0]) for clock in found if clock])
    if len(minutes) < len(names):
        hhmm = np.array([number_in(_last_number(str(name))) for name in names])
        minutes = _minutes(hhmm) if hhmm.max() >= 100 else np.zeros(0)
    return len(minutes) == len(grid) and minutes.max() <= _DAY and np.allclose(minutes % _DAY, grid % _DAY)


def _remedy() -> str:
    return "Narrow the pattern" + either(
        ", or give the columns and their grid with Curve(columns, grid).", "."
    )


def _past_midnight(grid: Floats, day: float) -> Floats:
    """Times of day in the columns' order, counted on if they step once over midnight."""
    steps = np.diff(grid)
    back = np.flatnonzero(steps < 0)
    if len(back) != 1 or len(steps) < 2 or grid.max() > day or grid[-1] >= grid[0]:
        return grid
    if not 0 < steps[back[0]] + day <= 2 * steps.max():
        return grid
    return grid + day * (np.arange(len(grid)) > back[0])


def _bare_clock(grid: Floats, *, padded: bool) -> Floats:
    """Whole numbers as hours (23, 0, 1) or as hhmm (0930, 1000), where that alone makes the steps even.

    The months, weeks or days of a winter (11, 12, 1, 2) are counted on through New Year.
    """
    if len(grid) < 3 or (grid % 1).any() or grid.min() < 0 or grid.max() > 2400:
        return grid
    if (year := next((n for n in _IN_A_YEAR if _wraps(grid, n)), None)) is not None:
        return _past_midnight(grid, year)
    if grid.max() <= 24:
        clock = _past_midnight(grid, 24)
    elif (grid % 100 < 60).all() and (padded or len(np.unique(grid // 100)) > 2):
        clock = _past_midnight(_minutes(grid), _DAY)
    else:
        return grid
    # Whole hours are even either way. Only their order shows that they run through midnight.
    wraps = clock.max() > _DAY and _evenness(clock) > 0.9
    return clock if wraps or _evenness(clock) > max(_evenness(grid), 0.9) else grid


def _wraps(grid: Floats, length: int) -> bool:
    """Whether the numbers step evenly through the end of a year of that length."""
    counted = _past_midnight(grid, length)
    return bool(counted.max() > length and grid.min() > 0 and np.ptp(np.diff(counted)) == 0)


def _minutes(hhmm: Floats) -> Floats:
    return hhmm // 100 * 60 + hhmm % 100


def _evenness(grid: Floats) -> float:
    steps = np.diff(np.sort(grid))
    return float(np.mean(steps == np.median(steps)))


def _prefix(texts: list[str]) -> str:
    return _NUMBER_BEGUN.sub("", _common_start(texts))


def _common_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071 (these are not paths)


def _last_number(text: str) -> str:
    return "".join(re.findall(r"\d+(?:[.:]\d+)*", text)[-1:])


def number_in(text: str) -> float:
    if clock := _CLOCK.fullmatch(text):
        return 60 * int(clock[1]) + int(clock[2]) + int(clock[3] or 0) / 60
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
