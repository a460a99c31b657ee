"""The random effects that the adaptive method takes only where the responses call for them."""

from functools import partial

import numpy as np

from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.random_effects import TIME_EFFECT, Crossed
from pyldfr._designs.sharing import is_few_series, stretch_codes
from pyldfr._mixed.autocorrelation import excess_correlation, pairs
from pyldfr._mixed.conditional import OwnEffects
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._numerics.arrays import Floats, Ints

_MOST_DENSE = 400  # of the times and of the subjects: the cost grows as the cube of the fewer
_FEW_TIMES = 25
_LEAST_SHARING = 3  # subjects at a time, on average, for its effect to be told from noise
_SERIAL_Z = 2.33  # REML is asked about a serial process if the residuals show one at the 1% level


def time_effect(data: ModelFrame, scores: Floats) -> tuple[Crossed, ...]:
    """An effect of each time, if subjects share their times and no crossed factor is the time already.

    The intercept function can take up the effects of a few times, and REML must then choose between the two.
    Those of many times would show in `scores`, the residuals of a fit without them. Where few subjects meet
    at any one time, only luck that lasts can show, and so whole stretches must agree beyond chance. Shared
    curves can hide it from the residuals, and so with those REML is always asked.
    """
    rows = data.rows
    times, codes = np.unique(rows.time, return_inverse=True)
    if len(times) <= 3 or data.n_subjects == 1 or min(len(times), data.n_subjects) > _MOST_DENSE:
        return ()
    for variable, levels in zip(data.schema.variables, rows.variables.T, strict=True):
        if variable.role == "crossed" and len(np.unique(levels + 1j * codes)) == len(times):
            return ()
    is_shared = len(np.unique(rows.subject * len(times) + codes)) >= _LEAST_SHARING * len(times)
    shows = is_shared and (len(times) <= _FEW_TIMES or _agreement(scores, codes, rows.subject) > 0)
    if (
        shows
        or data.shares_curves
        or _agreement(scores, stretch_codes(len(times))[codes], rows.subject) > _SERIAL_Z
    ):
        return (Crossed(TIME_EFFECT, None, len(times), times, np.diff(times, prepend=-np.inf)),)
    return ()


def _agreement(scores: Floats, sets: Ints, subject: Ints) -> float:
    """The sum of the products of different subjects' scores within sets of rows, in its standard errors."""
    cells, cell = np.unique(sets * (subject.max() + 1) + subject, return_inverse=True)
    own, of_set = np.bincount(cell, scores), cells // (subject.max() + 1)
    products, squares = (np.sum(np.bincount(of_set, x) ** 2) - x @ x for x in (own, own**2))
    return float(products / np.sqrt(2 * squares)) if squares > 0 else 0.0


def shows_serial_process(data: ModelFrame, design: Design, fit: MixedFit) -> bool:
    """A score test: whether successive residuals agree more than in studies simulated from the fit.

    It costs about one evaluation of the criterion with a serial process, where a fit would take dozens.
    """
    law, rows = design.distribution.given(fit.variances), data.rows
    n_pairs = len(pairs(rows.subject, rows.time))
    # With two visits the process is one more intercept, and Laplace's approximation fails for single trials.
    if n_pairs <= design.n_subjects or law.is_binary:
        return False
    if is_few_series(data):  # Even a weak process then matters to the tests.
        return True
    effects = OwnEffects.of(design, fit)
    observed = law.derivatives(design.response, effects.eta).score / np.sqrt(effects.weight)
    simulate = partial(effects.simulated_scores, np.random.default_rng(0))
    excess = excess_correlation(observed, simulate, rows.subject, rows.time)
    return bool(excess.correlation > _SERIAL_Z * excess.error)
