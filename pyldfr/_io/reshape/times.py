"""A table's times, from one column or several, with the order of dates and the time zone of each file."""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pyldfr._data.clock import first_days
from pyldfr._data.spelling import as_text
from pyldfr._io.files.cells import to_numbers
from pyldfr._io.files.dates import OpenOrderError, Timestamps, offset_of, read_clocks, read_stamps
from pyldfr._io.files.options import ORDERS, Options, order_of
from pyldfr._io.reshape.sources import Source
from pyldfr._support.messages import listing, option, warn
from pyldfr.errors import DataError, DataWarning, OptionError

_PARTS = ["year", "month", "day", "hour", "minute", "second"]
_PARTS_OF_YEAR = {
    "week": "week|^wk|^woy",
    "quarter": "quarter|^qtr|^q$",
    "day": "day|doy|jul",
    "month": "^mo|month|^mm?$",
}
_ZONE_IN_NAME = re.compile(r"\b(?:GMT|UTC) ?[-+]\d\d?(?::?\d\d)?|(?<![A-Za-z])UTC\b")
UTC_OFFSET = "(east)"  # the column of each row's minutes ahead of UTC, which is NaN where no zone is given


def stamps_of_all(
    sources: Sequence[Source],
    names: Sequence[Hashable],
    options: Options,
    notes: list[str],
    about: Callable[[str], None],
) -> list[Timestamps]:
    """A file that leaves the order of its dates open takes that of the others, if they agree."""
    found, unsettled, shown = {}, {}, set()
    for number, source in enumerate(sources):
        about(source.name)
        own = replace(options, settled={})
        try:
            found[number] = stamps_of(source, names, own)
            shown |= {order_of(own.settled)} - {None}
        except OpenOrderError as error:
            unsettled[number] = error
    if unsettled and len(shown) != 1:
        raise next(iter(unsettled.values()))
    if unsettled:
        order, others = str(shown.pop()), pd.concat([stamps.clock for stamps in found.values()])
        ends = others.min(), others.max()
        for number in unsettled:
            about(sources[number].name)
            found[number] = _in_borrowed_order(sources[number], names, order, ends)
        notes.append(
            f"The dates of {listing(sources[n].name for n in unsettled)} were read {ORDERS[order]}, as the "
            "other files' are."
        )
    return [found[number] for number in range(len(sources))]


def stamps_of(source: Source, names: Sequence[Hashable], options: Options) -> Timestamps:
    """The order of dates that was given counts, unless the file shows another."""
    if options.order is not None:
        try:
            return _read(source, names, options)
        except DataError:
            with suppress(DataError):
                return _read(source, names, Options(settled=options.settled))
            raise
    return _read(source, names, options)


def with_visit_times(source: Source, name: Hashable, options: Options, *, as_given: bool = False) -> Source:
    """Numbers, dates, or else labels. With `as_given`, a frame keeps its own type."""
    times, source = source.frame[name], source.assign(UTC_OFFSET, np.nan)
    if times.dtype.kind in "iufm" or (as_given and not source.is_file):
        return source
    if times.dtype.kind != "M" and (numbers := time_numbers(source, name, options)) is not None:
        return source.assign(name, numbers)
    stamps = stamps_of(source, [name], options)
    if stamps.clock.count() < times.count():
        return source.assign(name, as_text(times))
    return source.assign(name, stamps.clock).assign(UTC_OFFSET, stamps.offsets)


def time_numbers(source: Source, name: Hashable, options: Options) -> pd.Series | None:
    if source.frame[name].dtype.kind in "iuf":
        return source.frame[name]
    numbers = to_numbers(source.column(name), Options(decimal=options.decimal))
    if numbers is None or numbers.count() < source.frame[name].count():
        return None
    return numbers.astype(int) if (numbers % 1 == 0).all() else numbers


def offsets_of(sources: Sequence[Source], stamps: Sequence[Timestamps], notes: list[str]) -> pd.Series:
    """Each row's minutes east of UTC, or NaN. Warns of files that seem to keep different clocks."""
    offsets, days = [], []
    for own in stamps:
        offsets.append(own.offsets)
        if offsets[-1].notna().any():
            days.append(offsets[-1].groupby(own.clock.dt.normalize()).agg(["min", "max"]))
    if counted := [source.name for source, own in zip(sources, stamps, strict=True) if own.counted]:
        warn(
            f"The times in {listing(counted)} are counts since 1970, so days and hours are those of UTC. "
            "For local ones, convert the times first.",
            DataWarning,
        )
    elif days:
        table = pd.concat(days)
        usual = np.array([own.iloc[len(own) // 2] for own in offsets])
        files = {spell_offset(offset): source.name for offset, source in zip(usual, sources, strict=True)}
        zones = ", ".join(f"{zone} in {file}" for zone, file in files.items())
        said, by_day = f"Times were taken as each file writes them: {zones}.", table.groupby(level=0)
        # Daylight saving moves a clock by an hour, and moves all clocks of a zone on the same day.
        differ = (by_day["min"].max() > by_day["max"].min()).any() or np.ptp(table.dropna().to_numpy()) > 60
        if differ or ((usual == 0).any() and np.isnan(usual).any()):
            warn(
                f"The readings are in different time zones. {said} Convert them if they are from one place.",
                DataWarning,
            )
        else:
            notes.append(said)
    return pd.concat(offsets, ignore_index=True)


def offsets_near(
    times: pd.Series, whose: pd.Series, at: pd.Series, owner: pd.Series, east: pd.Series
) -> pd.Series:
    """For each of the `times`, the offset from UTC of its owner's reading that is nearest to it."""
    found, readings = np.full(len(times), np.nan), owner.groupby(owner, observed=True).indices
    asked, known = (x.to_numpy().astype("M8[us]") for x in (times, at))
    for label, rows in whose.groupby(whose, observed=True).indices.items():
        if label in readings:
            distinct, first = np.unique(known[readings[label]], return_index=True)
            nearest = pd.Index(distinct).get_indexer(pd.Index(asked[rows]), method="nearest")
            found[rows] = east.to_numpy()[readings[label][first[nearest]]]
    return pd.Series(found, times.index)


def spell_offset(minutes: float) -> str:
    return "no zone" if np.isnan(minutes) else f"UTC{minutes / 60:+g}".removesuffix("+0")


def _in_borrowed_order(
    source: Source, names: Sequence[Hashable], order: str, ends: tuple[pd.Timestamp, pd.Timestamp]
) -> Timestamps:
    def apart(stamps: Timestamps) -> pd.Timedelta:
        return max(stamps.clock.min() - ends[1], ends[0] - stamps.clock.max(), pd.Timedelta(0))

    stamps = _read(source, names, Options(date_order=order))
    if order != "ymd" and apart(stamps):
        with suppress(DataError):
            swapped = _read(source, names, Options(dayfirst=order != "dmy", checks_order=False))
            if apart(swapped) < apart(stamps) / 2:
                warn(
                    f"The dates of {source.name} were read {ORDERS[order]}, as the other files' are, and "
                    f"begin on {stamps.clock.min():%Y-%m-%d}. With day and month swapped they would lie "
                    f"nearer to the others. Give this file's order in {option('date_order')}.",
                    DataWarning,
                )
    return stamps


def _read(source: Source, names: Sequence[Hashable], options: Options) -> Timestamps:
    """A zone in a column's name serves the rows that have none."""
    stamps = _from_columns(source, names, options)
    if in_name := _ZONE_IN_NAME.search(" ".join(str(source.headers.get(name, name)) for name in names)):
        return stamps._replace(east=stamps.offsets.fillna(offset_of(in_name[0])))
    return stamps


def _from_columns(source: Source, names: Sequence[Hashable], options: Options) -> Timestamps:
    if len(names) == 1:
        only = source.frame[names[0]]
        only = only.dt.to_timestamp() if isinstance(only.dtype, pd.PeriodDtype) else only
        if only.dtype.kind == "M":
            return Timestamps.of(only)
        return read_stamps(source.column(names[0], first_days(only)), options)
    if all(str(name).casefold() in _PARTS for name in names):
        names = sorted(names, key=lambda name: _PARTS.index(str(name).casefold()))
    parts = {name: as_text(source.frame[name]) for name in names}
    halves = [parts.pop(name) for name in names if _mostly(parts[name], r"(?i)[ap]\.?m\.?")]
    date, *clock = parts.values()
    if _mostly(date, r"\d{4}") and clock:
        date, clock = _date_from_numbers(date, clock)
    if len(clock) > 3 or (len(clock) > 1 and not _mostly(clock[0], r"\d\d?")):
        raise OptionError(
            f"The columns {listing(names, 8)} do not make a timestamp. Name the date (or the year, month "
            "and day), then the time (or the hour, minute and second), and any column of AM and PM."
        )
    days = read_stamps(source.column(names[0], date), options)
    if not clock:
        return days
    if (length := source.frame[clock[0].name]).dtype.kind == "m":
        return Timestamps(days.clock.dt.normalize() + length.astype("m8[us]"))
    since = read_clocks(source.column(clock[0].name, _clock_from_numbers(clock, halves)))
    return Timestamps(days.clock.dt.normalize() + since.clock, since.east)


def _date_from_numbers(year: pd.Series, rest: list[pd.Series]) -> tuple[pd.Series, list[pd.Series]]:
    """From a year and its day, week, quarter, or month with any day. And the columns that are left."""
    day, name = pd.to_numeric(rest[0], errors="coerce").astype(float), str(rest[0].name)
    kind = next(
        (kind for kind, words in _PARTS_OF_YEAR.items() if re.search(words, name, re.IGNORECASE)), None
    )
    if kind is None:
        then_clock = len(rest) > 1 and not _mostly(rest[1], r"\d\d?")
        kind = "day" if day.max() > 12 or then_clock else "month"
        if len(rest) == 1:
            warn(
                f"Nothing but its numbers says what {name!r} counts, and it was taken as the {kind} of the "
                "year. If it counts something else, rename it as day, week, month or quarter.",
                DataWarning,
            )
    if kind == "day":
        first = pd.to_datetime(year, format="%Y", errors="coerce")
        dates = first + pd.to_timedelta(day.where(day.between(1, 367)) - 1, "D").dt.round("s")
        return as_text(dates.where(dates.dt.year == first.dt.year)), rest[1:]
    if kind != "month":
        return first_days(year + f"-{kind[0]}" + rest[0].str.lstrip("QqWw")), rest[1:]
    return year + "-" + rest[0] + "-" + (rest[1] if len(rest) > 1 else "1"), rest[2:]


def _clock_from_numbers(parts: list[pd.Series], halves: list[pd.Series]) -> pd.Series:
    clock = parts[0]
    if _mostly(clock, r"\d{1,4}"):
        if len(parts) == 1 and (clock.str.len() > 2).any():  # 930 is half past nine.
            clock = clock.str.zfill(4).str.replace(r"(\d\d)$", r":\1", regex=True)
        else:
            for part in [part.str.zfill(2) for part in parts[1:]] or ["00"]:
                clock = clock + ":" + part
    return clock + " " + halves[0] if halves else clock


def _mostly(column: pd.Series, pattern: str) -> bool:
    return bool(column.dropna().head(1000).str.fullmatch(pattern).astype(float).mean() > 0.5)
