"""Pictures of what the curve does to the response, with its uncertainty."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._models.comparison import LFPCR, LPEER, LPFR
from pyldfr._models.internals import fitted_arguments, model_of
from pyldfr._models.ldfr import LDFR
from pyldfr._models.regression import Regression
from pyldfr._numerics.arrays import Floats
from pyldfr._results.estimates import chosen_levels
from pyldfr._results.inference import exposure
from pyldfr._results.model import Model
from pyldfr._results.prediction.queries import resolve_times
from pyldfr._support.installers import import_extra
from pyldfr._support.messages import suggest
from pyldfr._support.options import Part, Times, Window
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import OptionError
from pyldfr.plot import _axes
from pyldfr.plot._axes import FINE, link_label, response_label, time_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND_TIMES = FINE[::2]  # the outline is interpolated between them
_SLICES = (0.1, 0.5, 0.9)  # of the study's span; at its very ends the bands are widest
_MOST_SLICES = 5  # with bands; more would hide each other
_HATCH, _HATCH_COLOUR = "//", "0.45"  # Thin lines far apart leave the colours as the bar has them.


def gamma(
    model: LDFR | LPFR | LPEER | LFPCR,
    *,
    curve: str | None = None,
    by: Hashable = None,
    level: float | None = 0.95,
    simultaneous: bool = True,
    ax: "Axes | None" = None,
    **which: Any,
) -> "Axes":
    """gamma(s, t) as a map: outlined where its band excludes zero, and hatched elsewhere.

    `level=None` gives the bare map. `which` may be the `lag` or the `part` of `LDFR.gamma`. `by` is a level
    of `curves_by`: all its levels share one scale of colours, and each has a band of its own. Without a time,
    gamma is one curve, and is drawn as by `gamma_slices`.
    """
    fitted = model_of(model)
    if not fitted.schema.has_time:
        return gamma_slices(
            model, level=level or 0.95, simultaneous=simultaneous, curve=curve, by=by, ax=ax, **which
        )
    layout, times = fitted.schema.curves[fitted.find(curve)], _axes.seen_times(fitted)
    title = _gamma_title(fitted, layout.name, by, which)
    limit = float(np.abs(model.gamma(times, curve=curve, **which).to_numpy()).max())
    (code,) = chosen_levels(fitted, by)[0]
    surface = _axes.hide_unseen(fitted, model.gamma(times, curve=curve, by=by, **which), level=code)
    ax = _axes.along_curve(ax, title, layout, _axes.time_label(fitted))
    _axes.time_map(ax, fitted, layout.grid, surface, "gamma(s, t)", cmap="RdBu_r", vmin=-limit, vmax=limit)
    if level is not None:
        times = _axes.seen_times(fitted, BAND_TIMES)
        band = model.gamma_interval(times, level, simultaneous, curve=curve, by=by, **which)
        _, lower, upper = band_limits(band, len(times))
        clearance = _axes.hide_unseen(fitted, np.maximum(lower, -upper), BAND_TIMES, code)
        _mark(ax, layout.grid, _axes.times(fitted, BAND_TIMES), clearance, _band_name(level, simultaneous))
    return ax


def gamma_slices(
    model: Regression,
    times: Times = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    curve: str | None = None,
    by: Hashable = None,
    average: bool = False,
    ax: "Axes | None" = None,
    **which: Any,
) -> "Axes":
    """gamma along the curve at a few `times`, with bands; by default early, midway and late in the study.

    `average` draws their mean instead, by default over the visits. A `simultaneous` band holds all the
    slices at once. More than five are coloured by their time, and have no bands.
    `by` and `which` are as in `gamma`.
    """
    fitted = model_of(model)
    layout = fitted.schema.curves[fitted.find(curve)]
    title, average = _gamma_title(fitted, layout.name, by, which), average or not fitted.schema.has_time
    if times is None and not average:
        times = fitted.times_near(*_SLICES)
    band = model.gamma_interval(times, level, simultaneous, curve=curve, by=by, average=average, **which)
    scaled, shown = resolve_times(fitted, times)
    if not average and len(shown) > _MOST_SLICES:
        ax = _axes.along_curve(ax, title, layout, "gamma(s, t)")
        colours = _axes.time_colours(ax, fitted).to_rgba(scaled)
        for estimate, colour in zip(band_limits(band, len(shown))[0], colours, strict=True):
            ax.plot(layout.grid, estimate, color=colour, linewidth=1)
    else:
        label = "gamma(s)" + ", averaged over time" * fitted.schema.has_time if average else "gamma(s, t)"
        ax, lines = (
            _axes.along_curve(ax, f"{title}, with {_band_name(level, simultaneous)}", layout, label),
            [],
        )
        for estimate, lower, upper in zip(*band_limits(band, 1 if average else len(shown)), strict=True):
            lines += ax.plot(layout.grid, estimate)
            ax.fill_between(layout.grid, lower, upper, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        if not average:
            _axes.legend(ax, lines, _axes.time_names(shown), fitted.schema.time)
    _axes.mark_no_effect(ax, ratio=False)
    return ax


def effect(
    model: Regression,
    change: ArrayLike,
    *,
    level: float = 0.95,
    window: Window | None = None,
    curve: str | None = None,
    part: Part = "trajectory",
    by: Hashable = None,
    ratio: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """What a change of the curve does over time, with its pointwise band and a line at no effect.

    The arguments are those of `LDFR.effect`. Without `by`, each level of `curves_by` gets a line.
    """
    fitted = model_of(model)
    layout, times = fitted.schema.curves[fitted.find(curve)], _axes.seen_times(fitted)
    table = model.effect(change, times, level, window=window, curve=curve, part=part, by=by, ratio=ratio)
    amount = f"{float(np.asarray(change)):+g}" if np.ndim(change) == 0 else "a change"
    title = f"Effect of {amount} in {layout.name}{_axes.window_label(layout, window)}"
    if part == "departure":
        title += " at one visit"
    title += f", with {_band_name(level, False)}"
    ax = _axes.prepare(ax, title, _axes.time_label(fitted), _effect_label(fitted, ratio))
    parts = [table.iloc[start : start + len(FINE), -4:] for start in range(0, len(table), len(FINE))]
    codes = chosen_levels(fitted, by)[0]
    lines = [time_band(ax, fitted, rows, "estimate", level=k) for rows, k in zip(parts, codes, strict=True)]
    _axes.mark_no_effect(ax, ratio=ratio)
    if (levels := chosen_levels(fitted, None)[1]) is not None:
        _axes.legend(ax, lines, levels[codes], levels.name)
    return ax


def exposure_response(
    model: Regression,
    values: ArrayLike | None = None,
    reference: float | None = None,
    level: float = 0.95,
    *,
    curve: str | None = None,
    ratio: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The exposure-response curve with its pointwise band, over a rug of the fitted curves' averages.

    The arguments are those of `LDFR.exposure_response`. By default the values span the fitted averages, and
    the reference is their median.
    """
    fitted = model_of(model)
    name, rug = fitted.predictors[fitted.find(curve)].name, exposure.averages(fitted, fitted.find(curve))
    reference = exposure.quantile(rug, 0.5) if reference is None else reference
    values = (
        np.union1d(np.linspace(rug.min(), rug.max(), exposure.N_STEPS + 1), reference)
        if values is None
        else values
    )
    table = model.exposure_response(values, reference, level, curve=curve, ratio=ratio).sort_values("value")
    title = f"Effect of {name} against {reference:g}, with {_band_name(level, False)}"
    ax = _axes.prepare(ax, title, f"average {name}", _effect_label(fitted, ratio))
    ax.fill_between(table["value"], table["lower"], table["upper"], alpha=0.25, linewidth=0)
    ax.plot(table["value"], table["estimate"])
    _axes.mark_no_effect(ax, ratio=ratio)
    ax.plot(
        rug,
        np.full(len(rug), 0.02),
        "|",
        color="0.3",
        alpha=0.3,
        transform=ax.get_xaxis_transform(),
        rasterized=True,
    )
    return ax


def nonlinear(
    model: LDFR,
    *,
    curve: str | None = None,
    window: Window | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """What each fitted visit's curve adds to the linear predictor, against the curve's average height.

    Grey points are the linear account, which gamma gives; coloured ones add the nonlinear part.
    `window` limits the average to a part of the curve, in its grid's units.
    """
    fitted = model_of(model)
    p, rows = fitted.find(curve), fitted.responses
    if not fitted_arguments(model).get("nonlinear"):
        raise OptionError("This picture needs a model with method='adaptive' and nonlinear=True.")
    layout, predictor = fitted.schema.curves[p], fitted.predictors[p]
    trajectories, own = fitted.trajectories(), Regressor("own", p)
    values = fitted.formula.values(trajectories, rows)

    def columns(*regressors: Regressor) -> Floats:
        some = {regressor: values[regressor] for regressor in regressors if regressor in values}
        return fitted.formula.contrast(some, rows.time, fitted.formula.level(rows))

    marginal, weights = predictor.fpca.marginal, layout.share_within(window) * predictor.fpca.marginal.weights
    scores = trajectories.values(own, rows, predictor.n_components)
    height = marginal.mean.combine(weights[:, None])(rows.time)[:, 0]
    height = height + scores @ (weights @ marginal.eigenfunctions)
    bends, lines = columns(own), columns(*(r for r in values if r.index == p and r.is_linear_part))
    linear, bent = lines @ fitted.fit.coefficients, bends @ fitted.fit.coefficients
    is_bent = bent @ bent > np.sum((bends @ fitted.fit.root) ** 2)  # by more than its standard error
    where = _axes.window_label(layout, window)
    title = f"Effect of {layout.name}" + ("" if is_bent else ": no nonlinear part is supported")
    ax = _axes.prepare(ax, title, f"average {layout.name}{where}", f"effect on {link_label(fitted)}")
    points = [
        ax.plot(height / weights.sum(), effect, ".", color=colour, markersize=3, rasterized=True)[0]
        for effect, colour in ((linear, "0.7"), (linear + bent, "C3"))
    ]
    _axes.legend(ax, points, ["linear part", "whole effect"])
    return ax


def _effect_label(model: Model, ratio: bool) -> str:
    return (
        f"{model.family.link.ratio}, {response_label(model)}" if ratio else f"change in {link_label(model)}"
    )


def _gamma_title(model: Model, name: str, by: Hashable, which: dict[str, Any]) -> str:
    """Raises unless `by` settles which gamma is meant."""
    details = [f"{key} {value}" for key, value in which.items() if value is not None]
    if (levels := chosen_levels(model, None)[1]) is not None:
        if by is None:
            raise OptionError(f"Say which level, with `by`. {suggest(None, levels)}")
        details.append(f"{levels.name} {by}")
    return ", ".join([f"Effect of {name} on {link_label(model)}", *details])


def _band_name(level: float, simultaneous: bool) -> str:
    return f"{'simultaneous' if simultaneous else 'pointwise'} {_axes.percent(level)} band"


def band_limits(band: pd.DataFrame, n_times: int) -> Floats:
    """The estimate and its limits, (3, T, R). By position, as the time may have one of their names."""
    return band.iloc[:, [-4, -2, -1]].to_numpy(float).T.reshape(3, n_times, -1)


def _mark(ax: Any, grid: Floats, times: Any, clearance: Floats, band: str) -> None:
    """Outline where the band's `clearance` from zero is positive, and hatch the rest."""
    patch = import_extra("matplotlib.patches", "plot").Patch
    # The map's outer cells reach half a step past the first and the last point, and so must the hatching.
    edges = ax.collections[-1].get_coordinates()
    (left, bottom), (right, top) = edges[0, 0], edges[-1, -1]
    x, y = np.r_[left, grid, right], np.r_[bottom, ax.yaxis.convert_units(times), top]
    clearance, keys = np.pad(clearance, 1, "edge"), {}
    excludes = clearance[~np.isnan(clearance)] > 0
    if excludes.any():
        keys[f"{band} excludes zero"] = patch(facecolor="none", edgecolor="black")
    if not excludes.all():
        hatched = ax.contourf(
            x, y, clearance, [2 * np.nanmin(clearance) - 1, 0], colors="none", hatches=[_HATCH]
        )
        hatched.set(edgecolor=_HATCH_COLOUR, linewidth=0)
        label = "it includes zero" if keys else f"{band} includes zero everywhere"
        keys[label] = patch(facecolor="none", edgecolor=_HATCH_COLOUR, hatch=_HATCH)
    if excludes.any() and not excludes.all():
        ax.contour(x, y, clearance, [0], colors="black", linewidths=1)
    below = ax.transAxes + import_extra("matplotlib.transforms", "plot").ScaledTranslation(
        0, -0.55, ax.figure.dpi_scale_trans
    )
    place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below, "borderaxespad": 0}
    ax.legend(keys.values(), keys.keys(), ncols=2, frameon=False, fontsize="x-small", **place)
