"""gamma, beta, alpha and the effect of a change in the curve, with intervals that allow for step 1."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._checks import check_share, warn
from pyldfr._designs.regressors import Regressor
from pyldfr._inference import cautions
from pyldfr._inference.intervals import Surface, interval_table
from pyldfr._inference.nonlinear import nonlinear_change
from pyldfr._inference.reference import Reference
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import trapezoid_weights
from pyldfr._prediction import estimates
from pyldfr._prediction.estimates import chosen_levels, gamma_basis, labelled, product_index
from pyldfr._prediction.queries import scaled_times
from pyldfr._visits.curves import CurveLayout
from pyldfr._words import quoted, setting
from pyldfr.errors import DataWarning, OptionError

_INSET = 0.01  # of an interval's length: an estimate that it is widened to hold does not sit on its limit
Asked = Callable[[Model], Surface]  # the same question, for any model of the same visits


def beta(reference: Reference, regressor: Regressor, times: Any, level: float, by: Hashable) -> pd.DataFrame:
    own, width = reference.own, reference.own.formula.widths[regressor]
    scaled, given = scaled_times(own, times)
    codes, levels = chosen_levels(own, by)

    def surface(model: Model) -> Surface:
        slopes = [
            _in_own_span(own, model, regressor) @ model.formula.slopes(regressor, scaled, code)
            for code in codes
        ]
        return Surface(np.swapaxes(slopes, 1, 2).reshape(-1, 1, model.formula.width), np.eye(1))

    labels = product_index(levels, pd.RangeIndex(1, width + 1, name="component"), given)
    return labelled(labels, _table(reference, surface, level))


def intercept(reference: Reference, times: Any, level: float) -> pd.DataFrame:
    """The mean curve is itself an estimate, from the subjects and from their visits near each time."""
    answering = reference.model
    scaled, given = scaled_times(answering, times)
    variance, n_subjects = np.zeros(len(scaled)), len(answering.schema.subjects)
    for p, predictor in enumerate(answering.predictors):
        effect = answering.formula.effect(_lasting(answering, p)[0], scaled, answering.fit.coefficients)
        if predictor.feature_weights is not None:
            effect = effect @ predictor.feature_weights.T @ predictor.fpca.marginal.eigenfunctions
        variance += (predictor.fpca.dynamics.factor_loadings(scaled, effect) ** 2).sum(axis=1) / n_subjects

    def surface(model: Model) -> Surface:
        contrasts = estimates.intercept_contrasts(model, scaled)[0][:, None]
        return Surface(contrasts, np.eye(1), np.resize(variance, (len(contrasts), 1)))

    levels = estimates.intercept_contrasts(answering, scaled)[1]
    return labelled(product_index(levels, given), _table(reference, surface, level))


def gamma(
    reference: Reference, regressor: Regressor, times: Any, level: float, by: Hashable, *, simultaneous: bool
) -> pd.DataFrame:
    own, p = reference.own, regressor.index
    scaled, given = scaled_times(own, times)
    codes, levels = chosen_levels(own, by)

    def surface(model: Model) -> Surface:
        slopes = np.concatenate([model.formula.slopes(regressor, scaled, code) for code in codes])
        slopes = _in_own_span(own, model, regressor) @ slopes
        ripple = slopes @ model.fit.coefficients @ _ripple(own, p).T
        return Surface(slopes, gamma_basis(own, p), ripple**2)

    labels = product_index(levels, given, pd.Index(own.schema.curves[p].grid, name="position"))
    return labelled(labels, _table(reference, surface, level, simultaneous=simultaneous))


def _ripple(model: Model, p: int) -> Floats:
    """What the minor components add to each leading one's part of gamma, (R, K).

    Scores weigh a curve's two ends fully, and the trapezoid rule by half. The minor components let gamma make
    up for that with a ripple, which is no part of the truth if they are only noise. So it counts as an error.
    """
    whole, k = gamma_basis(model, p), model.predictors[p].fpca.n_leading
    if model.predictors[p].feature_weights is not None:
        return 0 * whole
    return np.pad(whole[:, :k] - gamma_basis(model, p, k), [(0, 0), (0, whole.shape[1] - k)])


def _in_own_span(own: Model, model: Model, regressor: Regressor) -> Floats:
    """From the coefficients of `model`'s components to those of `own`'s, which may be fewer."""
    ours, theirs = (each.predictors[regressor.index].fpca.marginal for each in (own, model))
    if ours is theirs:
        return np.eye(own.formula.widths[regressor])
    return (ours.eigenfunctions.T * ours.weights) @ theirs.eigenfunctions


@dataclass(frozen=True)
class Question:
    """The arguments of `effect`."""

    change: Any
    times: Any
    curve: int
    part: str
    window: Any
    by: Hashable
    average: bool
    versus_time: Any
    versus_by: Hashable
    ratio: bool
    from_curve: Any


def effect(reference: Reference, asked: Question, level: float) -> pd.DataFrame:
    own, p = reference.own, asked.curve
    layout = own.schema.curves[p]
    if asked.ratio and own.family.link.ratio is None:
        raise OptionError(
            f"{setting('ratio', True)} needs a log or a logit link. This model's effects are differences."
        )
    if asked.versus_by is not None and asked.by is None:
        raise OptionError(f"{quoted('versus_by')} needs {quoted('by')}, the level that is compared with it.")
    change = _curve(layout, asked.change, "change") * layout.share_within(asked.window)
    start = None if asked.from_curve is None else _curve(layout, asked.from_curve, "from_curve")
    regressors = _lasting(own, p) if asked.part == "trajectory" else _of_one_visit(own, p)
    scaled, given = scaled_times(own, asked.times)
    codes, levels = chosen_levels(own, asked.by)
    base_time = scaled if asked.versus_time is None else scaled_times(own, [asked.versus_time])[0]
    base_codes = codes if asked.versus_by is None else chosen_levels(own, asked.versus_by)[0]

    def at(model: Model, time: Floats, code: int) -> Floats:
        slopes = np.sum([model.formula.slopes(regressor, time, code) for regressor in regressors], axis=0)
        found = nonlinear_change(model, p, change, start, time, code)
        found[:, : model.formula.width] += _amounts(model, p, change) @ slopes
        return found

    def surface(model: Model) -> Surface:
        parts = [at(model, scaled, code) for code in codes]
        if asked.versus_time is not None or asked.versus_by is not None:
            parts = [part - at(model, base_time, code) for part, code in zip(parts, base_codes, strict=True)]
        rows = np.vstack([part.mean(axis=0) if asked.average else part for part in parts])
        contrasts, errors = np.split(rows, [model.formula.width], axis=1)
        return Surface(contrasts[:, None], np.eye(1), (errors**2).sum(axis=1, keepdims=True))

    calibrated = _calibrated(reference, surface, level)
    table = _with_own_estimate(calibrated, reference, surface)
    share = cautions.check_change(reference, p, change, asked.part)
    if reference.model.predictors is not own.predictors:
        cautions.check_distance(table["estimate"].to_numpy(), calibrated, ratio=asked.ratio)
    if asked.ratio:
        with np.errstate(over="ignore"):
            table = np.exp(table).assign(se=np.exp(table["estimate"]) * table["se"])
    if levels is not None or not asked.average:
        table = labelled(product_index(levels, None if asked.average else given), table)
    table.attrs["share_in_span"] = share
    return table


def _amounts(model: Model, p: int, change: Floats) -> Floats:
    """How far a change of the curve moves each of its scores, or a rival's features."""
    layout, features = model.schema.curves[p], model.predictors[p].feature_weights
    if features is not None:
        return change @ features
    return (change * trapezoid_weights(layout.unit_grid)) @ gamma_basis(model, p) * np.ptp(layout.grid)


def _table(reference: Reference, surface: Asked, level: float, *, simultaneous: bool = False) -> pd.DataFrame:
    return _with_own_estimate(
        _calibrated(reference, surface, level, simultaneous=simultaneous), reference, surface
    )


def _calibrated(
    reference: Reference, surface: Asked, level: float, *, simultaneous: bool = False
) -> pd.DataFrame:
    check_share("level", level)
    return interval_table(reference.linearised, surface(reference.model), level, simultaneous=simultaneous)


def _with_own_estimate(table: pd.DataFrame, reference: Reference, surface: Asked) -> pd.DataFrame:
    """The fitted model's estimate, with the answering model's interval, widened if need be to hold it."""
    if reference.model is not reference.own:
        own = surface(reference.own)
        table = table.assign(
            estimate=(own.contrasts @ reference.own.fit.coefficients @ own.functions.T).ravel()
        )
    estimate, inset = table["estimate"], _INSET * (table["upper"] - table["lower"])
    return table.assign(
        lower=table["lower"].clip(upper=estimate - inset), upper=table["upper"].clip(estimate + inset)
    )


def _lasting(model: Model, p: int) -> list[Regressor]:
    """A lasting change moves the trajectory at every lag, and no departure."""
    return [r for r in model.formula.widths if r.index == p and r.kind in ("trajectory", "features")]


def _of_one_visit(model: Model, p: int) -> list[Regressor]:
    found = [r for r in model.formula.widths if r.index == p and r.kind in ("departure", "features")]
    if not found:
        raise OptionError(
            "The published method has no effect of one visit's departure. Use "
            f"{setting('method', 'adaptive')}."
        )
    return found


def _curve(layout: CurveLayout, change: Any, argument: str) -> Floats:
    """A Series that is labelled by the curve's columns, or by its grid, may be in any order."""
    is_labelled = False
    if isinstance(change, pd.Series):
        for labels in (list(layout.columns), list(layout.grid)):
            if len(change) == len(labels) and set(change.index) == set(labels):
                change, is_labelled = change.loc[labels], True
                break
    try:
        values = np.broadcast_to(np.asarray(change, dtype=float), layout.grid.shape)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not np.isfinite(values).all():
        raise OptionError(
            f"{quoted(argument)} must be a finite number, or {len(layout.grid):,} of them: "
            f"one for each point of {layout.name!r}."
        )
    if layout.descending and not is_labelled and not np.array_equal(values, values[::-1]):
        warn(
            f"{quoted(argument)} was read in the order of the data's own points, from {layout.grid[-1]:g} "
            f"down to {layout.grid[0]:g}. The model's results run upwards. Pass a Series that is labelled "
            "by position to leave no doubt.",
            DataWarning,
        )
        return values[::-1]
    return values
