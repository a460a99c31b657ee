"""The three ways in: `reshape`, and `visits_from_logger` and `visits_from_long`, which take no outcomes.

The last two are for those who join tables themselves, and keep the types of ids and times.
"""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._data.curve_names import DISCRETE, LAG_ZERO
from pyldfr._io.files.dates import Timestamps
from pyldfr._io.reshape.ids import check_owners, in_order, with_one_spelling
from pyldfr._io.reshape.logger import (
    LAG_UNIT,
    Binning,
    check_events,
    day_curves,
    lag_curves,
    refuse_bare_dates,
    yearly_curves,
)
from pyldfr._io.reshape.long import long_curves
from pyldfr._io.reshape.outcomes import (
    at_visit_times,
    check_alike,
    have_clocks,
    join_outcomes,
    logger_dates,
    on_readings_clock,
    one_row_a_visit,
    outcome_times,
    read_outcomes,
    study_days,
)
from pyldfr._io.reshape.readings import (
    ALL,
    FileOptions,
    ReadingColumns,
    as_dates,
    as_day_counts,
    read_readings,
    without_repeats,
)
from pyldfr._io.reshape.sources import StackedTable
from pyldfr._io.reshape.times import UTC_OFFSET
from pyldfr._support.messages import bare, either, listing, setting
from pyldfr._support.options import Combine, DateOrder, Empty, as_list
from pyldfr.errors import DataError, OptionError

Tabular: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_DAY_BEGINS = "day_begins"  # the column of dates, where the visits' times are numbers


def reshape(
    readings: Tabular | Sequence[Tabular],
    *,
    subject: str | None = None,
    value: str | Sequence[str],
    timestamp: str | Sequence[str] | None = None,
    position: str | None = None,
    outcomes: Tabular | None = None,
    time: str = "date",
    shared: bool | str = False,
    day_starts: float | str = 0,
    every: str | datetime.timedelta | None = None,
    lags: str | float | datetime.timedelta | None = None,
    lags_from: str | None = None,
    combine: Combine = "mean",
    empty: Empty | None = None,
    codes: Mapping[Any, float | None] | None = None,
    id_pattern: str | None = None,
    dayfirst: bool | None = None,
    date_order: DateOrder | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Turn logger files or long tables, and a table of outcomes, into one row a visit.

    A logger's curves get columns such as `temp_14:30`, which the models and plots know for clock times.
    Curves without an outcome and outcomes without a curve are kept. Warnings count them, and also the rows
    that were passed over because they have no time or repeat another file. A column may be named by a
    pattern, such as "Temp*", or by its number in a file without a header.

    Args:
        readings: A file, a pattern such as "logger-*.csv", a frame, or a list of these.
        subject: The column of subject ids. A file that lacks it takes its id from its name. Leave it out
            if the study is one series.
        value: The measured column, or a list of them.
        timestamp: A logger's column of dates with times. Or a list: the date (or the year, month and
            day, or the year and its day), the time (or the hour, minute and second), and any column of
            AM and PM. With `lags`, it may be a plain count of days, in a column whose name has "day".
        position: Instead of `timestamp`, a long table's column of positions along the curve.
        outcomes: A file or a frame with one row for each subject and time.
        time: The outcomes' column of dates, which meets the date on which a logger's day begins. With
            `position`, the column that tells visits apart in both tables.
        shared: True if one logger serves all subjects. Or a column of the outcomes, such as "pen", if
            each logger serves the subjects with its label there.
        day_starts: The hour at which a day begins, as 14 or "14:00". With -6 it begins at 18:00 on the
            day before its date, so that an outcome meets the night before it.
        every: The length of a step, such as "5min", or with `lags` also "1 month". By default the
            logger's own, as in `visits_from_logger`.
        lags: How far the curve reaches back from each visit, such as "20D", "12h", "8 weeks" or "6 months".
            Its columns are then `temp_0`, `temp_1` and so on, by the lag in the step's unit.
        lags_from: A month and a day, such as "05-15". The lags then count back from that day of each
            outcome's season, which may run through New Year, and `time` may hold years. Use it where the date
            itself is the response.
        combine: Whether the readings within a step become their `"mean"` or their `"sum"`.
        empty: With `combine="sum"`, whether a step without a reading is a `"zero"`, as in a list of wet days,
            or a `"gap"`. By default it is a gap, with a warning.
        codes: What some cells among the values stand for, as in `{"High": 400, -9999: None}`. None is a gap.
        id_pattern: Where a file's name holds the id, as in "sow_{id}_*". By default the part that spells
            one of the outcomes' ids, or else the whole name without its extension.
        dayfirst: Whether 01/02/2024 is in February, in a table that does not show its order.
        date_order: Likewise `"dmy"`, `"mdy"` or `"ymd"`.
        decimal: The decimal mark, as in `read_visits`.
        encoding: The encoding of text, as in `read_visits`.
        sheet: The sheet to take from any workbook that has several.
        header: The line of the column names in the files of readings, counted from 1.

    Returns:
        The visits, sorted by subject and time. Ids from files are text. `attrs["notes"]` lists in
        sentences the ids and the step that were taken, and `attrs["curves"]` the curves' names.
        With `shared`, `attrs["crossed"]` lists the columns to give to the model as `crossed`.
    """
    who = ALL if subject is None else subject
    if not isinstance(shared, bool | str) or (shared and outcomes is None):
        raise OptionError(
            f"{bare('shared')} needs outcomes, and is {setting('shared', True)} or the name of one of their "
            "columns."
        )
    roles = ReadingColumns(
        ALL if shared is True else shared or who, time, as_list(value), as_list(timestamp), position
    )
    bins = Binning.of(day_starts, every, lags, combine, empty)
    if position is not None and bins != Binning.of(0, None, None, "mean"):
        raise OptionError(
            "day_starts, every, lags and combine cut a logger's readings, and do not go with position."
        )
    if bins.step is not None and bins.step.total_seconds() % 1:
        raise OptionError(f"{bare('every')} must be a whole number of seconds, not {every!r}.")
    if lags_from is not None and (lags is None or outcomes is None):
        raise OptionError(f"{bare('lags_from')} needs {bare('lags')} and {bare('outcomes')}.")
    settings = FileOptions(dayfirst, date_order, decimal, encoding, sheet, header, codes, id_pattern)
    notes: list[str] = []

    results = (
        None
        if outcomes is None
        else read_outcomes(outcomes, list(dict.fromkeys([who, roles.owner, time])), settings)
    )
    rows, roles = read_readings(readings, roles, settings, results, notes)
    if roles.counts_days and (lags is None or lags_from is not None):
        raise DataError(
            f"{roles.stamps[0]!r} counts days, and has no dates. That needs {bare('lags')} alone."
        )
    if roles.stamps and lags is None:
        refuse_bare_dates(rows.frame[roles.stamps[0]])
    rows, results = with_one_spelling(rows, results, roles.owner, notes)
    if results is not None and roles.owner == subject:
        check_owners(rows, results.frame, subject, roles.values)
    frame = without_repeats(rows, roles, combine)
    if lags_from is not None and results is not None:
        results = results.assign(time, outcome_times(results, time, settings.options).clock)
        visits = yearly_curves(frame, roles, bins, results.frame, lags_from, notes)
    elif position is None:
        visits, results = _from_logger(frame, roles, bins, results, settings, notes)
    else:
        visits = long_curves(frame, roles)
        results = results and at_visit_times(frame, roles, results, settings, notes)
    unit = visits.attrs.pop(LAG_UNIT, None)
    curves = [name for name in visits.columns[2:] if name not in frame.columns]
    if not visits[curves].notna().any(axis=None):
        raise DataError(
            f"There are no values in {listing(roles.values)}"
            + (" before the outcomes' dates." if lags and results else ".")
        )
    if results is not None:
        check_alike(visits[time], results.frame[time])
        visits = join_outcomes(
            visits,
            one_row_a_visit(results, [who, time]),
            [roles.owner, time],
            curves,
            notes,
            is_shared=bool(shared),
        )
    if (
        roles.owner not in (who, ALL)
        and visits[roles.owner].astype(str).str.fullmatch(r"0|[1-9]\d{0,14}").all()
    ):
        visits[roles.owner] = visits[roles.owner].astype(int)  # as the reader takes any other such column
    if roles.counts_days:
        visits[time] = as_day_counts(visits[time])
    visits = _in_order(visits, who, time)
    if shared and subject is not None:
        visits.attrs["crossed"] = _name_occasions(visits, roles, notes)
    if lags is not None:
        visits.attrs[DISCRETE] = dict.fromkeys(map(str, roles.values), True)
        notes.append(
            either(
                "A fit of this frame takes the lags as separate. After saving it to a file, fit with "
                "Curve(..., discrete=True).",
                "Fit with --discrete, so that effects are sums over the lags.",
            )
        )
    if lags_from is not None and unit == "days":
        visits.attrs[LAG_ZERO] = dict.fromkeys(map(str, roles.values), lags_from)
    visits.attrs.update(notes=notes, curves=roles.values)
    return visits.rename(columns={time: roles.stamps[0]}) if roles.counts_days and results is None else visits


def visits_from_logger(
    frame: Tabular | Sequence[Tabular],
    *,
    subject: Hashable,
    timestamp: Hashable | Sequence[Hashable],
    value: Hashable | Sequence[Hashable],
    day_starts: float | str = 0,
    every: str | datetime.timedelta | None = None,
    lags: str | float | datetime.timedelta | None = None,
    combine: Combine = "mean",
    empty: Empty | None = None,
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
        empty: As in `reshape`.
        codes: As in `reshape`.
        date_order: As in `reshape`.
        **reading: Its other options about files: `dayfirst`, `decimal`, `encoding`, `sheet`, `header`
            and `id_pattern`.

    Returns:
        The days that have readings, sorted by subject and by `date`, the date on which a day begins.
    """
    bins = Binning.of(day_starts, every, lags, combine, empty)
    told = FileOptions(codes=codes, date_order=date_order, strict=True, **reading)
    rows, roles = read_readings(
        frame, ReadingColumns(subject, "date", as_list(value), as_list(timestamp)), told, None, []
    )
    readings = without_repeats(rows, roles, combine)
    if lags is not None:
        visits = lag_curves(readings, roles, bins, None, None, [])
        del visits.attrs[LAG_UNIT]
        return visits.assign(date=as_day_counts(visits["date"])) if roles.counts_days else visits
    return day_curves(readings, roles, bins, "date", [], clock_names=False)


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
    roles = ReadingColumns(subject, time, as_list(value), [], position)
    rows, roles = read_readings(frame, roles, FileOptions(strict=True, **reading), None, [])
    return long_curves(without_repeats(rows, roles, "mean"), roles, grid)


def _from_logger(
    frame: pd.DataFrame,
    roles: ReadingColumns,
    bins: Binning,
    results: StackedTable | None,
    settings: FileOptions,
    notes: list[str],
) -> tuple[pd.DataFrame, StackedTable | None]:
    """The curves, and the outcomes with the times on which the two are joined."""
    time, keys, asked, timed = roles.time, [roles.owner, roles.time], None, None
    if results is not None:
        stamps = outcome_times(results, time, settings.options)
        if roles.counts_days and stamps.clock.dtype.kind == "M":
            raise DataError(
                f"The readings' {roles.stamps[0]!r} counts days, but the outcomes' {time!r} holds dates."
            )
        stamps = Timestamps(as_dates(stamps.clock)) if roles.counts_days else stamps
        if (times := stamps.clock).dtype.kind != "M":  # Both tables must then number their visits.
            if time not in frame.columns or time in roles.stamps or bins.lags:
                raise DataError(
                    f"The outcomes' {time!r} holds numbers, such as {times.iloc[0]}, but a logger's days "
                    "are dates. Name a column of dates as the time"
                    + ("." if bins.lags else f", or give the readings a column {time!r} too.")
                )
            visits = day_curves(frame, roles, bins, _DAY_BEGINS, notes, clock_names=True)
            visits[time] = study_days(visits, keys)
            return visits, results.assign(time, times)
        timed = have_clocks(results, time, times)
        readings = Timestamps(frame[roles.stamps[0]], frame[UTC_OFFSET])
        times, east, _ = on_readings_clock(
            stamps, results.frame[roles.owner], timed, readings, frame[roles.owner], notes
        )
        results = results.assign(
            time, times if bins.lags else logger_dates(results, times, timed, bins.start, notes)
        )
        asked = results.assign(UTC_OFFSET, east).frame[[*keys, UTC_OFFSET]]
        if bins.lags:
            check_events(results.frame, time, notes)
    if bins.lags:
        return lag_curves(frame, roles, bins, asked, timed, notes), results
    return day_curves(frame, roles, bins, time, notes, clock_names=True), results


def _name_occasions(visits: pd.DataFrame, roles: ReadingColumns, notes: list[str]) -> list[Hashable]:
    """Subjects with one curve share that day's shock as well. Adds the columns that the model needs."""
    crossed = [_DAY_BEGINS if _DAY_BEGINS in visits.columns else roles.time]
    if roles.owner != ALL and (name := f"{roles.owner}_{crossed[0]}") not in visits.columns:
        labels = visits[roles.owner].astype(str) + " on " + visits[crossed[0]].astype(str)
        visits.insert(2, name, labels)
        crossed.append(name)
    flags = either(f"crossed={crossed}", " ".join(setting("crossed", name) for name in crossed))
    notes.append(
        f"The subjects share their curves. Fit with {flags}, so that the tests allow for what else they "
        "share."
    )
    return crossed


def _in_order(visits: pd.DataFrame, subject: str, time: str) -> pd.DataFrame:
    ids = visits[subject].unique()
    ordered = sorted(ids) if visits[subject].dtype.kind in "iuf" else in_order(ids)
    rank = visits[subject].map({label: number for number, label in enumerate(ordered)})
    order = pd.DataFrame({"rank": rank, "time": visits[time]}).sort_values(["rank", "time"]).index
    names = [name for name in dict.fromkeys([subject, time, *visits.columns]) if name != ALL]
    return visits.loc[order, names].reset_index(drop=True)
