"""Reading a frame's curves a few rows at a time, without a full copy."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import as_strided

from pyldfr._data.columns import get_column, to_numbers
from pyldfr._numerics.arrays import CHUNK_CELLS, LIGHT_CELLS, Floats, Ints, chunks
from pyldfr._numerics.runtime import progress
from pyldfr._support.messages import listing, name_rows
from pyldfr.errors import DataError

_ENOUGH_ROWS = 512  # of a block, to be worth a call for each column
SPARSE_GRID = 51  # points of the common grid for short curves on grids of their own; the splines need 39
SPARSE_SHARE = 0.5  # of the common grid: between fewer points, straight lines would flatten the curve


@dataclass(frozen=True)
class CurveTable:
    """Curves that stay where the user has them. `fetch` copies out some rows as doubles."""

    name: str
    n_points: int
    fetch: Callable[[Ints], Floats]
    rows: Ints  # the frame's row for each visit
    labels: pd.Index  # the frame's index, for messages

    def take(self, visits: Ints) -> "CurveTable":
        return replace(self, rows=self.rows[visits])

    def blocks(self, label: str) -> Iterator[tuple[slice, Floats]]:
        """One pass over the curves. Each block is the caller's to overwrite."""
        cells = min(max(_ENOUGH_ROWS * self.n_points, LIGHT_CELLS), CHUNK_CELLS)
        for span in progress(list(chunks(len(self.rows), self.n_points, cells)), f"{self.name}: {label}"):
            yield span, self.fetch(self.rows[span])

    def count_gaps(self, span: slice, block: Floats) -> Ints:
        """The number of missing points in each row of a block."""
        gaps = np.zeros(len(block), dtype=np.int64)
        suspect = np.flatnonzero(~np.isfinite(block @ np.ones(self.n_points)))
        infinite = np.isinf(block[suspect]).any(axis=1)
        if infinite.any():
            rows = name_rows(self.labels[self.rows[span][suspect[infinite]]])
            raise DataError(f"The curve {self.name!r} is infinite in {rows}. Mark such points as missing.")
        gaps[suspect] = np.isnan(block[suspect]).sum(axis=1)
        return gaps


def from_columns(frame: pd.DataFrame, names: tuple[Hashable, ...]) -> Callable[[Ints], Floats]:
    if not frame.columns.is_unique:
        for name in set(names).intersection(frame.columns[frame.columns.duplicated()]):
            get_column(frame, name, "curve")
    columns = [column for _, column in frame.items()]
    arrays = [_as_array(columns[position]) for position in frame.columns.get_indexer_for(list(names))]
    matrix = _as_matrix(arrays)

    def fetch(rows: Ints) -> Floats:
        if matrix is None:
            some = slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows
            return np.array([array[some] for array in arrays], dtype=float).T
        return np.asarray(matrix.T.take(rows, axis=1).T if matrix.flags.f_contiguous else matrix[rows], float)

    return fetch


def _as_matrix(columns: list[Any]) -> Any:
    """A view of columns that are evenly spaced in one array, which pandas would copy; or else None."""
    first, starts = columns[0], [column.ctypes.data for column in columns]
    kinds = {(id(column.base), column.dtype, column.strides) for column in columns}
    if first.base is None or len(kinds) > 1 or len(steps := set(np.diff(starts))) > 1:
        return None
    return as_strided(first, (len(first), len(columns)), (*first.strides, steps.pop()), writeable=False)


def _as_array(values: pd.Series) -> Any:
    is_numpy = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"
    return values.to_numpy() if is_numpy else to_numbers(values)


def cells_of(values: pd.Series) -> list[Any]:
    """Each row's array, and an empty one where there is none."""
    cells = []
    for label, cell in values.items():
        array = np.asarray(cell) if is_list(cell) else None
        if array is None and pd.isna(cell):
            array = np.zeros(0)
        if array is None or array.ndim != 1:
            raise DataError(
                f"Row {listing([label])} of {values.name!r} holds no array of numbers. "
                "For curves in several columns, use a pattern such as 'cca_*'."
            )
        cells.append(array if array.dtype.kind in "iuf" else to_numbers(pd.Series(array, name=values.name)))
    return cells


def own_grids(frame: pd.DataFrame, column: Hashable, grid_column: Hashable) -> list[Any] | None:
    if grid_column is None:
        return None
    grids = cells_of(get_column(frame, grid_column, "grid"))
    for label, grid in zip(frame.index, grids, strict=True):
        if not (np.isfinite(grid).all() and (grid[1:] > grid[:-1]).all()):
            raise DataError(f"The grid of {column!r} in row {listing([label])} must increase. Sort it.")
    return grids


def regrid(values: Floats, own: Floats, common: Floats) -> Floats:
    """Linear interpolation within the visit's own range; outside it, gaps.

    The points of a sparse curve go to the nearest of the grid, and all the others are gaps.
    """
    covered = int(np.count_nonzero((common >= own[0]) & (common <= own[-1])))
    if len(own) < SPARSE_SHARE * min(covered, SPARSE_GRID):
        kept = ~np.isnan(values) & (own >= common[0]) & (own <= common[-1])
        nearest = np.searchsorted((common[1:] + common[:-1]) / 2, own[kept])
        counts = np.bincount(nearest, minlength=len(common))
        if kept.any():
            return np.bincount(nearest, values[kept], len(common)) / np.where(counts, counts, np.nan)
    regridded = np.interp(common, own, values, left=np.nan, right=np.nan)
    if np.isnan(regridded).all():  # A curve so short that it falls between two points.
        regridded[np.abs(common - own.mean()).argmin()] = values.mean()
    return regridded


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series)
