"""The terms for what subjects share through time: the crossed processes, the time effect, and a season."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyldfr._fpca.components import MOST_MOVING
from pyldfr._numerics.arrays import Floats, descending_eigen, group_sum
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.seasons import FEWEST_TIMES, seasons
from pyldfr._numerics.splines import interpolate
from pyldfr._terms.formula import Formula, Input, Term
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.random_effects import Crossed
from pyldfr._terms.regressors import ONE, Regressor
from pyldfr._terms.specification import TIME_EFFECT, Specification

_MOST_TIMES = 2048  # at which a season is sought, unless the series themselves are longer


def with_shared_terms(formula: Formula, data: ModelFrame, stated: Specification) -> Formula:
    """With the time effect and the seasons, if they are `stated`."""
    if stated.n_time_levels:
        formula = replace(formula, crossed=(*formula.crossed, _time_effect(data, stated.n_time_levels)))
    seasons = tuple(_season_terms(formula, data, stated.harmonics())) if stated.season else ()
    return replace(formula, terms=formula.terms + seasons, specification=stated)


def _time_effect(data: ModelFrame, n_levels: int) -> Crossed:
    distinct = np.unique(data.rows.time)
    times = distinct[((np.arange(n_levels) + 0.5) * len(distinct) / n_levels).astype(np.int64)]
    return Crossed(TIME_EFFECT, None, n_levels, times, pooled=n_levels < len(distinct))


def with_processes(formula: Formula, data: ModelFrame) -> Formula:
    """Each crossed factor that lies along a time becomes a process, of which independence is a limit."""
    return replace(formula, crossed=tuple(_as_process(factor, data) for factor in formula.crossed))


def _as_process(factor: Crossed, data: ModelFrame) -> Crossed:
    """Labels that each belong to one time, as a site's trials do, make a path for each set of subjects."""
    if factor.steps is not None:
        return factor
    if factor.times is not None:
        return replace(factor, steps=np.diff(factor.times, prepend=-np.inf)) if factor.size > 2 else factor
    rows, codes, times = data.rows, factor.codes(data.rows), np.zeros(factor.size)
    times[codes] = rows.time
    met = sparse.csr_matrix((np.ones(len(rows)), (codes, rows.subject)))
    path = connected_components(sparse.bmat([[None, met], [met.T, None]]))[1][: factor.size]
    # Paths come in the order of their first rows, which labels do not affect.
    path = np.unique(path[codes], return_index=True)[1][path]
    order = np.lexsort((times, path))
    steps = np.where(np.diff(path[order], prepend=-1) == 0, np.diff(times[order], prepend=0), np.inf)
    if (times[codes] != rows.time).any() or not steps.all() or np.isfinite(steps).sum() < 2:
        return factor
    return replace(factor, steps=steps, ranks=np.argsort(order))


def _season_terms(formula: Formula, data: ModelFrame, cycles: list[FourierBasis]) -> Iterator[Term]:
    """Each curve's mean season, along the study's time and along each crossed column of dates.

    A season in both the curve and the response is one coincidence, however many visits show it. With these
    terms, the curve's effect is estimated from its departures from its season.
    """
    variables, rows = data.schema.variables, data.rows
    dates = [f.variable for f in formula.crossed if f.times is not None and f.variable is not None]
    axes = [*(j for j in dates if not np.allclose(rows.variables[:, j], rows.time)), None]
    n_cells = max(_MOST_TIMES, 4 * len(rows) // data.n_subjects)
    for p, (predictor, read) in enumerate(zip(data.trajectories.predictors, rows.projections, strict=True)):
        read = read if predictor.feature_weights is None else read[:, predictor.n_components :]
        for j in axes:
            times, found = _course(rows.values(j), read, n_cells, cycles if j is None else [])
            if j is None:  # The intercept function has a free line.
                found -= np.vander(times, 2) @ (np.linalg.pinv(np.vander(times, 2)) @ found)
            if j is None and cycles:  # A forecast holds the last value, and must keep to the period alone.
                found[-1:] = 0
            if found.size:
                variance = f"season of {predictor.name}" + (
                    "" if j is None else f" along {variables[j].name}"
                )
                ends = np.unique(np.r_[0, times, 1])
                season = interpolate(ends, found[np.searchsorted(times, ends).clip(max=len(times) - 1)])
                if j is None:
                    yield Term("season", (Input(ONE, np.eye(1)),), season, variance, season_of=p)
                else:
                    date = Input(Regressor("number", j), np.eye(1))
                    yield Term("season", (date,), variance=variance, transform=season, season_of=p)


def _course(
    time: Floats, readings: Floats, n_cells: int, cycles: list[FourierBasis]
) -> tuple[Floats, Floats]:
    """The distinct times of some curves, and the season in the main directions of their mean.

    The `cycles` of a period are in the intercept function already, and are left out.
    """
    seen = ~np.isnan(readings[:, 0])
    if len(np.unique(time)) > n_cells:
        time = np.round(time * n_cells) / n_cells
    times, codes = np.unique(time[seen], return_inverse=True)
    if len(times) < FEWEST_TIMES:
        return times, np.zeros((len(times), 0))
    means = group_sum(readings[seen], codes, len(times)) / np.bincount(codes)[:, None]
    means -= means.mean(axis=0)
    known = np.hstack([np.zeros((len(times), 0)), *(waves(times) for waves in cycles)])
    return times, seasons(times, means @ descending_eigen(means.T @ means)[1][:, :MOST_MOVING], known)
