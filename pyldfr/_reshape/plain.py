"""`reshape` without outcomes, for those who join tables themselves. Ids and times keep their types."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._checks import as_list
from pyldfr._options import Combine, DateOrder
from pyldfr._reshape.logger import Cut, day_curves, lag_curves
from pyldfr._reshape.long import long_curves
from pyldfr._reshape.pipeline import Tabular
from pyldfr._reshape.readings import Reading, Roles, read_readings, without_repeats


def visits_from_logger(
    frame: Tabular | Sequence[Tabular],
    *,
    subject: Hashable,
    timestamp: Hashable | Sequence[Hashable],
    value: Hashable | Sequence[Hashable],
    day_starts: float | str = 0,
    every: str | datetime.timedelta | None = None,
    lags: str | datetime.timedelta | None = None,
    combine: Combine = "mean",
    codes: Mapping[Any, float | None] | None = None,
    date_order: DateOrder | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Turn time-stamped readings into one row a subject and day.

    The day is cut into steps. The column `<value>_<minutes>` holds the mean of the readings in the step
    that begins so many minutes after the day's start, or NaN. Times are read off the clock of their own
    time zone: the hour that daylight saving skips is a gap, and the hour that it repeats is averaged.
    Other columns are kept if they are constant within each day, and named in a warning if not.

    Args:
        frame: The readings, in any order: a frame, or files as in `reshape`.
        subject: The column of subject ids.
        timestamp: The column of dates with times, or several columns as in `reshape`.
        value: The measured column, or a list of them.
        day_starts: The hour at which a day begins, as 14 or "14:00". The result's `attrs` remember it,
            so that a model can take clock times along the curve.
        every: The length of a step, such as "30s", "5min" or "1h". It must divide 24 hours. By default
            it is the logger's own step, but a minute at the least. If a subject's clock wavers about
            the steps' edges, its readings go to the nearest edge.
        lags: As in `reshape`.
        combine: As in `reshape`.
        codes: As in `reshape`.
        date_order: As in `reshape`.
        **reading: Its other options about files: `dayfirst`, `decimal`, `encoding`, `sheet`, `header`
            and `id_pattern`.

    Returns:
        The days that have readings, sorted by subject and by `date`, the date on which a day begins.
    """
    cut = Cut.of(day_starts, every, lags, combine)
    told = Reading(codes=codes, date_order=date_order, strict=True, **reading)
    rows, roles = read_readings(
        frame, Roles(subject, "date", as_list(value), as_list(timestamp)), told, None, []
    )
    readings = without_repeats(rows, roles, combine)
    if lags is not None:
        return lag_curves(readings, roles, cut, None, None, [])
    return day_curves(readings, roles, cut, "date", [], clock_names=False)


def visits_from_long(
    frame: Tabular | Sequence[Tabular],
    *,
    subject: Hashable,
    time: Hashable,
    position: Hashable,
    value: Hashable | Sequence[Hashable],
    grid: ArrayLike | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Turn one row a measurement into one row a visit, with curves in columns `<value>_<position>`.

    Each position gets a column, with NaN where a visit lacks it. If the visits share too few positions
    for that, curves are interpolated linearly to an even grid, with a warning, and never beyond a
    visit's own range. Repeated measurements at one position are averaged, with a warning. Other columns
    are kept if they are constant within each visit, and named in a warning if not.

    Args:
        frame: The measurements, in any order: a frame, or files as in `reshape`.
        subject: The column of subject ids.
        time: The column that tells a subject's visits apart.
        position: The column of positions along the curve: numbers, or timedeltas or clock times such
            as "6:30", which count as minutes.
        value: The measured column, or a list of them.
        grid: Increasing positions to interpolate every curve to.
        **reading: The options of `reshape` about files, such as `codes` and `decimal`.

    Returns:
        The visits, sorted by subject and time.
    """
    roles = Roles(subject, time, as_list(value), [], position)
    rows, roles = read_readings(frame, roles, Reading(strict=True, **reading), None, [])
    return long_curves(without_repeats(rows, roles, "mean"), roles, grid)
