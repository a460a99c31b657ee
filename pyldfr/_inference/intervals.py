"""Intervals for linear functions of a fit's coefficients.

The variance is the posterior's, or a view's sandwich where that is larger, plus what the doubt about the
variances and the step to the interval's centre add. Student's t allows for few units or levels. With two
views, the longer interval stands.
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
    contrasts = surface.contrasts[:, :, : fit.design.dense_width]
    estimate, centre = (contrasts @ c @ surface.functions.T for c in (fit.mode, fit.centre))

    def variance(covariance: Floats) -> Floats:
        of_terms = contrasts @ covariance @ contrasts.transpose(0, 2, 1)
        return np.maximum(np.einsum("rk,tkr->tr", surface.functions, of_terms @ surface.functions.T), 0)

    doubt = np.c_[fit.doubt_root, fit.centre_root]
    of_model, more = variance(fit.covariance), variance(doubt @ doubt.T) + surface.further
    sd, freedom, multiple = np.zeros((3, *estimate.shape))
    for view, (sandwich, parts) in zip(fit.views, fit.sandwiches, strict=True):
        # The model's variance is steadier, and the sandwich's is right where the model is wrong.
        own = np.sqrt(np.maximum(of_model, variance(sandwich)) + more) + 1e-300
        # Satterthwaite's degrees of freedom.
        shares = [(variance(covariance) / own / own, n) for covariance, n in parts]
        rest = np.ones_like(own) - sum(share for share, _ in shares)
        degrees = 1 / (rest**2 / view.freedom + sum(share**2 / n for share, n in shares))
        t = _student(level, degrees)
        sd, freedom, multiple = np.where(t * own > multiple * sd, [own, degrees, t], [sd, freedom, multiple])

    if simultaneous:
        loadings = contrasts @ np.c_[fit.root, doubt]
        model_sd = np.sqrt(np.maximum(of_model + variance(doubt @ doubt.T), 1e-60))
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
