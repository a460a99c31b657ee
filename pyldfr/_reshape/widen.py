"""What long tables and loggers share: visits as groups of rows, and curves as wide columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyldfr._checks import listing, warn
from pyldfr._files.layout import check_names
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._words import bare
from pyldfr.errors import DataWarning


@dataclass(frozen=True)
class Grouping:
    visits: pd.DataFrame  # one row a visit, with everything but its curves
    visit_of_row: Ints


def group_rows(keys: dict[Hashable, pd.Series], others: pd.DataFrame) -> Grouping:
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
    return Grouping(visits, visit_of_row)


def _is_constant(by_visit: pd.api.typing.SeriesGroupBy) -> bool:
    try:
        return bool(by_visit.nunique().max() <= 1)
    except TypeError:  # Lists and arrays cannot be counted.
        return False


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
