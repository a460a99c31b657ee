"""The nonlinear part of a change's effect, which depends on the curve that is changed."""

import numpy as np

from pyldfr._designs.regressors import Regressor
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats

_NEAR_SHARE = 0.2  # of the visits: those nearest to a time show how its curves scatter
_FEWEST, _MOST = 50, 500  # of them
_N_CLUSTERS = 200  # more subjects are pooled


def nonlinear_change(
    model: Model, p: int, change: Floats, start: Floats | None, time: Floats, level: int
) -> Floats:
    """For each time, the mean change in the design's P columns, and then independent errors of its effect.

    The change is made to the curve `start`, or else to the curves of that time. Those are a sample, and
    each subject's share of their mean is one of the errors.
    """
    own, formula, fpca = Regressor("own", p), model.formula, model.predictors[p].fpca
    result = np.zeros((len(time), formula.width + _N_CLUSTERS))
    if own not in formula.widths:
        return result
    columns, errors = np.split(result, [formula.width], axis=1)
    shift = change @ fpca.marginal.score_weights

    def moved(scores: Floats) -> Floats:
        before, after = (
            formula.contrast({own: x}, np.zeros(len(x)), level) for x in (scores, scores + shift)
        )
        return after - before

    if start is not None:
        columns[:] = moved((start - fpca.marginal.mean(time)) @ fpca.marginal.score_weights)
        return result
    visits = model.visits
    visits = visits.take((formula.level(visits) == level) & ~np.isnan(visits.projections[p][:, 0]))
    residuals = visits.projections[p] - fpca.dynamics.mean(visits.time)
    n_near = int(min(np.clip(_NEAR_SHARE * len(visits), _FEWEST, _MOST), len(visits)))
    for j, mean in enumerate(fpca.dynamics.mean(time)):
        distance = np.abs(visits.time - np.clip(time[j], 0, 1))
        near = distance <= np.partition(distance, n_near - 1)[n_near - 1] + 1e-9
        each = moved(residuals[near] + mean)  # as they would be at this very time
        columns[j] = each.mean(axis=0)
        shares = (each - columns[j]) @ model.fit.coefficients / len(each)
        errors[j] = np.bincount(visits.subject[near] % _N_CLUSTERS, shares, _N_CLUSTERS)
    return result
