"""The user's time, as a number, date, datetime or timedelta, to [0, 1] and back."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.columns import complete, holds_numbers, plain, refuse, to_numbers
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import either, quoted
from pyldfr.errors import DataError, OptionError

TIME_ROUNDING = 1e-4  # of the span: times so close differ only by rounding
_DAY = pd.Timedelta(days=1)
MONTH = 2_629_746  # seconds, on average over the calendar
_SECONDS_IN = {"weeks": 604_800, "months": MONTH, "quarters": 3 * MONTH, "years": 12 * MONTH}
_LONG_LENGTH = re.compile(  # pandas reads the shorter units. To it, m is a minute.
    r"(?P<count>\d*\.?\d+)?[ -]?(?:(?P<weeks>(?i:w|wks?|weeks?))|(?P<months>M|MS|ME|(?i:mo|mos|months?))"
    r"|(?P<quarters>(?i:q|quarters?))|(?P<years>YS|YE|(?i:y|yrs?|years?)))?"
)
_PERIOD = re.compile(
    r"(?P<year>(?:1[5-9]|2[01])\d\d)(?:[-/M](?P<month>0?[1-9]|1[0-2])|[- ]?Q(?P<quarter>[1-4])"
    r"|[- ]?W(?P<week>\d\d?)(?:-(?P<day>[1-7]))?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Clock:
    kind: str  # "integer", "number", "date", "datetime" or "timedelta"
    ends: pd.Index  # the first and the last time of the fit

    @staticmethod
    def learn(values: pd.Series) -> "Clock":
        kind, times = _parse(values)
        if times.min() == times.max():
            raise DataError(
                f"Column {values.name!r} holds one time only. "
                f"If each subject has one row, leave out {quoted('time')}."
            )
        return Clock(kind, pd.Index([times.min(), times.max()]))

    @property
    def span(self) -> Any:
        return self.ends[1] - self.ends[0]

    def scale(self, values: pd.Series) -> Floats:
        if values.empty:
            return np.zeros(0)
        _, times = _parse(values)
        if _nature(times) != _nature(self.ends):
            raise DataError(
                f"Column {values.name!r} holds {_nature(times)}, and the fit had {_nature(self.ends)}."
            )
        # Rounding makes a time the same number in whichever unit it came.
        return np.round(np.asarray((times - self.ends[0]) / self.span, dtype=float), 12)

    def restore(self, scaled: Floats) -> pd.Index:
        if self.kind in ("integer", "number"):
            times = self.ends[0] + scaled * self.span
            whole = self.kind == "integer" and np.allclose(
                times, times.round(), rtol=0, atol=1e-11 * self.span
            )
            return pd.Index(times.round().astype(np.int64) if whole else times)
        unit = "s" if self.span > _DAY else "us"
        times = self.ends[0] + pd.to_timedelta(scaled * self.span.total_seconds(), unit="s").round(unit)
        return pd.Index(times.date) if self.kind == "date" and times.is_normalized else times

    def length(self, share: float) -> str:
        """A share of the span, in words."""
        length = share * self.span
        if not isinstance(length, pd.Timedelta):
            return f"{length:g}" if length >= 1000 else f"{length:.4g}"
        unit = next((name for name in ("day", "hour", "minute") if length >= pd.Timedelta(1, name)), "second")
        count = f"{length / pd.Timedelta(1, unit):.4g}"
        return f"{count} {unit}" if count == "1" else f"{count} {unit}s"

    def scale_lag(self, lag: Any, name: str = "lag", longest: float = 1) -> float:
        """A length of time as a share of the span. On a calendar, a plain number is in days."""
        try:
            share = (float(lag) if self.kind in ("integer", "number") else read_length(lag)) / self.span
        except (TypeError, ValueError):
            raise OptionError(
                f"The {name} {lag!r} is not a length of time in the time column's units."
            ) from None
        if not 0 < share < longest:
            raise OptionError(f"The {name} {lag!r} must be above 0 and below the study's span, {self.span}.")
        return float(share)


ONE_TIME = Clock("integer", pd.Index([0, 1]))  # of a study without a column of times


def read_length(given: Any) -> pd.Timedelta | None:
    """Text such as "8 weeks" or "1h30min", a timedelta, or a number of days. A month is the mean one."""
    text = str(given).strip()
    with suppress(ValueError, OverflowError):
        if (found := _LONG_LENGTH.fullmatch(text)) and (found["count"] or found.lastgroup):
            seconds = float(found["count"] or 1) * _SECONDS_IN.get(str(found.lastgroup), 86_400)
            return pd.Timedelta(microseconds=round(seconds * 1e6))
        if isinstance(given, str | datetime.timedelta | np.timedelta64) and not re.fullmatch(
            r"[-+\d.eE]*", text
        ):
            return length if pd.notna(length := pd.Timedelta(given)) else None
    return None


def first_days(text: pd.Series) -> pd.Series:
    """With each month, ISO week or quarter, such as 2024-05, 2024-W18 or 2024Q2, as its first day."""

    def first_day(cell: Any) -> Any:
        if not isinstance(cell, str) or not (found := _PERIOD.fullmatch(cell.strip())):
            return cell
        if not found["week"]:
            return f"{found['year']}-{int(found['month'] or 3 * int(found['quarter']) - 2):02}-01"
        with suppress(ValueError):
            return datetime.date.fromisocalendar(
                int(found["year"]), int(found["week"]), int(found["day"] or 1)
            ).isoformat()
        return cell

    is_period = any(isinstance(cell, str) and _PERIOD.fullmatch(cell.strip()) for cell in text[:100])
    return text.map(first_day).astype(object) if is_period else text


def _parse(values: pd.Series) -> tuple[str, pd.Index]:
    values = first_days(plain(complete(values)))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    first = values.iloc[0]
    is_spelt = isinstance(first, str) and re.match(r"-?[\d.]+ (day|hour)s?\b", first)  # as by pandas or R
    if is_spelt or isinstance(first, datetime.timedelta | np.timedelta64):
        times = pd.to_timedelta(values.astype(object), errors="coerce")
        refuse(values, times.isna().to_numpy(), "is not a timedelta", "Use one kind of time.")
        return "timedelta", pd.TimedeltaIndex(times)
    if holds_numbers(values) or (isinstance(first, str) and pd.notna(pd.to_numeric(first, errors="coerce"))):
        return "integer" if values.dtype.kind in "iu" else "number", pd.Index(to_numbers(values))
    if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        return "datetime", pd.DatetimeIndex(values)
    # Text and objects. Mixed offsets from UTC only fit one column once converted.
    aware = getattr(pd.to_datetime(first, errors="coerce", format="ISO8601"), "tzinfo", None)
    has_zone = values.astype(str).str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d[\d:]+)\s*$").to_numpy()
    refuse(values, has_zone != has_zone[0], "differs in having a time zone", "Give all times one, or none.")
    times = pd.to_datetime(values.astype(object), errors="coerce", format="ISO8601", utc=aware is not None)
    remedy = "Use numbers, timedeltas or dates" + either(
        "; read_visits() understands other spellings than 2024-12-31.", "."
    )
    refuse(values, times.isna().to_numpy(), "is not a time", remedy)
    times = times if aware is None else times.dt.tz_convert(aware)
    return "date" if type(first) is datetime.date else "datetime", pd.DatetimeIndex(times)


def _nature(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "dates without a time zone" if times.tz is None else "dates with a time zone"
    return "timedeltas" if isinstance(times, pd.TimedeltaIndex) else "numbers"
