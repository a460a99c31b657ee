"""From a long table, with one row a measurement, to a wide one, with one row a visit.

A logger's readings are a long table too once they have their steps, and are widened by the same functions.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._data.columns import to_numbers
from pyldfr._data.curve_names import number_in
from pyldfr._io.files.limits import check_shape
from pyldfr._io.files.names import check_names
from pyldfr._io.reshape.readings import ReadingColumns
from pyldfr._io.reshape.times import UTC_OFFSET
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._support.messages import bare, listing, warn
from pyldfr.errors import DataError, DataWarning, OptionError


@dataclass(frozen=True)
class RowsByVisit:
    visits: pd.DataFrame  # one row a visit, with everything but its curves
    visit_of_row: Ints


def long_curves(frame: pd.DataFrame, roles: ReadingColumns, grid: ArrayLike | None = None) -> pd.DataFrame:
    positions, common = _read_positions(frame[roles.position]), None if grid is None else _read_grid(grid)
    keys = {name: frame[name] for name in (roles.owner, roles.time)}
    grouping = group_rows(keys, frame.drop(columns=[*keys, UTC_OFFSET, roles.position, *roles.values]))
    return join(
        grouping.visits,
        [_curves(name, grouping, positions, to_numbers(frame[name]), common) for name in roles.values],
    )


def group_rows(keys: dict[Hashable, pd.Series], others: pd.DataFrame) -> RowsByVisit:
    """Sort the rows into visits, and keep those of the other columns that describe a whole visit."""
    table = pd.DataFrame({name: column.array for name, column in keys.items()})
    visit_of_row = table.groupby(list(keys), observed=True).ngroup().to_numpy()
    visits = table.iloc[np.unique(visit_of_row, return_index=True)[1]].reset_index(drop=True)

    by_visit = others.reset_index(drop=True).groupby(visit_of_row)
    kept = [name for name in others.columns if _is_constant(by_visit[name])]
    if dropped := [name for name in others.columns if name not in kept]:
        warn(
            f"These columns vary within a visit, and were left out: {listing(dropped, 20)}. Name them in "
            f"{bare('value')} to make curves of them, or summarise them for each visit first.",
            DataWarning,
        )
    if kept:
        visits = pd.concat([visits, by_visit[kept].first().reset_index(drop=True)], axis=1)
    return RowsByVisit(visits, visit_of_row)


def cell_totals(visit: Ints, point: Ints, values: Floats, shape: tuple[int, int]) -> tuple[Floats, Ints]:
    """The sum and the number of the values at each visit and point."""
    seen = ~np.isnan(values)
    cells = np.ravel_multi_index((visit[seen], point[seen]), shape)
    totals = np.bincount(cells, values[seen], minlength=shape[0] * shape[1]).astype(float, copy=False)
    return totals.reshape(shape), np.bincount(cells, minlength=totals.size).reshape(shape)


def wide(name: Hashable, curves: Floats, grid: Floats) -> pd.DataFrame:
    points = (np.format_float_positional(point, trim="-") for point in grid)
    return pd.DataFrame(curves, columns=[f"{name}_{point}" for point in points])


def join(visits: pd.DataFrame, curves: Sequence[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat([visits, *curves], axis=1)
    check_names(map(str, joined.columns))
    return joined.copy()  # Copying gathers columns of one type into one block.


def _is_constant(by_visit: pd.api.typing.SeriesGroupBy) -> bool:
    try:
        return bool(by_visit.nunique().max() <= 1)
    except TypeError:  # Lists and arrays cannot be counted.
        return False


def _read_positions(column: pd.Series) -> Floats:
    if pd.api.types.infer_dtype(column) in ("string", "time"):
        clocks = {cell: number_in(str(cell).strip()) for cell in column.unique() if ":" in str(cell)}
        column = minutes if (minutes := column.map(clocks)).notna().all() else column
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(minutes=1)
    return _rounded(to_numbers(column))


def _rounded(positions: Floats) -> Floats:
    """To 13 digits, so that 0.1 + 0.2 and 0.3 are one position."""
    distinct, index = np.unique(positions, return_inverse=True)
    return np.array([float(f"{point:.13g}") + 0.0 for point in distinct])[index]


def _read_grid(grid: ArrayLike) -> Floats:
    problem = "grid must hold two or more finite numbers in increasing order, such as np.linspace(0, 1, 50)."
    try:
        points = np.asarray(grid, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(problem) from None
    if points.ndim != 1 or points.size < 2 or not np.isfinite(points).all():
        raise OptionError(problem)
    points = _rounded(points)
    if (np.diff(points) <= 0).any():
        raise OptionError(problem)
    return points


def _curves(
    name: Hashable, grouping: RowsByVisit, positions: Floats, values: Floats, grid: Floats | None
) -> pd.DataFrame:
    seen, n_visits = ~np.isnan(values), len(grouping.visits)
    if not seen.any():
        raise DataError(f"Column {name!r} holds no values.")
    means = pd.Series(values[seen]).groupby([grouping.visit_of_row[seen], positions[seen]]).mean()
    if repeats := seen.sum() - len(means):
        warn(
            f"{repeats:,} values of {name!r} repeat a position within their visit, and were averaged with "
            "it. If they belong to different visits, give those different times.",
            DataWarning,
        )
    visit, at = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
    if grid is None:
        union, point = np.unique(at, return_inverse=True)
        longest = int(np.bincount(visit).max())
        # Sparse curves on a short lattice have many gaps, but every column is seen often enough to fill them.
        if len(union) <= 2 * longest or len(union) <= min(200, len(at) / 5):
            check_shape(n_visits, len(union), bytes_each=32)
            curves = np.full((n_visits, len(union)), np.nan)
            curves[visit, point] = means
            return wide(name, curves, union)
        grid = np.unique(_rounded(np.linspace(union[0], union[-1], max(longest, 2))))
        warn(
            f"The visits measure {name!r} at {len(union):,} different positions, so the curves were "
            f"interpolated to {len(grid):,} even points from {grid[0]:g} to {grid[-1]:g}. "
            "Set grid to choose the points.",
            DataWarning,
        )
    return wide(name, _interpolate(name, means, n_visits, grid), grid)


def _interpolate(name: Hashable, means: pd.Series, n_visits: int, grid: Floats) -> Floats:
    check_shape(n_visits, len(grid), bytes_each=32)
    curves = np.full((n_visits, len(grid)), np.nan)
    lost = 0
    for visit, curve in means.groupby(level=0):
        curves[visit] = np.interp(grid, curve.index.get_level_values(1), curve, left=np.nan, right=np.nan)
        lost += bool(np.isnan(curves[visit]).all())
    if lost:
        warn(
            f"In {lost:,} visits the measurements of {name!r} span no point of the grid, so their curves "
            "are empty. Set a finer or wider grid.",
            DataWarning,
        )
    return curves
