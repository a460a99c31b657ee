"""What is typed after a flag, as the lists, times, lags and levels that a model takes."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from pyldfr._files.dates import parse_times as read_column
from pyldfr._files.options import Options
from pyldfr._files.text import Column
from pyldfr._model import Model
from pyldfr._visits.clock import Clock
from pyldfr.errors import DataError, OptionError

_EXAMPLES = {
    "date": "a date such as 2024-12-31",
    "datetime": "a date such as 2024-12-31 or 2024-12-31T14:00",
    "timedelta": "a number of days, or a length such as 36h",
}


def split(values: list[str] | None) -> list[str]:
    return [item.strip() for value in values or [] for item in value.split(",")]


def parse_lag(text: str) -> float | str:
    return float(text) if pd.notna(pd.to_numeric(text, errors="coerce")) else text


def parse_times(model: Model, values: list[str] | None) -> list[Any] | None:
    return [parse_time(model, text) for text in split(values)] or None


def parse_time(model: Model, text: str) -> Any:
    clock = model.schema.clock
    try:
        time = _time(clock, text)
    except (ValueError, OverflowError, DataError):
        time = None
    if pd.isna(time):
        expected = _EXAMPLES.get(clock.kind, "a number")
        raise OptionError(f"{text!r} is not a time like those of {model.schema.time!r}. Give {expected}.")
    return time


def parse_level(model: Model, text: str | None) -> Hashable:
    """The level of `curves_by` that is written so. Other text is left for the model to find or refuse."""
    levels = model.schema.levels("curves_by")
    return dict(zip(levels.astype(str), levels, strict=True)).get(text, text)


def _time(clock: Clock, text: str) -> Any:
    if clock.kind in ("integer", "number"):
        return pd.to_numeric(text)
    if clock.kind == "timedelta":
        length = parse_lag(text)
        return pd.Timedelta(length) if isinstance(length, str) else pd.Timedelta(days=length)
    read = read_column(Column.of(pd.Series([text], name="date")), Options(may_be_text=False))
    time, zone = pd.to_datetime(text, format="ISO8601") if read is None else read[0], clock.ends[0].tzinfo
    if zone is None:
        return time
    if time.tzinfo is not None:
        return time.tz_convert(zone)
    if pd.isna(local := time.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")) and pd.notna(time):
        raise OptionError(f"The clocks change at {text} in {zone}. Add its offset from UTC, as in +01:00.")
    return local
