"""A table's timestamps, from one column or several, and the order of dates and the zone of each file."""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pyldfr._checks import listing, warn
from pyldfr._files.dates import UTC_BY_COUNT, Stamps, offset_of, read_clocks, read_stamps
from pyldfr._files.days import OpenOrderError
from pyldfr._files.options import ORDERS, Options, order_of
from pyldfr._reshape.sources import Source
from pyldfr._visits.spelling import as_text
from pyldfr._words import option
from pyldfr.errors import DataError, DataWarning, OptionError

_PARTS = ["year", "month", "day", "hour", "minute", "second"]
_ZONE_IN_NAME = re.compile(r"\b(?:GMT|UTC) ?[-+]\d\d?(?::?\d\d)?|(?<![A-Za-z])UTC\b")


def stamps_of(source: Source, names: Sequence[Hashable], options: Options) -> Stamps:
    """The order of dates that was given counts, unless the file shows another."""
    if options.order is not None:
        try:
            return _read(source, names, options)
        except DataError:
            with suppress(DataError):
                return _read(source, names, Options(settled=options.settled))
            raise
    return _read(source, names, options)


def stamps_of_all(
    sources: Sequence[Source],
    names: Sequence[Hashable],
    options: Options,
    notes: list[str],
    about: Callable[[str], None],
) -> list[Stamps]:
    """A file that leaves the order of its dates open takes that of the others, if they agree."""
    found, doubts, shown = {}, {}, set()
    for number, source in enumerate(sources):
        about(source.name)
        own = replace(options, settled={})
        try:
            found[number] = stamps_of(source, names, own)
            shown |= {order_of(own.settled)} - {None}
        except OpenOrderError as error:
            doubts[number] = error
    if doubts and len(shown) != 1:
        raise next(iter(doubts.values()))
    if doubts:
        order, others = str(shown.pop()), pd.concat([stamps.clock for stamps in found.values()])
        ends = others.min(), others.max()
        for number in doubts:
            about(sources[number].name)
            found[number] = _in_borrowed_order(sources[number], names, order, ends)
        notes.append(
            f"The dates of {listing(sources[n].name for n in doubts)} were read {ORDERS[order]}, as the "
            "other files' are."
        )
    return [found[number] for number in range(len(sources))]


def offsets_of(
    sources: Sequence[Source], stamps: Sequence[Stamps], name: Hashable, notes: list[str]
) -> pd.Series:
    """Each row's minutes east of UTC, or NaN. Warns of files that seem to keep different clocks."""
    offsets, days = [], []
    for source, (clock, zones) in zip(sources, stamps, strict=True):
        in_name = _ZONE_IN_NAME.search(str(source.headers.get(name, name)))
        codes, distinct = pd.factorize(zones)
        offsets.append(
            np.array([offset_of(zone or (in_name[0] if in_name else "")) for zone in distinct], float)[codes]
        )
        if not np.isnan(offsets[-1]).all():
            days.append(pd.Series(offsets[-1]).groupby(clock.dt.normalize()).agg(["min", "max"]))
    if counted := [
        source.name for source, own in zip(sources, stamps, strict=True) if own.zones.iloc[0] == UTC_BY_COUNT
    ]:
        warn(
            f"The times in {listing(counted)} are counts since 1970, so days and hours are those of UTC. "
            "For local ones, convert the times first.",
            DataWarning,
        )
    elif days:
        table = pd.concat(days)
        usual = {
            _spell_offset(own[len(own) // 2]): source.name
            for source, own in zip(sources, offsets, strict=True)
        }
        said = (
            "Times were taken as each file writes them: "
            f"{', '.join(f'{zone} in {file}' for zone, file in usual.items())}."
        )
        by_day = table.groupby(level=0)
        # Daylight saving moves a clock by an hour, and moves all clocks of a zone on the same day.
        differ = (by_day["min"].max() > by_day["max"].min()).any() or table["max"].max() - table[
            "min"
        ].min() > 60
        if differ or {"UTC", "no zone"} <= set(usual):
            warn(
                f"The readings are in different time zones. {said} Convert them if they are from one place.",
                DataWarning,
            )
        else:
            notes.append(said)
    return pd.Series(np.concatenate(offsets))


def _spell_offset(minutes: float) -> str:
    return "no zone" if np.isnan(minutes) else f"UTC{minutes / 60:+g}".removesuffix("+0")


def _in_borrowed_order(
    source: Source, names: Sequence[Hashable], order: str, ends: tuple[pd.Timestamp, pd.Timestamp]
) -> Stamps:
    def apart(stamps: Stamps) -> pd.Timedelta:
        return max(stamps.clock.min() - ends[1], ends[0] - stamps.clock.max(), pd.Timedelta(0))

    stamps = _read(source, names, Options(date_order=order))
    if order != "ymd" and apart(stamps):
        with suppress(DataError):
            swapped = _read(source, names, Options(dayfirst=order != "dmy", doubts=False))
            if apart(swapped) < apart(stamps) / 2:
                warn(
                    f"The dates of {source.name} were read {ORDERS[order]}, as the other files' are, and "
                    f"begin on {stamps.clock.min():%Y-%m-%d}. With day and month swapped they would lie "
                    f"nearer to the others. Give this file's order in {option('date_order')}.",
                    DataWarning,
                )
    return stamps


def _read(source: Source, names: Sequence[Hashable], options: Options) -> Stamps:
    first = source.frame[names[0]]
    if len(names) == 1 and first.dtype.kind == "M":
        if isinstance(first.dtype, pd.ArrowDtype):
            first = pd.Series(pd.to_datetime(first.astype(object)))
        first = first if first.dt.unit == "ns" else first.dt.as_unit("us")
        clock = first.dt.tz_localize(None)
        if first.dt.tz is None:
            return Stamps(clock, pd.Series("", clock.index))
        east = ((clock - first.dt.tz_convert(None)) / pd.Timedelta(minutes=1)).fillna(0).astype(int)
        return Stamps(
            clock,
            east.map(
                {x: f"{'-+'[x >= 0]}{abs(x) // 60:02}:{abs(x) % 60:02}" for x in east.unique().tolist()}
            ),
        )
    if len(names) == 1:
        return read_stamps(source.column(names[0]), options)
    if all(str(name).casefold() in _PARTS for name in names):
        names = sorted(names, key=lambda name: _PARTS.index(str(name).casefold()))
    parts = {name: _text(source.frame[name]) for name in names}
    halves = [parts.pop(name) for name in names if _mostly(parts[name], r"(?i)[ap]\.?m\.?")]
    date, *clock = parts.values()
    if _mostly(date, r"\d{4}") and len(clock) > 1:
        date, clock = _date_from_numbers(date, clock)
    if len(clock) > 3 or (len(clock) > 1 and not _mostly(clock[0], r"\d\d?")):
        raise OptionError(
            f"The columns {listing(names, 8)} do not make a timestamp. Name the date (or the year, month "
            "and day), then the time (or the hour, minute and second), and any column of AM and PM."
        )
    days = read_stamps(source.column(names[0], date), options)
    if not clock:
        return days
    since = read_clocks(source.column(clock[0].name, _clock_from_numbers(clock, halves)))
    return Stamps(days.clock.dt.normalize() + since.clock, since.zones)


def _date_from_numbers(year: pd.Series, rest: list[pd.Series]) -> tuple[pd.Series, list[pd.Series]]:
    """From a year, month and day, or from a year and its day before a time of day. And the columns left."""
    day = pd.to_numeric(rest[0], errors="coerce").astype(float)
    if day.max() > 12 or not _mostly(rest[1], r"\d\d?") or re.search("(?i)day|doy|jul", str(rest[0].name)):
        dates = pd.to_datetime(year, format="%Y", errors="coerce") + pd.to_timedelta(
            day.where(day.between(1, 366)) - 1, "D"
        )
        return as_text(dates), rest[1:]
    return year + "-" + rest[0] + "-" + rest[1], rest[2:]


def _clock_from_numbers(parts: list[pd.Series], halves: list[pd.Series]) -> pd.Series:
    clock = parts[0]
    if _mostly(clock, r"\d{1,4}"):
        if len(parts) == 1 and (clock.str.len() > 2).any():  # 930 is half past nine.
            clock = clock.str.zfill(4).str.replace(r"(\d\d)$", r":\1", regex=True)
        else:
            for part in [part.str.zfill(2) for part in parts[1:]] or ["00"]:
                clock = clock + ":" + part
    return clock + " " + halves[0] if halves else clock


def _text(column: pd.Series) -> pd.Series:
    return as_text(pd.Timestamp(0) + column if column.dtype.kind == "m" else column)


def _mostly(column: pd.Series, pattern: str) -> bool:
    return bool(column.dropna().head(1000).str.fullmatch(pattern).astype(float).mean() > 0.5)
