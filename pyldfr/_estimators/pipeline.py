"""The way from a frame to a fitted model: visits -> step 1 -> design -> mixed model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyldfr._backends import Backend, FitLog
from pyldfr._checks import warn
from pyldfr._designs.formula import Formula
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.regressors import Predictor, Trajectories
from pyldfr._diagnostics.checks import Check, residual_checks
from pyldfr._diagnostics.residuals import Residuals
from pyldfr._distributions import FAMILIES
from pyldfr._fpca.fit import FPCAOptions, fit_fpca
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import fit_mixed
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._options import Serial
from pyldfr._visits.curves import CurveTable
from pyldfr._visits.occasions import label_columns
from pyldfr._visits.schema import Roles, Schema, Visits, learn
from pyldfr._visits.suspects import suspect_inputs
from pyldfr._words import setting
from pyldfr.errors import DataError, DataWarning, MisfitWarning


@dataclass(frozen=True)
class Specification:
    """A model, as an estimator's arguments describe it."""

    roles: Roles
    step_one: FPCAOptions
    feature_weights: Callable[[CurveTable, Floats, Floats, FPCAResult], Floats | None]
    design: Callable[[ModelFrame], tuple[Formula, Design]]
    random: str
    n_knots: int
    serial: Serial
    visit_effect: bool
    engine: str
    keeps_components: bool  # see Model.components


def read_frame(
    frame: pd.DataFrame, roles: Roles, log: FitLog
) -> tuple[Schema, Visits, list[CurveTable], Ints]:
    """The frame of any fit, with a warning and a note for each doubt about it."""
    schema, visits, tables, order = learn(frame, roles)
    for message in suspect_inputs(schema, visits, tables, frame.index[order]):
        log.note(message, DataWarning)
    return schema, visits, tables, order


def fit_model(frame: pd.DataFrame, wanted: Specification) -> tuple[Model, list[Check]]:
    """The model, and the checks on its residuals, which are cheap while the design is at hand."""
    log = FitLog()
    if wanted.engine in ("nlme", "mgcv"):
        log.takes_r("engine", wanted.engine, wanted.engine)  # Fail now, not after step 1.
    schema, visits, tables, order = read_frame(frame, wanted.roles, log)

    predictors, projections, components, occasions = [], [], [], []
    groupings = list(label_columns(frame, order, schema)) if tables else []
    for layout, table in zip(schema.curves, tables, strict=True):
        result, scores, adaptive, shared = fit_fpca(
            table, layout.unit_grid, visits, groupings, wanted.step_one, log
        )
        occasions += [shared] if shared else []
        components += [adaptive()] if wanted.keeps_components else []
        weights = wanted.feature_weights(table, visits.time, layout.unit_grid, result)
        predictors.append(Predictor(layout.name, result, weights))
        projections.append(scores if weights is None else predictors[-1].read(table, visits.time))
    visits = replace(visits, projections=tuple(projections))

    rows = visits if visits.usable.all() else visits.take(visits.usable)
    _check_replication(schema, rows, wanted)
    trajectories = Trajectories.of(tuple(predictors), visits, len(schema.subjects))
    random = wanted.random if len(schema.subjects) > 1 else "none"  # One subject's effect is the intercept.
    data = ModelFrame(
        schema,
        rows,
        trajectories,
        random,
        wanted.n_knots,
        wanted.serial,
        wanted.visit_effect,
        bool(occasions),
        log,
    )
    formula, design = wanted.design(data)
    fit, engine = fit_mixed(design, wanted.engine, log)
    log.announce()
    backend = Backend.of([predictor.fpca.backend for predictor in predictors], engine)
    model = Model(
        schema,
        visits,
        tuple(predictors),
        backend,
        tuple(log.notes),
        formula,
        fit,
        frame.index,
        order,
        tuple(components),
        tuple(occasions),
    )
    checks = residual_checks(Residuals(model, (trajectories, design)))
    for check in checks:
        if check.spoils:
            warn(check.advice, MisfitWarning)
    return model, checks


def _check_replication(schema: Schema, rows: Visits, wanted: Specification) -> None:
    """Refuse a random effect that the responses cannot tell from noise."""
    if wanted.serial == "exponential" and not ((np.diff(rows.subject) == 0) & (np.diff(rows.time) > 0)).any():
        raise DataError(
            "No subject has responses at two times, so there is no serial process. Use "
            f"{setting('serial', 'none')}."
        )
    if FAMILIES[wanted.roles.family].link.ratio is not None:
        return
    if wanted.random != "none" and np.bincount(rows.subject).max() == 1:
        raise DataError(
            "No subject has two responses, so its effect cannot be told from noise. Use "
            f"{setting('random', 'none')}."
        )
    for variable in schema.variables:
        if variable.role == "crossed" and variable.levels is not None and len(variable.levels) == len(rows):
            raise DataError(f"No level of {variable.name!r} has two responses, so its effect is just noise.")
