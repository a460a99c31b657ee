"""gamma, beta, alpha and the effect of a change in the curve, with their intervals."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._checks import warn
from pyldfr._designs.regressors import Regressor
from pyldfr._estimates import estimates
from pyldfr._estimates.estimates import chosen_levels, gamma_basis, labelled, product_index
from pyldfr._estimates.intervals import Surface, Uncertainty, interval_table
from pyldfr._inference import cautions
from pyldfr._inference.nonlinear import nonlinear_change
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._prediction.queries import scaled_times
from pyldfr._visits.curves import CurveLayout
from pyldfr._words import quoted, setting
from pyldfr.errors import DataWarning, OptionError


def beta(source: Uncertainty, regressor: Regressor, times: Any, level: float, by: Hashable) -> pd.DataFrame:
    """A resample has other eigenfunctions, and so its gamma is projected on the fit's."""
    own = source.model
    width = own.formula.widths[regressor] - own.predictors[regressor.index].fpca.n_remainder
    scaled, given = scaled_times(own, times)
    codes, levels = chosen_levels(own, by)

    def surface(model: Model) -> Surface:
        slopes = np.array([model.formula.slopes(regressor, scaled, code) for code in codes])
        if model is not own:
            ours, theirs = (each.predictors[regressor.index].fpca.marginal for each in (own, model))
            slopes = (ours.eigenfunctions.T * ours.weights) @ theirs.eigenfunctions @ slopes
        return Surface.of(np.swapaxes(slopes[:, :, :width], 1, 2).reshape(-1, model.formula.width))

    labels = product_index(levels, pd.RangeIndex(1, width + 1, name="component"), given)
    return labelled(labels, interval_table(source, surface, level))


def intercept(source: Uncertainty, times: Any, level: float) -> pd.DataFrame:
    """The mean curve is itself an estimate. A resample has its own; otherwise its variance is added."""
    scaled, given = scaled_times(source.model, times)

    def surface(model: Model) -> Surface:
        variance = np.zeros(len(scaled))
        for p, predictor in enumerate(model.predictors):
            effect = model.formula.effect(lasting_regressors(model, p)[0], scaled, model.fit.coefficients)
            if predictor.feature_weights is not None:
                effect = effect @ predictor.feature_weights.T @ predictor.fpca.marginal.eigenfunctions
            variance += (predictor.fpca.dynamics.factor_loadings(scaled, effect) ** 2).sum(axis=1)
        contrasts = estimates.intercept_contrasts(model, scaled)[0]
        return Surface.of(contrasts, np.resize(variance / len(model.schema.subjects), len(contrasts)))

    levels = estimates.intercept_contrasts(source.model, scaled)[1]
    return labelled(product_index(levels, given), interval_table(source, surface, level))


def gamma(
    source: Uncertainty,
    regressor: Regressor,
    times: Any,
    level: float,
    by: Hashable,
    *,
    simultaneous: bool,
    average: bool = False,
) -> pd.DataFrame:
    own, p = source.model, regressor.index
    scaled, given = scaled_times(own, times)
    codes, levels = chosen_levels(own, by)

    def surface(model: Model) -> Surface:
        slopes = np.array([model.formula.slopes(regressor, scaled, code) for code in codes])
        return Surface(slopes.mean(axis=1) if average else np.concatenate(slopes), gamma_basis(model, p))

    labels = product_index(
        levels, None if average else given, pd.Index(own.schema.curves[p].grid, name="position")
    )
    return labelled(labels, interval_table(source, surface, level, simultaneous=simultaneous))


@dataclass(frozen=True)
class Question:
    """The arguments of `effect`."""

    change: Any
    times: Any = None
    curve: int = 0
    part: str = "trajectory"
    window: Any = None
    by: Hashable = None
    average: bool = False
    versus_time: Any = None
    versus_by: Hashable = None
    ratio: bool = False
    from_curve: Any = None


def effect(source: Uncertainty, asked: Question, level: float) -> pd.DataFrame:
    own, p = source.model, asked.curve
    layout = own.schema.curves[p]
    check_ratio(own, asked.ratio)
    if asked.versus_by is not None and asked.by is None:
        raise OptionError(f"{quoted('versus_by')} needs {quoted('by')}, the level that is compared with it.")
    amount, within = _curve(layout, asked.change, "change"), layout.share_within(asked.window)
    change = amount * within
    start = None if asked.from_curve is None else _curve(layout, asked.from_curve, "from_curve")
    regressors = lasting_regressors(own, p) if asked.part == "trajectory" else _of_one_visit(own, p)
    scaled, given = scaled_times(own, asked.times)
    codes, levels = chosen_levels(own, asked.by)
    base_time = scaled if asked.versus_time is None else scaled_times(own, [asked.versus_time])[0]
    base_codes = codes if asked.versus_by is None else chosen_levels(own, asked.versus_by)[0]

    def at(model: Model, change: Floats, time: Floats, code: int) -> Floats:
        slopes = np.sum([model.formula.slopes(regressor, time, code) for regressor in regressors], axis=0)
        found = nonlinear_change(model, p, change, start, time, code)
        found[:, : model.formula.width] += amounts(model, p, change) @ slopes
        return found

    def surface(model: Model, change: Floats = change) -> Surface:
        parts = [at(model, change, scaled, code) for code in codes]
        if asked.versus_time is not None or asked.versus_by is not None:
            parts = [
                part - at(model, change, base_time, code)
                for part, code in zip(parts, base_codes, strict=True)
            ]
        rows = np.vstack([part.mean(axis=0) if asked.average else part for part in parts])
        contrasts, errors = np.split(rows, [model.formula.width], axis=1)
        return Surface.of(contrasts, (errors**2).sum(axis=1))

    table = interval_table(source, surface, level)
    share = cautions.check_change(own, p, change, asked.part)
    cautions.check_reach(own, p, change, start, scaled)
    if cautions.may_be_discrete(layout, within):
        cautions.check_ends(table, surface(own, amount * (within > 0)).at(own.fit.coefficients).ravel())
    table = as_ratio(table) if asked.ratio else table
    if levels is not None or not asked.average:
        table = labelled(product_index(levels, None if asked.average else given), table)
    table.attrs["share_in_span"] = share
    return table


def check_ratio(model: Model, ratio: bool) -> None:
    if ratio and model.family.link.ratio is None:
        raise OptionError(
            f"{setting('ratio', True)} needs a log or a logit link. This model's effects are differences."
        )


def as_ratio(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.exp(table).assign(se=np.exp(table["estimate"]) * table["se"])


def amounts(model: Model, p: int, change: Floats) -> Floats:
    """How far a change of the curve moves each of its scores, or a rival's features."""
    layout, features = model.schema.curves[p], model.predictors[p].feature_weights
    if features is not None:
        return change @ features
    return (change * layout.quadrature) @ gamma_basis(model, p)


def lasting_regressors(model: Model, p: int) -> list[Regressor]:
    """A lasting change moves the trajectory at every lag, and no departure."""
    return [r for r in model.formula.widths if r.index == p and r.is_lasting]


def _of_one_visit(model: Model, p: int) -> list[Regressor]:
    found = [r for r in model.formula.widths if r.index == p and r.is_of_one_visit]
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
            "by position to make the order plain.",
            DataWarning,
        )
        return values[::-1]
    return values
