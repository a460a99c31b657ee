"""Pictures of step 1. `model` is a fitted regression or a LongitudinalFPCA."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyldfr._data.columns import as_frame
from pyldfr._models.base import Estimator
from pyldfr._models.internals import fitted_arguments, model_of
from pyldfr._support.options import Table, check_count
from pyldfr.errors import DataError, OptionError
from pyldfr.plot import _axes
from pyldfr.plot._axes import FINE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curves(
    model: Estimator[Any],
    visits: Table,
    *,
    subject: Any = None,
    curve: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One subject's curves from `visits`, coloured by time; by default one with the most responses.

    Without a time, it draws up to 100 subjects' curves.
    """
    fitted, frame = model_of(model), as_frame(visits)
    layout, code = fitted.schema.curves[fitted.find(curve)], _axes.choose_subjects(fitted, subject, 1)[0]
    rows, table = fitted.schema.read(frame, responses=False, strict=False), layout.read(frame)
    is_all = subject is None and not fitted.schema.has_time
    own = np.flatnonzero((rows.subject == code) | is_all)
    if table is None or not len(own):
        raise DataError(f"`visits` has no curves {layout.name!r} of subject {fitted.schema.subjects[code]}.")
    own, schema = own[:: len(own) // 100 + 1], fitted.schema
    who = "the series" if schema.subject is None else f"{schema.subject} {schema.subjects[code]}"
    ax = _axes.along_curve(ax, f"Curves of {f'{len(own)} subjects' if is_all else who}", layout, layout.name)
    colours = _axes.time_colours(ax, fitted).to_rgba(rows.time[own]) if schema.has_time else [None] * len(own)
    for values, colour in zip(table.fetch(own), colours, strict=True):
        ax.plot(layout.grid, values, color=colour, linewidth=0.7)
    return ax


def mean_surface(model: Estimator[Any], *, curve: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The mean curve at each time, as a map."""
    fitted = model_of(model)
    layout, fpca = fitted.schema.curves[fitted.find(curve)], fitted.predictors[fitted.find(curve)].fpca
    surface = fpca.marginal.mean(FINE) + fpca.dynamics.mean(FINE) @ fpca.marginal.eigenfunctions.T
    ax = _axes.along_curve(ax, "Mean surface", layout, _axes.time_label(fitted))
    return _axes.time_map(ax, fitted, layout.grid, surface, layout.name)


def eigenfunctions(
    model: Estimator[Any], *, n: int = 4, curve: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The first `n` eigenfunctions, with their shares of the variation."""
    check_count("n", n)
    fitted = model_of(model)
    layout = fitted.schema.curves[fitted.find(curve)]
    marginal = fitted.predictors[fitted.find(curve)].fpca.principal().marginal.first(n)
    kind = "eigenfunction" if fitted_arguments(model).get("basis", "eigen") == "eigen" else "basis function"
    ax = _axes.along_curve(ax, f"{kind.capitalize()}s", layout, f"{kind} (mean square 1)")
    ax.axhline(0, color="0.8", linewidth=0.8)
    labels = [
        f"{k} ({value / marginal.total_variance:.0%})" for k, value in enumerate(marginal.eigenvalues, 1)
    ]
    _axes.legend(ax, ax.plot(layout.grid, marginal.eigenfunctions), labels, "component")
    return ax


def scree(model: Estimator[Any], *, curve: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Each component's share of the variation, and the running total."""
    predictor = model_of(model).predictors[model_of(model).find(curve)]
    shares = 100 * predictor.fpca.principal().marginal.eigenvalues / predictor.fpca.marginal.total_variance
    ax = _axes.prepare(ax, "Scree", "component", f"% of the smooth variation in {predictor.name}")
    numbers = np.arange(len(shares)) + 1
    handles = ax.bar(numbers, shares), *ax.plot(numbers, shares.cumsum(), "o-", color="C1", markersize=3)
    _axes.legend(ax, handles, ["each", "total"])
    _axes.whole_ticks(ax.xaxis)
    return ax


def scores(
    model: Estimator[Any],
    *,
    component: int = 1,
    subjects: Any = None,
    curve: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Some subjects' score trajectories on one component (lines), with their visits' raw scores (points)."""
    fitted = model_of(model)
    index, visits, codes = fitted.find(curve), fitted.visits, _axes.choose_subjects(fitted, subjects, 4)
    predictor = fitted.predictors[index]
    if component not in range(1, predictor.n_principal + 1):
        raise OptionError(f"`component` must be from 1 to {predictor.n_principal}, not {component!r}.")
    paths = fitted.trajectories().paths[index]
    ax = _axes.prepare(
        ax, "Score trajectories", _axes.time_label(fitted), f"score {component} of {predictor.name}"
    )
    lines = []
    for code in codes:
        own = visits.take(visits.subject == code)
        lines += ax.plot(
            _axes.times(fitted, FINE), paths.scores(np.full(len(FINE), code), FINE)[:, component - 1]
        )
        raw = own.projections[index][:, component - 1]
        ax.plot(_axes.times(fitted, own.time), raw, ".", color=lines[-1].get_color(), alpha=0.6)
    _axes.subjects_legend(ax, fitted, lines, codes)
    _axes.mark_times(ax.xaxis, fitted)
    return ax
