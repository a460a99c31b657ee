"""An effect's interval also holds what two wider models would say, as the priors draw two things together.

Smoothing spreads an effect that lies just where the change does. And delta's prior draws the effect of a
lasting change towards that of one visit's. Each wider model has one more column x, whose coefficient b has a
wide prior. With P for the fit's residual precision, b has the estimate x'P y / I and the variance 1 / I,
where I = x'P x + 1 / var b. A unit of b adds to the effect whatever of it the fit would not have found by
itself.
"""

import numpy as np
import pandas as pd

from pyldfr._numerics.arrays import Floats
from pyldfr._results.inference.sandwich import Sandwich

_WIDER = 4.0  # than the variance of all gamma
_STEADY = 0.9  # of a trajectory's variance in its mean over the study: it then shows nothing within a subject


def widened(
    table: pd.DataFrame, source: Sandwich, p: int, change: Floats, contrasts: Floats, part: str
) -> pd.DataFrame:
    """`table` has the effects of a `change` in curve p, which are these `contrasts` of the coefficients."""
    model, fit = source.model, source.linearised
    marginal, averaging = model.predictors[p].fpca.marginal, model.schema.curves[p].averaging
    moved = change @ marginal.score_weights
    curves = np.sum([x for regressor, x in source.parts(p).items() if not regressor.lag], axis=0)

    def with_column(column: Floats, effect: float, prior: float) -> tuple[Floats, Floats]:
        """The shift of each estimate, and what its variance gains. A unit of b has that `effect`."""
        found, information = fit.project(column[:, None])
        missed = effect - contrasts[:, : len(fit.sd)] @ (fit.sd * found[: len(fit.sd), 0])
        variance = 1 / (information.item() + 1 / prior)
        return missed * variance * (fit.scores @ column), missed**2 * variance

    # Gamma may hold a multiple of the change itself. That moves the interval, and does not lengthen it.
    along = (change * averaging) @ marginal.eigenfunctions
    own = [j for j, term in enumerate(model.formula.terms) if term.kind == "gamma" and term.is_of_curve(p)]
    size = np.sum(fit.sd[np.isin(model.formula.owners, own)] ** 2) / len(source.data.levels)
    shift = with_column(curves @ along, along @ moved, _WIDER * size / (change**2 @ averaging or 1.0))[0]
    estimate, se, lower, upper = table.to_numpy().T
    limits = [lower, upper, lower + shift, upper + shift]

    # The subjects' mean curves may have their own effect, in the way in which they vary with the change.
    if part == "trajectory" and model.formula.random != "none" and _is_steady(source, p, moved):
        means = pd.DataFrame(curves - curves.mean(axis=0)).groupby(source.data.rows.subject).transform("mean")
        along = means.T.to_numpy() @ (means.to_numpy() @ moved)
        if spread := float(np.std(column := means.to_numpy() @ along)):
            prior = fit.eta.var() + 1 / fit.equations.whitening.weight.mean()
            shift, variance = with_column(column / spread, along @ moved / spread, prior)
            margin = (upper - estimate) * np.sqrt(1 + variance / (se**2 + 1e-300))
            limits += [estimate + shift - margin, estimate + shift + margin]
    return table.assign(lower=np.min(limits, axis=0), upper=np.max(limits, axis=0))


def _is_steady(source: Sandwich, p: int, moved: Floats) -> bool:
    times, counts = np.unique(source.data.rows.time, return_counts=True)
    loadings, shares = (
        source.model.predictors[p].fpca.dynamics.factor_loadings(times, moved[None]),
        counts / counts.sum(),
    )
    return bool(np.sum((shares @ loadings) ** 2) >= _STEADY * np.sum(shares @ loadings**2))
