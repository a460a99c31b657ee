"""The steps of a fit, which `Regression.fit` calls in this order."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyldfr._data.columns import has_column
from pyldfr._data.curve_table import CurveTable
from pyldfr._data.input_checks import input_warnings
from pyldfr._data.occasions import find_occasions, label_columns, named_groupings
from pyldfr._data.outliers import high_leverage
from pyldfr._data.schema import ColumnRoles, Schema, Visits, learn
from pyldfr._fpca.components import MOST_MOVING
from pyldfr._fpca.fit import SeenCurves, StepOne, of_all_visits
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.autocorrelation import pairs
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.fit import fit_mixed
from pyldfr._models.methods import FittedCurves, Method
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._r.backends import Backend, FitLog
from pyldfr._results.model import Model
from pyldfr._support.messages import name_rows, setting
from pyldfr._support.options import Serial
from pyldfr._terms.formula import Formula
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.regressors import Predictor, Trajectories
from pyldfr.errors import DataError, DataWarning

FeatureWeights: TypeAlias = Callable[[CurveTable, Floats, Floats, FPCAResult], Floats | None]


class CodedFrame(NamedTuple):
    """The user's frame, checked and as arrays."""

    frame: pd.DataFrame
    schema: Schema
    visits: Visits
    tables: list[CurveTable]
    order: Ints  # the visits' positions in the frame


def read_frame(frame: pd.DataFrame, roles: ColumnRoles, log: FitLog) -> CodedFrame:
    """With a warning and a note for each likely mistake in it."""
    schema, visits, tables, order = learn(frame, roles)
    for message in input_warnings(schema, visits, tables, frame.index[order]):
        log.note(message, DataWarning)
    return CodedFrame(frame, schema, visits, tables, order)


def fit_curves(
    data: CodedFrame, step_one: StepOne, feature_weights: FeatureWeights, log: FitLog
) -> FittedCurves:
    """Step 1 of each predictor, by refund or numpy."""
    visits, predictors, projections, occasions, expansions = data.visits, [], [], [], []
    columns = list(label_columns(data.frame, data.order, data.schema, visits.response)) if data.tables else []
    for layout, table in zip(data.schema.curves, data.tables, strict=True):
        fpca, scores, expansion = step_one.fit(
            table, layout.unit_grid, visits, named_groupings(data.schema, visits), log
        )
        weights = feature_weights(table, visits.time, layout.unit_grid, fpca)
        predictors.append(Predictor(layout.name, fpca, weights))
        projections.append(scores if weights is None else predictors[-1].read(table, visits.time))
        expansions.append(expansion)

        present = expansion.present
        around_mean = scores[present] - fpca.dynamics.mean(visits.time[present])
        if len(odd := high_leverage(around_mean, visits.subject[present])):
            log.note(
                f"The curves {layout.name!r} in {name_rows(data.frame.index[data.order[present[odd]]])} are "
                "unlike all the others, and the estimates may rest on them. Check them, and compare a fit "
                "without them.",
                DataWarning,
            )
        readings = expansion.project(fpca.marginal.first(MOST_MOVING).score_weights)[present]
        groupings = [(name, codes[present]) for name, codes in columns]
        if shared := find_occasions(groupings, visits.subject[present], readings):
            occasions.append(shared.among(present, len(visits)))
    visits = replace(visits, projections=tuple(projections))
    return FittedCurves(tuple(predictors), visits, tuple(occasions), tuple(expansions))


def refit_curves(model: Model, step_one: StepOne, log: FitLog) -> FittedCurves:
    """Another step 1, from what a model kept of its curves."""
    results, visits = [], model.visits
    for predictor, layout, curves in zip(
        model.predictors, model.schema.curves, model.expansions, strict=True
    ):
        seen = SeenCurves.of(
            predictor.name, curves, layout.unit_grid, visits, named_groupings(model.schema, visits)
        )
        fpca, scores = step_one.refit(predictor.fpca, seen, log)
        results.append((fpca, of_all_visits(scores, curves.present, len(visits))))
    return FittedCurves(model.predictors, visits, model.occasions, model.expansions).with_results(results)


class FittedResponses(NamedTuple):
    curves: FittedCurves  # as the terms use them
    data: ModelFrame
    formula: Formula
    design: Design
    fit: MixedFit
    engine: str


def fit_responses(schema: Schema, curves: FittedCurves, method: Method, log: FitLog) -> FittedResponses:
    """Step 2: the method's terms in the curves' scores, and their mixed model by nlme, mgcv or numpy."""
    curves = method.regressors(curves)
    visits, n_subjects = curves.visits, len(schema.subjects)
    rows = visits if visits.usable.all() else visits.take(visits.usable)
    asked = method.random if schema.has_time else "none"  # The effect of one row is its noise.
    _check_replication(schema, rows, asked, method.serial)
    trajectories = Trajectories.of(curves.predictors, visits, n_subjects)
    random = asked if n_subjects > 1 else "none"  # One subject's effect is the intercept.
    data = ModelFrame(
        schema, rows, trajectories, random, method.n_knots, method.serial, method.visit_effect, log
    )
    formula, design = method.terms(data)
    engine = "python" if method.engine == "auto" and not method.prefers_r else method.engine
    return FittedResponses(curves, data, formula, design, *fit_mixed(design, engine, log))


def as_model(
    fitted: FittedResponses,
    method: Method,
    index: pd.Index | None,
    positions: Ints | None,
    given: tuple[str, ...],
) -> Model:
    """The estimates as numpy arrays, which need no R. The last three arguments are as in `Model`."""
    curves, log = fitted.curves, fitted.data.log
    log.announce()
    return Model(
        schema=fitted.data.schema,
        visits=curves.visits,
        predictors=curves.predictors,
        backend=Backend.of([predictor.fpca.backend for predictor in curves.predictors], fitted.engine),
        notes=tuple(log.notes),
        formula=fitted.formula,
        fit=fitted.fit,
        index=index,
        positions=positions,
        kept=curves.expansions if method.keeps_curves else (),
        occasions=curves.occasions,
        given=given,
    )


def given_apart(frame: pd.DataFrame, response: Hashable, y: Any, sample_weight: Any) -> tuple[str, ...]:
    """The roles whose values are not the frame's own."""
    roles = () if sample_weight is None else ("weights",)
    is_own = y is None or (
        response is not None
        and has_column(frame, response)
        and np.array_equal(frame[response].astype(str), pd.Series(np.ravel(y)).astype(str))
    )
    return roles if is_own else (*roles, "response")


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
