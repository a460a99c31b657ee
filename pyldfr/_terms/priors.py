"""The prior of each penalised term's variance, on the scale of the response."""

from dataclasses import replace

import numpy as np

from pyldfr._mixed.variances import Prior
from pyldfr._numerics.arrays import Floats, chunks
from pyldfr._numerics.splines import harmonics
from pyldfr._terms.formula import Formula, Term, Values
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.regressors import Regressor

# The priors' modes are shares of the response's variance. Where the data are weak, a term keeps about that.
_USUAL = Prior(1 / 16, 0.25, 0.5)  # with much room near zero, and a long tail above
_GAMMA = Prior(1.0, 1.0, 0.5)  # It is what the study asks about, and must not vanish for want of data.
_DELTA_ROWS = 2  # over the number of rows, it is delta's share: too little for the rows to show
_CHANGE = 1 / 4  # A surface's change in time starts from half the size.
_FIRM = 20.0  # degrees of freedom of a variance that theory gives: it stays within about 30% of that
_FREE = Prior(1.0, _FIRM, _FIRM**3)  # for a confounder, which no shrinkage may hand over to gamma
_TREND_BASIS = 8


def by_theory(variance: float) -> Prior:
    return Prior(variance, _FIRM, _FIRM**3)


def with_priors(formula: Formula, data: ModelFrame) -> Formula:
    """A prior for each penalised block, and the sizes of the columns that have a spectrum."""
    values, spread = data.values(formula), _response_variance(data)
    terms, sizes, relative = [], dict.fromkeys((block.name for block in formula.blocks), 0.0), {}
    for term in formula.terms:
        if term.variance:
            squares = _mean_squares(term, values, formula, data)
            relative[term.variance] = _relative_prior(term, len(data.rows))
            if term.spectrum is None:
                sizes[term.variance] += squares.sum()
            else:  # Its variance is on the scale of eta already.
                term = replace(term, spectrum=replace(term.spectrum, sizes=squares + 1e-300))
        terms.append(term)
    priors = {
        name: replace(one, mode=one.mode * spread / (sizes[name] or 1.0)) for name, one in relative.items()
    }
    return replace(formula, terms=tuple(terms), priors=priors)


def _relative_prior(term: Term, n_rows: int) -> Prior:
    if term.kind in ("season", "between", "course"):
        return _FREE
    if term.spectrum is None or not term.regressor.is_of_curve:
        return _USUAL
    is_delta = term.kind == "delta"
    share = _DELTA_ROWS / n_rows if is_delta else _USUAL.mode
    if term.varies_in_time:
        return replace(_USUAL, mode=_CHANGE * share)
    return replace(_USUAL, mode=share) if is_delta else _GAMMA


def _response_variance(data: ModelFrame) -> float:
    """Around its course in time, on the link scale."""
    rows = data.rows
    eta = data.schema.distribution(rows).starting_eta(rows.response) - data.schema.role(rows, "offset", 0.0)
    trend, eta = harmonics(min(_TREND_BASIS, data.n_times))[0](rows.time), eta - eta.mean()
    left = eta - trend @ np.linalg.lstsq(trend.T @ trend, eta @ trend, rcond=1e-10)[0]
    return float(left.var()) or 1.0


def _mean_squares(term: Term, values: Values, formula: Formula, data: ModelFrame) -> Floats:
    """What each column adds to the variance of eta, if its coefficient has the variance 1.

    An effect of a trajectory is sized by whole curves. Then trajectories that hardly vary do not make room
    for a huge effect.
    """
    part, rows = term.inputs[0], data.rows
    table = values[part.regressor]
    departure = Regressor("departure", part.regressor.index)
    if term.kind == "between":
        table = table + values[term.inputs[1].regressor]
    elif part.regressor.is_trajectory and departure in values:
        table = values[Regressor("trajectory", departure.index)] + values[departure]
    centre = table.mean(axis=0) * part.regressor.is_of_curve * (term.transform is None)
    functions = term.functions(rows.time, formula.level(rows))
    squares = sum(
        (term.variables({part.regressor: table[span] - centre}) ** 2).T @ functions[span] ** 2
        for span in chunks(len(rows), term.size)
    )
    return np.ravel(squares)[term.places] / len(rows)
