"""Where a functional predictor is in the frame, and its grid."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._data.columns import get_column, to_numbers
from pyldfr._data.curve_names import (
    CLOCK_STARTS,
    DISCRETE,
    LAG_ZERO,
    grid_from_names,
    is_clock,
    match_pattern,
    number_in,
    refuse_odd_names,
    stem,
)
from pyldfr._data.curve_table import (
    SPARSE_GRID,
    SPARSE_SHARE,
    CurveTable,
    cells_of,
    from_columns,
    is_list,
    own_grids,
    regrid,
)
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.splines import trapezoid_weights
from pyldfr._support.messages import either, listing, name_rows, quoted, setting, suggest, warn
from pyldfr._support.options import Columns, Window, as_list
from pyldfr.errors import DataError, DataWarning, OptionError, TooLargeError

MIN_POINTS, MAX_POINTS = 5, 200_000
_DAY = 1440  # minutes


@dataclass(frozen=True, eq=False)
class Curve:
    """A functional predictor, described in full.

    Args:
        columns: A pattern such as `"cca_*"`, a list of columns, or one column that holds an array
            for each visit.
        grid: The position of each point, in the units in which gamma is to integrate. By default
            the numbers in the columns' names, or else even steps from 0 to 1. For a column of
            arrays it may also name a column that holds each visit's own positions.
        name: The predictor's name in results. By default the columns' common stem.
        starts_at: The clock time, such as `"14:00"`, at position 0 of a grid in minutes. Windows may
            then be clock times. Names such as `temp_14:30`, and `visits_from_logger`, tell it themselves.
        discrete: Whether the points are separate lags or months. The effect is then a sum over the points,
            gamma is each point's own effect, and a window holds both its ends in full. Otherwise the effect
            is an integral. The lags that `reshape` makes are discrete, unless this is False.
    """

    columns: Columns
    grid: ArrayLike | Hashable = None
    name: str | None = None
    starts_at: str | None = None
    discrete: bool | None = None

    def __repr__(self) -> str:
        given = {name: x for name, x in vars(self).items() if x is not None}
        return f"Curve({', '.join(f'{name}={_in_brief(x)}' for name, x in given.items())})"


def _in_brief(value: Any) -> str:
    items = np.asarray(value, dtype=object).tolist() if is_list(value) else []
    return f"[{items[0]!r}, ..., {items[-1]!r}]" if len(items) > MIN_POINTS else repr(value)


Curves: TypeAlias = Hashable | Curve | Iterable[Hashable | Curve]


@dataclass(frozen=True)
class CurveLayout:
    """A predictor as found in the fitted frame."""

    name: str
    columns: tuple[Hashable, ...]  # in the grid's order; a single one holds arrays
    grid: Floats  # increasing, in the user's units
    grid_column: Hashable = None
    descending: bool = False  # whether the user's own points run the other way, as a spectrum's do
    start: float | None = None  # the minute of the day at position 0, if the user or the frame gave it
    discrete: bool | None = None  # None if neither said, and then the curve is continuous
    lag_zero: str | None = None  # the month and the day from which lags in days count back, if it is fixed

    def calendar_day(self, lag: float) -> str:
        """Such as "May 15", in a year without a leap day."""
        day = pd.Timestamp(f"2003-{self.lag_zero}") - pd.Timedelta(days=round(lag))
        return f"{day:%b} {day.day}"

    @property
    def is_lags(self) -> bool:
        return "lag" in re.split(r"[^a-z]+", self.name.lower()) or bool(self.discrete and self.grid[0] == 0)

    @property
    def quadrature(self) -> Floats:
        """The weights with which gamma times a curve adds up to its effect."""
        return (
            np.ones(len(self.grid))
            if self.discrete
            else trapezoid_weights(self.unit_grid) * np.ptp(self.grid)
        )

    @property
    def averaging(self) -> Floats:
        """The weights of a curve's average."""
        return self.quadrature / self.quadrature.sum()

    @property
    def origin(self) -> float | None:
        """The minute of the day at position 0, if the grid is known to be a clock's minutes."""
        return 0.0 if is_clock(self.columns, self.grid) else self.start

    @property
    def unit_grid(self) -> Floats:
        """The grid on [0, 1]. Steps that are even but for rounding in the names are made even."""
        grid, even = (self.grid - self.grid[0]) / np.ptp(self.grid), np.linspace(0, 1, len(self.grid))
        return even if np.abs(grid - even).max() < 0.02 * even[1] else grid

    def share_within(self, window: Window | None) -> Floats:
        """How much of each point's cell lies in the window. One that ends before it starts wraps.

        One that ends where it starts is the nearest point.
        """
        if window is None:
            return np.ones(len(self.grid))
        first, last, step = self.grid[0], self.grid[-1], np.diff(self.grid).max()
        if self.origin is None and any(":" in str(place) for place in as_list(window)):
            warn(
                f"The positions of {self.name!r} are not known to be clock times, and were taken as minutes "
                "since midnight. If the curve begins at another hour, give the window in the grid's own "
                "units" + either(", or fit with Curve(..., starts_at='14:00').", "."),
                DataWarning,
            )
        start, end = map(self._position, window) if len(as_list(window)) == 2 else (np.nan, np.nan)
        low, high = sorted([start, end])
        if not first - step <= low <= high <= last + step:
            raise OptionError(
                f"The window {window} must be the start and the end of a part of {self.name!r}, "
                f"which runs from {first:g} to {last:g}."
            )
        if low == high:
            return 1.0 * (np.arange(len(self.grid)) == np.abs(self.grid - low).argmin())
        if self.discrete:
            past_start, before_end = self.grid >= start, self.grid <= end
            inside = past_start & before_end if start < end else past_start | before_end
            if not inside.any():
                raise OptionError(f"The window {window} holds no point of {self.name!r}.")
            return 1.0 * inside
        edges = np.r_[first, (self.grid[1:] + self.grid[:-1]) / 2, last]
        share = np.diff(np.clip(edges, low, high)) / np.diff(edges)
        return share if start < end else 1 - share

    def _position(self, place: float | str) -> float:
        """A clock time is in minutes, and on the next day if the grid crosses midnight before it."""
        position, origin = number_in(str(place)), self.origin or 0
        if ":" not in str(place):
            return position
        position -= origin
        return position + _DAY * (position < self.grid[0] and self.grid[-1] + origin > _DAY)

    def read(self, frame: pd.DataFrame) -> CurveTable | None:
        """None if the frame has none of the curve's columns."""
        absent = [name for name in self.columns if name not in frame.columns]
        if len(absent) == len(self.columns):
            return None
        if absent:
            raise DataError(f"The curve {self.name!r} lacks the columns {listing(absent)}. Add them, as NaN.")
        fetch = self._from_cells(frame) if len(self.columns) == 1 else from_columns(frame, self.columns)
        return CurveTable(self.name, len(self.grid), fetch, np.arange(len(frame)), frame.index)

    def _from_cells(self, frame: pd.DataFrame) -> Callable[[Ints], Floats]:
        cells = cells_of(get_column(frame, self.columns[0], "curve"))
        grids = own_grids(frame, self.columns[0], self.grid_column)
        for row, cell in enumerate(cells):
            expected = len(self.grid if grids is None else grids[row])
            if len(cell) not in (0, expected):
                raise DataError(
                    f"The curve in {name_rows(frame.index[[row]])} of {self.columns[0]!r} has {len(cell)} "
                    f"points, not {expected}. Pad it with NaN, or name a column of grids in Curve(grid=...)."
                )

        def fetch(rows: Ints) -> Floats:
            block = np.full((len(rows), len(self.grid)), np.nan)
            for out, row in zip(block, rows, strict=True):
                if len(cells[row]):
                    out[:] = (
                        cells[row][:: -1 if self.descending else 1]
                        if grids is None
                        else regrid(cells[row], grids[row], self.grid)
                    )
            return block

        return fetch


def find_curves(frame: pd.DataFrame, curves: Any, taken: Sequence[Hashable]) -> tuple[CurveLayout, ...]:
    """Resolve the `curves` argument. A pattern never matches a column `taken` for another role."""
    entries = list(curves) if is_list(curves) else [curves]
    if curves is None or not entries:
        raise OptionError(f"Say where the curves are, as in {setting('curves', 'cca_*')}.")
    if len(entries) > 1 and all(_is_plain_column(frame, entry) for entry in entries):
        entries = [Curve(entries)]
    layouts = [
        _layout(frame, entry if isinstance(entry, Curve) else Curve(entry), taken) for entry in entries
    ]
    names = [layout.name for layout in layouts]
    if len(set(names)) < len(names):
        raise OptionError(f"Two curves share a name among {listing(names, 8)}. Use Curve(..., name=...).")
    return tuple(layouts)


def _layout(frame: pd.DataFrame, curve: Curve, taken: Sequence[Hashable]) -> CurveLayout:
    listed = is_list(curve.columns)
    if not listed and curve.columns in frame.columns:
        return _array_layout(frame, curve)
    free = [name for name in frame.columns if name not in taken]
    columns = as_list(curve.columns) if listed else match_pattern(str(curve.columns), free)
    if not columns:
        patterns = {re.sub(r"[\d.:]+$", "*", str(name)) for name in free}
        raise DataError(f"No column matches {curve.columns!r}. {suggest(curve.columns, sorted(patterns))}")
    for name in columns:
        if name not in frame.columns:
            get_column(frame, name, "curve")
    _check_length(curve, len(columns), _discrete(curve, frame, columns))
    grid = None if listed and curve.grid is not None else grid_from_names(columns)
    if grid is not None and not listed:
        refuse_odd_names(columns)
    descending = grid is not None and _descends(grid)
    start = _start(curve, frame, columns if curve.grid is None else [])
    given = _given_grid(curve, len(columns)) if curve.grid is not None or grid is None else None
    # A given grid goes with the names in increasing order, unless both run downwards as they stand.
    if grid is not None and not (descending and given is not None and _descends(given)):
        columns, grid = [columns[j] for j in np.argsort(grid)], np.sort(grid)
    if given is not None:
        grid, descending = given, descending or _descends(given)
    assert grid is not None
    ordered = tuple(columns[j] for j in np.argsort(grid))
    return CurveLayout(
        curve.name or stem(columns),
        ordered,
        np.sort(grid),
        None,
        descending,
        start,
        _discrete(curve, frame, columns),
        _noted(frame, LAG_ZERO, columns if curve.grid is None else []),
    )


def _descends(grid: Floats) -> bool:
    return bool((np.diff(grid) < 0).all())


def _noted(frame: pd.DataFrame, key: str, columns: Sequence[Hashable]) -> Any:
    """What the frame's maker said of the curve with these columns, if anything."""
    notes = frame.attrs.get(key, {}).items() if columns else ()
    return next((note for name, note in notes if all(str(c).startswith(f"{name}_") for c in columns)), None)


def _discrete(curve: Curve, frame: pd.DataFrame, columns: Sequence[Hashable]) -> bool | None:
    if curve.discrete not in (None, True, False):
        raise OptionError(f"discrete must be True or False, not {curve.discrete!r}.")
    return _noted(frame, DISCRETE, columns) if curve.discrete is None else bool(curve.discrete)


def _start(curve: Curve, frame: pd.DataFrame, columns: Sequence[Hashable]) -> float | None:
    if curve.starts_at is None:
        return _noted(frame, CLOCK_STARTS, columns)
    if ":" not in str(curve.starts_at) or not 0 <= (start := number_in(str(curve.starts_at))) < _DAY:
        raise OptionError(f"starts_at must be a clock time such as '14:00', not {curve.starts_at!r}.")
    return start


def _array_layout(frame: pd.DataFrame, curve: Curve) -> CurveLayout:
    column = cast(Hashable, curve.columns)
    grid_column = curve.grid if isinstance(curve.grid, str) else None
    n_points = max(map(len, cells_of(get_column(frame, column, "curve"))))
    _check_length(curve, n_points, curve.discrete)
    own = own_grids(frame, column, grid_column)
    if own is None:
        grid = _given_grid(curve, n_points)
        if (np.diff(grid) < 0).any() and not _descends(grid):
            raise OptionError(
                f"The grid of {curve.columns!r} must increase or decrease. Sort it and the arrays."
            )
    else:
        grid = np.unique(np.concatenate(own)).astype(float)
        size = SPARSE_GRID if n_points < SPARSE_SHARE * SPARSE_GRID else n_points
        grid = grid if len(grid) <= size else np.linspace(grid[0], grid[-1], size)
    return CurveLayout(
        curve.name or str(curve.columns),
        (column,),
        np.sort(grid),
        grid_column,
        _descends(grid),
        _start(curve, frame, []),
        _discrete(curve, frame, []),
    )


def _check_length(curve: Curve, n_points: int, discrete: bool | None) -> None:
    if n_points < (2 if discrete else MIN_POINTS):
        raise DataError(
            f"The curve {curve.columns!r} has {n_points} points, and needs {MIN_POINTS}, or 2 if they are "
            f"separate lags and it is {either('a Curve with discrete=True', 'fitted with --discrete')}. Use "
            f"a pattern such as 'cca_*' or a column of arrays; single values go in {quoted('covariates')}."
        )
    if n_points > MAX_POINTS:
        raise TooLargeError(
            f"A curve has {n_points:,} points; the limit is {MAX_POINTS:,}. Average neighbours."
        )


def _given_grid(curve: Curve, n_points: int) -> Floats:
    if curve.grid is None:
        return np.linspace(0, 1, n_points)
    grid = to_numbers(pd.Series(curve.grid, name="grid")) if is_list(curve.grid) else np.zeros(0)
    if len(np.unique(grid[np.isfinite(grid)])) != n_points or len(grid) != n_points:
        raise OptionError(f"The grid must be {n_points} distinct numbers, one for each point of the curve.")
    return grid


def _is_plain_column(frame: pd.DataFrame, entry: Any) -> bool:
    is_column = isinstance(entry, Hashable) and not isinstance(entry, Curve) and entry in frame.columns
    return is_column and not any(is_list(cell) for cell in get_column(frame, entry, "curve").dropna()[:1])
