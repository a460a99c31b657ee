"""The terms through which a curve acts under the adaptive method.

    eta = ... + integral W(s) gamma(s, t) ds + integral X(s, t) delta(s, t) ds,

for the visit's own curve W and the subject's trajectory X. So one visit's change acts by gamma, and a lasting
one by gamma + delta. Each surface is a function of s, plus a change in time that has the mean 0 over the
visits. All are Matérn processes with the same two length scales, and are held as sums of waves.
"""

from typing import NamedTuple

import numpy as np

from pyldfr._designs.formula import Input, Term
from pyldfr._designs.regressors import Predictor, Regressor
from pyldfr._mixed.priors import Prior
from pyldfr._mixed.spectrum import Spectrum
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import trapezoid_weights
from pyldfr._numerics.waves import MARGIN, Waves

ALONG_CURVE = "along the curve"
# A length scale is within a factor of 4 of its mode, unless the data say otherwise.
_PRIOR_ALONG_CURVE, _PRIOR_IN_TIME = Prior(0.25, 4.0, 4.0), Prior(0.5, 4.0, 4.0)
_FINEST = 40  # half periods along a curve
# A product of two fast waves has next to no variance. Wave i of s and wave j of t are paired if i j <= 32.
_PRODUCTS, _MOST_VARYING, _MOST_VARYING_SHAPES = 32, 16, 8


class _Shapes(NamedTuple):
    """Functions of s, from the smoothest on, and what they act on."""

    regressors: tuple[Regressor, ...]
    mixing: Floats  # from scores to the integrals of a curve times each function
    frequencies: Floats
    most_varying: int


def curve_terms(
    p: int, predictor: Predictor, grid: Floats, in_time: list[Waves], lags: list[float]
) -> list[Term]:
    """`in_time` has the waves of a slow change, and then those of any period."""
    trajectory, marginal = Regressor("trajectory", p), predictor.fpca.marginal
    waves = Waves.cosines(0, int(np.ceil((1 + 2 * MARGIN) * min(len(grid), _FINEST))) - 1)
    integrals = (trapezoid_weights(grid)[:, None] * marginal.eigenfunctions).T @ waves(grid)
    differs = np.array([process.loadings.size > 0 for process in predictor.fpca.dynamics.processes])
    moves = differs | (np.arange(len(differs)) < predictor.fpca.n_leading)
    surfaces = {
        "gamma": _Shapes(
            (trajectory, Regressor("departure", p)), integrals, waves.frequencies, _MOST_VARYING
        ),
        # Where subjects' trajectories are all the same, delta could only repeat the intercept function.
        "delta": _within(trajectory, predictor, grid, differs),
    }
    for number, lag in enumerate(lags, 1):
        surfaces[f"lag {number}"] = _within(Regressor("trajectory", p, lag), predictor, grid, moves)
    curve = f"curve {predictor.name}"
    return [term for name, shapes in surfaces.items() for term in _surface(curve, name, shapes, in_time)]


def _within(regressor: Regressor, predictor: Predictor, grid: Floats, processes: Floats) -> _Shapes:
    """The span of some of the scores' processes, in order of the frequency sqrt(integral f'^2).

    This is Demmler and Reinsch's basis. For the whole span it would be the cosines.
    """
    axes = predictor.fpca.dynamics.rotation[:, processes]
    slopes = np.diff(predictor.fpca.marginal.eigenfunctions @ axes, axis=0) / np.sqrt(np.diff(grid))[:, None]
    roughness, vectors = np.linalg.eigh(slopes.T @ slopes)
    return _Shapes((regressor,), axes @ vectors, np.sqrt(np.maximum(roughness, 0)), _MOST_VARYING_SHAPES)


def _surface(curve: str, name: str, shapes: _Shapes, in_time: list[Waves]) -> list[Term]:
    along, label = {f"{curve}: {ALONG_CURVE}": _PRIOR_ALONG_CURVE}, f"{curve}: {name}"
    inputs = tuple(Input(regressor, shapes.mixing) for regressor in shapes.regressors)
    terms = [Term(label, inputs, variance=label, spectrum=Spectrum.of(along, shapes.frequencies))]
    mixing = shapes.mixing[:, : shapes.most_varying]
    inputs = tuple(Input(regressor, mixing) for regressor in shapes.regressors)
    for waves in in_time:
        how = "periodic" if waves.repeats else "varying"
        i, j = np.indices((mixing.shape[1], waves.size)).reshape(2, -1)
        kept = np.flatnonzero((i + 1) * (j + 1) <= max(_PRODUCTS, 2 * waves.size))
        scale, frequencies = time_scale(waves)
        lengths = along | {f"{curve}: {scale}": _PRIOR_IN_TIME}
        spectrum = Spectrum.of(lengths, shapes.frequencies[i[kept]], frequencies[j[kept]])
        terms.append(Term(f"{label}, {how}", inputs, waves, f"{label}, {how}", kept=kept, spectrum=spectrum))
    return terms


def time_scale(waves: Waves) -> tuple[str, Floats]:
    """The name of their length scale, and their frequencies in its unit: the study, or half of the period."""
    if waves.repeats:
        return "within the period", np.pi * waves.frequencies / waves.frequencies[0]
    return "in time", waves.frequencies
