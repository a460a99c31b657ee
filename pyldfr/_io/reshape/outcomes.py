"""The table of outcomes: it is read, put on the readings' clock, and joined to the curves."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.spelling import as_text
from pyldfr._io.files.dates import Timestamps
from pyldfr._io.files.options import Options
from pyldfr._io.reshape.readings import ALL, FileOptions, ReadingColumns
from pyldfr._io.reshape.sources import Source, StackedTable, find_files, read_source
from pyldfr._io.reshape.times import (
    UTC_OFFSET,
    offsets_near,
    spell_offset,
    stamps_of,
    time_numbers,
    with_visit_times,
)
from pyldfr._support.messages import bare, gathered, listing, warn
from pyldfr.errors import DataError, DataWarning, OptionError


def read_outcomes(given: Any, keys: Sequence[Hashable], settings: FileOptions) -> StackedTable:
    table, *more = find_files(given)
    if more:
        raise OptionError(f"outcomes must be one table, not {len(more) + 1}.")
    # Another program wrote this file, so that the options only settle what its content leaves open.
    fallback = settings.pick("dayfirst", "date_order", "decimal", "encoding", "sheet")
    with gathered() as about:
        about(str(table) if isinstance(table, Path) else "")
        source = read_source(table, "The table of outcomes", keys, text=keys, fallback=fallback)
    source.require([key for key in keys if key != ALL])
    source = source.assign(ALL, 1) if ALL in keys else source
    return StackedTable.of([source]).complete_in(keys)


def outcome_times(outcomes: StackedTable, name: Hashable, options: Options) -> Timestamps:
    """Dates, with any times of day; or numbers, if they count the days of the study."""
    source, rows = outcomes.sources[0], outcomes.frame.index
    stamps = stamps_of(source, [name], options)
    if (unread := stamps.clock[rows].isna().to_numpy()).any():
        if (numbers := time_numbers(source, name, options)) is not None:
            return Timestamps(numbers[rows])
        example = str(outcomes.frame[name].iloc[unread.argmax()])
        raise DataError(f"{example!r} in {outcomes.place(unread)} is not a date. Correct it.")
    return Timestamps(stamps.clock[rows], stamps.offsets[rows])


def have_clocks(outcomes: StackedTable, name: Hashable, stamps: pd.Series) -> pd.Series:
    """Which outcomes have a time of day. Midnight is one if it is written, among mostly other times."""
    timed, written = stamps != stamps.dt.normalize(), outcomes.frame[name]
    if timed.mean() > 0.5:
        return timed | (written.dtype.kind == "M") | as_text(written).str.contains(":").astype(bool)
    return timed


def on_readings_clock(
    outcomes: Timestamps,
    whose: pd.Series,
    timed: pd.Series,
    readings: Timestamps,
    owner: pd.Series,
    notes: list[str],
) -> Timestamps:
    """The outcomes' moments, as the clock of each one's own readings showed them. A date stays that date."""
    east = outcomes.offsets.where(timed)
    if east.isna().all() and not (timed.any() and (readings.offsets == 0).all()):
        return Timestamps(outcomes.clock)
    theirs = offsets_near(outcomes.utc, whose, readings.utc, owner, readings.offsets)
    both, told = east.notna() & theirs.notna(), timed & whose.isin(owner.unique())
    if (alone := told & (east.isna() != theirs.isna())).any():
        first = east[alone].iloc[0], theirs[alone].iloc[0]
        zones = list(map(spell_offset, first))
        said = f"Times were taken as written: {zones[0]} in the outcomes, {zones[1]} in the readings."
        if 0 in first:  # UTC is seldom anyone's own clock.
            warn(f"{said} If the time zones differ, give both tables theirs.", DataWarning)
        else:
            notes.append(said)
    if (moved := both & (east != theirs)).any():
        notes.append(f"{moved.sum():,} outcomes' times were converted to the time zone of their readings.")
    clock = Timestamps(outcomes.clock, (east - theirs).where(both)).utc
    return Timestamps(clock, theirs.where(both))


def at_visit_times(
    frame: pd.DataFrame, roles: ReadingColumns, results: StackedTable, settings: FileOptions, notes: list[str]
) -> StackedTable:
    """The outcomes, with their times as a long table has them."""
    read = with_visit_times(results.sources[0], roles.time, settings.options).frame.loc[results.frame.index]
    times, own = read[roles.time], frame[roles.time]
    if times.dtype.kind == own.dtype.kind == "M":
        timed = (times != times.dt.normalize()).any() or (own != own.dt.normalize()).any()
        stamps = Timestamps(times, read[UTC_OFFSET])
        readings = Timestamps(own, frame[UTC_OFFSET])
        whose = results.frame[roles.owner]
        timed = pd.Series(timed, times.index)
        times = on_readings_clock(stamps, whose, timed, readings, frame[roles.owner], notes).clock
    return results.assign(roles.time, times)


def logger_dates(
    outcomes: StackedTable, stamps: pd.Series, timed: pd.Series, start: pd.Timedelta, notes: list[str]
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


def one_row_a_visit(outcomes: StackedTable, keys: list[Hashable]) -> pd.DataFrame:
    if outcomes.frame.duplicated(keys).any():
        copies = outcomes.frame.astype(str).duplicated().to_numpy()
        outcomes = outcomes.without(copies, "repeat an earlier row of the outcomes")
    if (again := outcomes.frame.duplicated(keys).to_numpy()).any():
        raise DataError(
            "The outcomes have different rows for the same "
            f"{' and '.join(str(key) for key in keys if key != ALL)}: "
            f"{_examples(outcomes.frame.loc[again, keys])}, first in {outcomes.place(again)}. Keep one row "
            "of each, or summarise them."
        )
    return outcomes.frame


def join_outcomes(
    visits: pd.DataFrame,
    outcomes: pd.DataFrame,
    keys: list[Hashable],
    curves: list[str],
    notes: list[str],
    *,
    is_shared: bool,
) -> pd.DataFrame:
    """Every row of both tables. A shared logger's day without an outcome is nobody's visit."""
    if taken := [name for name in outcomes.columns if name in curves]:
        raise DataError(f"The outcomes already have the curve's columns {listing(taken)}. Remove them.")
    if both := [name for name in outcomes.columns if name in visits.columns and name not in keys]:
        warn(
            f"Both tables have {listing(both, 8)}. The readings' own got the prefix 'readings_'.", DataWarning
        )
        visits = visits.rename(columns={name: f"readings_{name}" for name in both})
    ours, theirs = (pd.MultiIndex.from_frame(table[keys]) for table in (visits, outcomes))
    measured = ours[visits[curves].notna().any(axis=1).to_numpy()]
    no_outcome, no_curve = ~measured.isin(theirs), ~theirs.isin(measured)
    if no_curve.all():
        cause = keys[1] if set(visits[keys[0]]) & set(outcomes[keys[0]]) else keys[0]
        raise DataError(
            f"No curve meets an outcome: the tables do not agree in {cause!r}. The curves have "
            f"{_examples(visits[keys])}; the outcomes have {_examples(outcomes[keys])}."
        )
    if not is_shared:
        _count(measured, no_outcome, theirs, "Curves without an outcome")
    elif no_outcome.any():
        notes.append(
            f"{no_outcome.sum():,} of the loggers' {len(measured):,} days have no outcome, and were left out."
        )
    _count(theirs, no_curve, measured, "Outcomes without a curve")
    joined = outcomes.merge(visits, on=keys, how="left" if is_shared else "outer")
    notes.append(f"{np.sum(~no_curve):,} of the {len(joined):,} visits have both a curve and an outcome.")
    return joined


def _count(rows: pd.MultiIndex, alone: np.ndarray, partners: pd.MultiIndex, what: str) -> None:
    if alone.any():
        strangers = rows.unique(0).difference(partners.unique(0), sort=False)
        whole = f" These subjects have no partner at all: {listing(strangers, 8)}." if len(strangers) else ""
        warn(
            f"{what}: {alone.sum():,} of {len(rows):,}, all kept: "
            f"{_examples(rows[alone].to_frame())}.{whole}",
            DataWarning,
        )


def _examples(keys: pd.DataFrame) -> str:
    rows = keys.drop(columns=ALL, errors="ignore").head(3).to_numpy(object)
    shown = [" at ".join(str(part).removesuffix(" 00:00:00") for part in row) for row in rows]
    return ", ".join(shown) + (f" and {len(keys) - 3:,} more" if len(keys) > 3 else "")
