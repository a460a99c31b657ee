"""Predictions and bands for a query."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyldfr._checks import warn
from pyldfr._mixed.variances import VISIT
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._prediction.bands import Band
from pyldfr._prediction.cautions import check_predictions
from pyldfr._prediction.forecasts import drift_variance
from pyldfr._prediction.posterior import posteriors
from pyldfr._prediction.queries import Query
from pyldfr._visits.schema import Visits
from pyldfr.errors import DataWarning, OptionError

_MOST_SIMULTANEOUS_TIMES = 2000


def linear_predictor(model: Model, query: Query) -> Floats:
    eta = np.empty(len(query.rows))
    for posterior, positions in posteriors(model, query.schema, query.rows, *query.additions):
        eta[positions] = posterior.mean()
    check_predictions(model, query, eta)
    return eta


def fitted_predictor(model: Model, rows: Visits) -> Floats:
    """For visits of the fit, which add nothing to it."""
    return linear_predictor(model, Query(model.schema, rows, (), pd.DataFrame()))


def _check_variances(model: Model, query: Query) -> None:
    if query.lacks is not None and model.family.weights_are_precisions:
        lack = f"The rows lack the weights {query.lacks!r}"
        warn(f"{lack}, so their bands are for a row of average variance.", DataWarning)
    for spread in model.schema.spreads:
        if n := np.isinf(query.rows.values(spread.variable)).sum():
            lack = f"{n:,} rows lack {spread.name!r}, or have a level that the fit has not seen"
            warn(f"{lack}, so their bands are for a row of typical variance.", DataWarning)


def intervals(model: Model, query: Query, band: Band, *, simultaneous: bool = False) -> pd.DataFrame:
    """The query's labels, then mean, se, lower and upper. A simultaneous band needs a query along times."""
    eta, variance, z, average = np.empty((4, len(query.rows)))
    drift = drift_variance(model, query.rows)
    n_times = int(np.bincount(query.rows.subject).max(initial=0))
    if simultaneous and n_times > _MOST_SIMULTANEOUS_TIMES:
        raise OptionError(f"A simultaneous band takes at most {_MOST_SIMULTANEOUS_TIMES:,} times.")
    for posterior, positions in posteriors(model, query.schema, query.rows, *query.additions):
        errors = posterior.errors(with_scores=simultaneous)
        of_visit = model.fit.variances[VISIT]
        if band.marginal:
            centre = posterior.mean() + posterior.skew()
            sd = np.sqrt(np.abs(errors.random_variance) + of_visit)
            average[positions] = model.distribution(posterior.rows).predictive_mean(centre, sd)
        more = drift[positions] + (of_visit if band.observation else 0.0)
        errors = replace(errors, own_variance=errors.own_variance + more)
        eta[positions], variance[positions] = posterior.mean(), errors.variance
        if simultaneous:
            law = model.distribution(posterior.rows)
            z[positions] = band.simultaneous_z(law, errors, eta[positions], n_times)
    check_predictions(model, query, eta)
    if band.observation:
        _check_variances(model, query)
    table = band.table(model.distribution(query.rows), eta, variance, z if simultaneous else None)
    if band.marginal and not band.link:
        table["mean"] = average
    return pd.concat([query.labels.reset_index(drop=True), table], axis=1).set_axis(query.labels.index)
