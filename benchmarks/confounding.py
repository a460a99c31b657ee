"""Tests and intervals where something slower than a visit moves the curve and the response alike, or where
the effect lies in a narrow window. All data are simulated. A design is as in studies.py, and so is the peer.
"""

import numpy as np
from common import grid, run_parts
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import trapezoid
from sharing import ONE_VISIT, weather
from studies import measured, of_subjects, tabulate, visits


def districts(rng, size, n=80, m=40):
    """All share the weather. Districts that are always a little warmer are also healthier."""
    warmth = of_subjects(rng, 1, n, m)
    lags = np.tile(sliding_window_view(2.5 * weather(rng, m + 5, 0.6), 6), (n, 1))
    curves = lags + 0.3 * warmth[:, None] + rng.normal(0, 0.1, (n * m, 6))
    mean = 0.1 * size * trapezoid(curves) / 5 - 0.5 * warmth + of_subjects(rng, 0.3, n, m)
    y = rng.normal(mean + np.tile(0.1 * weather(rng, m, 0.4), n))
    return visits(curves, y, m), {}, ONE_VISIT | {"change": np.ones(6)}, 0.1 * size


def winters(rng, size, n=3, m=80):
    """One town's counts in three winters. Each has its own course, in the cold and in the counts."""
    day = np.linspace(0, np.pi, m + 5)
    course = rng.uniform(1, 2, (n, 1)) * np.sin(day) + rng.normal(0, 0.7, (n, 1)) * np.cos(day)
    cold = 2 * course + 2 * weather(rng, n * (m + 5), 0.7).reshape(n, -1)
    curves = sliding_window_view(cold, 6, axis=1).reshape(-1, 6)
    y = rng.poisson(np.exp(4.5 + 0.06 * course[:, 5:].ravel() + 0.04 * size * trapezoid(curves) / 5))
    frame = visits(curves, y, m)
    frame = frame.assign(time=frame["time"] + 365 * frame["id"], id=0)
    return frame, {"family": "poisson"}, ONE_VISIT | {"change": np.ones(6)}, 0.04 * size


def harvests(rng, size, years=60, length=240):
    """One yearly record, and each year's daily weather. Forty days act."""
    curves = 2.5 * weather(rng, years * length, 0.75).reshape(years, length)
    window = 1.0 * (np.abs(np.arange(length) - 149.5) < 20)
    y = rng.normal(0.3 * size * curves @ window / 40 + np.arange(years) / years, 0.4)
    return visits(curves, y, years), {}, ONE_VISIT | {"change": window}, 0.3 * size


DESIGNS = {design.__name__: design for design in (districts, winters, harvests)}


def confounded_study(seed, design):
    return measured(DESIGNS[design], seed)


def levels(study):
    tabulate(study(confounded_study, 100, grid(design=list(DESIGNS))))


if __name__ == "__main__":
    run_parts(__doc__, {"levels": levels})
