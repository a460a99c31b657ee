"""The terms through which a curve acts under the adaptive method.

    eta = ... + integral W(s) gamma(s, t) ds + integral X(s, t) delta(s, t) ds,

for the visit's own curve W and the subject's trajectory X. So one visit's change acts by gamma, and a lasting
one by gamma + delta. Each surface is a function of s, plus a change in time that has the mean 0 over the
visits. All are Matérn processes with the same two length scales, and are held as sums of waves.

gamma's waves are even in the angle arccos(1 - 2s), as Chebyshev's polynomials are. So it may be steep at the
curve's ends, as an effect that decays from lag 0 is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyldfr._data.curves import CurveLayout
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.variances import Prior, Spectrum
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._terms.formula import Input, Term, TermKind
from pyldfr._terms.regressors import Predictor, Regressor

ALONG_CURVE, IN_TIME, IN_PERIOD = "along the curve", "in time", "within the period"
# A length scale is within a factor of 4 of its mode, unless the data say otherwise.
_PRIOR_ALONG_CURVE, _PRIOR_IN_TIME = Prior(0.25, 4.0, 4.0), Prior(0.5, 4.0, 4.0)
_MOST_COSINES = 60  # along a curve; two for each point can give any shape
# A product of two fast waves has next to no variance. Wave i of s and wave j of t are paired if i j <= 32.
_PRODUCTS, _MOST_VARYING, _MOST_VARYING_SHAPES = 32, 16, 8


class _Shapes(NamedTuple):
    """Functions of s on the curve's grid, from the smoothest on."""

    values: Floats
    frequencies: Floats
    most_varying: int


def curve_terms(
    p: int, predictor: Predictor, layout: CurveLayout, changes: list[FourierBasis], lags: list[float]
) -> list[Term]:
    """`changes` has the waves of a slow change, and then those of any period."""
    trajectory, fpca, grid = Regressor("trajectory", p), predictor.fpca, layout.unit_grid
    waves = FourierBasis.cosines(0, min(2 * len(grid), _MOST_COSINES) - 1)
    cosines = _Shapes(waves(np.arccos(1 - 2 * grid) / np.pi), waves.frequencies, _MOST_VARYING)
    differs, moves = (
        _within(fpca.marginal.eigenfunctions @ axes, grid) for axes in between_subject_axes(fpca)
    )
    surfaces: list[tuple[TermKind, str, tuple[Regressor, ...], _Shapes]] = [
        ("gamma", "gamma", (trajectory, Regressor("departure", p)), cosines),
        ("delta", "delta", (trajectory,), differs),
    ]
    for j, lag in enumerate(lags, 1):
        surfaces.append(("lag", f"lag {j}", (Regressor("trajectory", p, lag),), moves))
    terms, averages = [], fpca.marginal.eigenfunctions.T * layout.averaging
    for kind, name, regressors, shapes in surfaces:
        inputs = tuple(Input(regressor, averages @ shapes.values) for regressor in regressors)
        terms += _surface(kind, f"curve {predictor.name}", name, inputs, shapes, changes)
    return terms


def between_subject_axes(fpca: FPCAResult) -> tuple[Floats, Floats]:
    """The directions of the scores in which subjects differ; and those with the leading ones, for a lag.

    Where all subjects have the same trajectory, delta could only repeat the intercept function.
    """
    differs = np.array([process.loadings.size > 0 for process in fpca.dynamics.processes])
    moves = differs | (np.arange(len(differs)) < fpca.n_leading)
    return fpca.dynamics.rotation[:, differs], fpca.dynamics.rotation[:, moves]


def _within(functions: Floats, grid: Floats) -> _Shapes:
    """The span of some orthonormal functions, in order of the frequency sqrt(integral f'^2).

    This is Demmler and Reinsch's basis. For the span of all curves it would be the cosines.
    """
    slopes = np.diff(functions, axis=0) / np.sqrt(np.diff(grid))[:, None]
    roughness, vectors = np.linalg.eigh(slopes.T @ slopes)
    return _Shapes(functions @ vectors, np.sqrt(np.maximum(roughness, 0)), _MOST_VARYING_SHAPES)


def _surface(
    kind: TermKind,
    curve: str,
    name: str,
    inputs: tuple[Input, ...],
    shapes: _Shapes,
    changes: list[FourierBasis],
) -> list[Term]:
    along, variance = {f"{curve}: {ALONG_CURVE}": _PRIOR_ALONG_CURVE}, f"{curve}: {name}"
    terms = [Term(kind, inputs, variance=variance, spectrum=Spectrum.of(along, shapes.frequencies))]
    inputs = tuple(replace(one, mixing=one.mixing[:, : shapes.most_varying]) for one in inputs)
    for waves in changes:
        how = "periodic" if waves.repeats else "varying"
        i, j = np.indices((inputs[0].mixing.shape[1], waves.size)).reshape(2, -1)
        kept = np.flatnonzero((i + 1) * (j + 1) <= max(_PRODUCTS, 2 * waves.size))
        of_time = in_time(curve, waves)
        spectrum = Spectrum.of(
            {**along, **of_time.lengths}, shapes.frequencies[i[kept]], of_time.frequencies[j[kept], 0]
        )
        terms.append(Term(kind, inputs, waves, f"{variance}, {how}", kept=kept, spectrum=spectrum))
    return terms


def in_time(owner: str, waves: FourierBasis) -> Spectrum:
    """Their length scale is a share of the study, or of half the period."""
    if waves.repeats:
        frequencies = np.pi * waves.frequencies / waves.frequencies[0]
        return Spectrum.of({f"{owner}: {IN_PERIOD}": _PRIOR_IN_TIME}, frequencies)
    return Spectrum.of({f"{owner}: {IN_TIME}": _PRIOR_IN_TIME}, waves.frequencies)
