"""The numpy engine: minimise the REML criterion over the variances."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.exact import GaussianCriterion
from pyldfr._mixed.laplace import LaplaceCriterion
from pyldfr._mixed.newton import Optimum, descend
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.variances import Variances
from pyldfr._numerics.arrays import Floats
from pyldfr.errors import DataError

_FACTORS = np.exp(np.arange(-20, 46, 0.5))  # from all but off, to the largest variance from the smallest
_LEAST_GAIN = 0.05  # in the criterion, for another minimum to be worth a search


def criterion_for(design: Design) -> Criterion:
    law = design.distribution
    return GaussianCriterion(design) if law.is_quadratic and not law.n_spread else LaplaceCriterion(design)


def criterion_at(design: Design, variances: Variances) -> Criterion:
    """For evaluations at given variances, which no hole of Laplace's approximation may stop."""
    criterion = criterion_for(replace(design, start=variances))
    criterion.has_positive_weights = not design.distribution.is_concave
    return criterion


def optimise(criterion: Criterion, tolerance: float = 1e-4) -> Optimum:
    """`tolerance` is the distance left to the optimum, in about standard errors of the variances.

    A search that does not converge is tried again, from where it stopped and then from another start.
    """
    # The criterion errs by about the root of what the mode lacks, and must show gains of tolerance^2.
    criterion.mode_tolerance = float(np.clip(tolerance**4, 1e-14, 1e-3))
    try:
        return _optimise(criterion, tolerance)
    except np.linalg.LinAlgError:
        design = criterion.design
        law = design.distribution.starting(design.response, design.offset)
        causes = [message for message, _ in law.cautions(design.response, law.starting_eta(design.response))]
        cause = " ".join(causes) or "Simplify the random effects, or choose another family."
        raise DataError(
            f"The responses leave next to no noise, and the model cannot be fitted. {cause}"
        ) from None


def _optimise(criterion: Criterion, tolerance: float) -> Optimum:
    if not (criterion.design.distribution.is_concave or criterion.has_positive_weights):
        # Laplace's own optimum lies near that with positive weights, unless it has fallen into a hole.
        criterion.has_positive_weights = True
        positive = _search(criterion, tolerance)
        criterion.has_positive_weights, coordinates = False, Coordinates(criterion)
        with suppress(np.linalg.LinAlgError):
            found = descend(criterion, coordinates, coordinates.point(positive.estimate.variances), tolerance)
            if found.converged:
                return found
        criterion.has_positive_weights = True
        return positive
    return _search(criterion, tolerance)


def _search(criterion: Criterion, tolerance: float) -> Optimum:
    coordinates, near = Coordinates(criterion), criterion.design.start
    start = coordinates.start if near is None else coordinates.near(near)
    best = descend(criterion, coordinates, start, tolerance)
    again = coordinates.with_other_range(coordinates.point(best.estimate.variances))
    if again is not None:
        other = descend(criterion, coordinates, again, tolerance)
        best = other if other.estimate.value < best.estimate.value - tolerance**2 else best
    for retry in (coordinates.point(best.estimate.variances), coordinates.start / 3):
        if not best.converged:
            other = descend(criterion, coordinates, retry, tolerance)
            best = other if other.estimate.value < best.estimate.value + 1e-6 else best
    for _ in criterion.design.blocks:
        if (leap := _other_valley(criterion, best.estimate)) is None:
            break
        other = descend(criterion, coordinates, coordinates.point(leap), tolerance)
        if other.estimate.value > best.estimate.value - 1e-3:
            break
        best = other
    return best


def _other_valley(criterion: Criterion, estimate: Evaluation) -> Variances | None:
    """Variances near a lower minimum, if one block's variance alone can reach one.

    A wiggly signal gives two minima: one that ignores it, and one that fits it.
    """
    gains = block_gains(criterion, estimate, _FACTORS)
    here = np.searchsorted(_FACTORS, 1)
    for side in (gains[:, here:], gains[:, here::-1]):  # It lies beyond a ridge.
        side[~np.logical_or.accumulate(np.diff(side, prepend=0) < -1e-9, axis=1)] = 0
        side[np.diff(side, prepend=0) < 0] = 0
    if gains.max(initial=0) < _LEAST_GAIN:
        return None
    block, step = np.unravel_index(gains.argmax(), gains.shape)
    name = criterion.design.blocks[block].name
    return estimate.variances.changed({name: estimate.variances[name] * _FACTORS[step]})


def block_gains(criterion: Criterion, estimate: Evaluation, factors: Floats) -> Floats:
    """How far the criterion falls if one block's variance is multiplied by a factor, (blocks, factors).

    Eliminate all other effects, and turn the block to the eigenvectors of what remains of A' W A, with
    the eigenvalues d. Its equations are then (1 + d_k) u_k = r_k, which gives the score r. With
    the variance multiplied by f, direction k adds log(1 + f d_k) to log |H|, and takes
    f r_k^2 / (1 + f d_k) from the penalised deviance.
    """
    design, equations, factors = criterion.design, estimate.equations(), np.r_[1, factors]
    gains = np.zeros((len(design.blocks), len(factors) - 1))
    for j, span in enumerate(design.spans[block.name] for block in design.blocks):
        # The block of I - V has the eigenvalues d / (1 + d). Written so, it keeps the digits of a tiny d.
        learnt, vectors = np.linalg.eigh(equations.covariance[span] @ equations.reduced[:, span])
        values = learnt / np.maximum(
            (vectors * (equations.covariance[span, span] @ vectors)).sum(axis=0), 1e-300
        )
        seen = values > 1e-14 * np.diag(equations.reduced)[span].max()
        unit = estimate.effects[span] / equations.scales.sd[span]
        values, score = values[seen], ((1 + values) * (unit @ vectors))[seen]
        spread = 1 + np.outer(factors, values)
        along = (np.log(spread) - score**2 * factors[:, None] / spread).sum(axis=1)
        if (name := design.blocks[j].name) in design.priors:
            along += Priors({name: design.priors[name]}).penalty(estimate.variances[name] * factors)
        gains[j] = along[0] - along[1:]
    return gains


def summarise(criterion: Criterion, estimate: Evaluation) -> MixedFit:
    """Add to any engine's estimates their covariance and likelihood."""
    design, law, p = criterion.design, estimate.equations().shared_law(), criterion.design.n_fixed
    of_fixed, value = law.root[:p] @ law.root[:p].T, estimate.value - estimate.penalty
    return MixedFit(
        variances=estimate.variances,
        coefficients=estimate.effects[design.places.columns].copy(),
        group_effects=estimate.effects[design.places.groups].copy(),
        restricted_log_likelihood=float(-value / 2),
        log_likelihood=float(-(value + np.linalg.slogdet(2 * np.pi * of_fixed)[1]) / 2),
        n_parameters=p + design.n_variances + design.distribution.n_parameters,
        at_boundary=Coordinates(criterion).at_boundary(estimate.variances),
        has_positive_weights=criterion.has_positive_weights,
        **law._asdict(),
    )


def posterior_mean(criterion: Criterion, estimate: Evaluation) -> Floats:
    """Of the coefficients: their mode less H^-1 A' (h W') / 2. A logit's mode is too near zero."""
    design, law = criterion.design, criterion.design.distribution.given(estimate.variances)
    slope = law.derivatives(design.response, criterion.linear_predictor(estimate)).weight_slope
    if not slope.any():
        return estimate.effects[design.places.columns]
    equations = estimate.equations()
    drift = equations.solve(equations.scales.from_rows(slope * equations.row_variances))
    return (estimate.effects - equations.scales.factor.times(drift) / 2)[design.places.columns]
