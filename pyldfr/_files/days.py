"""From the parts of a column's dates to days. It decides in which order 01/02/24 is read."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pyldfr._checks import warn
from pyldfr._files.options import ORDERS, Options, order_of
from pyldfr._words import either, option, setting
from pyldfr.errors import DataError, DataWarning

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_SCATTERED = 10  # times as long a span as another order would give

Parts = dict[str, str]
Quote = Callable[[int], str]  # a date, by its number, with its place in the file


class OpenOrderError(DataError):
    """The dates do not show their order."""


def read_days(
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


def or_as_text(options: Options) -> str:
    return f" If these are not dates, name the column in {option('text')}." if options.may_be_text else ""


def _find_order(parts: dict[int, Parts], quote: Quote, options: Options) -> str:
    """As told, or as some date past the 12th shows, or as remembered."""
    day_first = [index for index, part in parts.items() if int(part["first"]) > 12]
    month_first = [index for index, part in parts.items() if int(part["next"]) > 12]
    unequal = [index for index, part in parts.items() if int(part["first"]) != int(part["next"])]
    short = [index for index, part in parts.items() if part["mark"] == "-" and len(part["year"]) == 2]
    order, remembered = options.order, order_of(options.fallback)
    told = either("Set the option dayfirst to True or False", "Give --dayfirst or --monthfirst")
    remedy = f"{told}, or else {option('date_order')}.{or_as_text(options)}"
    if order is None and remembered == "ymd" and not _days(list(parts.values()), "ymd").hasnans:
        order = remembered
    if order is None:
        if short and remembered is None:
            raise OpenOrderError(f"{quote(short[0])} could be day-first, month-first or year-first. {remedy}")
        if day_first and month_first:
            raise DataError(
                f"{quote(day_first[0])} is day-first, but {_spelt(parts[month_first[0]])!r} is month-first. "
                f"Write all dates in one order.{or_as_text(options)}"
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
            "m": part.get("month") or str(MONTHS.index(part["name"].lower()) + 1),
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
