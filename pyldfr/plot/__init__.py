"""Pictures of a fitted model, by matplotlib. Each takes axes as `ax`, or makes them, and returns them.

Axes carry the columns' own names and units: clock times if the curve's columns are, and dates in their own
time zone. `curve` names the predictor where there are several.
Pictures of the curves, and of gamma, refuse a model without curves.
"""

# Modules
#     _curves       the curves, their components and their scores
#     _effects      gamma, and the effects of a change in a curve
#     _responses    the responses, their fitted trajectories and the residuals
#     _axes         the axes, labels and legends that all share

from pyldfr.plot._curves import curves, eigenfunctions, mean_surface, scores, scree
from pyldfr.plot._effects import effect, exposure_response, gamma, gamma_slices, nonlinear
from pyldfr.plot._responses import autocorrelation, intercept, qq, residuals, responses, trajectories

__all__ = [
    "autocorrelation",
    "curves",
    "effect",
    "eigenfunctions",
    "exposure_response",
    "gamma",
    "gamma_slices",
    "intercept",
    "mean_surface",
    "nonlinear",
    "qq",
    "residuals",
    "responses",
    "scores",
    "scree",
    "trajectories",
]
