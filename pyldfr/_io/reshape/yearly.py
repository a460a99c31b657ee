"""Events of each year, such as laying or flowering, whose curves end on a fixed day."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyldfr._io.reshape.logger import Cut, lag_curves
from pyldfr._io.reshape.readings import Roles
from pyldfr._support.messages import bare, setting, warn
from pyldfr.errors import DataError, DataWarning, OptionError

_FEWEST_YEARS, _LONGEST_SEASON = 3, 30  # days: the SD of the dates of something that happens once a year


def yearly_curves(
    frame: pd.DataFrame, roles: Roles, cut: Cut, outcomes: pd.DataFrame, day: str, notes: list[str]
) -> pd.DataFrame:
    """For each owner and time of the outcomes, the lags before `day` of that year."""
    keys = [roles.owner, roles.time]
    if not re.fullmatch(r"\d\d?-\d\d?", str(day)) or pd.isna(
        pd.to_datetime(f"2001-{day}", format="%Y-%m-%d", errors="coerce")
    ):
        raise OptionError(
            f"{bare('lags_from')} must be a month and a day of every year, such as '05-15', not {day!r}."
        )
    asked = outcomes[keys].drop_duplicates().reset_index(drop=True)
    times = asked[roles.time]
    years = times.dt.year if times.dtype.kind == "M" else times
    if not (years.between(1000, 2999) & (years % 1 == 0)).all():
        raise DataError(f"With {bare('lags_from')}, the outcomes' {roles.time!r} must hold years or dates.")
    ends = asked.copy()
    ends[roles.time] = pd.to_datetime(years.astype(int).astype(str) + f"-{day}").astype(
        frame[roles.stamps[0]].dtype
    )
    notes.append(f"Lag 0 is {ends[roles.time].iloc[0]:%d %B} of each outcome's year.")
    curves = ends.merge(lag_curves(frame, roles, cut, ends, None, notes), on=keys, how="left")
    curves[roles.time] = times
    return curves


def check_events(outcomes: pd.DataFrame, time: Hashable, notes: list[str]) -> None:
    """Lags before a date that is itself the response find only that later days are warmer."""
    dates = outcomes[time]
    day = dates.dt.day_of_year.astype(float)
    spread = min(day.std(), ((day + 182) % 365).std())
    if dates.dt.year.nunique() < _FEWEST_YEARS or not 1 < spread < _LONGEST_SEASON:
        return
    numbers = outcomes.drop(columns=time).apply(pd.to_numeric, errors="coerce").astype(float)
    others = [
        column
        for _, column in numbers.items()
        if column.std() > 0 and not np.array_equal(column, dates.dt.year)
    ]
    is_response = not others or any(abs(column.corr(day)) > 0.99 for column in others)
    advice = (
        f"The lags count back from each {time!r}, and those fall in one season of each year. If that date is "
        "the response, its curve depends on it, and a false effect follows. Count back from a fixed day "
        f"instead, as with {setting('lags_from', f'{dates.iloc[int(day.argmax())]:%m-%d}')}."
    )
    if is_response:
        warn(advice, DataWarning)
    else:
        notes.append(advice)
