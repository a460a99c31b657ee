"""What ties visits together through time: luck that lasts, a season, and stretches that do not share them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyldfr._designs.formula import Formula, Input, Term
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.random_effects import Crossed
from pyldfr._designs.regressors import ONE, Regressor
from pyldfr._fpca.components import MOST_MOVING
from pyldfr._numerics.arrays import Floats, Ints, descending_eigen, group_sum
from pyldfr._numerics.seasons import FEWEST_TIMES, seasons
from pyldfr._numerics.splines import interpolate

FEWEST_UNITS = 8  # fewer subjects give too few patterns of signs to compare them
_FEWEST_STRETCHES = 20  # a test by fewer would lose much of its power
_STRETCHES = 3.0  # times the root of the number of times, so that both their number and their length grow


class Stretches(NamedTuple):
    """Runs of successive times, long enough to be nearly independent."""

    of_rows: Ints
    process: str | None  # the crossed effect whose levels they divide; otherwise they divide the time
    of_levels: Ints

    @staticmethod
    def of(formula: Formula, data: ModelFrame) -> "Stretches | None":
        """Where subjects share a process, or are too few to be compared, and there are enough times."""
        processes = sorted((f for f in formula.crossed if f.steps is not None), key=lambda f: -f.size)
        axes: list[tuple[str | None, Ints]] = [(factor.name, factor.codes(data.rows)) for factor in processes]
        if data.n_subjects < FEWEST_UNITS:
            axes.append((None, np.unique(data.rows.time, return_inverse=True)[1]))
        for name, codes in axes:
            if (of_levels := stretch_codes(codes.max() + 1))[-1] + 1 >= _FEWEST_STRETCHES:
                return Stretches(of_levels[codes], name, of_levels)
        return None


def stretch_codes(n_times: int) -> Ints:
    return np.arange(n_times) * min(int(_STRETCHES * np.sqrt(n_times)), n_times) // n_times


def is_few_series(data: ModelFrame) -> bool:
    """Whether stretches of the time must stand in for subjects."""
    return data.n_subjects < FEWEST_UNITS and stretch_codes(data.n_times)[-1] + 1 >= _FEWEST_STRETCHES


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


def with_seasons(formula: Formula, data: ModelFrame) -> Formula:
    """With a term for each curve's own season, along every time that subjects share.

    A season in both the curve and the response is one coincidence, however many visits show it. A smooth
    baseline leaves some of it to the curve. This term takes that, and so an effect rests on the weather.
    """
    known = {term.variance for term in formula.terms}
    terms = [term for term in _season_terms(formula, data) if term.variance not in known]
    return replace(formula, terms=formula.terms + tuple(terms))


def _season_terms(formula: Formula, data: ModelFrame) -> Iterator[Term]:
    variables, rows = data.schema.variables, data.rows
    processes = [factor for factor in formula.crossed if factor.steps is not None]
    dates = [f.variable for f in processes if f.times is not None and f.variable is not None]
    axes: list[int | None] = [j for j in dates if not np.allclose(rows.variables[:, j], rows.time)]
    if len(axes) < len(processes) or data.is_long or is_few_series(data):
        axes.append(None)
    for predictor, read in zip(data.trajectories.predictors, rows.projections, strict=True):
        read = read if predictor.feature_weights is None else read[:, predictor.n_components :]
        for j in axes:
            times, found = _course(rows.values(j), read)
            if j is None:  # The intercept function has a free line.
                found -= np.vander(times, 2) @ (np.linalg.pinv(np.vander(times, 2)) @ found)
            if found.size:
                label = f"season of {predictor.name}" + ("" if j is None else f" along {variables[j].name}")
                ends = np.unique(np.r_[0, times, 1])
                season = interpolate(ends, found[np.searchsorted(times, ends).clip(max=len(times) - 1)])
                if j is None:
                    yield Term(label, (Input(ONE, np.eye(1)),), season, label)
                else:
                    yield Term(
                        label, (Input(Regressor("number", j), np.eye(1)),), variance=label, transform=season
                    )


def _course(time: Floats, readings: Floats) -> tuple[Floats, Floats]:
    """The distinct times of some curves, and the season in the main directions of their mean."""
    seen = ~np.isnan(readings[:, 0])
    times, codes = np.unique(time[seen], return_inverse=True)
    if len(times) < FEWEST_TIMES:
        return times, np.zeros((len(times), 0))
    means = group_sum(readings[seen], codes, len(times)) / np.bincount(codes)[:, None]
    means -= means.mean(axis=0)
    return times, seasons(times, means @ descending_eigen(means.T @ means)[1][:, :MOST_MOVING])
