"""What in a time series is a season, and not weather.

Weather is taken to be an autoregression. A season is a slow trend, and any sinusoids that stand out.
"""

import numpy as np
from scipy import fft
from scipy.linalg import orth

from pyldfr._numerics.arrays import Floats

_DEGREE, _TIMES_PER_DEGREE = 3, 8  # of the trend, which is too slow to be told from weather
FEWEST_TIMES = 2 * _TIMES_PER_DEGREE  # for anything more than a line
_MOST_LAGS, _TIMES_PER_LAG = 8, 20  # of the autoregression
_MOST_FREQUENCIES, _TYPE_I_ERROR = 4, 0.05  # for each series; a false one costs two degrees of freedom
_MOST_LEADING = 2  # of the series; their frequencies serve for all
_FINER = 16  # frequencies are tried so many times closer than Fourier's


def seasons(times: Floats, series: Floats, known: Floats) -> Floats:
    """Each column's season beyond the `known` functions of time, with mean 0.

    The times must be distinct and sorted, and the columns by size.
    """
    times = (times - times[0]) / np.ptp(times)
    columns = np.c_[known, np.vander(times, min(_DEGREE, len(times) // _TIMES_PER_DEGREE) + 1)]
    for leading in series.T[:_MOST_LEADING]:
        for _ in range(min(_MOST_FREQUENCIES, len(times) // _TIMES_PER_LAG)):
            if (frequency := _next_frequency(times, leading, columns)) is None:
                break
            columns = np.c_[columns, np.cos(frequency * times), np.sin(frequency * times)]
    own = slice(known.shape[1], None)
    found = columns[:, own] @ np.linalg.lstsq(columns, series, rcond=None)[0][own]
    return found - found.mean(axis=0)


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
