"""The prior of each penalised term's variance, on the scale of the response."""

from dataclasses import replace

import numpy as np

from pyldfr._designs.formula import Formula, Term, Values
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.regressors import Regressor
from pyldfr._mixed.priors import Prior
from pyldfr._numerics.arrays import chunks
from pyldfr._numerics.splines import harmonics

_USUAL_SHARE = 1 / 16  # of the response's variance, for a term that the data say nothing of
_BELOW, _ABOVE = 0.25, 0.5  # much room near zero, and above it the tail of a half-Cauchy prior for the SD
_FIRM = 20.0  # degrees of freedom of a variance that theory gives: it stays within about 30% of that
_TREND_BASIS = 8


def by_theory(variance: float) -> Prior:
    return Prior(variance, _FIRM, _FIRM**3)


def with_priors(formula: Formula, data: ModelFrame) -> Formula:
    """A prior for each penalised block that has none yet."""
    sizes = {block.name: 0.0 for block in formula.blocks if block.name not in formula.priors}
    values = data.values(formula)
    for term in formula.terms:
        if term.variance in sizes:
            sizes[term.variance] += _mean_square(term, values, formula, data)
    usual = _USUAL_SHARE * _spread(data)
    found = {name: Prior(usual / (size or 1.0), _BELOW, _ABOVE) for name, size in sizes.items()}
    # An effect of one part of a curve alone is half as large, with a shorter tail. So where the data see
    # only one part, they credit the effect that both share.
    for name in set(found) & {term.variance for term in formula.terms if _is_of_one_part(term, formula)}:
        found[name] = Prior(found[name].mode / 4, _BELOW, 2 * _ABOVE)
    return replace(formula, priors={**formula.priors, **found})


def _is_of_one_part(term: Term, formula: Formula) -> bool:
    regressor = term.inputs[0].regressor
    has_both = Regressor("departure", regressor.index) in formula.widths
    return has_both and len(term.inputs) == 1 and regressor.kind in ("trajectory", "departure")


def _spread(data: ModelFrame) -> float:
    """The response's variance around its course in time, on the link scale."""
    rows = data.rows
    eta = data.schema.distribution(rows).starting_eta(rows.response) - data.schema.role(rows, "offset", 0.0)
    trend, eta = harmonics(min(_TREND_BASIS, data.n_times))[0](rows.time), eta - eta.mean()
    left = eta - trend @ np.linalg.lstsq(trend.T @ trend, eta @ trend, rcond=1e-10)[0]
    return float(left.var()) or 1.0


def _mean_square(term: Term, values: Values, formula: Formula, data: ModelFrame) -> float:
    """What the term adds to the variance of eta, if its coefficients have the variance 1.

    An effect of a trajectory or of a departure is sized by whole curves. Then a part that hardly varies
    does not make room for a huge effect.
    """
    part, rows = term.inputs[0], data.rows
    table = values[part.regressor]
    departure = Regressor("departure", part.regressor.index)
    if part.regressor.kind in ("trajectory", "departure") and departure in values:
        table = values[Regressor("trajectory", departure.index)] + values[departure]
    centre = table.mean(axis=0) * part.regressor.is_of_curve * (term.transform is None)
    squares = (term.functions(rows.time, formula.level(rows)) ** 2).sum(axis=1)
    return sum(
        squares[span] @ (term.variables({part.regressor: table[span] - centre}) ** 2).sum(axis=1)
        for span in chunks(len(rows), term.size)
    ) / len(rows)
