"""An effect's interval also holds what some wider models would say, as the priors draw things together.

Smoothing spreads an effect that lies just where the change does. Delta's prior draws the effect of a lasting
change towards that of one visit's. And the effects at different times are drawn towards each other.

Each wider model has one more column x, whose coefficient b has a wide prior. With P for the fit's residual
precision, b has the estimate x'P y / I and the variance 1 / I, where I = x'P x + 1 / var b. A unit of b adds
to the effect whatever of it the fit would not have found by itself.
"""

import numpy as np
import pandas as pd

from pyldfr._numerics.arrays import Floats
from pyldfr._results.inference.sandwich import Linearised, Sandwich

_WIDER = 4.0  # than the variance of all gamma
_STEADY = 0.9  # of a trajectory's variance in its mean over the study: it then shows nothing within a subject


def holding(table: pd.DataFrame, limits: list[Floats]) -> pd.DataFrame:
    every = [table["lower"], table["upper"], *limits]
    return table.assign(lower=np.min(every, axis=0), upper=np.max(every, axis=0))


def limits_of_size(
    table: pd.DataFrame, source: Sandwich, p: int, change: Floats, contrasts: Floats, part: str
) -> list[Floats]:
    """`table` has the effects of a `change` in curve p, which are these `contrasts` of the coefficients."""
    model, fit = source.model, source.linearised
    curves, along, moved = _scores(source, p, change)

    # Gamma may hold a multiple of the change itself. That moves the interval, and does not lengthen it.
    own = [j for j, term in enumerate(model.formula.terms) if term.kind == "gamma" and term.is_of_curve(p)]
    size = np.sum(fit.sd[np.isin(model.formula.owners, own)] ** 2) / len(source.data.levels)
    prior = _WIDER * size / (change**2 @ model.schema.curves[p].averaging or 1.0)
    shift = _with_column(fit, contrasts, curves @ along, along @ moved, prior)[0]
    limits = [table["lower"] + shift, table["upper"] + shift]

    # The subjects' mean curves may have their own effect, in the way in which they vary with the change.
    if part == "trajectory" and model.formula.random != "none" and _is_steady(source, p, moved):
        means = pd.DataFrame(curves - curves.mean(axis=0)).groupby(source.data.rows.subject).transform("mean")
        along = means.T.to_numpy() @ (means.to_numpy() @ moved)
        limits += _free_limits(table, fit, contrasts, means.to_numpy() @ along, along @ moved)
    return limits


def limits_of_growth(
    table: pd.DataFrame, source: Sandwich, p: int, change: Floats, contrasts: Floats, spans: dict[int, Floats]
) -> list[Floats]:
    """If gamma holds a multiple of the change that is free to grow along a line in time.

    For each level, `spans` has its rows' distances from the visits' mean time, or from the time subtracted.
    """
    rows, (curves, along, moved) = source.data.rows, _scores(source, p, change)
    growing, limits = (curves - curves.mean(axis=0)) @ along * (rows.time - rows.time.mean()), []
    for level in spans:
        effect = along @ moved * np.concatenate([span * (k == level) for k, span in spans.items()])
        column = growing * (source.formula.level(rows) == level)
        limits += _free_limits(table, source.linearised, contrasts, column, effect)
    return limits


def _scores(source: Sandwich, p: int, change: Floats) -> tuple[Floats, Floats, Floats]:
    """Those of the rows' curves, the weights on them of a gamma shaped like the change, and the change's."""
    marginal, layout = source.model.predictors[p].fpca.marginal, source.model.schema.curves[p]
    curves = np.sum([x for regressor, x in source.parts(p).items() if not regressor.lag], axis=0)
    return curves, (change * layout.averaging) @ marginal.eigenfunctions, change @ marginal.score_weights


def _with_column(
    fit: Linearised, contrasts: Floats, column: Floats, effect: Floats, prior: float
) -> tuple[Floats, Floats]:
    """The shift of each estimate, and what its variance gains. A unit of b has that `effect`."""
    found, information = fit.project(column[:, None])
    missed = effect - contrasts[:, : len(fit.sd)] @ (fit.sd * found[: len(fit.sd), 0])
    variance = 1 / (information.item() + 1 / prior)
    return missed * variance * (fit.scores @ column), missed**2 * variance


def _free_limits(
    table: pd.DataFrame, fit: Linearised, contrasts: Floats, column: Floats, effect: Floats
) -> list[Floats]:
    """The limits with a column that may explain as much as the response's whole variance."""
    if not (spread := float(np.std(column))):
        return []
    estimate, se, _, upper = table.to_numpy().T
    prior = fit.eta.var() + 1 / fit.equations.whitening.weight.mean()
    shift, variance = _with_column(fit, contrasts, column / spread, effect / spread, prior)
    margin = (upper - estimate) * np.sqrt(1 + variance / (se**2 + 1e-300))
    return [estimate + shift - margin, estimate + shift + margin]


def _is_steady(source: Sandwich, p: int, moved: Floats) -> bool:
    times, counts = np.unique(source.data.rows.time, return_counts=True)
    loadings, shares = (
        source.model.predictors[p].fpca.dynamics.factor_loadings(times, moved[None]),
        counts / counts.sum(),
    )
    return bool(np.sum((shares @ loadings) ** 2) >= _STEADY * np.sum(shares @ loadings**2))
