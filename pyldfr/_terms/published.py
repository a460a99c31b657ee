"""The paper's model (section 2.2): alpha(t) + sum_k xi_ik(t) beta_k(t), in truncated linear splines."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from pyldfr._fpca.components import FAINT
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Floats, group_sum
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.splines import Spline, truncated_lines
from pyldfr._support.messages import listing, setting
from pyldfr._terms.baseline import LINE, baseline_terms, cycle_term
from pyldfr._terms.formula import Formula, Input, Term
from pyldfr._terms.frame import ModelFrame, repeated_columns
from pyldfr._terms.regressors import Regressor
from pyldfr._terms.shared_terms import with_shared_terms
from pyldfr._terms.specification import Specification
from pyldfr.errors import DynamicsWarning


def published_design(data: ModelFrame, stated: Specification, lags: list[float]) -> tuple[Formula, Design]:
    """The K coefficient functions of a predictor share one variance, and each lag has its own."""
    bends, cycles = truncated_lines(min(data.time_knots(), stated.n_knots)), stated.harmonics(decay=2)
    terms = baseline_terms(data, bends=bends, cycle=next(map(cycle_term, cycles), None))
    for p, predictor in enumerate(data.trajectories.predictors):
        identified = _identified(data, p, [bends, *cycles])
        for number, lag in enumerate([0.0, *lags]):
            scores = (Input(Regressor("trajectory", p, lag), identified),)
            variance = f"curve {predictor.name}" + (f", lag {number}" if number else "")
            terms += [Term("effect", scores, LINE), Term("effect", scores, bends, variance)]
            terms += [
                Term("effect", scores, waves, f"{variance}, periodic")
                for waves in stated.harmonics(2, most=2)
            ]
    return data.unaliased(with_shared_terms(data.completed(Formula.of(terms, data.random)), data, stated))


def with_identified_components(formula: Formula, data: ModelFrame) -> Formula:
    """A published formula, for another step 1."""
    shared = [term.basis for term in formula.terms if term.kind == "intercept" and term.variance]
    identified = [_identified(data, p, shared) for p in range(len(data.trajectories.predictors))]
    terms = [
        replace(term, inputs=(Input(regressor, identified[regressor.index]),))
        if (regressor := term.regressor).is_of_curve
        else term
        for term in formula.terms
    ]
    return replace(formula, terms=Formula.of(terms, formula.random).terms, aliased=())


def _identified(data: ModelFrame, p: int, bends: Sequence[Spline | FourierBasis]) -> Floats:
    every = np.eye(data.trajectories.predictors[p].n_components)
    return np.delete(every, _unidentified(data, p, bends), axis=1)


def _unidentified(data: ModelFrame, p: int, bends: Sequence[Spline | FourierBasis]) -> list[int]:
    """The components whose trajectories hardly differ between subjects, beyond what earlier ones give.

    Their coefficients are unpenalised, and would be noise divided by almost nothing.
    """
    predictor, rows = data.trajectories.predictors[p], data.rows
    variances = predictor.fpca.marginal.eigenvalues
    every = Term("effect", (Input(trajectory := Regressor("trajectory", p), np.eye(len(variances))),))
    scores = data.values(Formula.of([every], data.random))[trajectory] - predictor.fpca.dynamics.mean(
        rows.time
    )
    # alpha(t) takes up whatever all subjects share.
    times, codes = np.unique(rows.time, return_inverse=True)
    root = np.sqrt(np.bincount(codes))[:, None]
    basis = orth(root * np.hstack([functions(times) for functions in (LINE, *bends)]))
    shared = basis.T @ (group_sum(scores, codes, len(times)) / root)
    left_out = repeated_columns(scores.T @ scores - shared.T @ shared, FAINT * len(rows) * variances)

    share = variances[left_out].sum() / variances.sum()
    if len(left_out) == len(variances):
        data.log.note(
            f"No part of the curves {predictor.name!r} differs between subjects in a lasting way. The "
            "published method cannot see such curves, and was fitted without them. "
            f"{setting('method', 'adaptive')} can.",
            DynamicsWarning,
        )
    elif left_out:
        data.log.note(
            f"The regression leaves out {share:.0%} of the variation of {predictor.name!r}, in "
            f"component{'s' * (len(left_out) > 1)} {listing(np.add(left_out, 1), 6)}. Subjects hardly "
            "differ there in a lasting way, so the published method cannot estimate an effect. "
            f"{setting('method', 'adaptive')} can.",
            DynamicsWarning if share > 0.5 else None,
        )
    return left_out
