"""The numpy engine: minimise the REML criterion over the variances."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import MixedFit, Variances, spans
from pyldfr._mixed.families import FAMILIES
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import progress

_FLOOR = 1e-8  # the least variance, in units of the variance at which an effect begins to matter
_BOUNDARY = 1e-4  # in the same units: below this, a variance is reported as zero
_TRIANGLE = np.tril_indices(2)


class Coordinates:
    """The optimiser's view of the variances.

    A variance is v = unit (e^x - 1), where `unit` is the size at which it begins to matter. This
    is linear near zero, so that the slope there says whether to leave the boundary, and
    logarithmic above. A correlated pair uses its Cholesky factor. Each x is then stretched by the
    root of its rough information, so that all directions curve alike.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.design = design = criterion.design
        sums, p = criterion.sums, design.n_fixed
        gram = sums.columns
        free = np.diag(gram) - (gram[:p] * np.linalg.solve(gram[:p, :p], gram[:p])).sum(axis=0)
        free = np.maximum(free, 1e-12 * np.diag(gram))
        own = np.diag(sums.subjects.own.mean(axis=0))
        subject_spans = list(zip(design.subject_blocks, spans(design.subject_blocks), strict=True))
        self._single = [span for block, span in subject_spans if not block.correlated]
        self._pair = next((span for block, span in subject_spans if block.correlated), None)
        self._pair_units = np.zeros(0) if self._pair is None else own[self._pair] ** -0.5

        # For each plain variance: its name, its information, how many effects share it, and a start.
        plain = [
            (block.name, free[span].sum(), 2 + block.size / 10, 3.0)
            for block, span in zip(design.blocks, spans(design.blocks, p), strict=True)
        ]
        plain += [
            (block.name, own[span].sum(), design.n_subjects / 2, 1.5)
            for block, span in subject_spans
            if not block.correlated
        ]
        if design.grouped:
            plain.append(("group", sums.groups[:, -1].mean(), design.n_groups / 2, 1.5))
        self.names = [name for name, *_ in plain]
        information, counts, starts = np.array([numbers for _, *numbers in plain]).reshape(-1, 3).T
        self._units = 1 / np.where(information > 0, information, 1.0)
        limits = [(0.0, 28.0)] * len(plain)
        if self._pair is not None:
            counts, starts = np.r_[counts, [design.n_subjects / 4] * 3], np.r_[starts, 2.0, 0.0, 1.0]
            limits += [(-1e6, 1e6)] * 3
        self._free_dispersion = design.family != "gaussian" and FAMILIES[design.family].has_dispersion
        if self._free_dispersion:
            counts, starts = np.r_[counts, len(design.response) / 4], np.r_[starts, 0.0]
            limits.append((-18.0, 16.0))
        self._stretch = np.sqrt(counts)
        self.start = starts * self._stretch
        self.bounds = np.reshape(limits, (-1, 2)) * self._stretch[:, None]

    def variances(self, point: Floats) -> Variances:
        x, n_plain, n_blocks = point / self._stretch, len(self._units), len(self.design.blocks)
        plain = self._units * (np.expm1(x[:n_plain]) + _FLOOR)
        subject = np.zeros((self.design.subject_columns.shape[1],) * 2)
        for span, variance in zip(self._single, plain[n_blocks:], strict=False):
            subject[span, span] = variance * np.eye(span.stop - span.start)
        if self._pair is not None:
            root = self._pair_root(x)
            floor = _FLOOR * self._pair_units**2 + 1e-12 * (root**2).sum(axis=1)
            subject[self._pair, self._pair] = root @ root.T + np.diag(floor)
        dispersion = np.exp(x[-1]) if self._free_dispersion else 1.0
        return Variances(plain[:n_blocks], subject, plain[-1] if self.design.grouped else 0.0, dispersion)

    def point(self, variances: Variances) -> Floats:
        """The inverse of `variances`."""
        if self.design.family == "gaussian":
            variances = variances.scaled(1 / variances.dispersion)
        x = np.log1p(self._plain(variances, np.mean) / self._units)
        if self._pair is not None:
            pair = variances.subject[self._pair, self._pair] / np.outer(self._pair_units, self._pair_units)
            x = np.r_[x, np.linalg.cholesky(pair + (_FLOOR + 1e-12 * np.trace(pair)) * np.eye(2))[_TRIANGLE]]
        if self._free_dispersion:
            x = np.r_[x, np.log(variances.dispersion)]
        return np.clip(x * self._stretch, *self.bounds.T)

    def slope(self, point: Floats, gradient: Variances) -> Floats:
        x = point / self._stretch
        slope = self._plain(gradient, np.sum) * self._units * np.exp(x[: len(self._units)])
        if self._pair is not None:
            by_root = 2 * gradient.subject[self._pair, self._pair] @ self._pair_root(x)
            slope = np.r_[slope, (by_root * self._pair_units[:, None])[_TRIANGLE]]
        if self._free_dispersion:
            slope = np.r_[slope, gradient.dispersion]
        return slope / self._stretch

    def at_boundary(self, variances: Variances) -> tuple[str, ...]:
        x = self.point(variances) / self._stretch
        names = [name for name, value in zip(self.names, x, strict=False) if value < _BOUNDARY]
        if self._pair is not None:
            first, both, second = x[len(self.names) :][:3] ** 2
            zero = {"subject": first, "slope": both + second}
            names += [name for name, size in zero.items() if size < _BOUNDARY] or (
                ["correlation"] if second < _BOUNDARY else []
            )
        return tuple(names)

    def _plain(self, variances: Variances, merge: Callable[[Floats], float]) -> Floats:
        subject = [merge(np.diag(variances.subject)[span]) for span in self._single]
        return np.r_[variances.blocks, subject, [variances.group] * self.design.grouped]

    def _pair_root(self, x: Floats) -> Floats:
        root = np.zeros((2, 2))
        root[_TRIANGLE] = x[len(self._units) :][:3]
        return root * self._pair_units[:, None]


@dataclass(frozen=True)
class Optimum:
    estimate: Evaluation
    converged: bool


def optimise(criterion: Criterion, start: Variances | None = None, tolerance: float = 1e-4) -> Optimum:
    """L-BFGS-B with exact gradients. A doubtful end is tried again from two other starts."""
    coordinates = Coordinates(criterion)
    first = coordinates.start if start is None else coordinates.point(start)
    best = _descend(criterion, coordinates, first, tolerance)
    for retry in (coordinates.point(best.estimate.variances), coordinates.start / 3):
        if not best.converged:
            other = _descend(criterion, coordinates, retry, tolerance)
            best = other if other.estimate.value < best.estimate.value + 1e-6 else best
    return best


def _descend(criterion: Criterion, coordinates: Coordinates, start: Floats, tolerance: float) -> Optimum:
    best = criterion(coordinates.variances(start))
    best_point, origin = start, best.value
    steps = iter(progress(itertools.count(), "REML"))

    def objective(point: Floats) -> tuple[float, Floats]:
        nonlocal best, best_point
        next(steps)
        try:
            here = best if np.array_equal(point, best_point) else criterion(coordinates.variances(point))
        except np.linalg.LinAlgError:  # A trial step so long that H is singular to rounding.
            return best.value - origin + 1e3, np.zeros_like(point)
        if here.value < best.value:
            best, best_point = here, point.copy()
        return here.value - origin, coordinates.slope(point, here.gradient)

    if len(start):
        options = {"gtol": tolerance, "ftol": 1e-13, "maxiter": 300, "maxcor": 30, "maxls": 12}
        minimize(objective, start, jac=True, method="L-BFGS-B", bounds=coordinates.bounds, options=options)
    slope = coordinates.slope(best_point, best.gradient)
    remaining = np.clip(best_point - slope, *coordinates.bounds.T) - best_point
    return Optimum(best, bool(np.abs(remaining).max(initial=0) < max(1e-2, 2 * tolerance)))


def summarise(criterion: Criterion, estimate: Evaluation) -> MixedFit:
    """Add to any engine's estimates their covariance and likelihood."""
    design, equations = criterion.design, criterion.equations_at(estimate)
    p = design.n_fixed
    of_fixed = equations.root[:p] @ equations.root[:p].T
    group_scale = equations.scales.group
    return MixedFit(
        variances=estimate.variances,
        coefficients=estimate.effects.columns,
        root=equations.root,
        group_effects=estimate.effects.groups,
        group_coupling=group_scale * equations.group_coupling,
        group_variances=group_scale**2 * equations.group_variance,
        restricted_log_likelihood=float(-estimate.value / 2),
        log_likelihood=float(-(estimate.value + np.linalg.slogdet(2 * np.pi * of_fixed)[1]) / 2),
        n_parameters=p + design.n_variances + FAMILIES[design.family].has_dispersion,
        at_boundary=Coordinates(criterion).at_boundary(estimate.variances),
    )
