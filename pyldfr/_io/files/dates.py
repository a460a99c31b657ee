"""The one parser of dates, times of day and spans of time, in their usual spellings.

A cell is split into its parts. The column as a whole then decides in which order 01/02/24 is read.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta, timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pyldfr._io.files.options import ORDERS, Options, order_of
from pyldfr._io.files.text import Column, among, strings, unpack
from pyldfr._support.messages import either, option, setting, warn
from pyldfr.errors import DataError, DataWarning

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_SCATTERED = 10  # times as long a span as another order would give
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FULL_YEAR = r"(?:1[89]|2[01])\d\d"
_YEAR = rf"(?P<year>{_FULL_YEAR}|\d\d)"
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_BEFORE_HOUR = r"(?:[Tt]|,? +|:)"
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)? ?"
)
_OFFSET = r"Z|UTC|GMT|[-+]\d\d(?::?\d\d)?"
# The name of a zone tells no offset, and serves only where the clock is taken as it is written.
_ANY_ZONE = r"(?:Z|UTC|(?-i:[A-Z]{1,4}T))?(?:[-+][\d:]+)?"
_CLOCK = rf"(?:{_BEFORE_HOUR}{_TIME}(?P<zone>{_OFFSET})?)?"
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _CLOCK, re.IGNORECASE | re.ASCII)
    for date in (
        rf"(?P<year>{_FULL_YEAR})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}\.?[- /]?{_MONTH},?[- /]?{_YEAR}",
        rf"{_MONTH}[- ]{_DAY},?[- ]{_YEAR}",
    )
]
_DIGITS_ONLY = re.compile(rf"(?P<year>{_FULL_YEAR})(?P<month>[01]\d)(?P<day>[0-3]\d)", re.ASCII)
_DIGITS_WITH_HOUR = r"^((?:19|20)\d\d-?[01]\d-?[0-3]\d)[T ]?([0-2]\d)([0-5]\d)?([0-5]\d)?$"  # 2024013114
_SERIAL = re.compile(r"[345]\d{4}(?:\.\d+)?", re.ASCII)  # a spreadsheet's count of days, 1982 to 2064
_SINCE_1970 = {"s": r"^\d{9,10}(?:\.\d+)?$", "ms": r"^\d{12,13}$"}
DATE_IN_NAME = re.compile(r"(?:(?<![A-Za-z])(?i:date|datum)|(?<=[a-z])Date)$")  # but not "candidate"
# As pandas, Python and ISO 8601 write a span.
_SPAN = re.compile(
    r"(?:-?\d+ days?,? \+?)?\d\d?:\d\d:\d\d(?:\.\d+)?|-?\d+ days?"
    r"|-?P(?:-?\d+D)?T(?=\d)(?:\d+H)?(?:\d+M)?(?:[\d.]+S)?",
    re.ASCII,
)

Parts = dict[str, str]  # of a date, by the names in its spelling
Quote = Callable[[int], str]  # a date, by its number, with its place in the file


class OpenOrderError(DataError):
    """The dates do not show their order."""


class Timestamps(NamedTuple):
    """The moments of a column's rows, whether they came as text, as numbers or as datetimes."""

    clock: pd.Series  # as it is written, whatever the zone; NaT where the cell is no time
    east: Any = np.nan  # the clock's minutes ahead of UTC, for each row or for all; NaN if it does not say
    counted: bool = False  # since 1970, so that the clock is UTC's and not the writer's

    @staticmethod
    def of(times: pd.Series) -> "Timestamps":
        if isinstance(times.dtype, pd.ArrowDtype):
            times = pd.Series(pd.to_datetime(times.astype(object)))
        times = times if times.dt.unit == "ns" else times.dt.as_unit("us")
        if times.dt.tz is None:
            return Timestamps(times)
        clock = times.dt.tz_localize(None)
        return Timestamps(clock, ((clock - times.dt.tz_convert(None)) / pd.Timedelta(minutes=1)).to_numpy())

    @property
    def offsets(self) -> pd.Series:
        return pd.Series(self.east, self.clock.index, float)

    @property
    def utc(self) -> pd.Series:
        """A clock without a zone stays as it is."""
        return self.clock - self.offsets.fillna(0).to_numpy(int).astype("m8[m]")


def parse_times(column: Column, options: Options) -> pd.Series | None:
    """The cells as datetimes or timedeltas. None if they are neither."""
    # 20240131 and 45322 could as well be ids, so the column's name has to vouch for them.
    vouched = bool(DATE_IN_NAME.search(column.name))
    if vouched and _SERIAL.fullmatch(column.first) and all(map(_SERIAL.fullmatch, column.values)):
        return _from_serial(column)
    if is_date(column.first) or (vouched and _DIGITS_ONLY.fullmatch(column.first)):
        stamps = _read_spelt(
            column, [*_SPELLINGS, _DIGITS_ONLY] if vouched else _SPELLINGS, options, strict=True
        )
        return None if stamps is None else _with_zone(column, stamps)
    # By themselves, "7 days" may be a label and "04:00:00" a time of day.
    is_span = _SPAN.fullmatch(column.first) and all(map(_SPAN.fullmatch, column.values))
    if is_span and any(re.search("day.*:|P", value) for value in column.values):
        spans = pd.to_timedelta(column.values, errors="coerce").as_unit("us")
        return (
            None
            if spans.hasnans
            else column.spread(dict(zip(column.values, spans, strict=True)), spans.dtype)
        )
    return None


def read_stamps(column: Column, options: Options) -> Timestamps:
    """Of a column that is known to hold times. Its numbers are times too, and its other words are none."""
    cells, first = (
        column.cells,
        next((cell for cell in column.cells[:1000].to_pylist() if cell[:1].isdigit()), ""),
    )

    def holds(pattern: str) -> bool:
        """Whether all cells that begin with a digit are of this form."""
        return (
            bool(re.match(pattern, first))
            and _matching(cells, pattern).sum() == _matching(cells, r"^\d").sum()
        )

    if holds(f"^{_SERIAL.pattern}$"):
        return Timestamps(_from_serial(column))
    if holds(_DIGITS_WITH_HOUR):
        cells = pc.replace_substring_regex(cells, _DIGITS_WITH_HOUR, r"\1 \2:\3:\4")
        cells = pc.replace_substring_regex(pc.replace_substring(cells, "::", ":00"), ":$", "")
    elif unit := next((unit for unit, pattern in _SINCE_1970.items() if holds(pattern)), None):
        counts = pc.if_else(_matching(cells, _SINCE_1970[unit]), cells, None).cast("float64")
        clock = pd.to_datetime(pd.Series(counts.to_numpy(zero_copy_only=False)), unit=unit).dt.round("us")
        return Timestamps(clock.dt.as_unit("us"), 0.0, counted=True)
    stamps = _read_spelt(
        replace(column, cells=cells),
        [*_SPELLINGS, _DIGITS_ONLY],
        replace(options, may_be_text=False),
        strict=False,
    )
    assert stamps is not None
    return stamps


def read_clocks(column: Column) -> Timestamps:
    """Times of day, as lengths of time. A spreadsheet may have put a date before them."""
    coded = column.cells.dictionary_encode()
    fields = pc.extract_regex(
        coded.dictionary, rf"(?i)^(?P<before>[^:]*?{_BEFORE_HOUR})??{_TIME}(?P<zone>{_ANY_ZONE})$"
    )
    codes, since = coded.indices.to_numpy(), _since_midnight(fields)
    if (impossible := np.isnat(since) & fields.is_valid().to_numpy(zero_copy_only=False)).any():
        raise DataError(
            f"{column.quote(coded.dictionary[impossible.argmax()].as_py())} is not a possible time. Correct "
            "it."
        )
    since += _days_in(fields.field("before").filter(fields.is_valid()), fields.field("before"))
    return Timestamps(pd.Series(since[codes]), _offsets(fields.field("zone"))[codes])


def is_date(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS)


def is_clock(cell: str) -> bool:
    return bool(re.fullmatch(_TIME, cell, re.IGNORECASE))


def _days_in(read: pa.Array, before: pa.Array) -> Any:
    """What stands before a clock counts days if it is "2 days", or a date near a spreadsheet's day 0."""
    labels = pd.Index(read.unique().to_pylist(), str)
    dates = pd.to_datetime(labels.str[:10], format="%Y-%m-%d", errors="coerce")
    dates = dates.where(dates.year < 1905)
    zero = pd.Timestamp("1904-01-01" if dates.year.max() == 1904 else "1899-12-31")
    days = np.fmax((dates - (zero if "" in labels else dates.min())).days.to_numpy(float), 0)
    days += labels.str.extract(r"^(-?\d+) days?", expand=False).astype(float).fillna(0)
    return np.r_[days, 0].astype(int).astype("m8[D]")[labels.get_indexer(before.to_pandas())]


def _read_spelt(
    column: Column, spellings: list[re.Pattern[str]], options: Options, *, strict: bool
) -> Timestamps | None:
    """A million stamps have few distinct days and few distinct clock times, so the two are read apart.

    If `strict`, every cell must be a gap or a date, with no zone but an offset. Otherwise the result is None.
    """
    cells = column.cells
    offsets, data = unpack(cells)
    found = pc.find_substring_regex(cells, _BEFORE_HOUR + r"\d\d?:\d\d").to_numpy()
    cuts = np.repeat(offsets, 2)[:-1]
    cuts[1::2] = np.where(found < 0, offsets[1:], offsets[:-1] + found)
    halves = strings(cuts, data)
    days, clocks = (halves.take(np.arange(half, len(halves), 2)).dictionary_encode() for half in (0, 1))
    day_of, clock_of = days.indices.to_numpy(), clocks.indices.to_numpy()
    zone = _OFFSET if strict else _ANY_ZONE
    clock = pc.extract_regex(clocks.dictionary, f"(?i)^(?:{_BEFORE_HOUR}{_TIME}(?P<zone>{zone})?)?$")
    matches = [
        next(filter(None, (spelling.fullmatch(day) for spelling in spellings)), None)
        for day in days.dictionary.to_pylist()
    ]
    is_read = (
        np.array(list(map(bool, matches)))[day_of] & clock.is_valid().to_numpy(zero_copy_only=False)[clock_of]
    )
    if strict and not (is_read | column.gaps).all():
        return None

    def quote(rows: Any) -> str:
        return column.quote(cells[int(rows.argmax())].as_py())

    parts = {index: match.groupdict("") for index, match in enumerate(matches) if match}
    is_log = len(clocks.dictionary) > 1 and len(cells) > 2 * len(parts)
    dates = np.full(len(matches), np.datetime64("NaT", "us"))
    dates[list(parts)], order = _read_days(
        parts, lambda index: quote(day_of == index), options, is_log=is_log
    )
    stamps = np.where(is_read, dates[day_of] + _since_midnight(clock)[clock_of], np.datetime64("NaT", "us"))
    if (wrong := np.isnat(stamps) & is_read).any():
        told = (
            setting("date_order", order)
            if order == "ymd" or options.date_order
            else setting("dayfirst", order == "dmy")
        )
        how = f" with {told}" if "first" in parts[day_of[wrong.argmax()]] else ""
        raise DataError(
            f"{quote(wrong)} is not a possible date{how}. Correct it, or set "
            f"{option('date_order')}.{_or_as_text(options)}"
        )
    return Timestamps(pd.Series(stamps), _offsets(clock.field("zone"))[clock_of])


def _with_zone(column: Column, stamps: Timestamps) -> pd.Series:
    """One offset is kept, and several are converted to UTC."""
    east = stamps.offsets[stamps.clock.notna()]
    if east.isna().all():
        return stamps.clock
    for wrong, fault in (
        (east.isna(), "has no time zone, and others there have. Give all or none one."),
        (east.abs() >= 24 * 60, "has an offset from UTC that is not a possible date's. Correct it."),
    ):
        if wrong.any():
            raise DataError(f"{column.quote(column.cells[wrong.idxmax()].as_py())} {fault}")
    if east.min() == east.max():
        return stamps.clock.dt.tz_localize(timezone(timedelta(minutes=east.min())))
    warn(
        f"Column {column.name!r} has several offsets from UTC, and was converted to UTC."
        + either(" For local days and hours, use its .dt.tz_convert(zone).", ""),
        DataWarning,
    )
    return stamps.utc.dt.as_unit("us").dt.tz_localize("UTC")


def offset_of(zone: str) -> float:
    """In minutes east of UTC, or NaN if the zone does not tell it."""
    if found := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0))
    return 0 if zone.upper() in ("Z", "UTC", "GMT") else np.nan


def _offsets(zones: pa.Array) -> Any:
    coded = zones.fill_null("").dictionary_encode()
    return np.array([*map(offset_of, coded.dictionary.to_pylist())], float)[coded.indices.to_numpy()]


def _since_midnight(clock: pa.StructArray) -> Any:
    """24:00 is the end of the day."""
    hour, minute, second = (
        pc.utf8_lpad(clock.field(name), 2, "0").cast("int64").to_numpy()
        for name in ("hour", "minute", "second")
    )
    fraction = pc.utf8_rpad(pc.utf8_slice_codeunits(clock.field("fraction"), 0, 6), 6, "0").cast("int64")
    twelve_hour = ~among(clock.field("half"), [""]) & (hour <= 12)
    hour = np.where(twelve_hour, hour % 12 + 12 * among(clock.field("half"), ["p", "P"]), hour)
    seconds = hour * 3600 + minute * 60 + second
    possible = (
        (seconds <= 86400) & (minute < 60) & (second < 60) & clock.is_valid().to_numpy(zero_copy_only=False)
    )
    return np.where(
        possible, (seconds * 10**6 + fraction.to_numpy()).astype("m8[us]"), np.timedelta64("NaT", "us")
    )


def _from_serial(column: Column) -> pd.Series:
    days = filter(_SERIAL.fullmatch, column.values)
    seconds = column.spread({value: round(float(value) * 86400) for value in days})
    return pd.to_datetime(seconds, unit="s", origin="1899-12-30").dt.as_unit("us")


def _matching(cells: pa.Array, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _read_days(
    parts: dict[int, Parts], quote: Quote, options: Options, *, is_log: bool
) -> tuple[pd.DatetimeIndex, str]:
    """NaT for one that cannot be; and the order. A logger's days follow each other closely."""
    unordered = {index: part for index, part in parts.items() if "first" in part}
    order = _find_order(unordered, quote, options) if unordered else "ymd"
    days = _days(list(parts.values()), order)
    if unordered and options.checks_order and not days.hasnans:
        _check_order(unordered, order, quote, is_told=options.order is not None, is_log=is_log)
        if (swapped := _half_converted(list(parts.values()), days)) is not None:
            warn(
                f"{quote(list(parts)[swapped])} may have its day and month swapped: dates up to the 12th "
                "are stored in one way and later ones in another, as when a spreadsheet set to the other "
                "order converts only those that it can. Read the original file, or write all dates alike.",
                DataWarning,
            )
    return days, order


def _find_order(parts: dict[int, Parts], quote: Quote, options: Options) -> str:
    """As told, or as some date past the 12th shows, or as remembered."""
    day_first = [index for index, part in parts.items() if int(part["first"]) > 12]
    month_first = [index for index, part in parts.items() if int(part["next"]) > 12]
    unequal = [index for index, part in parts.items() if int(part["first"]) != int(part["next"])]
    short = [index for index, part in parts.items() if part["mark"] == "-" and len(part["year"]) == 2]
    order, remembered = options.order, order_of(options.fallback)
    told = either("Set the option dayfirst to True or False", "Give --dayfirst or --monthfirst")
    remedy = f"{told}, or else {option('date_order')}.{_or_as_text(options)}"
    if order is None and remembered == "ymd" and not _days(list(parts.values()), "ymd").hasnans:
        order = remembered
    if order is None:
        if short and remembered is None:
            raise OpenOrderError(f"{quote(short[0])} could be day-first, month-first or year-first. {remedy}")
        if day_first and month_first:
            raise DataError(
                f"{quote(day_first[0])} is day-first, but {_spelt(parts[month_first[0]])!r} is month-first. "
                f"Write all dates in one order.{_or_as_text(options)}"
            )
        order = "dmy" if day_first else "mdy" if month_first else remembered
        if order is None and unequal:
            raise OpenOrderError(f"{quote(unequal[0])} could be day-first or month-first. {remedy}")
        if order is not None and remembered not in (None, order):
            warn(
                f"{quote([*day_first, *month_first][0])} is {ORDERS[order]}, "
                "unlike the dates that the model was fitted to. The column was read in its own order.",
                DataWarning,
            )
    if order is not None:
        options.settled.update({"date_order": order} if order == "ymd" else {"dayfirst": order == "dmy"})
    return order or "mdy"  # Day and month are the same in every date.


def _check_order(parts: dict[int, Parts], order: str, quote: Quote, *, is_told: bool, is_log: bool) -> None:
    """Warns if another order is possible too, and would bring the dates far closer together."""
    days = _days(list(parts.values()), order)
    for other in [name for name in ORDERS if name != order and (is_log or (name == "ymd" and not is_told))]:
        theirs = _days(list(parts.values()), other)
        if not theirs.hasnans and days.max() - days.min() > _SCATTERED * (theirs.max() - theirs.min()):
            ours_run, theirs_run = (f"{x.min():%Y-%m-%d} to {x.max():%Y-%m-%d}" for x in (days, theirs))
            warn(
                f"{quote(next(iter(parts)))} was read as {ORDERS[order]}, which scatters the dates from "
                f"{ours_run}. As {ORDERS[other]} they run from {theirs_run}. If that is right, use "
                f"{setting('date_order', other)}.",
                DataWarning,
            )
            return


def _spelt(part: Parts) -> str:
    return part["mark"].join([part["first"], part["next"], part["year"]])


def _days(parts: list[Parts], order: str) -> pd.DatetimeIndex:
    return pd.to_datetime([_iso(part, order) for part in parts], format="%Y-%m-%d", errors="coerce").as_unit(
        "us"
    )


def _iso(part: Parts, order: str) -> str:
    if "first" in part:
        found = dict(zip(order, (part["first"], part["next"], part["year"]), strict=True))
    else:
        found = {
            "d": part["day"],
            "m": part.get("month") or str(_MONTHS.index(part["name"].lower()) + 1),
            "y": part["year"],
        }
    year = int(found["y"])
    if year < 100:
        year += 2000 if year < 69 else 1900  # POSIX's rule, which R follows too
    return f"{year}-{found['m']:0>2}-{found['d']:0>2}"


def _half_converted(parts: list[Parts], dates: pd.DatetimeIndex) -> int | None:
    """A date that may be swapped, if the spelling changes just where a date stops being ambiguous."""
    early = [part for part, day in zip(parts, dates.day, strict=True) if day <= 12]
    late = [part for part, day in zip(parts, dates.day, strict=True) if day > 12]
    swappable = np.flatnonzero((dates.day <= 12) & (dates.day != dates.month))
    if not (late and len(swappable) and all("first" in part for part in late)):
        return None
    styles = [{("first" in p, p.get("mark"), len(p["year"])) for p in group} for group in (early, late)]
    fields = [[p.get(name, "") for p in group for name in ("first", "next")] for group in (early, late)]
    padded = min(map(len, fields[0])) == 2 and min(fields[0]) < "1" and min(map(len, fields[1])) == 1
    return int(swappable[0]) if padded or styles[0].isdisjoint(styles[1]) else None


def _or_as_text(options: Options) -> str:
    return f" If these are not dates, name the column in {option('text')}." if options.may_be_text else ""
