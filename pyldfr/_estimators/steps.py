"""The parts of a fit that lead from a frame to what a design is built from."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyldfr._backends import FitLog
from pyldfr._checks import name_rows
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.regressors import Predictor, Trajectories
from pyldfr._diagnostics.leverage import outlying
from pyldfr._fpca.components import MOST_MOVING
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.fit import fit_fpca, refit_adaptive
from pyldfr._fpca.options import FPCAOptions
from pyldfr._fpca.remainder import with_remainder
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.autocorrelation import pairs
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._options import Serial
from pyldfr._visits.columns import has_column
from pyldfr._visits.curve_table import CurveTable
from pyldfr._visits.input_checks import input_warnings
from pyldfr._visits.occasions import Occasions, find_occasions, label_columns, named_groupings
from pyldfr._visits.schema import Roles, Schema, Visits, learn
from pyldfr._words import setting
from pyldfr.errors import DataError, DataWarning

# The fitted frame's index, the visits' positions in it, and the roles that were given apart from it.
Origin: TypeAlias = tuple[pd.Index | None, Ints | None, tuple[str, ...]]


class Read(NamedTuple):
    frame: pd.DataFrame
    schema: Schema
    visits: Visits
    tables: list[CurveTable]
    order: Ints  # the visits' positions in the frame


class FittedCurves(NamedTuple):
    predictors: tuple[Predictor, ...]
    visits: Visits  # with what was read off their curves
    occasions: tuple[Occasions, ...]
    expansions: tuple[Expansion, ...] = ()


def given_apart(frame: pd.DataFrame, response: Hashable, y: Any, sample_weight: Any) -> tuple[str, ...]:
    """The roles whose values are not the frame's own."""
    roles = () if sample_weight is None else ("weights",)
    is_own = y is None or (
        response is not None
        and has_column(frame, response)
        and np.array_equal(frame[response].astype(str), pd.Series(np.ravel(y)).astype(str))
    )
    return roles if is_own else (*roles, "response")


def read_frame(frame: pd.DataFrame, roles: Roles, log: FitLog) -> Read:
    """With a warning and a note for each likely mistake in it."""
    schema, visits, tables, order = learn(frame, roles)
    for message in input_warnings(schema, visits, tables, frame.index[order]):
        log.note(message, DataWarning)
    return Read(frame, schema, visits, tables, order)


def fit_curves(
    read: Read,
    options: FPCAOptions,
    feature_weights: Callable[[CurveTable, Floats, Floats, FPCAResult], Floats | None],
    log: FitLog,
) -> FittedCurves:
    visits, predictors, projections, occasions, expansions = read.visits, [], [], [], []
    columns = list(label_columns(read.frame, read.order, read.schema)) if read.tables else []
    for layout, table in zip(read.schema.curves, read.tables, strict=True):
        found = fit_fpca(table, layout.unit_grid, visits, named_groupings(read.schema, visits), options, log)
        weights = feature_weights(table, visits.time, layout.unit_grid, found.result)
        predictors.append(Predictor(layout.name, found.result, weights))
        projections.append(found.scores if weights is None else predictors[-1].read(table, visits.time))
        expansions.append(found.expansion)

        present = found.expansion.present
        around_mean = found.scores[present] - found.result.dynamics.mean(visits.time[present])
        if len(odd := outlying(around_mean, visits.subject[present])):
            log.note(
                f"The curves {layout.name!r} in {name_rows(read.frame.index[read.order[present[odd]]])} are "
                "unlike all the others, and the estimates may rest on them. Check them, and compare a fit "
                "without them.",
                DataWarning,
            )
        readings = found.expansion.project(found.result.marginal.first(MOST_MOVING).score_weights)[present]
        groupings = [(name, codes[present]) for name, codes in columns]
        if shared := find_occasions(groupings, visits.subject[present], readings):
            occasions.append(shared.among(present, len(visits)))
    visits = replace(visits, projections=tuple(projections))
    return FittedCurves(tuple(predictors), visits, tuple(occasions), tuple(expansions))


def adaptive_curves(model: Model, options: FPCAOptions, log: FitLog) -> FittedCurves:
    """The adaptive method's step 1, from what a published fit kept of its curves."""
    predictors, projections, groupings = [], [], named_groupings(model.schema, model.visits)
    for predictor, layout, curves in zip(
        model.predictors, model.schema.curves, model.expansions, strict=True
    ):
        fpca, scores = refit_adaptive(
            predictor.fpca, predictor.name, curves, layout.unit_grid, model.visits, groupings, options, log
        )
        predictors.append(replace(predictor, fpca=fpca))
        projections.append(scores)
    return FittedCurves(
        tuple(predictors),
        replace(model.visits, projections=tuple(projections)),
        model.occasions,
        model.expansions,
    )


def with_remainders(curves: FittedCurves) -> FittedCurves:
    """With all that the components leave of the curves."""
    predictors, projections, visits = [], [], curves.visits
    for predictor, scores, whole in zip(
        curves.predictors, visits.projections, curves.expansions, strict=True
    ):
        fpca, scores = with_remainder(predictor.fpca, scores, whole, visits.time)
        predictors.append(replace(predictor, fpca=fpca))
        projections.append(scores)
    return curves._replace(
        predictors=tuple(predictors), visits=replace(visits, projections=tuple(projections))
    )


def model_frame(
    schema: Schema,
    curves: FittedCurves,
    random: str,
    n_knots: int,
    serial: Serial,
    visit_effect: bool,
    log: FitLog,
) -> ModelFrame:
    visits = curves.visits
    rows = visits if visits.usable.all() else visits.take(visits.usable)
    _check_replication(schema, rows, random, serial)
    trajectories = Trajectories.of(curves.predictors, visits, len(schema.subjects))
    random = random if len(schema.subjects) > 1 else "none"  # One subject's effect is the intercept.
    return ModelFrame(schema, rows, trajectories, random, n_knots, serial, visit_effect, log)


def _check_replication(schema: Schema, rows: Visits, random: str, serial: Serial) -> None:
    """Refuse a random effect that the responses cannot tell from noise."""
    if serial == "exponential" and not len(pairs(rows.subject, rows.time)):
        raise DataError(
            "No subject has responses at two times, so there is no serial process. Use "
            f"{setting('serial', 'none')}."
        )
    if schema.distribution(rows).link.ratio is not None:
        return
    if random != "none" and np.bincount(rows.subject).max() == 1:
        raise DataError(
            "No subject has two responses, so its effect cannot be told from noise. Use "
            f"{setting('random', 'none')}."
        )
    for variable in schema.variables:
        if variable.role == "crossed" and variable.levels is not None and len(variable.levels) == len(rows):
            raise DataError(f"No level of {variable.name!r} has two responses, so its effect is just noise.")
