"""The sets of rows that tests and intervals take to be independent: subjects, and blocks of time."""

from typing import NamedTuple

import numpy as np

from pyldfr._data.schema import Visits
from pyldfr._numerics.arrays import Ints
from pyldfr._terms.formula import Formula

# The degrees of freedom at which the clusters' residuals count as much as the model's variances. Neighbouring
# blocks are not quite independent, and an effect at one time rests on a few of them, so that more are needed.
_EVEN_SUBJECTS, _EVEN_BLOCKS = 2.5, 20.0


class ClusterWeight(NamedTuple):
    """In the variance that the residuals of some clusters show."""

    freedom: int
    weight: float  # the model's variance has the rest

    @staticmethod
    def in_subjects(n: int) -> "ClusterWeight":
        return ClusterWeight._of(n - 2, _EVEN_SUBJECTS)

    @staticmethod
    def in_blocks(n: int) -> "ClusterWeight":
        """The intercept, its line in time and the effect all differ between blocks (Donald and Lang 2007)."""
        return ClusterWeight._of(n - 3, _EVEN_BLOCKS)

    @staticmethod
    def _of(freedom: int, even: float) -> "ClusterWeight":
        return ClusterWeight(max(freedom, 1), max(freedom, 0) ** 2 / (freedom**2 + even**2))


class TimeBlocks(NamedTuple):
    """Runs of successive times, long enough to be nearly independent."""

    of_rows: Ints
    process: str | None  # the crossed effect whose levels they divide; otherwise they divide the time
    of_levels: Ints

    @property
    def size(self) -> int:
        return int(self.of_levels[-1]) + 1


def n_blocks(n_times: int) -> int:
    """3 sqrt(T), so that both their number and their length grow."""
    return min(int(3 * np.sqrt(n_times)), n_times)


def time_blocks(formula: Formula, rows: Visits) -> list[TimeBlocks]:
    """Along each crossed effect that has times or is a process, and along the study's time."""
    in_time = [f for f in formula.crossed if f.steps is not None or f.times is not None]
    axes: dict[str | None, Ints] = {factor.name: factor.codes(rows) for factor in in_time}
    times = np.unique(rows.time, return_inverse=True)[1]
    if not any(factor.is_time_effect for factor in in_time) and not any(
        np.array_equal(times, codes) for codes in axes.values()
    ):
        axes[None] = times
    found = []
    for name, codes in axes.items():
        n_times = int(codes.max()) + 1
        of_levels = np.arange(n_times) * n_blocks(n_times) // n_times
        found.append(TimeBlocks(of_levels[codes], name, of_levels))
    return found
