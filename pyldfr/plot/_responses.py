"""Pictures of the responses: as observed, as fitted, and the residuals between the two.

The quantile residuals are standard normal if the model is right.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._data.schema import Visits
from pyldfr._data.spelling import find_labels
from pyldfr._mixed.autocorrelation import autocorrelation as correlation_at
from pyldfr._models.internals import model_of
from pyldfr._models.regression import Regression
from pyldfr._numerics.arrays import Floats
from pyldfr._results.checks.residuals import Residuals
from pyldfr._results.model import Model
from pyldfr._results.prediction.predict import Band, intervals
from pyldfr._results.prediction.queries import along_times
from pyldfr._support.messages import suggest
from pyldfr._support.options import IntervalKind, check_count
from pyldfr.errors import OptionError
from pyldfr.plot import _axes
from pyldfr.plot._axes import FINE, link_label, response_label, time_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIMULATED_CELLS = 2_000_000  # for the band of the autocorrelation


def responses(model: Regression, *, n: int = 40, subjects: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The observed responses of some `subjects`, or of the `n` with the most, each joined by a line."""
    fitted = model_of(model)
    codes = _axes.choose_subjects(fitted, subjects, n)
    ax = _axes.prepare(
        ax,
        "Responses" + f" of {len(codes)} subjects" * (len(codes) > 1),
        _axes.time_label(fitted),
        response_label(fitted),
    )
    for code in codes:
        own = _visits_with_response(fitted, code)
        ax.plot(
            _axes.times(fitted, own.time),
            _observed(fitted, own),
            ".-",
            linewidth=0.6,
            markersize=3,
            alpha=0.6,
        )
    _axes.mark_times(ax.xaxis, fitted)
    return ax


def intercept(
    model: Regression, *, level: float = 0.95, by: Hashable = None, ax: "Axes | None" = None
) -> "Axes":
    """alpha(t) with its pointwise band, for each level of the model's `by`, or for the level `by` alone."""
    fitted = model_of(model)
    table = model.intercept(_axes.seen_times(fitted), level)
    levels = fitted.schema.levels("by")
    if by is not None:
        if levels.empty:
            raise OptionError("`by` names a level of `by` or `curves_by`, which this model does not have.")
        if (code := find_labels(pd.Series([by], name=table.columns[0]), levels)[0]) < 0:
            raise OptionError(f"{by!r} is not a level of {table.columns[0]!r}. {suggest(by, levels)}")
        table = table.iloc[code * len(FINE) : (code + 1) * len(FINE)]
    ax = _axes.prepare(
        ax, f"Intercept, with {_axes.percent(level)} band", _axes.time_label(fitted), link_label(fitted)
    )
    parts = [table.iloc[start : start + len(FINE)] for start in range(0, len(table), len(FINE))]
    lines = [time_band(ax, fitted, part, "estimate") for part in parts]
    if len(parts) > 1 or by is not None:
        _axes.legend(ax, lines, table.iloc[:: len(FINE), 0], table.columns[0])
    return ax


def trajectories(
    model: Regression,
    *,
    subjects: Any = None,
    level: float = 0.95,
    kind: IntervalKind = "auto",
    ax: "Axes | None" = None,
) -> "Axes":
    """Some fitted subjects' predictions with pointwise bands, and their observations. Two by default."""
    fitted = model_of(model)
    codes, band = _axes.choose_subjects(fitted, subjects, 2), Band.of(fitted, level, kind, "response")
    title = (
        f"Predictions, with {_axes.percent(level)} {'prediction' if band.observation else 'confidence'} band"
    )
    ax, lines = _axes.prepare(ax, title, _axes.time_label(fitted), response_label(fitted)), []
    for code in codes:
        own = _visits_with_response(fitted, code)
        # One series has no trajectory of its curves, which are known only at its own times.
        time = FINE if len(fitted.schema.subjects) > 1 else np.unique(own.time)
        query = along_times(fitted, _axes.seen_times(fitted, time), subjects=np.array([code]))
        lines.append(time_band(ax, fitted, intervals(fitted, query, band).iloc[:, -4:], "mean", time))
        ax.plot(
            _axes.times(fitted, own.time),
            _observed(fitted, own),
            "o",
            color=lines[-1].get_color(),
            markersize=np.clip(30 / np.sqrt(len(own) + 1), 1, 3),  # Many points would hide the line.
        )
    _axes.subjects_legend(ax, fitted, lines, codes)
    return ax


def qq(model: Regression, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals against the quantiles of a normal law."""
    values = np.sort(Residuals(model_of(model)).of_kind("quantile"))
    ax = _axes.prepare(ax, "Normal quantile plot", "normal quantile", "quantile residual")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(
        special.ndtri((np.arange(len(values)) + 0.5) / len(values)),
        values,
        ".",
        markersize=3,
        rasterized=True,
    )
    return ax


def residuals(model: Regression, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals against the fitted values, on the link scale."""
    found = Residuals(model_of(model))
    ax = _axes.prepare(ax, "Residuals", f"fitted {link_label(model_of(model))}", "quantile residual")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(found.eta, found.of_kind("quantile"), ".", markersize=3, alpha=0.5, rasterized=True)
    return ax


def autocorrelation(model: Regression, *, n_lags: int = 10, ax: "Axes | None" = None) -> "Axes":
    """The correlation of a subject's Pearson residuals some visits apart, and the 95% range to be expected.

    The range is grey, and comes from seeded simulations of the model. It can lie below zero, as a subject's
    fitted effects pull its residuals apart.
    """
    check_count("n_lags", n_lags)
    found = Residuals(model_of(model))
    n_draws = int(np.clip(_SIMULATED_CELLS // len(found.eta), 10, 400))
    values = np.c_[found.pearson / found.spread, found.simulate(n_draws)]
    ax = _axes.prepare(ax, "Autocorrelation", "observations apart", "correlation of residuals")
    ax.axhline(0, color="0.6", linewidth=0.8)
    for lag in range(1, n_lags + 1):
        correlations, n_pairs = correlation_at(values, found.rows.subject, found.rows.time, lag)
        if n_pairs >= 10:
            centre, margin = correlations[1:].mean(), 1.96 * correlations[1:].std(ddof=1)
            low, high = np.clip([centre - margin, centre + margin], -1, 1)
            ax.bar(lag, high - low, 1, low, color="0.9")
            ax.bar(lag, correlations[0], 0.4, color="C0")
    ax.use_sticky_edges = False
    _axes.whole_ticks(ax.xaxis)
    return ax


def _visits_with_response(model: Model, code: int) -> Visits:
    return model.visits.take((model.visits.subject == code) & ~np.isnan(model.visits.response))


def _observed(model: Model, rows: Visits) -> Floats:
    return rows.response / model.schema.role(rows, "trials", 1.0)
