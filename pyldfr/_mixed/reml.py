"""The numpy engine: Newton's method for the variances, within their bounds, and damped where a step fails."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.exact import GaussianCriterion
from pyldfr._mixed.laplace import LaplaceCriterion
from pyldfr._mixed.variances import Priors, Variances
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import progress
from pyldfr.errors import DataError

_FACTORS = np.exp(np.arange(-20, 46, 0.5))  # from all but off, to the largest variance from the smallest
_LEAST_GAIN = 0.05  # in the criterion, for another minimum to be worth a search
_LONGEST, _SHORTEST = 3.0, 1e-8  # of a step, in about the log of a variance
_RELIEF = 3.0  # by which a step that succeeds divides the damping
_MOST_MISSED = 10.0  # times the gain that a failed step promised: the most that counts of its loss
_MOST_STEPS = 200
_MOST_IDLE = 4  # evaluations that gain nothing beyond rounding, near the optimum
_NEAR = 1e-2  # the distance from the optimum within which a search has converged
_ROUGH = 0.1  # the tolerance of a search that only asks which of two minima is the lower
_SHORT = 1.0  # a step after which the change in the slopes tells of the curvature at its end


@dataclass(frozen=True)
class Optimum:
    estimate: Evaluation
    converged: bool


def criterion_for(design: Design) -> Criterion:
    law = design.distribution
    return GaussianCriterion(design) if law.is_quadratic and not law.n_spread else LaplaceCriterion(design)


def criterion_at(design: Design, variances: Variances) -> Criterion:
    """For evaluations at given variances, which no hole of Laplace's approximation may stop."""
    criterion = criterion_for(replace(design, start=variances))
    criterion.has_positive_weights = not design.distribution.is_concave
    return criterion


def optimise(
    criterion: Criterion, tolerance: float = 1e-4, budget: float = np.inf, *, afresh: bool = False
) -> Optimum:
    """`tolerance` is the distance left to the optimum, in about standard errors of the variances.

    A search that does not converge is tried again, from where it stopped and then from another start.
    All the searches together take at most `budget` steps. With `afresh`, the usual start is tried beside the
    design's own: two terms that can explain the same thing give two minima, and each start favours one.
    """
    criterion.steps_left = budget
    # The criterion errs by about the root of what the mode lacks, and must show gains of tolerance^2.
    criterion.mode_tolerance = float(np.clip(tolerance**4, 1e-14, 1e-3))
    try:
        return _optimise(criterion, tolerance, afresh)
    except np.linalg.LinAlgError:
        design = criterion.design
        law = design.distribution.starting(design.response, design.offset)
        causes = [message for message, _ in law.cautions(design.response, law.starting_eta(design.response))]
        cause = " ".join(causes) or "Simplify the random effects, or choose another family."
        raise DataError(
            f"The responses leave next to no noise, and the model cannot be fitted. {cause}"
        ) from None


def _optimise(criterion: Criterion, tolerance: float, afresh: bool) -> Optimum:
    if not (criterion.design.distribution.is_concave or criterion.has_positive_weights):
        # Laplace's own optimum lies near that with positive weights, unless it has fallen into a hole.
        criterion.has_positive_weights = True
        positive = _search(criterion, tolerance, afresh)
        criterion.has_positive_weights, coordinates = False, Coordinates(criterion)
        with suppress(np.linalg.LinAlgError):
            found = descend(criterion, coordinates, coordinates.point(positive.estimate.variances), tolerance)
            if found.converged:
                return found
        criterion.has_positive_weights = True
        return positive
    return _search(criterion, tolerance, afresh)


def _search(criterion: Criterion, tolerance: float, afresh: bool) -> Optimum:
    coordinates, near = Coordinates(criterion), criterion.design.start
    start = coordinates.start if near is None else coordinates.near(near)
    best = descend(criterion, coordinates, start, tolerance)
    if afresh:
        with suppress(np.linalg.LinAlgError):  # A second start that cannot be evaluated loses nothing.
            rough = descend(criterion, coordinates, coordinates.start, _ROUGH).estimate
            if rough.value < best.estimate.value:
                best = descend(criterion, coordinates, coordinates.point(rough.variances), tolerance)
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


def descend(criterion: Criterion, coordinates: Coordinates, x: Floats, tolerance: float) -> Optimum:
    best = criterion(coordinates.variances(x))
    if not len(x):
        return Optimum(best, True)
    rounding, idle, damping = 1e-11 * len(criterion.design.response), 0, np.zeros(len(x))
    secants: list[tuple[Floats, Floats]] = []
    model = _Quadratic(coordinates, x, best)
    for _ in itertools.islice(progress(itertools.count(), "REML"), _MOST_STEPS):
        step, distance = model.step(secants, 0 * damping)
        if distance < tolerance or (idle > _MOST_IDLE and distance < _NEAR) or criterion.steps_left <= 0:
            break
        criterion.steps_left -= 1
        step = model.step(secants, damping)[0] if damping.any() else step
        point, lengths = np.clip(x + step, coordinates.lower, coordinates.upper), np.abs(step / model.strides)
        if lengths.max() < _SHORTEST:
            break
        try:
            trial = criterion(coordinates.variances(point))
        except np.linalg.LinAlgError:  # A step so long that H is singular to rounding.
            damping = 4 * damping - model.slope @ step / (lengths @ lengths)
            continue
        idle = 0 if trial.value < best.value - rounding else idle + 1
        secant = step, coordinates.slope(point, trial.gradient) - model.slope
        secants = [*secants[-3:], secant] if lengths.max() < _SHORT else []
        # So near, the slopes are more exact than the values.
        flatter = abs((model.slope + secant[1]) @ step) < abs(model.slope @ step)
        if trial.value < best.value + rounding or (distance < 10 * _NEAR and flatter):
            x, best, damping = point, trial, damping / _RELIEF
            model = _Quadratic(coordinates, x, best)
        else:
            # Along an axis that overshot, the slope has turned. Those are damped most, and the others go on.
            overshot, hoped = np.maximum(step * (model.slope + secant[1]), 0), -model.slope @ step
            shares = (overshot + 1e-300 * lengths**2) / (overshot.sum() + 1e-300 * lengths @ lengths)
            missed = np.clip(2 * (trial.value - best.value) + hoped, hoped, _MOST_MISSED * hoped)
            damping = 2 * damping + missed * shares / np.maximum(lengths, lengths.max() / 10) ** 2
    return Optimum(best, distance < max(_NEAR, tolerance))


class _Quadratic:
    """The criterion around x, made convex."""

    def __init__(self, axes: Coordinates, x: Floats, here: Evaluation) -> None:
        jacobian = axes.jacobian(x)
        curvature = axes.curvature(x, here, jacobian)
        self.slope, self.strides = jacobian @ here.gradient, axes.strides(x)
        factors = np.where(axes.is_plain, _far_away(here, np.diag(jacobian), np.abs(np.diag(curvature))), 1)
        # An axis that presses on its bound stays there, and must not bend the others' model.
        self._free = free = np.where(self.slope > 0, x > axes.lower, x < axes.upper)
        curvature = (curvature * np.sqrt(np.outer(factors, factors)))[np.ix_(free, free)]

        # Each axis is measured in about its standard errors from here on.
        self._sizes = np.sqrt(np.maximum(np.abs(np.diag(curvature)), np.abs(self.slope[free]) / 100) + 1e-14)
        values, vectors = np.linalg.eigh(curvature / np.outer(self._sizes, self._sizes))
        self._convex = vectors * np.maximum(np.abs(values), 1e-8) @ vectors.T
        reach = _LONGEST * self.strides
        self._bounds = [
            np.clip(end - x, -reach, reach)[free] * self._sizes for end in (axes.lower, axes.upper)
        ]

    def step(self, secants: list[tuple[Floats, Floats]], damping: Floats) -> tuple[Floats, float]:
        """To the minimum, and how far that is. The changes of slope in recent steps mend the curvature."""
        free, sizes, convex = self._free, self._sizes, self._convex.copy()
        for move, change in secants:  # BFGS's update, damped as by Powell (1978).
            s, y = move[free] * sizes, change[free] / sizes
            if not move[~free].any() and (expected := s @ (bent := convex @ s)) > 0:
                y = y if s @ y > expected / 5 else bent + (y - bent) * 0.8 * expected / (expected - s @ y)
                convex += np.outer(y, y) / (s @ y) - np.outer(bent, bent) / expected
        convex += np.diag(damping[free] / (sizes * self.strides[free]) ** 2 + 1e-12 * np.diag(convex))
        values, vectors = np.linalg.eigh(convex)  # Rounding can leave the updates indefinite.
        root = (vectors * np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))).T
        descent, step = -self.slope[free] / sizes, np.zeros(len(free))
        found = np.linalg.solve(convex := root.T @ root, descent)
        if (found < self._bounds[0]).any() or (found > self._bounds[1]).any():
            found = lsq_linear(root, root @ found, self._bounds, "bvls", tol=1e-14).x
        step[free] = found / sizes
        return step, float(np.sqrt(max(found @ (2 * descent - convex @ found), 0)))


def _far_away(here: Evaluation, per_step: Floats, curvature: Floats) -> Floats:
    """Factors for the curvature, so that a variance finds its order of magnitude in one step.

    Far from its optimum, the slope f - q in log v has one constant and one exponential part. The step to
    zero is then log(q / f), which is MacKay's. It is Newton's if the curvature is the logarithmic
    mean of the two.
    """
    f = np.maximum(here.trace_term * per_step, 1e-100)
    q = np.maximum(f - here.gradient * per_step, 1e-3 * f)
    log = np.log(q / f) + 1e-100
    return f * np.expm1(log) / log / np.clip(curvature, np.minimum(f, q), np.maximum(f, q))
