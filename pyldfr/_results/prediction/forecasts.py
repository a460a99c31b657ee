"""What is unknown past the fitted times.

There a season goes on, and every other function of time is held at its value at the nearer end. Its error
is taken to be as large as the change that the function made over the same distance within the study.
"""

import numpy as np

from pyldfr._data.clock import TIME_ROUNDING
from pyldfr._data.schema import Visits
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.variogram import STEPS, expected_change, overshoot
from pyldfr._results.model import Model
from pyldfr._results.prediction.score_errors import curve_effects
from pyldfr._terms.regressors import Trajectories

_N_TYPICAL = 30  # visits, over whose curves and covariates the functions' change is averaged


def drift_variance(model: Model, rows: Visits) -> Floats:
    """Of the linear predictor, from the coefficient functions, the subject's slope and its trajectory."""
    distance = overshoot(rows.time)
    outside = distance > TIME_ROUNDING
    if not outside.any():
        return np.zeros(len(rows))
    variance = expected_change(_typical_paths(model), distance) + model.fit.variances["slope"] * distance**2
    for p, predictor in enumerate(model.predictors):
        dynamics, (beta, theta) = predictor.fpca.dynamics, curve_effects(model, p, rows)
        # Where a visit's own curve acts, it shows how far the trajectory has gone.
        blind = np.isnan(rows.projections[p][:, 0]) | (theta is None)
        drift = np.transpose([process.drift(rows.time) for process in dynamics.processes])
        variance += blind * ((beta[0.0] @ dynamics.rotation) ** 2 * drift).sum(axis=1)
    return variance * outside


def _typical_paths(model: Model) -> Floats:
    """The linear predictor through time of some visits whose regressors stand still, (STEPS, paths).

    Each comes as estimated and as one seeded draw of its error, scaled so that the squares sum to a mean.
    """
    formula, fit, fitted = model.formula, model.fit, model.responses
    some = fitted.take(np.linspace(0, len(fitted) - 1, _N_TYPICAL).astype(np.int64))
    curves = model.visits.take(np.isin(model.visits.subject, some.subject))
    values = formula.values(Trajectories.of(model.predictors, curves, some.subject.max() + 1), some)
    errors = fit.root @ np.random.default_rng(0).standard_normal((fit.root.shape[1], len(some)))
    seasonal = np.flatnonzero([formula.terms[j].repeats for j in formula.owners])
    paths = []
    for time in STEPS:
        columns = formula.contrast(values, np.full(len(some), time), formula.level(some))
        columns[:, seasonal] = 0
        paths.append(np.r_[columns @ fit.coefficients, (columns * errors.T).sum(axis=1)])
    return np.array(paths) / np.sqrt(len(some))
