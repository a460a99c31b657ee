"""Warnings for new rows that are unlike all those of the fit."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyldfr._data.curve_table import CurveTable
from pyldfr._data.outliers import outlying_curves
from pyldfr._data.schema import Visits
from pyldfr._numerics.arrays import Floats
from pyldfr._results.model import CurveModel
from pyldfr._results.prediction.observations import changed_curves
from pyldfr._support.messages import call, listing, name_rows, quoted, warn
from pyldfr.errors import DataWarning, ExtrapolationWarning

# In units of the farthest fitted curve's distance from the mean: for one new curve, and for most of them.
_ONE_FAR, _MOST_FAR = 4.0, 1.5
_TOO_SMALL = 1 / 20  # of the fitted curves' size
_FAR_RESPONSE = 5  # ranges of the fitted responses


def check_range(name: Hashable, values: Floats, seen: Floats) -> None:
    if ((values < seen.min()) | (values > seen.max())).any():
        message = f"{name!r} goes outside its fitted range, {seen.min():g} to {seen.max():g}."
        warn(f"{message} Its effect is held at its value at the nearer end.", ExtrapolationWarning)


def check_curves(model: CurveModel, frame: pd.DataFrame, rows: Visits) -> None:
    """Curves in other units, with a code for missing values, or changed since the fit."""
    tables = [layout.read(frame) for layout in model.schema.curves]
    for p, table in enumerate(tables):
        if table is not None and len(rows):
            _check_size(model, p, table, rows)
    if any(table is not None for table in tables):
        for table, changed in zip(tables, changed_curves(model, rows), strict=True):
            if table is not None and changed.any():
                _warn_of_what_if(table.take(np.flatnonzero(changed)))


def _warn_of_what_if(changed: CurveTable) -> None:
    # A fitted curve with further gaps is filled otherwise, and that is no change of the user's.
    whole = np.concatenate([changed.count_gaps(*part) == 0 for part in changed.blocks("checking")])
    if whole.any():
        warn(
            f"The curve {changed.name!r} in {name_rows(changed.labels[changed.rows[whole]])} differs from "
            "the one that the fit had at that visit. It is taken as a second measurement of that subject, "
            "so the prediction does not show what would have happened with this curve instead. For that, "
            f"use {call('effect')}.",
            DataWarning,
        )


def _check_size(model: CurveModel, p: int, table: CurveTable, rows: Visits) -> None:
    predictor, fitted = model.predictors[p], model.visits.projections[p]
    marginal = predictor.fpca.marginal
    distances, sizes, expected = np.empty((3, len(rows)))
    for span, block in predictor.fpca.gap_model.filled(table, rows.time, "checking"):
        mean = marginal.mean(rows.time[span])
        distances[span], sizes[span] = (block - mean) ** 2 @ marginal.weights, block**2 @ marginal.weights
        expected[span] = mean**2 @ marginal.weights + marginal.total_variance
    rest = max(marginal.total_variance - marginal.eigenvalues.sum() + marginal.noise, 0)
    scores = fitted[:, : predictor.n_components] / marginal.shrinkage
    far = np.sqrt(distances / (np.nanmax((scores**2).sum(axis=1)) + rest))
    seen, name = ~np.isnan(far), predictor.name
    most_far = seen.sum() > 2 and np.median(far[seen]) > _MOST_FAR
    if most_far or (far > _ONE_FAR).any():
        strange = far > (_MOST_FAR if most_far else _ONE_FAR)
        values = table.fetch(table.rows[[np.nanargmax(far)]])
        warn(
            f"The curves {name!r} in {name_rows(table.labels[strange])} lie far from all those of the fit "
            f"(values from {np.nanmin(values):g} to {np.nanmax(values):g}). "
            "Check their units, and look for codes of missing values.",
            DataWarning,
        )
    elif (sizes > 0).any() and (sizes[seen] < _TOO_SMALL**2 * expected[seen]).all() and seen.sum() > 2:
        warn(
            f"The curves {name!r} are all far smaller than those of the fit. Check their units.",
            DataWarning,
        )
    else:
        for message in outlying_curves(table):
            warn(message, DataWarning)


def check_responses(model: CurveModel, frame: pd.DataFrame, rows: Visits) -> None:
    if np.isnan(rows.response).all():
        return
    known, given = (part.response / model.schema.role(part, "trials", 1.0) for part in (model.visits, rows))
    low, high = np.nanmin(known), np.nanmax(known)
    far = np.maximum(low - given, given - high) > _FAR_RESPONSE * (high - low)
    if far.any():
        warn(
            f"In {name_rows(frame.index[far])} of {quoted('history')} the response "
            f"({listing(rows.response[far])}) lies far outside the fitted ones, {low:g} to {high:g}. Check "
            "it, or mark it as missing.",
            DataWarning,
        )
