"""The terms that every model has: intercept functions and covariates."""

from dataclasses import replace

import numpy as np

from pyldfr._mixed.variances import Spectrum
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.splines import Spline, interpolate, polynomial, truncated_lines
from pyldfr._terms.formula import Input, Term
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.regressors import ONE, Regressor

LINE = polynomial([0, 1])
# A covariate is skewed if one even interval has this share of its values, and this many times its due.
_CROWDED_SHARE, _CROWDED_TIMES = 0.25, 2.5
_RANK_WEIGHT = 0.8  # the rest goes to the values themselves, so that a long tail keeps some knots


def baseline_terms(
    data: ModelFrame, line: Spline = LINE, bends: Spline | None = None, cycle: Term | None = None
) -> list[Term]:
    """alpha(t) for each level of `by`, with one variance for all, and then the covariates.

    `cycle` is the periodic part of one level's alpha.
    """
    intercept = (Input(ONE, np.eye(1)),)
    terms = []
    for j, variable in enumerate(data.schema.variables):
        values = data.rows.variables[:, j]
        if variable.levels is not None:
            indicators = np.eye(len(variable.levels))
            if variable.role == "by":
                intercept = (Input(Regressor("levels", j), indicators),)
            elif variable.role == "covariate":
                terms.append(Term("covariate", (Input(Regressor("levels", j), indicators[:, 1:]),)))
        elif variable.role == "covariate":
            standardised = Input(Regressor("number", j), np.eye(1) / values.std(), values.mean(keepdims=True))
            terms.append(Term("covariate", (standardised,)))
        elif variable.role == "smooth":
            terms += _smooth_terms(Regressor("number", j), values, data.n_knots, f"smooth {variable.name}")
    bends = truncated_lines(data.time_knots()) if bends is None else bends
    terms += _level_terms(data, line, bends)
    terms = [Term("intercept", intercept, line), Term("intercept", intercept, bends, "intercept"), *terms]
    return terms + [_like(term, cycle) for term in terms if cycle and term.variance == "intercept"]


def cycle_term(waves: FourierBasis, spectrum: Spectrum | None = None) -> Term:
    return Term("intercept", (Input(ONE, np.eye(1)),), waves, "intercept, periodic", spectrum=spectrum)


def _like(term: Term, cycle: Term) -> Term:
    """The cycle, for each of the term's levels."""
    spectrum = cycle.spectrum and Spectrum.joined([cycle.spectrum] * term.n_variables)
    return replace(cycle, inputs=term.inputs, spectrum=spectrum)


def _level_terms(data: ModelFrame, line: Spline, bends: Spline) -> list[Term]:
    """Where `by` is another column, the levels of `curves_by` differ in their intercept functions too.

    They must: the mean curve has another effect at each level.
    """
    roles = {(variable.name, variable.role) for variable in data.schema.variables}
    for j, variable in enumerate(data.schema.variables):
        if variable.role == "curves_by" and (variable.name, "by") not in roles:
            later = (Input(Regressor("levels", j), np.eye(len(data.levels))[:, 1:]),)
            if (variable.name, "covariate") in roles:  # That has the constant.
                line = line.combine(np.eye(line.size)[:, 1:])
            return [Term("intercept", later, line), Term("intercept", later, bends, "intercept")]
    return []


def _smooth_terms(regressor: Regressor, values: Floats, n_knots: int, variance: str) -> list[Term]:
    """Truncated lines over the covariate's range, with mean zero in the data."""
    unit = Input(regressor, np.eye(1) / np.ptp(values), values.min(keepdims=True))
    scaled = (values - values.min()) / np.ptp(values)
    parts = {None: polynomial([1]), variance: _bends(scaled, min(n_knots, len(np.unique(values)) - 2))}
    terms = []
    for name, basis in parts.items():
        centred = replace(basis, coefficients=basis.coefficients - basis(scaled).mean(axis=0))
        terms.append(Term("covariate", (unit,), variance=name, transform=centred))
    return terms


def _bends(x: Floats, n_knots: int) -> Spline:
    """Truncated lines in x. For a skewed x they are those of u, a blend of x and its rank, and u itself."""
    distinct, even = np.unique(x), np.linspace(0, 1, n_knots + 2)
    fullest = np.histogram(distinct, even)[0].max() / len(distinct)
    if fullest <= max(_CROWDED_SHARE, _CROWDED_TIMES / (n_knots + 1)):
        return truncated_lines(n_knots)
    u = _RANK_WEIGHT * np.linspace(0, 1, len(distinct)) + (1 - _RANK_WEIGHT) * distinct
    return interpolate(np.interp(even, u, distinct), np.maximum(even[:, None] - even[:-1], 0))
