"""The exposure-response curve, by accumulated local effects (Apley and Zhu 2020).

The range of the curves' averages is cut into even steps. Each step is taken by the typical curve of the
visits nearest to it, at those visits' own times, and the steps' effects are added up. So a hot day is judged
in summer, and as the curve that hot days have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyldfr._numerics.arrays import Floats
from pyldfr._results.inference import cautions, effects
from pyldfr._results.intervals import Surface, Uncertainty, interval_table
from pyldfr._results.model import Model
from pyldfr._support.messages import quoted
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import DataError, OptionError

N_STEPS = 40
_FEWEST, _MOST = 30, 200  # visits that take a step
_FLAT = 1e-3  # of the curves' SD: an average that varies less is only rounding


class Direction(NamedTuple):
    """How a curve changes as its average rises by 1, on the curve's grid."""

    lasting: Floats
    fleeting: Floats


def exposure_response(
    source: Uncertainty, p: int, values: Any, reference: Any, level: float, *, ratio: bool
) -> pd.DataFrame:
    own = source.model
    effects.check_ratio(own, ratio)
    values, start = _numbers(values, "values"), _numbers(reference, "reference")
    if len(start) != 1:
        raise OptionError(f"{quoted('reference')} must be one number.")
    nodes, steps = _steps(own, p)
    weights = _taken(values, nodes) - _taken(start, nodes)
    table = interval_table(source, lambda model: Surface.of(weights @ steps(model)), level)
    cautions.check_heights(own, p, np.r_[values, start], own.schema.curves[p].averaging)
    return pd.concat([pd.DataFrame({"value": values}), effects.as_ratio(table) if ratio else table], axis=1)


def averages(model: Model, p: int) -> Floats:
    """Of the fitted curves."""
    found = cautions.heights(model, p, model.schema.curves[p].averaging)
    return found[~np.isnan(found)]


def quantile(heights: Floats, share: float) -> float:
    """Rounded at a tenth to a hundredth of their range."""
    return round(float(np.quantile(heights, share)), 1 - int(np.floor(np.log10(np.ptp(heights) or 1.0))))


def _steps(fitted: Model, p: int) -> tuple[Floats, Callable[[Model], Floats]]:
    """The steps' ends, and for any fit of the model the mean change in its design, (steps, P)."""
    predictor, rows = fitted.predictors[p], fitted.responses
    rows, heights = rows.take(~np.isnan(rows.projections[p][:, 0])), averages(fitted, p)
    direction, nodes = _direction(fitted, p), np.linspace(heights.min(), heights.max(), N_STEPS + 1)
    width, middles = nodes[1] - nodes[0], (nodes[1:] + nodes[:-1]) / 2
    n_near = min(int(np.clip(len(rows) // N_STEPS, _FEWEST, _MOST)), len(rows))
    # Rounded, so that equal distances are told apart by the rows' order alone.
    distances = np.round(np.abs(heights - middles[:, None]) / width, 6)
    near = np.argsort(distances, axis=1, kind="stable")[:, :n_near]
    visits, whole = rows.take(near.ravel()), width * (direction.lasting + direction.fleeting)

    def steps(model: Model) -> Floats:
        moves = dict.fromkeys(effects.trajectory_regressors(model, p), width * direction.lasting)
        moves |= {Regressor("departure", p): width * direction.fleeting, Regressor("features", p): whole}
        widths = model.formula.widths
        shifts = {r: effects.amounts(model, p, move) for r, move in moves.items() if r in widths}
        before = {r: np.zeros((len(visits), widths[r])) for r in shifts}
        if (own := Regressor("own", p)) in widths:
            marginal, rise = predictor.fpca.marginal, (nodes[:-1] - heights[near].mean(axis=1)) / width
            means = marginal.mean.combine(marginal.score_weights)(visits.time)
            typical = (visits.projections[p] + means).reshape(N_STEPS, n_near, -1).mean(axis=1)
            shifts[own] = whole @ marginal.score_weights
            before[own] = np.repeat(typical + np.outer(rise, shifts[own]), n_near, axis=0) - means
        after, level = {r: before[r] + shifts[r] for r in shifts}, fitted.formula.level(visits)
        change = model.formula.contrast(after, visits.time, level) - model.formula.contrast(
            before, visits.time, level
        )
        return change.reshape(N_STEPS, n_near, -1).mean(axis=1)

    return nodes, steps


def _direction(model: Model, p: int) -> Direction:
    """The regression of each part of the curves on their average. The published method sees one part."""
    predictor, rows = model.predictors[p], model.responses
    marginal = predictor.fpca.marginal
    trajectories = model.trajectories()
    parts = [
        trajectories.values(Regressor(kind, p), rows, predictor.n_components)
        for kind in ("trajectory", "departure")
    ]
    parts[1] *= any(r.index == p and r.moves_with_departure for r in model.formula.widths)
    heights = (parts[0] + parts[1]) @ (model.schema.curves[p].averaging @ marginal.eigenfunctions)
    heights -= heights.mean()
    if heights.var() <= _FLAT**2 * marginal.eigenvalues.sum():
        raise DataError(
            f"The average of {predictor.name!r} hardly varies in what this model sees of the curves, so "
            "there is no exposure-response curve."
        )
    return Direction(*(marginal.eigenfunctions @ (heights @ part) / (heights @ heights) for part in parts))


def _taken(values: Floats, nodes: Floats) -> Floats:
    """How much of each step lies below each value. The outer steps go on beyond the nodes."""
    inner = np.arange(N_STEPS)
    lowest, highest = np.where(inner == 0, -np.inf, 0), np.where(inner == N_STEPS - 1, np.inf, 1)
    return np.clip((values[:, None] - nodes[:-1]) / np.diff(nodes), lowest, highest)


def _numbers(given: Any, argument: str) -> Floats:
    try:
        numbers = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.ndim > 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise OptionError(f"{quoted(argument)} must be finite numbers, in the curve's own units.")
    return numbers
