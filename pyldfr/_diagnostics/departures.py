"""The paper's assumption: the subject's trajectory acts, and a visit's departure from it does not.

It is a score test for adding the departures d, each with an effect that is a line in time. With T for those
columns, r for the rows' scores and V for a subject's covariance, U = T' r has the variance I = T' V^-1 T, and
U' I^-1 U is chi-squared. It is divided by the design effect that the subjects' own parts of U show.

Errors in step 1 make a little of the trajectory's effect appear in d. So the effect that is found must also
be large beside beta' d, the one that d would have if it acted as the trajectory does.
"""

import numpy as np
from scipy import special

from pyldfr._designs.regressors import Regressor
from pyldfr._diagnostics.checks import Check
from pyldfr._diagnostics.residuals import Residuals
from pyldfr._numerics.arrays import Floats, descending_eigen, group_cross, row_dot
from pyldfr._prediction.score_errors import curve_effects
from pyldfr._words import setting

DEPARTURES = "departures"
_CHANCE = 0.01
_LARGE = 0.3  # of the effect of a trajectory
_LEAST_LASTING = 0.1  # of the scores' variance


def departures_check(residuals: Residuals) -> Check:
    """The value is the largest ratio of a departure's effect to a trajectory's."""
    remedy = f"The published method's estimates then mislead. Use {setting('method', 'adaptive')}."
    checks = []
    for p, predictor in enumerate(residuals.model.predictors):
        lasting = 1 - predictor.fpca.single_visit_share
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
    model, rows, effects = residuals.model, residuals.rows, residuals.effects
    departures = residuals.trajectories.values(
        Regressor("departure", p), rows, model.predictors[p].n_components
    )
    as_trajectory = row_dot(departures, curve_effects(model, p, rows)[0][0.0])
    columns = np.c_[as_trajectory, departures, departures * (rows.time - rows.time.mean())[:, None]]
    information = columns.T @ effects.precision_times(columns)
    scores = residuals.law.derivatives(rows.response, residuals.eta).score
    by_subject = group_cross(scores[:, None], columns, residuals.design.subject, residuals.design.n_subjects)[
        :, 0
    ]

    # An effect of the trajectory's shape is the likeliest, and is tested by itself too.
    tests = [_score_test(by_subject[:, some], information[some, some]) for some in (slice(1), slice(1, None))]
    excess, chance = max(excess for excess, _ in tests), 2 * min(chance for _, chance in tests)
    return float(np.sqrt(excess / information[0, 0])) if information[0, 0] > 0 else np.inf, chance


def _score_test(by_subject: Floats, information: Floats) -> tuple[float, float]:
    """What chi-squared has beyond its expectation, and the p-value."""
    values, vectors = descending_eigen(information)
    if not (kept := values > 1e-9 * max(values[0], 0)).any():
        return 0.0, 1.0
    parts, freedom = by_subject @ (vectors[:, kept] / np.sqrt(values[kept])), int(kept.sum())
    design_effect = max(np.sum((parts - parts.mean(axis=0)) ** 2) / freedom, 1.0)
    statistic = np.sum(parts.sum(axis=0) ** 2)
    return max(statistic - freedom * design_effect, 0.0), float(
        special.chdtrc(freedom, statistic / design_effect)
    )
