"""The times of readings and of outcomes, in a form in which they can meet."""

from collections.abc import Hashable

import pandas as pd

from pyldfr._checks import warn
from pyldfr._files.cells import to_numbers
from pyldfr._files.options import Options
from pyldfr._reshape.sources import Source, Stack
from pyldfr._reshape.stamps import stamps_of
from pyldfr._visits.spelling import as_text
from pyldfr._words import bare
from pyldfr.errors import DataError, DataWarning


def visit_times(source: Source, name: Hashable, options: Options, *, as_given: bool = False) -> pd.Series:
    """Numbers, dates, or else labels. With `as_given`, a frame keeps its own type."""
    times = source.frame[name]
    if times.dtype.kind in "iufm" or (as_given and not source.is_file):
        return times
    if times.dtype.kind != "M" and (numbers := _numbers(source, name, options)) is not None:
        return numbers
    stamps = stamps_of(source, [name], options).clock
    return stamps if stamps.count() == times.count() else as_text(times)


def outcome_times(outcomes: Stack, name: Hashable, options: Options) -> pd.Series:
    """Dates, with any times of day; or numbers, if they count the days of the study."""
    source = outcomes.sources[0]
    stamps = stamps_of(source, [name], options).clock[outcomes.frame.index]
    if (unread := stamps.isna().to_numpy()).any():
        if (numbers := _numbers(source, name, options)) is not None:
            return numbers[outcomes.frame.index]
        example = str(outcomes.frame[name].iloc[unread.argmax()])
        raise DataError(f"{example!r} in {outcomes.place(unread)} is not a date. Correct it.")
    return stamps


def have_clocks(outcomes: Stack, name: Hashable, stamps: pd.Series) -> pd.Series:
    """Which outcomes have a time of day. Midnight is one if it is written, among mostly other times."""
    timed, written = stamps != stamps.dt.normalize(), outcomes.frame[name]
    if timed.mean() > 0.5:
        return timed | (written.dtype.kind == "M") | as_text(written).str.contains(":").astype(bool)
    return timed


def logger_dates(
    outcomes: Stack, stamps: pd.Series, timed: pd.Series, start: pd.Timedelta, notes: list[str]
) -> pd.Series:
    """An outcome with a time of day goes to the logger's day in which it falls."""
    if timed.any():
        notes.append("Outcomes with times of day went to the logger's day in which they fall.")
    if start and timed.any() and not timed.all():
        warn(
            f"Only {timed.sum():,} of the {len(timed):,} outcomes have a time of day, such as "
            f"{outcomes.place(timed.to_numpy())}. Those went to the logger's day in which they fall, and "
            "the others to the day of their date. Give all or none a time.",
            DataWarning,
        )
    return stamps.mask(timed, stamps - start).dt.normalize()


def study_days(visits: pd.DataFrame, keys: list[Hashable]) -> pd.Series:
    time = keys[1]
    if time not in visits.columns or visits.duplicated(keys).any() or visits[time].isna().any():
        raise DataError(
            f"The readings' {time!r} does not number their days one by one. Check {bare('day_starts')}."
        )
    return visit_times(Source("The readings", visits, False, visits.index, "day"), time, Options())


def check_alike(ours: pd.Series, theirs: pd.Series) -> None:
    if len({"f" if times.dtype.kind in "iuf" else times.dtype.kind for times in (ours, theirs)}) > 1:
        raise DataError(
            f"{ours.name!r} holds times such as {ours.iloc[0]} in the readings, but {theirs.iloc[0]} in the "
            "outcomes. Use only dates, only numbers or only labels in both."
        )


def _numbers(source: Source, name: Hashable, options: Options) -> pd.Series | None:
    if source.frame[name].dtype.kind in "iuf":
        return source.frame[name]
    numbers = to_numbers(source.column(name), Options(decimal=options.decimal))
    if numbers is None or numbers.count() < source.frame[name].count():
        return None
    return numbers.astype(int) if (numbers % 1 == 0).all() else numbers
