"""The paper's assumption: the subject's trajectory acts, and a visit's departure from it does not.

It is a score test for adding the departures, each with an effect that is a line in time. With T for those
columns, r for the rows' scores and V for a subject's covariance, U = T' r has the covariance I = T' V^-1 T,
or the one that the subjects' own parts of U show if that is larger. |U|^2 is then nearly a multiple of
chi-squared (Lin 1997), and it weighs most the ways in which the curves depart most.

Errors in step 1 make a little of the trajectory's effect appear in the departures. So they must also explain
enough, beside the trajectories, to matter.
"""

import numpy as np
from scipy import special

from pyldfr._numerics.arrays import group_cross, row_dot
from pyldfr._results.checks.residual_checks import Check
from pyldfr._results.checks.residuals import Residuals
from pyldfr._results.prediction.score_errors import curve_effects
from pyldfr._support.messages import setting
from pyldfr._terms.regressors import Regressor

DEPARTURES = "departures"
_CHANCE = 0.01
_LARGE = 0.2  # of the standard deviation that the trajectories explain
_LEAST_LASTING = 0.1  # of the scores' variance


def departures_check(residuals: Residuals) -> Check:
    """The value is the SD that the departures explain, over that which the trajectories do."""
    remedy = f"The published method's estimates then mislead. Use {setting('method', 'adaptive')}."
    checks = []
    for p, predictor in enumerate(residuals.model.predictors):
        lasting = 1 - predictor.fpca.within_subject_share
        ratio, chance = _effect_of_departures(residuals, p)
        if lasting < _LEAST_LASTING:
            found = f"Only {lasting:.0%} of the variation of {predictor.name!r} lasts between visits"
        elif chance < _CHANCE / len(residuals.model.predictors) and ratio > _LARGE:
            found = f"A visit's own curve {predictor.name!r} acts, and not only its subject's trajectory"
        else:
            checks.append(Check(DEPARTURES, ratio))
            continue
        checks.append(Check(DEPARTURES, ratio, f"{found}. {remedy}", spoils=True))
    return max(checks, key=lambda check: (not check.ok, check.value))


def _effect_of_departures(residuals: Residuals, p: int) -> tuple[float, float]:
    """Its size over that of the trajectory's, and the p-value for its being zero."""
    model, rows, design = residuals.model, residuals.rows, residuals.design
    trajectory, departure = (
        residuals.trajectories.values(Regressor(part, p), rows, model.predictors[p].n_components)
        for part in ("trajectory", "departure")
    )
    line = (rows.time - rows.time.mean())[:, None] / (2 * rows.time.std() or 1.0)
    columns = np.c_[row_dot(trajectory, curve_effects(model, p, rows)[0][0.0]), departure, departure * line]
    whole = columns.T @ residuals.effects.precision_times(columns)
    explained, information = whole[0, 0], whole[1:, 1:]
    scores = residuals.law.derivatives(rows.response, residuals.eta).score
    by_subject = group_cross(scores[:, None], columns[:, 1:], design.subject, design.n_subjects)[:, 0]
    score, spread = by_subject.sum(axis=0), by_subject - by_subject.mean(axis=0)

    covariance = max(information, spread.T @ spread, key=np.trace)
    if not (mean := np.trace(covariance)) > 0:
        return 0.0, 1.0
    scale = np.sum(covariance**2) / mean  # Satterthwaite's
    chance = float(special.chdtrc(mean / scale, score @ score / scale))
    # Along the direction of the score, and beyond what chance gives.
    found = max(score @ score - mean, 0) * (score @ score) / (score @ information @ score)
    return float(np.sqrt(found / explained)) if explained > 0 else np.inf, chance
