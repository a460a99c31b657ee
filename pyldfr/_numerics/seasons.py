"""The slow course of a series in time, and the gaps between its runs of visits.

The course is the series' projection on a spline with one degree of freedom for every 24 times, as in the
"spatial+" of Dupont, Wood and Augustin (2022). A cycle may be too fast for that spline, and so it also has
any waves that stand out from an autoregression, unless the cycle's period is known.
"""

import numpy as np
from scipy import fft
from scipy.linalg import orth

from pyldfr._numerics.arrays import Flags, Floats
from pyldfr._numerics.splines import harmonics

FEWEST_TIMES = 16  # for a course that is more than a line
TIMES_PER_FUNCTION, _MOST_FUNCTIONS = 24, 120
_CLOSED_GAP = 10  # usual steps: the length of a gap, on the axis of a spline
_MOST_LAGS, _TIMES_PER_LAG = 8, 20  # of the autoregression
_MOST_FREQUENCIES, _TYPE_I_ERROR = 4, 1e-4  # for each series; weather is seldom just an autoregression
_MOST_LEADING = 2  # of the series; their frequencies serve for all
_FINER = 16  # frequencies are tried so many times closer than Fourier's


def gaps(times: Floats) -> Flags:
    """Which steps between some sorted, distinct times are far longer than the schedule explains.

    Of regular visits, that is over four steps. Visits at random times leave such a step once in a million.
    """
    steps = np.diff(times)
    usual = np.median(steps) if len(steps) else 0.0
    return steps > (4 * usual + 25 * np.median(np.abs(steps - usual)) if len(steps) else 0.0) * (1 + 1e-6)


def closed(times: Floats) -> Floats:
    """Sorted, distinct times on a new axis from 0 to 1, on which their gaps are short."""
    steps = np.diff(times)
    places = np.r_[
        0, np.where(gaps(times), np.minimum(steps, _CLOSED_GAP * np.median(steps)), steps).cumsum()
    ]
    return places / places[-1]


def seasons(times: Floats, series: Floats, known: Floats) -> Floats:
    """Each column's course beyond the `known` functions of time, with mean 0.

    The times must be distinct and sorted, and the columns by size. Each long run of visits has its own line.
    """
    run, places = np.r_[0, gaps(times).cumsum()], closed(times)
    runs = run[:, None] == np.flatnonzero(np.bincount(run) >= FEWEST_TIMES)
    size = max(min(len(times) // 8, 3), len(times) // TIMES_PER_FUNCTION) + max(runs.shape[1], 1)
    columns = np.c_[known, harmonics(min(size, _MOST_FUNCTIONS))[0](places), runs, runs * places[:, None]]
    times = (times - times[0]) / np.ptp(times)
    for leading in series.T[: 0 if known.size else _MOST_LEADING]:
        for _ in range(min(_MOST_FREQUENCIES, len(times) // _TIMES_PER_LAG)):
            if (frequency := _next_frequency(times, leading, columns)) is None:
                break
            columns = np.c_[columns, np.cos(frequency * times), np.sin(frequency * times)]
    # The spline can imitate a known cycle, so the two are told apart by projection and not by coefficients.
    whole, given = orth(columns, 1e-8), orth(np.c_[known, np.ones(len(times))], 1e-8)
    return whole @ (whole.T @ series) - given @ (given.T @ series)


def _next_frequency(times: Floats, series: Floats, known: Floats) -> float | None:
    """That of the sinusoid which adds most to a regression of the series on its past and the known columns.

    It takes b' G^-1 b from the sum of squares. b has the products of its cosine and sine with the residuals,
    and G those with each other, less their parts in the regression. Fourier's transform gives them
    all at once.
    """
    p = min(len(series) // _TIMES_PER_LAG, _MOST_LAGS)
    series = series / (series.std() or 1.0)
    basis = orth(np.c_[known[p:], np.lib.stride_tricks.sliding_window_view(series[:-1], p)])
    residuals = series[p:] - basis @ (basis.T @ series[p:])
    n, step = len(residuals), max(np.median(np.diff(times)), 1 / (4 * len(times)))
    size = fft.next_fast_len(int(_FINER / step), real=True)
    lattice = np.zeros((size, basis.shape[1] + 2), dtype=np.float64)
    np.add.at(lattice, np.round(times[p:] / step).astype(np.int64), np.c_[np.ones(n), residuals, basis])
    k = np.arange(_FINER, size // 2 - _FINER)  # from one cycle in the study
    doubled, transforms = fft.fft(lattice[:, 0])[2 * k], fft.rfft(lattice[:, 1:], axis=0)[k]
    b, c, s = transforms[:, 0], transforms[:, 1:].real, transforms[:, 1:].imag
    cc, ss = (n + doubled.real) / 2 - (c * c).sum(axis=1), (n - doubled.real) / 2 - (s * s).sum(axis=1)
    cs = doubled.imag / 2 - (c * s).sum(axis=1)
    gains = (ss * b.real**2 - 2 * cs * b.real * b.imag + cc * b.imag**2) / np.maximum(
        cc * ss - cs**2, 1e-9 * n
    )
    # The largest of n / 2 likelihood ratios with two degrees of freedom each, against Bonferroni's limit.
    if gains.max() <= 1e-12 * n - (residuals @ residuals) * np.expm1(-2 * np.log(n / 2 / _TYPE_I_ERROR) / n):
        return None
    return float(2 * np.pi * k[gains.argmax()] / (size * step))
