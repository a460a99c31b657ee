"""The times of readings and of outcomes, in a form in which they can meet."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyldfr._checks import warn
from pyldfr._files.cells import to_numbers
from pyldfr._files.dates import Stamps
from pyldfr._files.options import Options
from pyldfr._reshape.sources import Source, Stack
from pyldfr._reshape.stamps import spell_offset, stamps_of
from pyldfr._visits.spelling import as_text
from pyldfr._words import bare
from pyldfr.errors import DataError, DataWarning

EAST = "(east)"  # the column of each row's minutes ahead of UTC, which is NaN where no zone is given


def with_visit_times(source: Source, name: Hashable, options: Options, *, as_given: bool = False) -> Source:
    """Numbers, dates, or else labels. With `as_given`, a frame keeps its own type."""
    times, source = source.frame[name], source.assign(EAST, np.nan)
    if times.dtype.kind in "iufm" or (as_given and not source.is_file):
        return source
    if times.dtype.kind != "M" and (numbers := _numbers(source, name, options)) is not None:
        return source.assign(name, numbers)
    stamps = stamps_of(source, [name], options)
    if stamps.clock.count() < times.count():
        return source.assign(name, as_text(times))
    return source.assign(name, stamps.clock).assign(EAST, stamps.offsets)


def outcome_times(outcomes: Stack, name: Hashable, options: Options) -> Stamps:
    """Dates, with any times of day; or numbers, if they count the days of the study."""
    source, rows = outcomes.sources[0], outcomes.frame.index
    stamps = stamps_of(source, [name], options)
    if (unread := stamps.clock[rows].isna().to_numpy()).any():
        if (numbers := _numbers(source, name, options)) is not None:
            return Stamps(numbers[rows])
        example = str(outcomes.frame[name].iloc[unread.argmax()])
        raise DataError(f"{example!r} in {outcomes.place(unread)} is not a date. Correct it.")
    return Stamps(stamps.clock[rows], stamps.offsets[rows])


def on_readings_clock(
    outcomes: Stamps, whose: pd.Series, timed: pd.Series, readings: Stamps, owner: pd.Series, notes: list[str]
) -> Stamps:
    """The outcomes' moments, as the clock of each one's own readings showed them. A date stays that date."""
    east = outcomes.offsets.where(timed)
    if east.isna().all() and not (timed.any() and (readings.offsets == 0).all()):
        return Stamps(outcomes.clock)
    theirs = offsets_near(outcomes.utc, whose, readings.utc, owner, readings.offsets)
    both, told = east.notna() & theirs.notna(), timed & whose.isin(owner.unique())
    if (alone := told & (east.isna() != theirs.isna())).any():
        zones = [spell_offset(offsets[alone].iloc[0]) for offsets in (east, theirs)]
        said = f"Times were taken as written: {zones[0]} in the outcomes, {zones[1]} in the readings."
        if "UTC" in zones:  # which is seldom anyone's own clock
            warn(f"{said} If the time zones differ, give both tables theirs.", DataWarning)
        else:
            notes.append(said)
    if (moved := both & (east != theirs)).any():
        notes.append(f"{moved.sum():,} outcomes' times were converted to the time zone of their readings.")
    clock = Stamps(outcomes.clock, (east - theirs).where(both)).utc
    return Stamps(clock, theirs.where(both))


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
    source = Source("The readings", visits, False, visits.index, "day")
    return with_visit_times(source, time, Options()).frame[time]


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
