"""gamma, beta, alpha and the effect of a change in the curve, with their intervals."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.curves import CurveLayout
from pyldfr._data.schema import Visits
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results import estimates
from pyldfr._results.estimates import chosen_levels, gamma_basis, labelled, product_index
from pyldfr._results.inference import cautions
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.inference.widening import holding, limits_of_growth, limits_of_size
from pyldfr._results.intervals import Surface, Uncertainty, interval_table
from pyldfr._results.model import Model
from pyldfr._results.prediction.queries import scaled_times
from pyldfr._support.messages import quoted, setting, warn
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import DataWarning, OptionError, TooLargeError

_NEAR_SHARE = 0.2  # of the visits: those nearest to a time show how its curves scatter
_FEWEST, _MOST = 50, 500  # of them
_N_CLUSTERS = 200  # more subjects are pooled
_MOST_CELLS = 4_000_000  # of a band for gamma
_LIMITS = ["estimate", "se", "lower", "upper"]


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
            effect = model.formula.effect(trajectory_regressors(model, p)[0], scaled, model.fit.coefficients)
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
    if not average and (n := len(codes) * len(scaled) * len(own.schema.curves[p].grid)) > _MOST_CELLS:
        raise TooLargeError(
            f"The band would have {n:,} rows, and the limit is {_MOST_CELLS:,}. Ask for fewer times."
        )
    when = {code: _weighted_times(own, times, scaled, code, average=average) for code in codes}

    def surface(model: Model) -> Surface:
        slopes = [
            model.formula.slopes(regressor, time, code, shares) for code, (time, shares) in when.items()
        ]
        return Surface(np.concatenate(slopes), gamma_basis(model, p))

    labels = product_index(
        levels, None if average else given, pd.Index(own.schema.curves[p].grid, name="position")
    )
    return labelled(labels, interval_table(source, surface, level, simultaneous=simultaneous))


def _weighted_times(
    model: Model, times: Any, scaled: Floats, level: int, *, average: bool
) -> tuple[Floats, Floats | None]:
    """The times, and their weights in any average. That over the study is over the level's own visits."""
    if not average:
        return scaled, None
    return model.visit_times(level) if times is None else (scaled, np.full(len(scaled), 1 / len(scaled)))


def _mean_time(time: Floats, shares: Floats | None) -> Floats:
    """That of each row of a table. Past the fitted times, every effect is held at its last value."""
    return time.clip(0, 1) if shares is None else shares[None] @ time.clip(0, 1)


@dataclass(frozen=True)
class EffectArguments:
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


def effect(source: Uncertainty, asked: EffectArguments, level: float) -> pd.DataFrame:
    own, p = source.model, asked.curve
    layout = own.schema.curves[p]
    check_ratio(own, asked.ratio)
    if asked.versus_by is not None and asked.by is None:
        raise OptionError(f"{quoted('versus_by')} needs {quoted('by')}, the level that is compared with it.")
    amount, within = _curve(layout, asked.change, "change"), layout.share_within(asked.window)
    change = amount * within
    start = None if asked.from_curve is None else _curve(layout, asked.from_curve, "from_curve")
    regressors = trajectory_regressors(own, p) if asked.part == "trajectory" else departure_regressors(own, p)
    scaled, given = scaled_times(own, asked.times)
    codes, levels = chosen_levels(own, asked.by)
    base_time = None if asked.versus_time is None else scaled_times(own, [asked.versus_time])[0]
    base_codes = codes if asked.versus_by is None else chosen_levels(own, asked.versus_by)[0]
    when = {
        k: _weighted_times(own, asked.times, scaled, k, average=asked.average) for k in {*codes, *base_codes}
    }

    def at(model: Model, change: Floats, code: int, time: Floats, shares: Floats | None) -> Floats:
        slopes = np.sum(
            [model.formula.slopes(regressor, time, code, shares) for regressor in regressors], axis=0
        )
        if shares is not None and asked.times is None:
            found = _nonlinear_average(model, p, change, start, code)
        else:
            found = nonlinear_change(model, p, change, start, time, code)
            found = found if shares is None else shares[None] @ found
        found[:, : model.formula.width] += amounts(model, p, change) @ slopes
        return found

    def surface(model: Model, change: Floats = change) -> Surface:
        parts = [at(model, change, code, *when[code]) for code in codes]
        if asked.versus_time is not None or asked.versus_by is not None:
            bases = [
                at(model, change, k, *(when[k] if base_time is None else (base_time, None)))
                for k in base_codes
            ]
            parts = [part - base for part, base in zip(parts, bases, strict=True)]
        rows = np.vstack(parts)
        contrasts, errors = np.split(rows, [model.formula.width], axis=1)
        return Surface.of(contrasts, (errors**2).sum(axis=1))

    table = interval_table(source, surface, level)
    has_priors = any(term.kind == "gamma" for term in own.formula.terms)
    if isinstance(source, Sandwich) and has_priors and asked.versus_by is None:
        found, limits = (table, source, p, change, surface(own).contrasts[:, 0]), []
        if base_time is None:
            limits += limits_of_size(*found, asked.part)
        if base_time is not None or asked.times is not None or not asked.average:
            origin = own.responses.time.mean() if base_time is None else base_time.clip(0, 1)
            limits += limits_of_growth(*found, {code: _mean_time(*when[code]) - origin for code in codes})
        table = holding(table, limits)
    share = cautions.check_change(own, p, change, asked.part)
    cautions.check_reach(own, p, change, start, scaled)
    if cautions.may_be_discrete(layout, within):
        cautions.check_ends(table, surface(own, amount * (within > 0)).at(own.fit.coefficients).ravel())
    table = as_ratio(table) if asked.ratio else table
    if levels is not None or not asked.average:
        table = labelled(product_index(levels, None if asked.average else given), table)
    table.attrs["share_in_span"] = share
    return table


def windows(source: Uncertainty, regressor: Regressor, part: str, level: float) -> pd.DataFrame:
    """The runs of points at which the simultaneous band of the mean gamma is on one side of zero."""
    model, rows = source.model, []
    layout, levels = model.schema.curves[regressor.index], chosen_levels(model, None)[1]
    for by in [None] if levels is None else levels:
        band = gamma(source, regressor, None, level, by, simultaneous=True, average=True)
        sign = 1 * (band.iloc[:, -2].to_numpy() > 0) - (band.iloc[:, -1].to_numpy() < 0)
        edges = np.flatnonzero(np.diff(np.r_[0, sign, 0]))
        for first, after in itertools.pairwise(edges):
            if sign[first]:
                window = float(layout.grid[first]), float(layout.grid[after - 1])
                asked = EffectArguments(
                    1, curve=regressor.index, part=part, window=window, by=by, average=True
                )
                rows.append((by, *window, *effect(source, asked, level).iloc[0, -4:]))
    table = pd.DataFrame([row[1:] for row in rows], columns=["start", "end", *_LIMITS], dtype=float)
    if layout.lag_zero is not None:
        table.insert(2, "start_day", table["start"].map(layout.calendar_day))
        table.insert(3, "end_day", table["end"].map(layout.calendar_day))
    if levels is not None:
        table.insert(0, levels.name, [row[0] for row in rows], allow_duplicates=True)
    table.attrs["part"] = part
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


def trajectory_regressors(model: Model, p: int) -> list[Regressor]:
    """A lasting change moves the trajectory at every lag, and no departure."""
    return [r for r in model.formula.widths if r.index == p and r.moves_with_trajectory]


def departure_regressors(model: Model, p: int) -> list[Regressor]:
    found = [r for r in model.formula.widths if r.index == p and r.moves_with_departure]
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


def nonlinear_change(
    model: Model, p: int, change: Floats, start: Floats | None, time: Floats, level: int
) -> Floats:
    """For each time, the mean change in the design's P columns, and then independent errors of its effect.

    The change is made to the curve `start`, or else to the curves of that time.
    """
    result, fpca = np.zeros((len(time), model.formula.width + _N_CLUSTERS)), model.predictors[p].fpca
    if not model.formula.is_nonlinear(p):
        return result
    if start is not None:
        scores = (start - fpca.marginal.mean(time)) @ fpca.marginal.score_weights
        result[:, : model.formula.width] = _moved(model, p, change, scores, level)
        return result
    visits = _with_curves(model, model.visits, p, level)
    residuals = visits.projections[p] - fpca.dynamics.mean(visits.time)
    n_near = int(min(np.clip(_NEAR_SHARE * len(visits), _FEWEST, _MOST), len(visits)))
    for j, mean in enumerate(fpca.dynamics.mean(time)):
        distance = np.abs(visits.time - np.clip(time[j], 0, 1))
        near = distance <= np.partition(distance, n_near - 1)[n_near - 1] + 1e-9
        # The curves are as they would be at this very time.
        result[j] = _sample_mean(
            model, _moved(model, p, change, residuals[near] + mean, level), visits.subject[near]
        )
    return result


def _nonlinear_average(model: Model, p: int, change: Floats, start: Floats | None, level: int) -> Floats:
    """The same, as one mean over the visits."""
    if start is not None or not model.formula.is_nonlinear(p):
        time, shares = (
            model.visit_times(level) if model.formula.is_nonlinear(p) else (np.zeros(1), np.ones(1))
        )
        return shares[None] @ nonlinear_change(model, p, change, start, time, level)
    visits = _with_curves(model, model.responses, p, level)
    return _sample_mean(model, _moved(model, p, change, visits.projections[p], level), visits.subject)[None]


def _with_curves(model: Model, visits: Visits, p: int, level: int) -> Visits:
    return visits.take((model.formula.level(visits) == level) & ~np.isnan(visits.projections[p][:, 0]))


def _moved(model: Model, p: int, change: Floats, scores: Floats, level: int) -> Floats:
    """The change in the nonlinear terms' columns, for curves with these scores."""
    shift = change @ model.predictors[p].fpca.marginal.score_weights
    before, after = (
        model.formula.contrast({Regressor("own", p): x}, np.zeros(len(x)), level)
        for x in (scores, scores + shift)
    )
    return after - before


def _sample_mean(model: Model, each: Floats, subject: Ints) -> Floats:
    """The curves are a sample, and each subject's share of their mean is one of the errors."""
    shares = (each - each.mean(axis=0)) @ model.fit.coefficients / len(each)
    return np.r_[each.mean(axis=0), np.bincount(subject % _N_CLUSTERS, shares, _N_CLUSTERS)]
