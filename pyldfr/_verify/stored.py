"""What a published fit keeps of its curves, on which its bootstrap and its tests rest, against the curves."""

import numpy as np

from pyldfr._fpca.expansion import Expansion
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._verify.report import COMPONENTS, TOLERANCES, Findings, largest
from pyldfr._visits.curve_table import CurveTable


def check_stored(model: Model, p: int, curves: CurveTable, places: Ints, findings: Findings) -> None:
    """`places` are those of the `curves` among the model's visits. Finding them has checked the scores."""
    name, fpca, time = model.predictors[p].name, model.predictors[p].fpca, model.visits.time[places]
    gap = 0.0
    if model.kept and isinstance(kept := model.kept[p], Expansion):
        filled = fpca.gap_model.filled(curves, time, "stored curves")
        again = Expansion.of(filled, len(time), model.schema.curves[p].unit_grid, kept.basis)
        pairs = zip(_parts(kept.take(places)), _parts(again), strict=True)
        gap = max(_gap(stored, found) for stored, found in pairs)
    elif model.kept and not isinstance(kept, Expansion):  # An older file has more components instead.
        weights = kept.marginal.score_weights
        scores = fpca.gap_model.project(curves, time, weights) - kept.marginal.mean.combine(weights)(time)
        gap = _gap(kept.scores[places], scores)
    gap /= fpca.marginal.total_variance**0.5
    findings.compare(COMPONENTS, "python", [{"stored curves": gap}])
    if gap <= TOLERANCES["stored curves"][0]:
        findings.notes.append(f"numpy found all that the model stores of {name!r} again from these curves.")
    else:
        findings.notes.append(
            f"What the model stores of {name!r} is not from these curves, and so its intervals and tests "
            "are wrong. Fit it again."
        )


def _parts(expansion: Expansion) -> tuple[Floats, Floats, Floats]:
    """In the curves' units."""
    remainder = np.sqrt(np.maximum(expansion.remainder_squares, 0))
    return expansion.coefficients, remainder, expansion.remainder_mean


def _gap(stored: Floats, found: Floats) -> float:
    """A visit without a curve must have none on both sides."""
    absent = np.isnan(stored) & np.isnan(found)
    return largest(stored[~absent], found[~absent])
