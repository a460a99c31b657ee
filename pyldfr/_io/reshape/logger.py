"""From time-stamped readings to curves: a day's, or the lags before a visit or a fixed day of the year."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from pyldfr._data.clock import MONTH, read_length
from pyldfr._data.columns import to_numbers
from pyldfr._data.curve_names import CLOCK_STARTS, number_in
from pyldfr._io.files.dates import Timestamps
from pyldfr._io.files.limits import check_shape
from pyldfr._io.reshape.long import RowsByVisit, cell_totals, group_rows, join, wide
from pyldfr._io.reshape.readings import ReadingColumns
from pyldfr._io.reshape.steps import ReadingTimes, logger_step, long_step, on_edges, spell_step
from pyldfr._io.reshape.times import UTC_OFFSET, offsets_near
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._support.messages import bare, listing, option, setting, warn
from pyldfr._support.options import check_choice
from pyldfr.errors import DataError, DataWarning, OptionError

_DAY, _SECOND = pd.Timedelta(days=1).as_unit("s"), pd.Timedelta(seconds=1).as_unit("s")
_EPOCH = pd.Timestamp("1970-01-01").as_unit("s")
_MONTH = MONTH * _SECOND
LAG_UNIT = "lag_unit"  # in the attrs of curves of lags
_YEAR, _SEASONAL = 365.25, 0.5  # days; and the mean resultant length of dates that keep to one season
_COMPASS = re.compile(r"(?i)dir|^wd\b|^wd_|bearing|azimuth|heading")
_THIN = 1 / 3  # of the usual number of readings: a mean of fewer speaks for too little of its step
_REACH = 0.05  # of a logger's step: how far a wavering stamp may cross the edge of a lag or a longer step
_UNITS = {"months": _MONTH, "days": _DAY, "hours": _DAY / 24, "minutes": 60 * _SECOND, "seconds": _SECOND}
_FEWEST_YEARS, _LONGEST_SEASON = 3, 30  # days: the SD of the dates of something that happens once a year


@dataclass(frozen=True)
class Binning:
    """The bins of time in which readings are combined into the points of a curve."""

    start: pd.Timedelta  # of a day, after the midnight of its date
    step: pd.Timedelta | None
    lags: pd.Timedelta | None
    combine: str
    empty: str | None = None  # what a step without a reading adds up to

    @staticmethod
    def of(
        day_starts: object, every: object, lags: object, combine: str, empty: str | None = None
    ) -> "Binning":
        if empty is not None:
            check_choice("empty", empty, ("gap", "zero") if combine == "sum" else ("gap",))
        check_choice("combine", combine, ("mean", "sum"))
        step, reach = (x if x is not None and x >= _SECOND else None for x in map(read_length, (every, lags)))
        if every is not None and (
            step is None or (_DAY % step and (lags is None or (step % _DAY and step % _MONTH)))
        ):
            raise OptionError(
                f"{bare('every')} must be a second or more and divide 24 hours, such as '30s', '5min' or "
                f"'1h', not {every!r}."
            )
        if lags is not None and reach is None:
            raise OptionError(
                f"{bare('lags')} must be a length of time, such as '20D', '8 weeks' or '12h', not {lags!r}."
            )
        return Binning(_start(day_starts), step, reach, combine, empty)


def day_curves(
    frame: pd.DataFrame,
    roles: ReadingColumns,
    bins: Binning,
    date: Hashable,
    notes: list[str],
    *,
    clock_names: bool,
) -> pd.DataFrame:
    """One row for each owner and day, with the day in the column `date`."""
    stamps, values = frame[roles.stamps[0]], {name: to_numbers(frame[name]) for name in roles.values}
    times = _times(frame[roles.owner], stamps - bins.start, values)
    own = logger_step(times, quiet=bins.step is not None) * _SECOND
    step = own if bins.step is None else bins.step
    finer = min(own, step).total_seconds()
    seconds = on_edges(times, finer, finer * (0.5 if step <= own else _REACH))
    steps = (seconds // step.total_seconds()).astype(np.int64)
    days, point = np.divmod(steps, _DAY // step)
    grouping = _days(frame, roles, date, days)
    shape = (len(grouping.visits), _DAY // step)
    check_shape(shape[0], shape[1] * len(values), bytes_each=32)
    minutes = (np.arange(shape[1]) * step.total_seconds() / 60).round(6)
    clock = pd.date_range(_EPOCH + bins.start, periods=shape[1], freq=step)
    curves = []
    for name, readings in values.items():
        totals, counts = cell_totals(grouping.visit_of_row, point, readings, shape)
        curves.append(
            wide(name, _combined(name, readings, totals, counts, grouping.visits[roles.owner], bins), minutes)
        )
        if clock_names:
            curves[-1].columns = f"{name}_" + clock.strftime("%H:%M:%S" if clock.second.any() else "%H:%M")
    notes.append(f"The curves have a point every {spell_step(step.total_seconds())}.")
    visits = join(grouping.visits, curves)
    if not clock_names:
        visits.attrs[CLOCK_STARTS] = dict.fromkeys(map(str, values), bins.start % _DAY / _UNITS["minutes"])
    return visits


def lag_curves(
    frame: pd.DataFrame,
    roles: ReadingColumns,
    bins: Binning,
    asked: pd.DataFrame | None,
    timed: pd.Series | None,
    notes: list[str],
) -> pd.DataFrame:
    """One row for each owner and time that is `asked` for, or else for each day with readings.

    Lag k holds the readings in (t - (k + 1) step, t - k step]. For a visit with only a date, t is the start
    of its day; but if steps are days or months, lag 0 is that whole day or month. Shorter steps are of
    elapsed time where the readings have a zone, so that daylight saving does not move them.
    """
    assert bins.lags is not None
    keys, values = [roles.owner, roles.time], {name: to_numbers(frame[name]) for name in roles.values}
    owner, stamps = frame[roles.owner], Timestamps(frame[roles.stamps[0]], frame[UTC_OFFSET])
    times = _times(owner, stamps.clock, values)
    own = (long_step(times) or logger_step(times, quiet=bins.step is not None)) * _SECOND
    step = own if bins.step is None else bins.step
    if bins.lags < step:
        raise OptionError(
            f"{bare('lags')} must reach back at least one step, which is {spell_step(step.total_seconds())}."
        )
    visits = _days(frame, roles, roles.time, ((stamps.clock - _EPOCH - bins.start) // _DAY).to_numpy()).visits
    ends = (visits if asked is None else asked).reindex(columns=[*keys, UTC_OFFSET])
    whole_day = _DAY - pd.Timedelta(microseconds=1) if step >= _DAY else pd.Timedelta(0)
    end = ends[roles.time] + (bins.start + whole_day if step % _MONTH else pd.Timedelta(0))
    end = end if timed is None else ends[roles.time].where(timed, end)
    if step < _DAY and stamps.offsets.notna().all():
        east = ends[UTC_OFFSET].fillna(
            offsets_near(end, ends[roles.owner], stamps.clock, owner, stamps.offsets)
        )
        end, times = Timestamps(end, east).utc, _times(owner, stamps.utc, values)
    if asked is not None:
        first = ~asked.duplicated(keys).to_numpy()
        asked, end = asked.loc[first, keys].reset_index(drop=True), end[first]
        days = asked.assign(**{str(roles.time): asked[roles.time].dt.normalize()})
        visits = pd.concat([asked, days.merge(visits, on=keys, how="left").drop(columns=keys)], axis=1)

    lags = np.arange(bins.lags // step + 1)
    check_shape(len(visits), len(lags) * len(values), bytes_each=64)
    unit = next((unit for unit, length in _UNITS.items() if not step % length), "seconds")
    at, edges, sizes = _lag_edges(times, end, step, min(own, step, _DAY).total_seconds(), len(lags))
    spans = (
        pd.Series(at).groupby(owner.to_numpy()).agg(["min", "max"]).reindex(visits[roles.owner]).to_numpy()
    )
    curves, is_logged = [], (edges[:, :-1] >= spans[:, :1]) & (edges[:, 1:] < spans[:, 1:])
    for name, readings in values.items():
        totals, counts = _between(owner, at, readings, visits[roles.owner], edges)
        combined = _combined(name, readings, totals, counts, visits[roles.owner], bins, sizes, is_logged)
        curves.append(wide(name, combined, lags * (step / _UNITS[unit])))
    notes.append(
        f"The number in a curve's column is the lag in {unit}, in steps of "
        f"{spell_step(step.total_seconds())}."
    )
    visits = join(visits, curves)
    visits.attrs[LAG_UNIT] = unit
    return visits


def yearly_curves(
    frame: pd.DataFrame,
    roles: ReadingColumns,
    bins: Binning,
    outcomes: pd.DataFrame,
    day: str,
    notes: list[str],
) -> pd.DataFrame:
    """For yearly events, such as laying or flowering: the lags before `day` of each outcome's year."""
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
    if times.dtype.kind == "M":
        years = _season_years(times, day, notes)
    ends[roles.time] = pd.to_datetime(years.astype(int).astype(str) + f"-{day}").astype(
        frame[roles.stamps[0]].dtype
    )
    notes.append(
        f"Lag 0 is {ends[roles.time].iloc[0]:%d %B} of each outcome's "
        f"{'season' if times.dtype.kind == 'M' else 'year'}."
    )
    found = lag_curves(frame, roles, bins, ends, None, notes)
    curves = ends.merge(found, on=keys, how="left")
    curves[roles.time], curves.attrs = times, found.attrs
    return curves


def _season_years(dates: pd.Series, day: str, notes: list[str]) -> pd.Series:
    """For each event, the year in which `day` is nearest to the middle of the event's own season."""
    turn = np.exp(2j * np.pi * dates.dt.day_of_year.to_numpy() / _YEAR).mean()
    if abs(turn) < _SEASONAL:
        return dates.dt.year
    middle, fixed = np.angle(turn) * _YEAR / (2 * np.pi), pd.Timestamp(f"2001-{day}").day_of_year
    years = (
        dates.dt.year + ((dates.dt.day_of_year - middle) / _YEAR).round() + round((middle - fixed) / _YEAR)
    )
    if moved := int((years != dates.dt.year).sum()):
        said = (
            f"For {moved:,} of the {len(dates):,} outcomes, {day} is taken from the other side of New Year, "
            "which is nearer to their season. To choose it yourself, give years in place of the dates."
        )
        if moved == len(dates):
            warn(said, DataWarning)
        notes.append(said)
    return years


def refuse_bare_dates(stamps: pd.Series) -> None:
    if stamps.min() < stamps.max() and stamps.equals(stamps.dt.normalize()):
        raise DataError(
            f"{stamps.name!r} has dates without times of day. Name the column of times in the timestamp too, "
            f"or make a curve of the days before each visit with {option('lags')}."
        )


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


def _lag_edges(
    times: ReadingTimes, end: pd.Series, step: pd.Timedelta, finer: float, n_lags: int
) -> tuple[Ints, Ints, Floats | float]:
    """The readings' times and the lags' edges, in microseconds; and each lag's length, in steps."""
    # A lag ends on an edge, where a day's step begins on one. So time runs backwards for the wavering.
    sign = 1 if step >= _DAY else -1
    at = sign * on_edges(replace(times, seconds=sign * times.seconds), finer, _REACH * finer)
    at, last, back = np.round(at * 1e6).astype(np.int64), end.to_numpy()[:, None], np.arange(n_lags + 1)
    if step % _MONTH:
        return at, last.astype("M8[us]").astype(np.int64) - back * (step // _SECOND * 10**6), 1.0
    edges = (last.astype("M8[M]") + (1 - back * (step // _MONTH)).astype("m8[M]")).astype("M8[us]")
    edges = edges.astype(np.int64) - 1
    return at, edges, -np.diff(edges) / (step.total_seconds() * 1e6)


def _between(
    owner: pd.Series, time: Ints, values: Floats, whose: pd.Series, edges: Ints
) -> tuple[Floats, Ints]:
    """The total and the number of readings between each visit's edges, which run backwards."""
    totals, counts = np.zeros((2, len(edges), edges.shape[1] - 1))
    readings = owner.groupby(owner, observed=True).indices
    for label, visits in whose.groupby(whose, observed=True).indices.items():
        own = readings.get(label, np.zeros(0, int))
        own = own[~np.isnan(values[own])]
        own = own[np.argsort(time[own], kind="stable")]
        at = np.searchsorted(time[own], edges[visits, ::-1], side="right")
        counts[visits] = np.diff(at)[:, ::-1]
        for visit, bounds in zip(visits, at, strict=True):
            window = np.append(values[own[bounds[0] : bounds[-1]]], 0)
            totals[visit] = np.add.reduceat(window, bounds[:-1] - bounds[0])[::-1]
    return totals, counts.astype(int)


def _combined(
    name: Hashable,
    readings: Floats,
    totals: Floats,
    counts: Ints,
    owner: pd.Series,
    bins: Binning,
    sizes: Floats | float = 1.0,
    is_logged: Flags | bool = True,
) -> Floats:
    """The steps' means or sums. Those of fewer readings than their owner's steps usually have are told of.

    A step `is_logged` if it lies between its owner's first and last readings.
    """
    seen, is_mean = counts > 0, bins.combine == "mean"
    if not is_mean and bins.empty is None and (n_empty := np.count_nonzero(~seen & is_logged)):
        warn(
            f"{n_empty:,} steps have no reading of {name!r}. They were left as gaps, which a fit fills in. "
            f"If rows were written only when there was something to count, use {setting('empty', 'zero')}, "
            f"and give {option('every')}. Otherwise confirm the gaps with {setting('empty', 'gap')}.",
            DataWarning,
        )
    if (
        counts.max(initial=0) > 1
        and _COMPASS.search(str(name))
        and np.nanmin(readings) >= 0
        and 270 < np.nanmax(readings) <= 360
    ):
        warn(
            f"{name!r} looks like a compass direction, and the {bins.combine} of 350 and 10 degrees is not "
            "north. Make columns of its sine and its cosine, and use those.",
            DataWarning,
        )
    if counts.max(initial=0) > 1 and bins.empty != "zero":
        rates = pd.Series(np.round(counts / sizes)[seen])
        usual = rates.groupby(owner.to_numpy()[np.nonzero(seen)[0]]).transform("median") // 1
        if (short := rates < usual * (_THIN if is_mean else 1)).any():
            fault = "speak for a small part of their steps only" if is_mean else "may be too low"
            warn(
                f"{short.sum():,} of the {len(short):,} {bins.combine}s of {name!r} have "
                f"{'far ' * is_mean}fewer readings than the usual {usual[short].iloc[0]:,.0f}, and "
                f"{fault}.",
                DataWarning,
            )
    unseen = np.where(is_logged & np.full(totals.shape, bins.empty == "zero"), 0.0, np.nan)
    return np.divide(totals, counts if is_mean else 1, out=unseen, where=seen)


def _days(frame: pd.DataFrame, roles: ReadingColumns, date: Hashable, days: Ints) -> RowsByVisit:
    dates = pd.Series(days.astype("M8[D]").astype(frame[roles.stamps[0]].dtype))
    others = frame.drop(columns=[roles.owner, UTC_OFFSET, *roles.stamps, *roles.values])
    if date in others.columns:
        warn(f"The column {listing([date])} was replaced by the date on which each day begins.", DataWarning)
    return group_rows(
        {roles.owner: frame[roles.owner], date: dates}, others.drop(columns=date, errors="ignore")
    )


def _times(owner: pd.Series, clock: pd.Series, values: dict[Hashable, Floats]) -> ReadingTimes:
    measured = ~np.logical_and.reduce([np.isnan(readings) for readings in values.values()])
    return ReadingTimes(pd.factorize(owner)[0], ((clock - _EPOCH) / _SECOND).to_numpy(), measured)


def _start(day_starts: object) -> pd.Timedelta:
    hours = number_in(str(day_starts).strip()) / 60 if ":" in str(day_starts) else day_starts
    if isinstance(hours, Real) and not isinstance(hours, bool) and abs(float(hours)) < 24:
        return pd.Timedelta(seconds=round(3600 * float(hours)))
    raise OptionError(
        f"{bare('day_starts')} must be an hour of the day, such as 14 or '14:00', or -6 for 18:00 on the "
        f"day before, not {day_starts!r}."
    )
