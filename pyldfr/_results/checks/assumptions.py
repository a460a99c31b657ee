"""What each method assumes of a curve's effect: that no departure acts, or that the effect is linear.

Each is a score test for adding some columns T. With r for the rows' scores and V for their covariance,
U = T' r has the covariance I = T' V^-1 T, or the one that the subjects' own parts of U show if that is
larger. |U|^2 is then nearly a multiple of chi-squared (Lin 1997), and it weighs most the ways in which T
varies most.

In a large study every model is measurably wrong, and errors in step 1 make a little of the trajectory's
effect appear in the departures. So the columns must also explain enough, beside the model's own, to matter.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pyldfr._numerics.arrays import Floats, group_cross, row_dot
from pyldfr._results.checks.residual_checks import Check
from pyldfr._results.checks.residuals import Residuals
from pyldfr._results.inference.hypotheses import p_value, tested_columns
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.prediction.score_errors import curve_effects
from pyldfr._support.messages import listing, only, setting
from pyldfr._terms.adaptive import nonlinear_terms
from pyldfr._terms.regressors import Regressor

DEPARTURES, LINEARITY = "departures", "linearity"
_CHANCE = 0.01
_LARGE = 0.2  # of the standard deviation that the model's own columns explain
_LEAST_LASTING = 0.1  # of the scores' variance


def departures_check(residuals: Residuals) -> Check:
    """The value is the SD that the departures explain, over that which the trajectories do."""
    remedy = f"The published method's estimates then mislead. Use {setting('method', 'adaptive')}."
    checks = []
    for p, predictor in enumerate(residuals.model.predictors):
        lasting = 1 - predictor.fpca.within_subject_share(residuals.rows.time)
        ratio, chance = _effect_of_departures(residuals, p)
        if lasting < _LEAST_LASTING:
            found = f"{only(lasting)} of the variation of {predictor.name!r} lasts between visits"
        elif chance < _CHANCE / len(residuals.model.predictors) and ratio > _LARGE:
            found = f"A visit's own curve {predictor.name!r} acts, and not only its subject's trajectory"
        else:
            checks.append(Check(DEPARTURES, ratio))
            continue
        checks.append(Check(DEPARTURES, ratio, f"{found}. {remedy}", spoils=True))
    return max(checks, key=lambda check: (not check.ok, check.value))


def _effect_of_departures(residuals: Residuals, p: int) -> tuple[float, float]:
    """Its size over the trajectory's, and the p-value for its being zero. It may be a line in time."""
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
    return _size(score, information, mean, explained), chance


def _size(score: Floats, information: Floats, by_chance: float, explained: float) -> float:
    """The SD that some columns explain along their score, beyond chance, over the root of `explained`."""
    found = max(score @ score - by_chance, 0) * (score @ score) / (score @ information @ score)
    return float(np.sqrt(found / explained)) if explained > 0 else np.inf


def linearity_check(sandwich: Sandwich) -> Check:
    """The value is the largest SD that one curve's bends explain, over that which all the curves do."""
    model, fit = sandwich.model, sandwich.linearised
    values = {r: x for p in range(len(model.predictors)) for r, x in sandwich.parts(p).items()}
    dense, rows = replace(model.formula, crossed=()), sandwich.data.rows
    effect = (dense.contrast(values, rows.time, dense.level(rows)) @ fit.mode)[:, None]
    explained = (
        (effect - effect.mean()).T @ fit.equations.own_precision.times(effect - effect.mean())
    ).item()
    sizes, bent = [], []
    for p, predictor in enumerate(model.predictors):
        sets = [tested_columns(sandwich, [term]) for term in nonlinear_terms(p, sandwich.data)[:2]]
        sets = [columns / (np.sqrt(columns.var(axis=0).sum()) or 1.0) for columns in sets]
        score, information = fit.scores @ np.hstack(sets), fit.project(np.hstack(sets))[1]
        sizes.append(_size(score, information, np.trace(information), explained) if score.any() else 0.0)
        if sizes[-1] > _LARGE and p_value(fit, sets) < _CHANCE / len(model.predictors):
            bent.append(predictor.name)
    advice = (
        f"The effect of {listing(bent)} is not linear. Its estimates are then averages, and another curve "
        f"may be credited with its bends. Use {setting('nonlinear', True)}."
    )
    return Check(LINEARITY, max(sizes), advice if bent else "")
