"""How little is known of the scores' dynamics where few subjects were seen, and past the study's ends."""

from dataclasses import replace

import numpy as np

from pyldfr._fpca.dynamics import Dynamics
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import interpolate

_NODES = np.linspace(0, 1, 101)
_WINDOW = 0.04  # of the span, about half a knot interval of the dynamics' splines
_THIN = 4.0  # a period is thin with this many times fewer visits than is usual


def with_estimation_variance(dynamics: Dynamics, time: Floats) -> Dynamics:
    """A mean from n visits has the variance total / n. This keeps the part beyond the usual."""
    counts = np.bincount(np.round(time * (len(_NODES) - 1)).astype(np.int64), minlength=len(_NODES))
    window = max(_WINDOW, float(np.median(np.diff(_NODES[counts > 0]))) / 2)
    nearby = np.exp(-(((_NODES[:, None] - _NODES) / window) ** 2) / 2) @ counts
    usual = np.quantile(np.repeat(nearby, counts), 0.5)
    share = np.clip(1 / np.maximum(nearby, 1) - _THIN / usual, 0, 1)
    processes = []
    for process in dynamics.processes:
        mean = process.mean(_NODES)[:, 0]
        # Those few subjects may be odd ones, and the mean's own excursion then counts as error too.
        excursion = (mean - np.average(mean, weights=counts)) ** 2
        total = np.average((process.loadings(_NODES) ** 2).sum(axis=1), weights=counts) + excursion
        processes.append(replace(process, estimation_variance=interpolate(_NODES, (total * share)[:, None])))
    return replace(dynamics, processes=tuple(processes))
