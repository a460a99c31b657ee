"""Ways to hold visits out. Each of the paper's returns a flag for each row: True for the test set."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyldfr._data.clock import Clock
from pyldfr._data.columns import as_frame, complete, get_column, subject_ids
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._support.options import Table, check_count, check_share
from pyldfr.errors import OptionError


class Fold(NamedTuple):
    train: Flags
    test: Flags
    turns: Ints | None = None  # in a forecast, each test row's rank among its subject's test times


def split_random_visits(visits: Table, *, subject: Hashable, size: float = 0.2, seed: int = 0) -> Flags:
    """Hold out visits at random: `size` of each subject's, as a count or a share. Each keeps at least one."""
    codes = _codes(visits, subject)
    rng = np.random.default_rng(seed)
    return _highest(codes, rng.random(len(codes)), size, rng)


def split_last_visits(
    visits: Table,
    *,
    subject: Hashable,
    time: Hashable,
    size: float = 0.2,
    subjects: float | None = None,
    seed: int = 0,
) -> Flags:
    """Hold out the last `size` visits, a count or a share, of each subject. Each keeps at least one.

    `subjects`, a count or a share, does so only for a random choice of subjects, so that the late
    times are still seen in the others.
    """
    times = get_column(as_frame(visits), time, "time")
    last = _highest(
        _codes(visits, subject), Clock.learn(times).scale(times), size, np.random.default_rng([seed, 1])
    )
    if subjects is None:
        return last
    return last & split_subjects(visits, subject=subject, size=subjects, seed=seed)


def split_subjects(visits: Table, *, subject: Hashable, size: float = 0.2, seed: int = 0) -> Flags:
    """Hold out whole subjects at random: `size` of them, as a count or a share."""
    codes, rng = _codes(visits, subject), np.random.default_rng(seed)
    n = codes.max() + 1
    return _highest(np.zeros(n, dtype=int), rng.random(n), size, rng)[codes]


def forecast_folds(
    visits: pd.DataFrame, subject: Hashable, time: Hashable, answered: Flags, size: float, n_splits: int
) -> list[Fold]:
    """Cut the last `size` of the times with a response into periods. Each is fitted on all before it."""
    column = get_column(visits, time, "time")
    times, codes = Clock.learn(column).scale(column), _codes(visits, subject)
    distinct = np.unique(times[answered])
    if isinstance(size, float):
        check_share("size", size)
        size = max(round(size * len(distinct)), 1)
    check_count("size", size)
    if len(distinct) - size < 2:
        raise OptionError(
            f"Forecasting {size} of {len(distinct)} times leaves fewer than two to fit. Lower `size`."
        )
    starts = [period[0] for period in np.array_split(distinct[-size:], min(n_splits, size))]
    folds = []
    for start, end in zip(starts, [*starts[1:], np.inf], strict=True):
        test = (start <= times) & (times < end)
        turns = pd.Series(times[test]).groupby(codes[test]).rank(method="dense")
        folds.append(Fold(times < start, test, turns.to_numpy(dtype=np.int64)))
    return folds


def _codes(visits: Table, subject: Hashable) -> Ints:
    return pd.factorize(complete(subject_ids(as_frame(visits), subject)))[0]


def _highest(codes: Ints, key: Floats, size: float, rng: np.random.Generator) -> Flags:
    counts = np.bincount(codes)
    if isinstance(size, float):
        check_share("size", size)
        # Rounded at random, so that the share is right even when subjects have few visits.
        wanted = np.floor(size * counts + rng.random(len(counts)))
    else:
        check_count("size", size)
        wanted = np.full(len(counts), size)
    ranks = pd.Series(key).groupby(codes).rank(method="first", ascending=False).to_numpy()
    return ranks <= np.minimum(wanted, counts - 1)[codes]
