"""The adaptive method's design, this project's extension of the paper. docs/adaptive.md has the formulas."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pyldfr._designs import selection
from pyldfr._designs.baseline import baseline_terms
from pyldfr._designs.formula import Formula, Input, Term
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.nonlinear import Heights, Radial
from pyldfr._designs.priors import by_theory, with_priors
from pyldfr._designs.random_effects import SCORE_ERROR, TIME_EFFECT, ScoreError
from pyldfr._designs.regressors import Predictor, Regressor
from pyldfr._designs.sharing import with_processes, with_seasons
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.reml import criterion_for, optimise, posterior_mean, summarise
from pyldfr._numerics.arrays import Floats, count_for_share, descending_eigen
from pyldfr._numerics.splines import harmonics, interpolate, smooth_prior

_NODES = np.linspace(0, 1, 201)  # functions of time are held as broken lines through these
_SHAPING = 0.1  # the tolerance of the fits that only shape the model, in standard errors
_REACHES = {"whole curves": 1.0, "similar curves": 0.3}  # of the radial terms: a broad one and a local one

_TIMES_PER_KNOT = 10  # of a long study's baseline
_MOST_KNOTS = 100  # each is a column of the design
# An effect is harder to see than the baseline, so it gets fewer functions of time.
_KNOTS_PER_VARYING = 4  # in a long study; otherwise two functions for three knots
_LEAST_VARYING = 2  # the constant and the line

_GAMMA_BASIS = 30  # harmonics in s; the prior leaves the last under 1% of the first wave's SD
_GAMMA_LEVEL_SD = 4.0  # the prior SD of gamma's constant part, above the line's 2.8 and the first wave's 1
_RANK_TOLERANCE = 1e-10  # of the largest prior variance; a smaller one is rounding

_EFFECT_SHARE = 0.995  # the directions of z that are kept carry all but a negligible part of the effect
_MOST_ERROR_DIRECTIONS = 8  # each is a random effect of every subject
_MOST_CORRECTED_FACTORS = 5  # each adds a basis of columns
_CORRECTION_BASIS = 12  # harmonics in time, about as many as step 1 has for a short series
_LEAST_ERROR_VARIANCE = 1e-12  # of z, whose prior variance is 1; keeps the whitening finite


def adaptive_design(asked: ModelFrame, lags: list[float], *, nonlinear: bool) -> tuple[Formula, Design]:
    """Every term, with its prior. Step 1's errors act through the curves' effect, which loose fits give."""
    data = replace(asked, serial="none")
    plain = with_processes(
        data.completed(Formula.of(_terms(data, lags, nonlinear=nonlinear), data.random)), data
    )
    plain = replace(with_priors(with_seasons(plain, data), data), averages=True)
    formula, design = data.unaliased(plain)
    last = _loose_fit(design)

    timed = plain
    if time_effect := selection.time_effect(data, last.scores):
        timed = with_priors(with_seasons(replace(plain, crossed=plain.crossed + time_effect), data), data)
    formula, design = data.unaliased(_with_errors(timed, formula, last.mean, data, lags))
    last = _loose_fit(last.start_of(design))
    # At zero its columns would only cost time. But shared curves may have taken its place, and tests need it.
    if TIME_EFFECT not in last.fit.at_boundary or data.shares_curves:
        plain = timed
    is_auto = asked.serial == "auto"
    serial = selection.shows_serial_process(data, design, last.fit) if is_auto else asked.serial != "none"
    formula, design = data.unaliased(
        replace(_with_errors(plain, formula, last.mean, data, lags), serial=serial)
    )
    return formula, last.start_of(design)


class _Loose(NamedTuple):
    fit: MixedFit
    mean: Floats  # of the coefficients' posterior
    eta: Floats
    scores: Floats  # each row's residual times its weight

    def start_of(self, design: Design) -> Design:
        return replace(design, start=self.fit.variances, near=self.eta)


def _loose_fit(design: Design) -> _Loose:
    criterion = criterion_for(design)
    found = optimise(criterion, _SHAPING).estimate
    law, eta = design.distribution.given(found.variances), criterion.linear_predictor(found)
    scores = law.derivatives(design.response, eta).score
    return _Loose(summarise(criterion, found), posterior_mean(criterion, found), eta, scores)


def _terms(data: ModelFrame, lags: list[float], *, nonlinear: bool) -> list[Term]:
    long_knots = min(data.n_times // _TIMES_PER_KNOT, _MOST_KNOTS) if data.is_long else 0
    n_knots = max(data.time_knots(), long_knots)
    terms = baseline_terms(data, bends=smooth_prior(n_knots + 2, first=2))
    n_varying = min(data.n_times, max(data.n_knots * 2 // 3, n_knots // _KNOTS_PER_VARYING, _LEAST_VARYING))
    for p, predictor in enumerate(data.trajectories.predictors):
        terms += _curve_terms(p, predictor, data.schema.curves[p].unit_grid, n_varying, lags)
        if nonlinear:
            terms += _nonlinear_terms(p, data)
    return terms


def _with_errors(
    plain: Formula, fitted: Formula, coefficients: Floats, data: ModelFrame, lags: list[float]
) -> Formula:
    """`plain` with the errors of step 1, at the sizes that they have if the curves act as in `fitted`."""
    corrections, loadings = [], []
    for p, predictor in enumerate(data.trajectories.predictors):
        by_level = [_error_effects(fitted, coefficients, p, predictor, lags, level) for level in data.levels]
        loadings.append(np.vstack([of_factors for of_factors, _ in by_level]))
        spread = np.sqrt(np.mean([variance for _, variance in by_level], axis=0))
        corrections += _correction_terms(
            p, predictor, loadings[-1], spread, min(data.n_times, _CORRECTION_BASIS)
        )
    priors = {term.variance: by_theory(1 / len(data.rows)) for term in corrections if term.variance} | {
        SCORE_ERROR: by_theory(1.0)
    }
    return replace(
        plain,
        terms=plain.terms + data.for_each_level(corrections),
        score_error=_score_error(data, loadings) if loadings else None,
        priors={**plain.priors, **priors},
    )


def _nonlinear_terms(p: int, data: ModelFrame) -> list[Term]:
    predictor, own = data.trajectories.predictors[p], Regressor("own", p)
    scores = data.trajectories.values(own, data.rows, predictor.n_components)
    bases: dict[str, Heights | Radial] = {
        "heights": Heights.of(predictor.fpca.marginal, data.rows.time, scores)
    }
    bases |= {name: Radial.of(scores, reach) for name, reach in _REACHES.items()}
    inputs = (Input(own, np.eye(predictor.n_components)),)
    labels = [f"curve {predictor.name}: {name}" for name in bases]
    return [
        Term(label, inputs, variance=label, transform=basis)
        for label, basis in zip(labels, bases.values(), strict=True)
    ]


def _error_effects(
    formula: Formula, coefficients: Floats, p: int, predictor: Predictor, lags: list[float], level: int
) -> tuple[Floats, Floats]:
    """At the nodes: the effect of an error in each factor z, and the variance that a visit's noise adds."""
    effects = {
        lag: formula.effect(Regressor("trajectory", p, lag), _NODES, coefficients, level)
        for lag in [0.0, *lags]
    }
    # An error in the trajectory is the opposite error in the departure.
    effects[0.0] -= formula.effect(Regressor("departure", p), _NODES, coefficients, level)
    dynamics = predictor.fpca.dynamics
    by_lag = [dynamics.factor_loadings(_NODES - lag, effect) for lag, effect in effects.items()]
    noise = [dynamics.noise_variance(effect) for effect in effects.values()]
    return np.sum(by_lag, axis=0), np.sum(noise, axis=0)


def _curve_terms(p: int, predictor: Predictor, grid: Floats, n_varying: int, lags: list[float]) -> list[Term]:
    """Nothing is fixed: the data weigh each way in which the curve may act."""
    marginal, dynamics = predictor.fpca.marginal, predictor.fpca.dynamics
    trajectory, departure = Regressor("trajectory", p), Regressor("departure", p)
    every = np.eye(predictor.n_components)
    leading = every[:, : predictor.fpca.n_leading]
    lasts = [
        k < predictor.fpca.n_leading or one.loadings.size > 0 for k, one in enumerate(dynamics.processes)
    ]
    lasting = dynamics.rotation[:, lasts]
    varying = smooth_prior(n_varying, first=1, order=1)
    # If no subject has a trajectory of its own, such an effect could only repeat the intercept function.
    differing = leading if any(one.loadings.size for one in dynamics.processes) else leading[:, :0]

    def of_curve(mixing: Floats) -> tuple[Input, ...]:
        return Input(trajectory, mixing), Input(departure, mixing)

    def term(name: str, inputs: tuple[Input, ...], *, in_time: bool = False) -> Term:
        label = f"curve {predictor.name}: {name}"
        return Term(label, inputs, varying, label) if in_time else Term(label, inputs, variance=label)

    # A gamma(s) that is smooth in s, seen through the eigenfunctions.
    waves = smooth_prior(min(len(grid), _GAMMA_BASIS), first=1)(grid)
    prior = np.c_[np.full(len(grid), _GAMMA_LEVEL_SD), waves]
    smooth = (marginal.weights[:, None] * marginal.eigenfunctions).T @ prior
    values, vectors = descending_eigen(smooth @ smooth.T)
    smooth = (vectors * np.sqrt(np.abs(values)))[:, values > _RANK_TOLERANCE * values[0]]
    terms = [
        term("smooth", of_curve(smooth)),
        term("any shape", of_curve(every)),
        term("varying", of_curve(leading), in_time=True),
        term("trajectory", (Input(trajectory, lasting),)),
        term("trajectory, varying", (Input(trajectory, differing),), in_time=True),
        term("departure", (Input(departure, lasting),)),
    ]
    for number, lag in enumerate(lags, 1):
        earlier = Regressor("trajectory", p, lag)
        terms.append(term(f"lag {number}", (Input(earlier, every),)))
        terms.append(term(f"lag {number}, varying", (Input(earlier, leading),), in_time=True))
    return terms


def _correction_terms(
    p: int, predictor: Predictor, loadings: Floats, spread: Floats, size: int
) -> list[Term]:
    """Room for the responses to correct step 1's mean and loadings, in proportion to their effect.

    `spread` is the effect of a visit's noise. In that unit, step 1's sampling variance is about 1 / N.
    """
    values, vectors = descending_eigen(loadings.T @ loadings)
    rank = min(count_for_share(values, _EFFECT_SHARE), _MOST_CORRECTED_FACTORS)
    if not rank or not spread.any():
        return []
    basis = interpolate(_NODES, harmonics(size)[0](_NODES) * spread[:, None])
    label = f"curve {predictor.name}: corrections"
    return [Term(label, (Input(Regressor("factors", p), block_diag(1.0, vectors[:, :rank])),), basis, label)]


def _score_error(data: ModelFrame, loadings: list[Floats]) -> ScoreError | None:
    """The few directions of z in which a typical subject's error moves the response most."""
    covariance = block_diag(*(paths.mean_covariance() for paths in data.trajectories.paths))
    values, vectors = np.linalg.eigh(covariance)
    root = np.sqrt(np.maximum(values, _LEAST_ERROR_VARIANCE))
    moved = np.hstack(loadings) @ (vectors * root)
    sizes, directions = descending_eigen(moved.T @ moved)
    directions = directions[:, : min(count_for_share(sizes, _EFFECT_SHARE), _MOST_ERROR_DIRECTIONS)]
    if not directions.size:
        return None
    mixings = np.split(vectors / root @ directions, np.cumsum([part.shape[1] for part in loadings])[:-1])
    by_level = np.hstack(np.split(moved @ directions, len(data.levels)))
    error = ScoreError(interpolate(_NODES, by_level), tuple(mixings))
    sizes = np.trace(error.covariances(data.trajectories), axis1=1, axis2=2)
    return replace(error, ceiling=float(sizes[data.rows.subject].max()))
