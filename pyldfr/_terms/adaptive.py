"""The adaptive method's design, this project's extension of the paper. docs/adaptive.md has the formulas."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyldfr._mixed.autocorrelation import excess_correlation, pairs
from pyldfr._mixed.conditional import OwnEffects
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.reml import criterion_for, optimise, posterior_mean, summarise
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.seasons import closed, gaps
from pyldfr._numerics.splines import Spline, interpolate, smooth_prior
from pyldfr._terms.baseline import baseline_terms, cycle_term
from pyldfr._terms.clusters import ClusterWeight
from pyldfr._terms.confounding import subject_terms, with_limited_leak
from pyldfr._terms.formula import Formula, Input, Term, TermKind
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.nonlinear import Heights, Radial
from pyldfr._terms.priors import with_priors
from pyldfr._terms.regressors import Regressor
from pyldfr._terms.score_errors import ErrorEffects, with_errors
from pyldfr._terms.shared_terms import with_processes, with_shared_terms
from pyldfr._terms.specification import Specification
from pyldfr._terms.surfaces import curve_terms, in_time

_PILOT_TOLERANCE = 0.1  # in standard errors
GAMMA_HARMONICS = 4  # An effect is harder to see than the intercept.
_REACHES: dict[TermKind, float] = {"whole curves": 1.0, "similar curves": 0.3}  # of the radial terms


def adaptive_design(
    asked: ModelFrame, stated: Specification, lags: list[float], *, nonlinear: bool
) -> tuple[Formula, Design]:
    """Every term, with its prior. Step 1's errors act through the curves' effect, which a pilot fit gives."""
    data = replace(asked, serial="none")
    plain = data.completed(Formula.of(_terms(data, stated, lags, nonlinear=nonlinear), data.random))
    plain = with_priors(with_processes(with_shared_terms(plain, data, stated), data), data)
    formula, design = data.unaliased(replace(plain, averages=True))
    pilot = _Pilot.of(design)
    between = [j for j, term in enumerate(formula.terms) if term.kind == "between"]

    effects = pilot.without_chance_in(np.flatnonzero(np.isin(formula.owners, between)))
    errors = [ErrorEffects.of(formula, effects, data, p, lags) for p in range(len(data.schema.curves))]
    stated = stated.with_score_error(sum(np.mean(one.noise) for one in errors) * pilot.weight)
    if asked.serial == "auto":
        stated = stated.with_serial(
            _serial_z(data, design, pilot.fit), ClusterWeight.in_subjects(data.n_subjects).weight
        )
    formula = with_limited_leak(formula, data, pilot.mean, pilot.fit.root)
    formula = replace(formula, serial=stated.serial, specification=stated)
    if stated.score_error or stated.serial or between:
        formula, design = data.unaliased(
            with_errors(formula, errors, data) if stated.score_error else formula
        )
    return formula, replace(design, start=pilot.fit.variances, near=pilot.eta)


class _Pilot(NamedTuple):
    fit: MixedFit
    mean: Floats  # of the coefficients' posterior
    eta: Floats
    weight: float  # a row's mean precision, on the scale of eta

    @staticmethod
    def of(design: Design) -> "_Pilot":
        criterion = criterion_for(design)
        found = optimise(criterion, _PILOT_TOLERANCE).estimate
        law, eta = design.distribution.given(found.variances), criterion.linear_predictor(found)
        weight = float(np.mean(law.expected_weight(eta)))
        return _Pilot(summarise(criterion, found), posterior_mean(criterion, found), eta, weight)

    def without_chance_in(self, own: Ints) -> Floats:
        """The coefficients, given that these k free ones are shrunk by max(0, 1 - 2k / Wald's statistic)."""
        covariance = self.fit.root @ self.fit.root[own].T
        solved = np.linalg.solve(covariance[own], self.mean[own])
        chance = min(1.0, 2 * len(own) / (solved @ self.mean[own] or 1.0))
        return self.mean[: len(covariance)] - chance * covariance @ solved


def _terms(data: ModelFrame, stated: Specification, lags: list[float], *, nonlinear: bool) -> list[Term]:
    cycle = next((cycle_term(waves, in_time("intercept", waves)) for waves in stated.harmonics()), None)
    terms = baseline_terms(data, bends=_bends(data, stated), cycle=cycle)
    changes = [FourierBasis.cosines(1, stated.n_waves), *stated.harmonics(most=GAMMA_HARMONICS)]
    changes = [waves.centred(data.rows.time) for waves in changes]
    for p, predictor in enumerate(data.trajectories.predictors):
        terms += curve_terms(p, predictor, data.schema.curves[p], changes, lags)
        terms += subject_terms(p, data, season=stated.season)
        if nonlinear:
            terms += nonlinear_terms(p, data)
    return terms


def _bends(data: ModelFrame, stated: Specification) -> Spline:
    """Of the intercept function. Without a period, their flexibility goes where the visits are."""
    bends, times = smooth_prior(stated.n_knots + 2, first=2), np.unique(data.rows.time)
    if stated.period is not None or not gaps(times).any():
        return bends
    nodes = np.unique(np.r_[0, times, 1])
    return interpolate(nodes, bends(np.interp(nodes, times, closed(times))))


def _serial_z(data: ModelFrame, design: Design, fit: MixedFit) -> float:
    """A score statistic: how much more successive residuals agree than in studies simulated from the fit.

    It costs about one evaluation of the criterion with a serial process, where a fit would take dozens.
    """
    law, rows = design.distribution.given(fit.variances), data.rows
    # With two visits the process is one more intercept, and Laplace's approximation fails for single trials.
    if len(pairs(rows.subject, rows.time)) <= design.n_subjects or law.is_binary:
        return 0.0
    effects = OwnEffects.of(design, fit)
    observed = law.derivatives(design.response, effects.eta).score / np.sqrt(effects.weight)
    simulate = partial(effects.simulated_scores, np.random.default_rng(0))
    excess = excess_correlation(observed, simulate, rows.subject, rows.time)
    return float(excess.correlation / excess.error) if excess.error > 0 else 0.0


def nonlinear_terms(p: int, data: ModelFrame) -> list[Term]:
    predictor, own = data.trajectories.predictors[p], Regressor("own", p)
    principal = np.eye(predictor.n_components, predictor.n_principal)
    scores = data.trajectories.values(own, data.rows, predictor.n_components) @ principal
    bases: dict[TermKind, Heights | Radial] = {
        "heights": Heights.of(predictor.fpca.principal().marginal, data.rows.time, scores)
    }
    bases |= {name: Radial.of(scores, reach) for name, reach in _REACHES.items()}
    inputs = (Input(own, principal),)
    return [
        Term(kind, inputs, variance=f"curve {predictor.name}: {kind}", transform=basis)
        for kind, basis in bases.items()
    ]
