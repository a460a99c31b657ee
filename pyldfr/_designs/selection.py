"""The random effects that the adaptive method takes only where the responses call for them."""

import numpy as np

from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.random_effects import TIME_EFFECT, Crossed
from pyldfr._mixed.conditional import OwnEffects
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._numerics.arrays import Floats

_MOST_TIMES = 400  # with an effect each; the cost grows as their cube
_FEW_TIMES = 25
_LEAST_SHARING = 3  # subjects at a time, on average, for its effect to be told from noise
_SERIAL_Z = 2.33  # REML is asked about a serial process if the residuals show one at the 1% level
_SIMULATED_CELLS = 20_000


def time_effect(data: ModelFrame, scores: Floats) -> tuple[Crossed, ...]:
    """An effect of each time, if subjects share their times and no crossed factor is the time already.

    The intercept function can take up the effects of a few times, and REML must then choose between the two.
    Those of many times would show in `scores`, the residuals of a fit without them.
    """
    rows = data.rows
    times, codes = np.unique(rows.time, return_inverse=True)
    n_visits = len(np.unique(rows.subject * len(times) + codes))
    if not 3 < len(times) <= min(_MOST_TIMES, n_visits / _LEAST_SHARING):
        return ()
    for variable, levels in zip(data.schema.variables, rows.variables.T, strict=True):
        if variable.role == "crossed" and len(np.unique(levels * len(times) + codes)) == len(times):
            return ()
    if len(times) > _FEW_TIMES and np.sum(np.bincount(codes, scores) ** 2) < scores @ scores:
        return ()
    return (Crossed(TIME_EFFECT, None, len(times), times),)


def shows_serial_process(data: ModelFrame, design: Design, fit: MixedFit) -> bool:
    """A score test: whether successive residuals agree more than in studies simulated from the fit.

    It costs about one evaluation of the criterion with a serial process, where a fit would take dozens.
    """
    law, rows = design.distribution.given(fit.variances.dispersion), data.rows
    first = np.flatnonzero((np.diff(rows.subject) == 0) & (np.diff(rows.time) > 0))
    # With two visits the process is one more intercept, and Laplace's approximation fails for single trials.
    if len(first) <= design.n_subjects or law.is_binary:
        return False
    effects, rng = OwnEffects.of(design, fit), np.random.default_rng(0)
    n_draws, root = max(_SIMULATED_CELLS // len(rows), 1), np.sqrt(effects.weight)[:, None]
    working = effects.draw(rng, n_draws) + rng.standard_normal((len(rows), n_draws)) / root
    observed = law.derivatives(design.response, effects.eta).score
    scores = np.c_[observed, effects.precision_times(working)] / root
    correlations = (scores[first] * scores[first + 1]).mean(axis=0) / scores.var(axis=0)
    error = np.sqrt((1 + 1 / n_draws) / len(first))
    return bool(correlations[0] - correlations[1:].mean() > _SERIAL_Z * error)
