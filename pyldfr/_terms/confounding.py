"""The terms that keep slow differences out of the within-subject effect.

Subjects whose curves differ for good may differ in their response for another reason, and so may the seasons
of one subject. So the model also has each subject's mean curve (Mundlak 1978) and its own slow course, whose
effects take up whatever goes with them. shared_terms.py does the same for the course that subjects share.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyldfr._fpca.components import FAINT, MOST_MOVING
from pyldfr._numerics.arrays import Floats, descending_eigen
from pyldfr._numerics.seasons import TIMES_PER_FUNCTION
from pyldfr._terms.formula import Formula, Input, Term, TermKind
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.priors import by_theory
from pyldfr._terms.regressors import Regressor

_MOST_FUNCTIONS = 12  # of a subject's own course; a longer one is left to the serial process
_LEAK = 0.4  # in standard errors: the most that differences between subjects may move gamma


def subject_terms(p: int, data: ModelFrame, *, season: bool) -> Iterator[Term]:
    """In the principal axes of the subjects' mean curves, and of their own courses."""
    if data.n_subjects == 1 or not data.schema.has_time or _ends_visits(data):
        return
    predictor = data.trajectories.predictors[p]
    size = 1 + len(data.rows) // data.n_subjects // TIMES_PER_FUNCTION
    kinds: dict[TermKind, tuple[Regressor, ...]] = {
        "between": (Regressor("trajectory", p), Regressor("to mean", p))
    }
    if season and size > 2:
        kinds["course"] = (Regressor("course", p, size=min(size, _MOST_FUNCTIONS)),)
    for kind, regressors in kinds.items():
        width = predictor.n_components
        values = np.sum([data.trajectories.values(one, data.rows, width) for one in regressors], axis=0)
        variances, axes = descending_eigen(np.atleast_2d(np.cov(values.T)))
        kept = np.flatnonzero(variances > FAINT * variances[0])[:MOST_MOVING]
        if variances[0] > 1e-10 * predictor.fpca.marginal.total_variance:
            inputs = tuple(
                Input(regressor, axes[:, kept] / np.sqrt(variances[kept])) for regressor in regressors
            )
            yield Term(kind, inputs, variance=f"curve {predictor.name}: {kind}")


def _ends_visits(data: ModelFrame) -> bool:
    """Whether the response is an event that ends a subject's visits. Its mean curve then depends on that."""
    rows = data.rows
    is_last = np.diff(rows.subject, append=-1) != 0
    is_binary = data.schema.distribution(rows).is_binary
    return bool(is_binary and len(np.unique(rows.response[~is_last])) == 1)


def with_limited_leak(formula: Formula, data: ModelFrame, mean: Floats, root: Floats) -> Formula:
    """Shrinks the effects of the subjects' mean curves as far as gamma can bear (Efron and Morris 1971).

    `mean` and `root` give the coefficients' law in a pilot fit, which leaves those effects free. Let one of
    them have the variance V, z for its estimate over its standard error, and the correlation rho with gamma
    along the same axis. A prior variance tau moves gamma by rho z V / (V + tau) standard errors. With

        1 + tau / V = rho^2 (1 + z^2) / LEAK^2,

    that is at most LEAK. An axis for which tau is not positive is left out.
    """
    terms, priors = [], dict(formula.priors)
    times, counts = np.unique(data.rows.time, return_counts=True)
    shares = counts / len(data.rows)
    for j, term in enumerate(formula.terms):
        if term.kind != "between":
            terms.append(term)
            continue
        p, own, axes = term.regressor.index, np.flatnonzero(formula.owners == j), term.inputs[0].mixing
        gamma = axes.T @ formula.slopes(Regressor("departure", p), times, term.level or 0, shares)[0] @ root
        variance = (root[own] ** 2).sum(axis=1)
        rho_squared = (gamma * root[own]).sum(axis=1) ** 2 / variance / (gamma**2).sum(axis=1)
        tau = rho_squared * (variance + mean[own] ** 2) / _LEAK**2 - variance
        if (mixing := axes[:, tau > 0] * np.sqrt(tau[tau > 0])).size:
            terms.append(replace(term, inputs=tuple(replace(one, mixing=mixing) for one in term.inputs)))
        priors[str(term.variance)] = by_theory(1.0)
    return replace(formula, terms=tuple(terms), priors=priors)
