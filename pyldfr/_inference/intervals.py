"""Intervals for linear functions of a fit's coefficients.

The variance is the posterior's, or the sandwich's over subjects where that is larger, plus what the doubt
about the variances and the step to the interval's centre add. Student's t allows for few subjects or levels.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._inference.linearised import Linearised
from pyldfr._numerics.arrays import Floats, Ints, chunks

_N_DRAWS = 2000  # of a band's largest error; its level is then right to about 0.005
_MOST_TIMES, _MOST_POINTS = 61, 121  # at which that is sought: the functions are smooth between them


@dataclass(frozen=True)
class Surface:
    """Estimates of K functions of time, each combined with a function of something else: (T, K) (R, K)'."""

    contrasts: Floats  # (T, K, P): as linear functions of the coefficients
    functions: Floats  # (R, K)
    further: Floats | float = 0.0  # the variance of an error that the model does not have, (T, R)


def interval_table(
    fit: Linearised, surface: Surface, level: float, *, simultaneous: bool = False
) -> pd.DataFrame:
    """`estimate`, `se`, `lower` and `upper`, by time and then by point."""
    n_groups = fit.design.width - surface.contrasts.shape[2]  # whose effects are in no contrast
    contrasts = np.pad(surface.contrasts, [(0, 0), (0, 0), (0, n_groups)])
    estimate, centre = (contrasts @ c @ surface.functions.T for c in (fit.fit.coefficients, fit.centre))

    def variance(loadings: Floats) -> Floats:
        covariance = loadings @ loadings.transpose(0, 2, 1)
        return np.einsum("rk,tkr->tr", surface.functions, covariance @ surface.functions.T)

    # The model's variance is steadier, and the sandwich's is right where the model is wrong: take the larger.
    loadings, influence = contrasts @ fit.fit.root, contrasts @ fit.covariance
    of_model, of_prior = variance(loadings), influence * fit.prior_root
    sandwich = variance(influence @ fit.contributions(fit.restored_scores).T) + variance(of_prior)
    doubt = contrasts @ np.c_[fit.doubt_root, fit.centre_root]
    sd = np.sqrt(np.maximum(of_model, sandwich) + variance(doubt) + surface.further) + 1e-300

    # Satterthwaite's degrees of freedom: each crossed factor's part is known from its own levels alone.
    of_subjects, of_levels = np.ones_like(sd), np.zeros_like(sd)
    for block in fit.design.crossed:
        share = variance(of_prior[:, :, fit.design.spans[block.name]]) / sd / sd
        of_subjects -= share
        of_levels += share**2 / (block.size - 1)
    freedom = 1 / (of_subjects**2 / max(fit.design.n_subjects - 2, 1) + of_levels)

    multiple = _student(level, freedom)
    if simultaneous:
        loadings = np.concatenate([loadings, doubt], axis=2)
        model_sd = np.sqrt(np.maximum(variance(loadings), 1e-60))
        largest = _largest_error(surface.functions, loadings, model_sd, float(np.median(freedom)), level)
        multiple = np.maximum(multiple, largest)
    columns = {
        "estimate": estimate,
        "se": sd,
        "lower": centre - multiple * sd,
        "upper": centre + multiple * sd,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _student(level: float, freedom: Floats) -> Floats:
    """t quantiles, read off a table that is smooth in 1 / freedom."""
    inverse = np.linspace(1e-9, 1, 200) ** 2
    return np.interp(1 / freedom, inverse, special.stdtrit(1 / inverse, (1 + level) / 2))


def _largest_error(functions: Floats, loadings: Floats, sd: Floats, freedom: float, level: float) -> float:
    """The quantile of max |error / sd| over the surface, from seeded draws of a multivariate t."""
    rng = np.random.default_rng(0)
    times, points = _spread(len(loadings), _MOST_TIMES), _spread(len(functions), _MOST_POINTS)
    sd = sd[np.ix_(times, points)].astype(np.float32)
    functions, loadings = functions[points].astype(np.float32), loadings[times].astype(np.float32)
    largest = np.empty(_N_DRAWS)
    for some in chunks(_N_DRAWS, sd.size):
        draws = rng.standard_normal((some.stop - some.start, loadings.shape[2]), np.float32)
        coefficients = np.tensordot(draws, loadings, (1, 2)).reshape(-1, functions.shape[1])
        errors = (coefficients @ functions.T).reshape(-1, *sd.shape)
        largest[some] = np.abs(errors / sd).max(axis=(1, 2))
    return float(np.quantile(largest * np.sqrt(freedom / rng.chisquare(freedom, _N_DRAWS)), level))


def _spread(n: int, most: int) -> Ints:
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))
