"""The terms for step 1's errors, which matter as far as a trajectory acts otherwise than a departure."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pyldfr._numerics.arrays import Floats, count_for_share, descending_eigen
from pyldfr._numerics.splines import harmonics, interpolate
from pyldfr._terms.formula import Formula, Input, Term
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.priors import by_theory
from pyldfr._terms.random_effects import ScoreError
from pyldfr._terms.regressors import Predictor, Regressor
from pyldfr._terms.specification import SCORE_ERROR

_NODES = np.linspace(0, 1, 201)  # functions of time are held as broken lines through these
_EFFECT_SHARE = 0.995  # the directions of z that are kept carry all but a negligible part of the effect
_MOST_ERROR_DIRECTIONS = 8  # each is a random effect of every subject
_MOST_CORRECTED_FACTORS = 5  # each adds a basis of columns
_CORRECTION_BASIS = 12  # harmonics in time, about as many as step 1 has for a short series
_LEAST_ERROR_VARIANCE = 1e-12  # of z, whose prior variance is 1; keeps the whitening finite


class ErrorEffects(NamedTuple):
    """Of one curve, at the nodes."""

    loadings: Floats  # the effect of an error in each factor z, for each level of `curves_by` in turn
    noise: Floats  # the variance that a visit's departure would add if it were taken for its trajectory

    @staticmethod
    def of(
        formula: Formula, coefficients: Floats, data: ModelFrame, p: int, lags: list[float]
    ) -> "ErrorEffects":
        dynamics, loadings, noise = data.trajectories.predictors[p].fpca.dynamics, [], []
        for level in data.levels:
            effects = {
                lag: formula.effect(Regressor("trajectory", p, lag), _NODES, coefficients, level)
                for lag in [0.0, *lags]
            }
            # An error in the trajectory is the opposite error in the departure.
            effects[0.0] -= formula.effect(Regressor("departure", p), _NODES, coefficients, level)
            by_lag = [dynamics.factor_loadings(_NODES - lag, effect) for lag, effect in effects.items()]
            loadings.append(np.sum(by_lag, axis=0))
            noise.append(np.sum([dynamics.noise_variance(effect) for effect in effects.values()], axis=0))
        return ErrorEffects(np.vstack(loadings), np.mean(noise, axis=0))


def with_errors(formula: Formula, effects: list[ErrorEffects], data: ModelFrame) -> Formula:
    """With each subject's score error, and with corrections of step 1's mean and loadings."""
    corrections, size = [], min(data.n_times, _CORRECTION_BASIS)
    for p, (predictor, own) in enumerate(zip(data.trajectories.predictors, effects, strict=True)):
        corrections += _correction_terms(p, predictor, own.loadings, np.sqrt(own.noise), size)
    priors = {term.variance: by_theory(1 / len(data.rows)) for term in corrections if term.variance}
    return replace(
        formula,
        terms=formula.terms + data.for_each_level(corrections),
        score_error=_score_error(data, [own.loadings for own in effects]),
        priors={**formula.priors, **priors, SCORE_ERROR: by_theory(1.0)},
    )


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
    variance = f"curve {predictor.name}: corrections"
    return [
        Term(
            "corrections",
            (Input(Regressor("factors", p), block_diag(1.0, vectors[:, :rank])),),
            basis,
            variance,
        )
    ]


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
