"""From time-stamped readings to curves: a day's, or that of the time before a visit."""

import datetime
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from pyldfr._checks import check_choice, listing, warn
from pyldfr._files.limits import check_shape
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._reshape.readings import Roles
from pyldfr._reshape.steps import infer_steps, spell_step
from pyldfr._reshape.widen import Grouping, cell_totals, group_rows, join, wide
from pyldfr._visits.columns import to_numbers
from pyldfr._visits.curve_names import CLOCK_STARTS, number_in
from pyldfr._words import bare, option
from pyldfr.errors import DataError, DataWarning, OptionError

_DAY, _SECOND = pd.Timedelta(days=1).as_unit("s"), pd.Timedelta(seconds=1).as_unit("s")
_EPOCH = pd.Timestamp("1970-01-01").as_unit("s")
_UNITS = {"days": _DAY, "hours": _DAY / 24, "minutes": 60 * _SECOND, "seconds": _SECOND}


@dataclass(frozen=True)
class Cut:
    """How readings become a curve."""

    start: pd.Timedelta  # of a day, after the midnight of its date
    step: pd.Timedelta | None
    lags: pd.Timedelta | None
    combine: str

    @staticmethod
    def of(day_starts: object, every: object, lags: object, combine: str) -> "Cut":
        check_choice("combine", combine, ("mean", "sum"))
        step, reach = _length(every), _length(lags)
        if every is not None and (step is None or (_DAY % step and (lags is None or step % _DAY))):
            raise OptionError(
                f"{bare('every')} must be a second or more and divide 24 hours, such as '30s', '5min' or "
                f"'1h', not {every!r}."
            )
        if lags is not None and reach is None:
            raise OptionError(
                f"{bare('lags')} must be a length of time with its unit, such as '20D' or '12h', not "
                f"{lags!r}."
            )
        return Cut(_start(day_starts), step, reach, combine)


def refuse_bare_dates(stamps: pd.Series) -> None:
    if stamps.min() < stamps.max() and stamps.equals(stamps.dt.normalize()):
        raise DataError(
            f"{stamps.name!r} has dates without times of day. Name the column of times in the timestamp too, "
            f"or make a curve of the days before each visit with {option('lags')}."
        )


def day_curves(
    frame: pd.DataFrame, roles: Roles, cut: Cut, date: Hashable, notes: list[str], *, clock_names: bool
) -> pd.DataFrame:
    """One row for each owner and day, with the day in the column `date`."""
    stamps, values = frame[roles.stamps[0]], {name: to_numbers(frame[name]) for name in roles.values}
    since = stamps - cut.start - _EPOCH
    step, steps = (
        _infer(frame[roles.owner], since, values)
        if cut.step is None
        else (cut.step, (since // cut.step).to_numpy())
    )
    days, point = np.divmod(steps, _DAY // step)
    grouping = _days(frame, roles, date, days)
    shape = (len(grouping.visits), _DAY // step)
    check_shape(shape[0], shape[1] * len(values), bytes_each=32)
    minutes = (np.arange(shape[1]) * step.total_seconds() / 60).round(6)
    clock = pd.date_range(_EPOCH + cut.start, periods=shape[1], freq=step)
    curves = []
    for name, readings in values.items():
        curves.append(
            wide(
                name,
                _combined(name, *cell_totals(grouping.visit_of_row, point, readings, shape), cut),
                minutes,
            )
        )
        if clock_names:
            curves[-1].columns = f"{name}_" + clock.strftime("%H:%M:%S" if clock.second.any() else "%H:%M")
    notes.append(f"The curves have a point every {spell_step(step.total_seconds())}.")
    visits = join(grouping.visits, curves)
    if not clock_names:
        visits.attrs[CLOCK_STARTS] = dict.fromkeys(map(str, values), cut.start % _DAY / _UNITS["minutes"])
    return visits


def lag_curves(
    frame: pd.DataFrame,
    roles: Roles,
    cut: Cut,
    asked: pd.DataFrame | None,
    timed: pd.Series | None,
    notes: list[str],
) -> pd.DataFrame:
    """One row for each owner and time that is `asked` for, or else for each day with readings.

    Lag k holds the readings in (t - (k + 1) step, t - k step]. For a visit with only a date, t is the start
    of its day; but if steps are days, lag 0 is that whole day.
    """
    assert cut.lags is not None
    keys, values = [roles.owner, roles.time], {name: to_numbers(frame[name]) for name in roles.values}
    since = frame[roles.stamps[0]] - _EPOCH
    step = cut.step or _daily_step(frame[roles.owner], since) or _infer(frame[roles.owner], since, values)[0]
    if cut.lags < step:
        raise OptionError(
            f"{bare('lags')} must reach back at least one step, which is {spell_step(step.total_seconds())}."
        )
    visits = _days(frame, roles, roles.time, ((since - cut.start) // _DAY).to_numpy()).visits
    ends = (visits if asked is None else asked)[roles.time] - _EPOCH
    by_date = ends + cut.start + (_DAY - pd.Timedelta(microseconds=1) if step >= _DAY else pd.Timedelta(0))
    ends = by_date if timed is None else ends.where(timed, by_date)
    if asked is not None:
        first = ~asked.duplicated().to_numpy()
        asked, ends = asked[first].reset_index(drop=True), ends[first]
        days = asked.assign(**{str(roles.time): asked[roles.time].dt.normalize()})
        visits = pd.concat([asked, days.merge(visits, on=keys, how="left").drop(columns=keys)], axis=1)
    lags = np.arange(cut.lags // step + 1)
    check_shape(len(visits), len(lags) * len(values), bytes_each=64)
    edges = _micro(ends)[:, None] - np.arange(len(lags) + 1) * (step // pd.Timedelta(microseconds=1))
    unit = next((unit for unit, length in _UNITS.items() if not step % length), "seconds")
    curves = [
        wide(
            name,
            _combined(
                name, *_between(frame[roles.owner], _micro(since), readings, visits[roles.owner], edges), cut
            ),
            lags * (step / _UNITS[unit]),
        )
        for name, readings in values.items()
    ]
    notes.append(
        f"The number in a curve's column is the lag in {unit}, in steps of "
        f"{spell_step(step.total_seconds())}."
    )
    return join(visits, curves)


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


def _combined(name: Hashable, totals: Floats, counts: Ints, cut: Cut) -> Floats:
    seen = counts > 0
    if cut.combine == "sum" and seen.any():
        usual = int(np.median(counts[seen]))
        if short := np.count_nonzero(counts[seen] < usual):
            warn(
                f"{short:,} of the {seen.sum():,} sums of {name!r} have fewer readings than the usual "
                f"{usual:,}, and may be too low.",
                DataWarning,
            )
    return np.divide(
        totals, counts if cut.combine == "mean" else 1, out=np.full(totals.shape, np.nan), where=seen
    )


def _days(frame: pd.DataFrame, roles: Roles, date: Hashable, days: Ints) -> Grouping:
    dates = pd.Series(days.astype("M8[D]").astype(frame[roles.stamps[0]].dtype))
    others = frame.drop(columns=[roles.owner, *roles.stamps, *roles.values])
    if date in others.columns:
        warn(f"The column {listing([date])} was replaced by the date on which each day begins.", DataWarning)
    return group_rows(
        {roles.owner: frame[roles.owner], date: dates}, others.drop(columns=date, errors="ignore")
    )


def _infer(owner: pd.Series, since: pd.Series, values: dict[Hashable, Floats]) -> tuple[pd.Timedelta, Ints]:
    measured = ~np.logical_and.reduce([np.isnan(readings) for readings in values.values()])
    seconds, steps = infer_steps(pd.factorize(owner)[0], (since / _SECOND).to_numpy(), measured)
    return pd.Timedelta(seconds=seconds), steps


def _daily_step(owner: pd.Series, since: pd.Series) -> pd.Timedelta | None:
    """Whole days, if the readings are that far apart."""
    gaps = since.sort_values().groupby(owner, observed=True).diff() / _DAY
    days = gaps[gaps > 0].median()
    return round(days) * _DAY if days > 0.75 else None


def _micro(lengths: pd.Series) -> Ints:
    return lengths.to_numpy().astype("m8[us]").astype(np.int64)


def _start(day_starts: object) -> pd.Timedelta:
    hours = number_in(str(day_starts).strip()) / 60 if ":" in str(day_starts) else day_starts
    if isinstance(hours, Real) and not isinstance(hours, bool) and abs(float(hours)) < 24:
        return pd.Timedelta(seconds=round(3600 * float(hours)))
    raise OptionError(
        f"{bare('day_starts')} must be an hour of the day, such as 14 or '14:00', or -6 for 18:00 on the "
        f"day before, not {day_starts!r}."
    )


def _length(given: object) -> pd.Timedelta | None:
    if isinstance(given, str | datetime.timedelta) and np.isnan(number_in(str(given).replace(":", "h"))):
        with suppress(ValueError, OverflowError):
            if (length := pd.Timedelta(given)) >= _SECOND:
                return length
    return None
