"""What the reader of an effect must be told: how much of the question the data and the model can answer."""

import numpy as np
import pandas as pd

from pyldfr._data.curves import CurveLayout
from pyldfr._numerics.arrays import Floats, descending_eigen
from pyldfr._results.model import Model
from pyldfr._support.messages import either, only, setting, warn
from pyldfr._support.options import Part
from pyldfr.errors import DataWarning, ExtrapolationWarning

LEAST_SHARE = 0.5  # of a change, within the span of the curves, for its effect to pass without a warning
LEAST_PART = 0.05  # of the curves' variation along a change, for the data to speak of that part of them
_ENDS_SES, _ENDS_SHARE = 0.5, 0.05  # of an effect, beyond which a window's ends matter
_ROUNDING = 0.01  # of the curves' range
_CLEAR_OF_NOISE = 2.0  # times the eigenvalue of white noise, for a component to count as part of that span

_PARTS = {
    "trajectory": ("lasts", "one visit's change", "departure"),
    "departure": ("belongs to single visits", "a lasting change", "trajectory"),
}


def share_in_span(model: Model, p: int, change: Floats) -> float:
    """Of the change's mean square. The data say nothing of the rest, which is taken to have no effect."""
    marginal = model.predictors[p].fpca.principal().marginal
    # Scores on a preset basis are correlated, and so the curves span less than the basis does.
    sd = np.sqrt(marginal.eigenvalues)
    correlation = pd.DataFrame(model.visits.projections[p][:, : len(sd)]).corr().fillna(0).to_numpy()
    variances, axes = descending_eigen(correlation * np.outer(sd, sd))
    real = variances > _CLEAR_OF_NOISE * marginal.noise_floor
    inside = (change * marginal.weights) @ marginal.eigenfunctions @ axes[:, real]
    return min(float(inside @ inside / (change**2 @ marginal.weights)), 1.0) if change.any() else 1.0


def share_in_part(model: Model, p: int, change: Floats, part: str) -> float:
    """Of the curves' variation along the change. It is 1 for a model that does not tell the parts apart."""
    fpca = model.predictors[p].fpca
    if not model.formula.has_departures(p) or len(model.schema.subjects) == 1 or not model.schema.has_time:
        return 1.0
    times, counts = np.unique(model.responses.time, return_counts=True)
    scores = (change @ fpca.marginal.score_weights)[None]
    lasting = float(counts @ (fpca.dynamics.factor_loadings(times, scores) ** 2).sum(axis=1) / counts.sum())
    fleeting = float(fpca.dynamics.noise_variance(scores)[0])
    return (
        (lasting if part == "trajectory" else fleeting) / (lasting + fleeting) if lasting + fleeting else 1.0
    )


def check_change(model: Model, p: int, change: Floats, part: str) -> float:
    """Warns if the curves hardly vary in the way that was asked about. Returns the share in their span."""
    share = share_in_span(model, p, change)
    if share < LEAST_SHARE:
        warn(
            f"{only(share)} of this change lies in the span of the curves' components, and the estimate "
            f"is for that part alone. {_remedy(model, p)}",
            ExtrapolationWarning,
        )
    elif (of_part := share_in_part(model, p, change, part)) < LEAST_PART:
        what, other, its_name = _PARTS[part]
        warn(
            f"{only(of_part)} of the curves' variation of this kind {what}, so the data mainly show the "
            f"effect of {other} ({setting('part', its_name)}). This estimate assumes that the two effects "
            "are the same, as far as the data cannot tell them apart.",
            ExtrapolationWarning,
        )
    return share


def heights(model: Model, p: int, weights: Floats) -> Floats:
    """A weighted average of each response's curve, or NaN where there is none."""
    predictor, rows = model.predictors[p], model.responses
    marginal, scores = predictor.fpca.marginal, rows.projections[p][:, : predictor.n_components]
    return marginal.mean.combine(weights[:, None])(rows.time)[:, 0] + scores @ (
        weights @ marginal.eigenfunctions
    )


def check_reach(model: Model, p: int, change: Floats, start: Floats | None, time: Floats) -> None:
    """Warns if an effect starts or ends beyond the fitted curves. A linear one has no start of its own."""
    if not change.any() or (start is None and not model.formula.is_nonlinear(p)):
        return
    weights, fpca = model.schema.curves[p].averaging * np.abs(change), model.predictors[p].fpca
    if start is None:
        start = fpca.marginal.mean(time) + fpca.dynamics.mean(time) @ fpca.marginal.eigenfunctions.T
    weights /= weights.sum()
    check_heights(model, p, np.ravel([start @ weights, (start + change) @ weights]), weights)


def check_heights(model: Model, p: int, asked: Floats, weights: Floats) -> None:
    low, high = np.nanquantile(heights(model, p, weights), [0, 1])
    beyond = np.maximum(low - asked, asked - high)
    if beyond.max() > _ROUNDING * (high - low):
        warn(
            f"This effect starts or ends where {model.predictors[p].name!r} averages "
            f"{asked[beyond.argmax()]:.3g}, and the fitted curves run only from {low:.3g} to {high:.3g}. "
            "The interval does not allow for what the effect may do beyond them.",
            ExtrapolationWarning,
        )


def may_be_discrete(layout: CurveLayout, within: Floats) -> bool:
    """Whether a window cuts points in two which could be lags or months, for all that the user said."""
    counts = layout.origin is None and (layout.grid % 1 == 0).all()
    return bool(layout.discrete is None and counts and (within % 1).any())


def check_ends(table: pd.DataFrame, with_whole_ends: Floats) -> None:
    difference = np.abs(with_whole_ends - table["estimate"])
    if (difference > np.maximum(_ENDS_SES * table["se"], _ENDS_SHARE * np.abs(with_whole_ends))).any():
        how = either("Curve(..., discrete=True)", "--discrete")
        warn(
            "This window takes half of the points at its ends, as an integral does, and they matter here. If "
            f"the points are separate lags or months, fit with {how} to get their sum. If the curve is "
            f"continuous, {either('discrete=False', '--no-discrete')} says so.",
            DataWarning,
        )


def _remedy(model: Model, p: int) -> str:
    advice = "Ask about a change that the curves show, such as one of their eigenfunctions."
    if model.formula.has_departures(p):
        return advice
    return f"{advice} {setting('method', 'adaptive')} keeps more of the curves."


def main_part(model: Model, p: int) -> Part:
    """The trajectory, unless subjects' curves differ too little for the data to speak of it."""
    ones = np.ones(len(model.schema.curves[p].grid))
    return "trajectory" if share_in_part(model, p, ones, "trajectory") >= LEAST_PART else "departure"
