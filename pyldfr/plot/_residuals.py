"""Plots of the quantile residuals, which are standard normal if the model is right."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pyldfr._checks import check_count
from pyldfr._diagnostics.residuals import Residuals
from pyldfr._estimators.internals import model_of
from pyldfr._estimators.regression import Regression
from pyldfr._mixed.autocorrelation import autocorrelation as correlation_at
from pyldfr.plot import _axes
from pyldfr.plot._responses import link_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIMULATED_CELLS = 2_000_000  # for the band of the autocorrelation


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
    """The correlation of a subject's residuals some visits apart, and the 95% range that the model expects.

    The range comes from seeded simulations.
    It lies below zero, as a subject's fitted effects pull its residuals apart.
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
            ax.bar(lag, 2 * margin, 1, centre - margin, color="0.9")
            ax.bar(lag, correlations[0], 0.4, color="C0")
    ax.use_sticky_edges = False
    _axes.whole_ticks(ax.xaxis)
    return ax
