"""A fitted model's own rows again: their design, and their places in the user's frame."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from pyldfr._data.clock import TIME_ROUNDING
from pyldfr._data.columns import has_column, with_column
from pyldfr._data.schema import Visits
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Flags, Floats, Ints
from pyldfr._results.model import Model
from pyldfr._support.messages import name_rows, table_word
from pyldfr._terms.regressors import Predictor
from pyldfr.errors import DataError

_ROUNDING = 1e-5  # relative: twice what six significant digits can lose
_MOST_ROUNDING = 1e-2  # of the curves' SD, however far they lie from zero


class OtherCurvesError(DataError):
    """The visits are the fitted ones, but their curves give other scores."""


def design_of(model: Model, visits: Visits) -> Design:
    return model.formula.design(model.schema, model.trajectories(visits), visits.take(visits.usable))


def fitted_frame(model: Model, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the columns that `fit` was given apart from it, as y and sample_weight."""
    response, given = model.response, {}
    for j, variable in enumerate(model.schema.variables):
        if variable.role == "weights" and "weights" in model.given:
            given[variable.name] = pd.Series(model.visits.variables[:, j])
            frame = with_column(frame, variable.name, np.ones(len(frame)), "sample_weight")
    if "response" in model.given or not has_column(frame, response.name):
        y = pd.Series(model.visits.response)
        if response.levels is not None:
            y = pd.Series(pd.Categorical.from_codes(y.fillna(-1).astype(int), list(response.levels)))
        given[response.name] = y
        frame = frame.drop(columns=[response.name], errors="ignore")
    if given:
        visit = visit_of_rows(model, frame, set(given))
        for name, values in given.items():
            frame = with_column(frame, name, values.iloc[visit].set_axis(frame.index), str(name))
    return frame


def fitted_visits(model: Model, frame: pd.DataFrame) -> Visits:
    """The model's visits in the frame's order, once it is clear that the model was fitted to it."""
    return model.visits.take(visit_of_rows(model, frame))


def visit_of_rows(model: Model, frame: pd.DataFrame, unknown: Collection[Hashable] = ()) -> Ints:
    """Each row's place among the model's visits, with which it must agree in all but `unknown` columns.

    A model keeps no curves, so they are compared by all that it read off them.
    """
    schema, own = model.schema, model.visits
    has_response = model.response.name not in unknown
    rows = schema.read(frame, responses=has_response, strict=False)
    if len(rows) != len(own):
        raise DataError(_other_visits())
    visit, as_fitted = _pair(model, rows, frame.index)
    own = own.take(visit)

    known = [j for j, variable in enumerate(schema.variables) if variable.name not in unknown]

    def scalars(visits: Visits) -> Floats:
        columns = np.c_[visits.time, visits.group, visits.variables[:, known]]
        return np.c_[columns, visits.response] if has_response else columns

    found, kept = [scalars(rows)], [scalars(own)]
    margins = [_ROUNDING * np.abs(kept[0])]
    margins[0][:, 0] = TIME_ROUNDING
    for predictor, layout, read in zip(model.predictors, schema.curves, own.projections, strict=True):
        if (table := layout.read(frame)) is None:
            raise DataError(f"The {table_word()} lacks the curves that the model was fitted to.")
        found.append(predictor.read(table, own.time))
        kept.append(read)
        margins.append(np.broadcast_to(_margin(predictor, own.time), read.shape))

    place = _untie(own, found, kept, margins)
    wrong = [_differs(a, b[place], margin[place]) for a, b, margin in zip(found, kept, margins, strict=True)]
    if wrong[0].any():
        raise DataError(f"{_other_visits()} If fit was given y, leave the response column out.")
    for predictor, other in zip(model.predictors, wrong[1:], strict=True):
        if other.any():
            raise OtherCurvesError(
                f"The curves {predictor.name!r} are not those that the model was fitted to, in "
                f"{other.sum():,} of {len(other):,} visits: {name_rows(frame.index[other])}. "
                f"Pass the same {table_word()}, in the same units."
            )
    if unknown and not as_fitted and pd.DataFrame(np.c_[own.subject, np.hstack(kept)]).duplicated().any():
        raise DataError(
            "A subject has two identical visits at one time, so y and sample_weight cannot be paired with "
            f"these rows. Pass the {table_word()} with the order and the index that it had in the fit."
        )
    return visit[place]


def _pair(model: Model, rows: Visits, index: pd.Index) -> tuple[Ints, bool]:
    """A visit with each row's subject and time, and whether the rows are in the order of the fit."""
    own = model.visits
    orders = {}
    if model.positions is not None and index.equals(model.index):
        orders[True] = np.argsort(model.positions)
    orders[False] = np.lexsort((own.time, own.subject))[np.argsort(np.lexsort((rows.time, rows.subject)))]
    for as_fitted, visit in orders.items():
        on_time = np.abs(rows.time - own.time[visit]).max() <= TIME_ROUNDING
        if on_time and np.array_equal(rows.subject, own.subject[visit]):
            return visit, as_fitted
    raise DataError(_other_visits())


def _margin(predictor: Predictor, time: Floats) -> Floats:
    """How far rounding the curves can move each number that is read off them."""
    marginal, features = predictor.fpca.marginal, predictor.feature_weights
    sd = np.sqrt(marginal.total_variance)
    size = np.abs(marginal.mean(np.quantile(time, np.linspace(0, 1, 21)))).max() + 5 * sd
    weights = marginal.score_weights if features is None else np.c_[marginal.score_weights, features]
    return min(_ROUNDING * size, _MOST_ROUNDING * sd) * np.abs(weights).sum(axis=0)


def _differs(found: Floats, kept: Floats, margin: Floats) -> Flags:
    return ((np.abs(found - kept) > margin) | (np.isnan(found) != np.isnan(kept))).any(axis=-1)


def _untie(own: Visits, found: list[Floats], kept: list[Floats], margins: list[Floats]) -> Ints:
    """The order of `kept` that fits `found` best, moving only a subject's visits at one time."""
    a, b, margin = np.hstack(found), np.hstack(kept), np.hstack(margins)
    order, place = np.lexsort((own.time, own.subject)), np.arange(len(own))
    apart = (np.diff(own.subject[order]) != 0) | (np.diff(own.time[order]) > TIME_ROUNDING)
    wrong, plain = _differs(a, b, margin), slice(found[0].shape[1])
    if not wrong.any():
        return place
    for tie in np.split(order, np.flatnonzero(apart) + 1):
        if len(tie) > 1 and wrong[tie].any():
            # The other columns count for more, so that changed curves are reported as such.
            cost = [
                _differs(a[i], b[tie], margin[tie])
                + len(tie) * _differs(a[i, plain], b[tie, plain], margin[tie, plain])
                for i in tie
            ]
            place[tie] = tie[linear_sum_assignment(cost)[1]]
    return place


def _other_visits() -> str:
    return f"These are not the visits that the model was fitted to. Pass the same {table_word()}."
