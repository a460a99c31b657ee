"""The numpy engine: minimise the REML criterion over the variances."""

import contextlib
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import MixedFit
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.variances import Variances, spans
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import progress

_FACTORS = np.exp(np.arange(-20, 46, 0.5))  # from all but off, to the largest variance from the smallest
_MOST_FIXED_POINT_STEPS = 8  # they find orders of magnitude at once, but crawl along a ridge
_MOST_IDLE = 4  # evaluations that gain nothing beyond rounding, near the optimum
_NEAR = 1e-2  # the distance from the optimum within which a search has converged
_LEAST_GAIN = 0.05  # in the criterion, for another minimum to be worth a search


@dataclass(frozen=True)
class Optimum:
    estimate: Evaluation
    converged: bool


class _ArrivedError(Exception):
    """Ends the search."""


def optimise(criterion: Criterion, tolerance: float = 1e-4) -> Optimum:
    """`tolerance` is the distance left to the optimum, in about standard errors of the variances.

    A doubtful end is tried again, from where it stopped and then from another start.
    """
    # The criterion errs by about the root of what the mode lacks, and must show gains of tolerance^2.
    criterion.mode_tolerance = float(np.clip(tolerance**4, 1e-14, 1e-3))
    coordinates, near = Coordinates(criterion), criterion.design.start
    start = coordinates.start if near is None else coordinates.near(near)
    best = _descend(criterion, coordinates, start, tolerance)
    again = coordinates.with_other_range(coordinates.point(best.estimate.variances))
    if again is not None:
        other = _descend(criterion, coordinates, again, tolerance)
        best = other if other.estimate.value < best.estimate.value else best
    for retry in (coordinates.point(best.estimate.variances), coordinates.start / 3):
        if not best.converged:
            other = _descend(criterion, coordinates, retry, tolerance)
            best = other if other.estimate.value < best.estimate.value + 1e-6 else best
    for _ in criterion.design.blocks:
        if (leap := _other_valley(criterion, best.estimate)) is None:
            break
        other = _descend(criterion, coordinates, coordinates.point(leap), tolerance)
        if other.estimate.value > best.estimate.value - 1e-3:
            break
        best = other
    return best


def _other_valley(criterion: Criterion, estimate: Evaluation) -> Variances | None:
    """Variances near a lower minimum, if one block's variance alone can reach one.

    A wiggly signal gives two minima: one that ignores it, and one that fits it.
    """
    gains = block_gains(criterion, estimate, _FACTORS)
    if gains.max(initial=0) < _LEAST_GAIN:
        return None
    block, step = np.unravel_index(gains.argmax(), gains.shape)
    name = criterion.design.blocks[block].name
    return estimate.variances.changed({name: estimate.variances[name] * _FACTORS[step]})


def block_gains(criterion: Criterion, estimate: Evaluation, factors: Floats) -> Floats:
    """How far the criterion falls if one block's variance is multiplied by a factor, (blocks, factors).

    Eliminate all other effects, and turn the block to the eigenvectors of what remains of A' W A, with
    the eigenvalues d. Its equations are then (1 + d_k) u_k = r_k, which gives the data's pull r. With
    the variance multiplied by f, direction k adds log(1 + f d_k) to log |H|, and takes
    f r_k^2 / (1 + f d_k) from the penalised deviance.
    """
    design, equations = criterion.design, criterion.equations_at(estimate)
    reduced, unit = equations.reduced, estimate.effects.columns / equations.scales.columns
    if design.crossed:  # They are eliminated once for all blocks, being so many.
        d = design.dense_width
        of_levels = reduced[d:, d:] + np.diag(equations.diagonal[d:])
        reduced = reduced[:d, :d] - reduced[:d, d:] @ np.linalg.solve(of_levels, reduced[d:, :d])
        unit = unit[:d]
    whole, factors = reduced + np.diag(equations.diagonal[: len(unit)]), np.r_[1, factors]
    gains = np.zeros((len(design.blocks), len(factors) - 1))
    for j, span in enumerate(spans(design.blocks, design.n_fixed)):
        rest = np.delete(np.arange(len(unit)), span)
        taken = reduced[span, rest] @ np.linalg.solve(whole[np.ix_(rest, rest)], reduced[rest, span])
        values, vectors = np.linalg.eigh(reduced[span, span] - taken)
        seen = values > 1e-14 * np.diag(reduced)[span].max()
        values, pull = values[seen], ((1 + values) * (unit[span] @ vectors))[seen]
        spread = 1 + np.outer(factors, values)
        along = (np.log(spread) - pull**2 * factors[:, None] / spread).sum(axis=1)
        if (name := design.blocks[j].name) in design.priors:
            along += Priors({name: design.priors[name]}).penalty(estimate.variances[name] * factors)
        gains[j] = along[0] - along[1:]
    return gains


def _descend(criterion: Criterion, coordinates: Coordinates, x: Floats, tolerance: float) -> Optimum:
    """Fixed-point steps find each variance's order of magnitude. L-BFGS-B, with exact gradients, ends."""
    steps = iter(progress(itertools.count(), "REML"))

    def evaluate(point: Floats) -> Evaluation | None:
        next(steps)
        with contextlib.suppress(np.linalg.LinAlgError):  # A step so long that H is singular to rounding.
            return criterion(coordinates.variances(point))
        return None

    best = criterion(coordinates.variances(x))
    for _ in range(_MOST_FIXED_POINT_STEPS):
        point = coordinates.balanced(x, best)
        trial = evaluate(point)
        if trial is None or trial.value >= best.value:
            break
        x, best, gain = point, trial, best.value - trial.value
        if gain <= 1:
            break
    stretch, origin = np.sqrt(coordinates.curvature(x, best)), best.value
    rounding, idle = 1e-11 * len(criterion.design.response), 0

    def distance() -> float:
        step = coordinates.slope(x, best.gradient) / stretch**2
        move = np.clip(x - step, coordinates.lower, coordinates.upper) - x
        return float(np.abs(move * stretch).max(initial=0))

    def objective(stretched: Floats) -> tuple[float, Floats]:
        nonlocal x, best, idle
        point = np.clip(stretched / stretch, coordinates.lower, coordinates.upper)
        here = best if np.abs(point - x).max() < 1e-13 else evaluate(point)
        if here is None:
            return best.value - origin + 1e3, np.zeros_like(point)
        idle = 0 if here.value < best.value - rounding else idle + 1
        if idle > _MOST_IDLE and distance() < _NEAR:
            raise _ArrivedError
        if here.value < best.value + rounding:
            x, best = point, here
            if distance() < tolerance:  # L-BFGS-B's own test, on values, would be lost in rounding.
                raise _ArrivedError
        return here.value - origin, coordinates.slope(point, here.gradient) / stretch

    with contextlib.suppress(_ArrivedError):
        options = {"gtol": 1e-12, "ftol": 1e-14, "maxiter": 300, "maxcor": 30, "maxls": 10}
        if distance() >= tolerance:
            bounds = Bounds(coordinates.lower * stretch, coordinates.upper * stretch)
            minimize(objective, x * stretch, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Optimum(best, distance() < max(_NEAR, tolerance))


def summarise(criterion: Criterion, estimate: Evaluation) -> MixedFit:
    """Add to any engine's estimates their covariance and likelihood."""
    design, equations = criterion.design, criterion.equations_at(estimate)
    p = design.n_fixed
    of_fixed = equations.root[:p] @ equations.root[:p].T
    group_scale, value = equations.scales.group, estimate.value - estimate.penalty
    return MixedFit(
        variances=estimate.variances,
        coefficients=estimate.effects.columns,
        root=equations.root,
        group_effects=estimate.effects.groups,
        group_coupling=group_scale * equations.group_coupling,
        group_variances=group_scale**2 * equations.group_variance,
        restricted_log_likelihood=float(-value / 2),
        log_likelihood=float(-(value + np.linalg.slogdet(2 * np.pi * of_fixed)[1]) / 2),
        n_parameters=p + design.n_variances + len(design.distribution.parameters),
        at_boundary=Coordinates(criterion).at_boundary(estimate.variances),
    )


def posterior_mean(criterion: Criterion, estimate: Evaluation) -> Floats:
    """Of the coefficients: their mode less H^-1 A' (h W') / 2. A logit's mode is too near zero."""
    design, law = criterion.design, criterion.design.distribution.given(estimate.variances.dispersion)
    if law.is_gaussian:
        return estimate.effects.columns
    equations = criterion.equations_at(estimate)
    slope = law.derivatives(design.response, criterion.linear_predictor(estimate)).weight_slope
    drift = equations.solve(equations.scales.from_rows(design, slope * equations.row_variances.predictor))
    return estimate.effects.columns - equations.scales.to_effects(drift).columns / 2
