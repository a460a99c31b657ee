"""Whether a subject's successive residuals agree more than in studies simulated from the fit.

Fitted effects pull a subject's residuals apart, and so their correlation is below 0 under a correct model.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyldfr._numerics.arrays import Floats, Ints

_SIMULATED_CELLS = 20_000  # enough that the simulation adds little to the chance error


class ExcessCorrelation(NamedTuple):
    correlation: float
    error: float  # its standard error
    n_pairs: int


def pairs(subject: Ints, time: Floats, lag: int = 1) -> Ints:
    """The first row of each pair of a subject's visits that are `lag` apart."""
    # Trials at one time are in the order of their responses, so that only different times make a pair.
    return np.flatnonzero((subject[lag:] == subject[:-lag]) & (time[lag:] > time[:-lag]))


def autocorrelation(values: Floats, subject: Ints, time: Floats, lag: int) -> tuple[Floats, int]:
    """Of each column, between a subject's visits `lag` apart; and the number of such pairs."""
    first = pairs(subject, time, lag)
    values = values - values.mean(axis=0)
    products = (values[first] * values[first + lag]).sum(axis=0) / max(len(first), 1)
    return products / values.var(axis=0), len(first)


def excess_correlation(
    observed: Floats, simulate: Callable[[int], Floats], subject: Ints, time: Floats
) -> ExcessCorrelation:
    """`simulate` gives so many columns of such residuals as `observed`."""
    n_draws = max(_SIMULATED_CELLS // len(observed), 1)
    found, n_pairs = autocorrelation(np.c_[observed, simulate(n_draws)], subject, time, 1)
    return ExcessCorrelation(
        found[0] - found[1:].mean(), np.sqrt((1 + 1 / n_draws) / max(n_pairs, 1)), n_pairs
    )
