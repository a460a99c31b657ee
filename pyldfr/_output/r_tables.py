"""What pyldfr found, as the tables that an exported script compares with its own."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pyldfr._designs.regressors import Regressor
from pyldfr._estimates import estimates
from pyldfr._estimates.intervals import Uncertainty
from pyldfr._inference import effects
from pyldfr._model import Model
from pyldfr._prediction.bands import Band
from pyldfr._prediction.posterior import posteriors
from pyldfr._visits.schema import Visits
from pyldfr.errors import PyldfrWarning


@contextmanager
def unwarned() -> Iterator[None]:
    """For questions that the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyldfrWarning)
        yield


def fit_tables(model: Model, visits: Visits) -> dict[str, pd.DataFrame]:
    return {
        "coefficients": estimates.coefficients(model).reset_index(),
        "variances": estimates.variances(model).rename_axis("term").reset_index(),
        "bands": _bands(model, visits),
    }


def curve_table(source: Uncertainty, what: str) -> pd.DataFrame:
    """`gamma_interval()`, or `effect(1)` of a lasting change or of one visit's, for each curve in turn."""
    tables = []
    for p, predictor in enumerate(source.model.predictors):
        if what == "gamma":
            table = effects.gamma(source, Regressor("trajectory", p), None, 0.95, None, simultaneous=False)
        else:
            part = "trajectory" if what == "effect" else "departure"
            with unwarned():
                table = effects.effect(source, effects.Question(1, curve=p, part=part), 0.95)
        tables.append(pd.concat([table, pd.DataFrame({"curve": predictor.name}, table.index)], axis=1))
    return pd.concat(tables) if tables else pd.DataFrame(columns=["estimate", "se", "lower", "upper"])


def _bands(model: Model, visits: Visits) -> pd.DataFrame:
    """On the link scale: for a new Gaussian response, and otherwise for the mean."""
    rows = visits.take(visits.usable)
    eta, variance, of_scores = np.empty((3, len(rows)))
    for posterior, positions in posteriors(model, model.schema, rows):
        errors = posterior.errors()
        eta[positions], variance[positions] = posterior.mean(), errors.variance
        of_scores[positions] = errors.own_variance
    band = Band(0.95, observation=model.family.is_quadratic, link=True, marginal=False)
    table = band.table(model.distribution(rows), eta, variance)
    return table.rename(columns={"mean": "estimate"}).assign(score_variance=of_scores)
