"""What the reader of an effect must be told: how much of the question the data and the model can answer."""

import numpy as np
import pandas as pd

from pyldfr._checks import warn
from pyldfr._designs.regressors import Regressor
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, descending_eigen
from pyldfr._words import setting
from pyldfr.errors import ExtrapolationWarning

LEAST_SHARE = 0.5  # of a change, within the span of the curves, for its effect to pass without a warning
LEAST_PART = 0.05  # of the curves' variation along a change, for the data to speak of that part of them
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
    if Regressor("departure", p) not in model.formula.widths or len(model.schema.subjects) == 1:
        return 1.0
    grid, scores = fpca.dynamics.grid, (change @ fpca.marginal.score_weights)[None]
    lasting = float(np.sum(fpca.dynamics.factor_loadings(grid, scores) ** 2) / len(grid))
    fleeting = float(fpca.dynamics.noise_variance(scores)[0])
    return (
        (lasting if part == "trajectory" else fleeting) / (lasting + fleeting) if lasting + fleeting else 1.0
    )


def check_change(model: Model, p: int, change: Floats, part: str) -> float:
    """Warns if the curves hardly vary in the way that was asked about. Returns the share in their span."""
    share = share_in_span(model, p, change)
    if share < LEAST_SHARE:
        warn(
            f"Only {share:.0%} of this change lies in the span of the curves' components, and the estimate "
            f"is for that part alone. {_remedy(model, p)}",
            ExtrapolationWarning,
        )
    elif (of_part := share_in_part(model, p, change, part)) < LEAST_PART:
        what, other, its_name = _PARTS[part]
        warn(
            f"Only {of_part:.0%} of the curves' variation of this kind {what}, so the data mainly show the "
            f"effect of {other} ({setting('part', its_name)}). This estimate assumes that the two effects "
            "are the same, as far as the data cannot tell them apart.",
            ExtrapolationWarning,
        )
    return share


def _remedy(model: Model, p: int) -> str:
    advice = "Ask about a change that the curves show, such as one of their eigenfunctions."
    if Regressor("departure", p) in model.formula.widths:
        return advice
    return f"{advice} {setting('method', 'adaptive')} keeps more of the curves."
