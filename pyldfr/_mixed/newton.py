"""Newton's method for the variances, within their bounds, and damped where a step fails."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import progress

_LONGEST, _SHORTEST = 3.0, 1e-8  # of a step, in about the log of a variance
_RELIEF = 3.0  # by which a step that succeeds divides the damping
_MOST_MISSED = 10.0  # times the gain that a failed step promised: the most that counts of its loss
_MOST_STEPS = 200
_MOST_IDLE = 4  # evaluations that gain nothing beyond rounding, near the optimum
_NEAR = 1e-2  # the distance from the optimum within which a search has converged
_SHORT = 1.0  # a step after which the change in the slopes tells of the curvature at its end


@dataclass(frozen=True)
class Optimum:
    estimate: Evaluation
    converged: bool


def descend(criterion: Criterion, coordinates: Coordinates, x: Floats, tolerance: float) -> Optimum:
    best = criterion(coordinates.variances(x))
    if not len(x):
        return Optimum(best, True)
    rounding, idle, damping = 1e-11 * len(criterion.design.response), 0, np.zeros(len(x))
    secants: list[tuple[Floats, Floats]] = []
    model = _Quadratic(coordinates, x, best)
    for _ in itertools.islice(progress(itertools.count(), "REML"), _MOST_STEPS):
        step, distance = model.step(secants, 0 * damping)
        if distance < tolerance or (idle > _MOST_IDLE and distance < _NEAR):
            break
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
