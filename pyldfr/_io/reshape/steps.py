"""A logger's step, as the gaps between its readings show it, and the step that each reading belongs to.

Times are in seconds, counted so that days begin at multiples of 86,400.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pyldfr._data.clock import MONTH
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._support.messages import option, warn
from pyldfr.errors import DataWarning

MINUTE, DAY = 60, 86_400
_STEPS = MINUTE * np.array([minutes for minutes in range(1, 721) if 1440 % minutes == 0])
_ROUND_STEPS = MINUTE * np.array([1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720])
_JITTER = 0.25  # of a step: a gap that is off by no more is regular
_COVERED = 0.9  # of the logged time has a reading in every step; the rest is not worth a coarser grid
_FEW = 10  # irregular gaps say nothing of a step


@dataclass(frozen=True)
class ReadingTimes:
    """Each reading's owner and time, and whether it has a value."""

    owner: Ints
    seconds: Floats
    measured: Flags

    @cached_property
    def in_order(self) -> tuple[Ints, Floats]:
        owner, seconds = self.owner[self.measured], self.seconds[self.measured]
        order = np.lexsort((seconds, owner))
        return owner[order], seconds[order]


def logger_step(times: ReadingTimes, *, quiet: bool = False) -> int:
    """A minute or more, and a part of a day."""
    who, when = times.in_order
    day = np.cumsum(_starts(who, when // DAY))
    if (np.diff(when // MINUTE)[np.diff(day) == 0] <= 1).all():  # No day skips a minute.
        return MINUTE
    gaps = np.diff(when)
    logging = (np.diff(who) == 0) & (gaps > 0) & (gaps <= _STEPS[-1] * (1 + _JITTER))
    step, remark = _choose_step(gaps[logging], day[1:][logging])
    if remark and not quiet:
        warn(f"{remark} Set {option('every')} to choose another.", DataWarning)
    return step


def long_step(times: ReadingTimes) -> int | None:
    """Whole days or months, if the readings are that far apart. Months are unequal, as 30 days are not."""
    who, when = times.in_order
    gaps = np.diff(when)[(np.diff(who) == 0) & (np.diff(when) > 0)]
    if not len(gaps) or (gap := float(np.median(gaps))) <= 0.75 * DAY:
        return None
    days, months = round(gap / DAY), round(gap / MONTH)
    on_one_day = pd.to_datetime(when, unit="s").day.nunique() == 1 if months else False
    is_monthly = abs(gap - months * MONTH) < 0.05 * MONTH and (
        on_one_day or (np.round(gaps / DAY) % days).any()
    )
    return months * MONTH if is_monthly else days * DAY


def on_edges(times: ReadingTimes, step: float, reach: float) -> Floats:
    """The seconds, of which a wavering clock's go to the nearest edge of a step that is within `reach`.

    Such a clock puts 9:59:58 with 9:00:01, and leaves 10:00 empty.
    """
    who, when = times.in_order
    gaps, n_owners = np.diff(when) / step, times.owner.max() + 1
    apart, regular = (np.diff(who) == 0) & (gaps > 0.5), np.abs(gaps - 1) <= _JITTER

    def faults(shift: float) -> Floats:
        moves = np.diff((when + shift) // step)
        return np.bincount(who[1:], apart & ((moves == 0) | (regular & (moves > 1))), n_owners)

    wavers = faults(step / 2) < faults(0) / 2
    edges = (times.seconds + step / 2) // step * step
    return np.where(wavers[times.owner] & (np.abs(edges - times.seconds) <= reach), edges, times.seconds)


def spell_step(seconds: float) -> str:
    """As the option `every` takes it."""
    if not seconds % MONTH:
        return "1 month" if seconds == MONTH else f"{seconds / MONTH:g} months"
    size, unit = next(
        pair for pair in [(DAY, "D"), (3600, "h"), (MINUTE, "min"), (1, "s")] if seconds >= pair[0]
    )
    return f"{seconds / MINUTE:g}min" if unit == "h" and seconds % size else f"{seconds / size:g}{unit}"


def _starts(who: Ints, period: Floats) -> Flags:
    """Which of the sorted readings are their subject's first in a period."""
    return np.asarray((np.diff(who, prepend=-1) != 0) | (np.diff(period, prepend=np.nan) != 0))


def _choose_step(gaps: Floats, day: Ints) -> tuple[int, str]:
    """And what the user should know of it."""
    usual = pd.Series(gaps).groupby(day).transform("median").to_numpy()
    regular = np.abs(gaps - usual) <= _JITTER * usual
    regular &= np.bincount(day, regular)[day] > 1  # A lone gap is its own median.
    if regular.sum() <= len(gaps) / 2:
        if len(gaps) < _FEW or (step := _step_for(np.quantile(gaps, _COVERED))) == MINUTE:
            return MINUTE, ""
        return (
            step,
            f"The readings keep to no regular step, and were averaged over steps of {spell_step(step)}.",
        )
    logged = pd.Series(gaps[regular]).groupby(usual[regular]).sum()
    shares = logged.groupby(_step_for).sum() / logged.sum()
    step = int(shares.index[np.argmax(shares.cumsum() >= _COVERED)])
    if len(shares) == 1:
        return step, ""
    found = ", ".join(f"{spell_step(own)} ({share:.1%} of the time)" for own, share in shares.items())
    return step, (
        f"The readings come at different steps: {found}. The curves have steps of {spell_step(step)}: "
        "finer readings are averaged, and coarser ones leave gaps."
    )


def _step_for(gap: float) -> int:
    """The step that a gap stands for, or else the next longer one that divides a day."""
    for steps, tolerance in ((_STEPS, 0.002), (_ROUND_STEPS, 0.1)):
        if (near := np.abs(gap / steps - 1) <= tolerance).any():
            return int(steps[near][0])
    return int(_STEPS[min(np.searchsorted(_STEPS, gap), len(_STEPS) - 1)])
