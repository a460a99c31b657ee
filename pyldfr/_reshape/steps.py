"""A logger's step, as the gaps between its readings show it, and the step that each reading belongs to.

Times are in seconds, counted so that days begin at multiples of 86,400.
"""

import numpy as np
import pandas as pd

from pyldfr._checks import warn
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._words import option
from pyldfr.errors import DataWarning

MINUTE, DAY = 60, 86_400
_STEPS = MINUTE * np.array([minutes for minutes in range(1, 721) if 1440 % minutes == 0])
_ROUND_STEPS = MINUTE * np.array([1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720])
_JITTER = 0.25  # of a step: a gap that is off by no more is regular
_COVERED = 0.9  # of the logged time has a reading in every step; the rest is not worth a coarser grid
_FEW = 10  # irregular gaps say nothing of a step


def infer_steps(subject: Ints, seconds: Floats, measured: Flags) -> tuple[int, Ints]:
    """The step, of a minute or more, and the number of each reading's step since the epoch."""
    order = np.flatnonzero(measured)[np.lexsort((seconds[measured], subject[measured]))]
    who, when = subject[order], seconds[order]
    day = np.cumsum(_starts(who, when // DAY))
    if (np.diff(when // MINUTE)[np.diff(day) == 0] <= 1).all():  # No day skips a minute.
        return MINUTE, (seconds // MINUTE).astype(np.int64)
    gaps = np.diff(when)
    logging = (np.diff(who) == 0) & (gaps > 0) & (gaps <= _STEPS[-1] * (1 + _JITTER))
    step = _choose_step(gaps[logging], day[1:][logging])

    # A clock that wavers about the steps' edges puts 9:59:58 with 9:00:01, and leaves 10:00 empty.
    apart = np.flatnonzero(logging & (gaps > step / 2))
    n_subjects = subject.max() + 1
    by_start, by_nearest = (
        np.bincount(who[apart], np.diff((when + shift) // step)[apart] == 0, n_subjects)
        for shift in (0, step / 2)
    )
    wavers = by_nearest < by_start / 2
    return step, ((seconds + wavers[subject] * step / 2) // step).astype(np.int64)


def spell_step(seconds: float) -> str:
    """As the option `every` takes it."""
    size, unit = next(
        pair for pair in [(DAY, "D"), (3600, "h"), (MINUTE, "min"), (1, "s")] if seconds >= pair[0]
    )
    return f"{seconds / MINUTE:g}min" if unit == "h" and seconds % size else f"{seconds / size:g}{unit}"


def _starts(who: Ints, period: Floats) -> Flags:
    """Which of the sorted readings are their subject's first in a period."""
    return np.asarray((np.diff(who, prepend=-1) != 0) | (np.diff(period, prepend=np.nan) != 0))


def _choose_step(gaps: Floats, day: Ints) -> int:
    usual = pd.Series(gaps).groupby(day).transform("median").to_numpy()
    regular = np.abs(gaps - usual) <= _JITTER * usual
    regular &= np.bincount(day, regular)[day] > 1  # A lone gap is its own median.
    if regular.sum() <= len(gaps) / 2:
        if len(gaps) < _FEW or (step := _step_for(np.quantile(gaps, _COVERED))) == MINUTE:
            return MINUTE
        warn(
            f"The readings keep to no regular step, and were averaged over steps of {spell_step(step)}. "
            f"Set {option('every')} to choose another.",
            DataWarning,
        )
        return step
    logged = pd.Series(gaps[regular]).groupby(usual[regular]).sum()
    shares = logged.groupby(_step_for).sum() / logged.sum()
    step = int(shares.index[np.argmax(shares.cumsum() >= _COVERED)])
    if len(shares) > 1:
        found = ", ".join(f"{spell_step(own)} ({share:.1%} of the time)" for own, share in shares.items())
        warn(
            f"The readings come at different steps: {found}. The curves have steps of {spell_step(step)}: "
            "finer readings are averaged, and coarser ones leave gaps. "
            f"Set {option('every')} to choose another.",
            DataWarning,
        )
    return step


def _step_for(gap: float) -> int:
    """The step that a gap stands for, or else the next longer one that divides a day."""
    for steps, tolerance in ((_STEPS, 0.002), (_ROUND_STEPS, 0.1)):
        if (near := np.abs(gap / steps - 1) <= tolerance).any():
            return int(steps[near][0])
    return int(_STEPS[min(np.searchsorted(_STEPS, gap), len(_STEPS) - 1)])
