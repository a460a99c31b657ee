"""Minus twice the restricted log-likelihood, plus the penalty of any priors, with its derivatives.

It is exact for Gaussian responses, and Laplace's approximation for the others (Wood 2011). The derivatives
are in the design's `variance_names`, the logs of the ranges, and the log of a non-Gaussian dispersion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pyldfr._checks import require_memory
from pyldfr._distributions import Distribution
from pyldfr._mixed import derivatives
from pyldfr._mixed.by_levels import ByLevels, LevelSums, Order
from pyldfr._mixed.by_subjects import BySubjects
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.sums import Sums
from pyldfr._mixed.variances import Variances
from pyldfr._mixed.whitening import Local
from pyldfr._numerics.arrays import Floats

_MOST_NEWTON_STEPS = 200
_STALE = 0.1  # H is factorised anew once a step leaves more than this share of the last one's gain


@dataclass(frozen=True)
class Evaluation:
    value: float
    variances: Variances
    effects: Floats  # b
    gradient: Floats
    rising: Floats  # the part of a variance's gradient that holds it down: from log |H|, and from its prior
    of_priors: Floats  # their part of the gradient
    curvature: Callable[
        [], tuple[Floats, Floats]
    ]  # the information, and the penalised blocks' excess over it
    equations: Callable[[], Equations]  # those whose inverse is the covariance of the effects
    penalty: float  # the priors' part of the value


class Criterion:
    """The parts that all families share. `sums` holds A' W A near the optimum, and sets the units."""

    mode_tolerance = 1e-14  # what one more Newton step would gain, where the effects' mode takes steps
    noise = 1.0  # roughly, the variance to which the optimiser's are ratios

    def __init__(self, design: Design, weight: Floats, values: Floats) -> None:
        self.design, self.priors, self._order = design, Priors(design.priors), Order.of(design)
        width = design.width if self._order is None else len(self._order.wide)
        n_own = (
            design.n_subjects * design.subject_columns.shape[1] if self._order is None else design.n_effects
        )
        what = f"A design of {len(weight):,} rows by {design.width:,} columns"
        require_memory(8 * width * (5 * n_own + 8 * width), what, "Use fewer components or levels.")
        self.sums, self._right = self._sums(Local(), weight, values)
        squares = np.diag(self.sums.columns)[: design.n_fixed]
        self.fixed_units = np.sqrt(len(design.response) / np.where(squares > 0, squares, 1.0))
        self._with_prior = [design.variance_names.index(name) for name in self.priors.names]
        # Whether A' W~ A changes with the variances, and not only with the weights.
        self._is_whitened = design.has_visit_effect or (design.chain is not None and self._order is None)

    def __call__(self, variances: Variances) -> Evaluation:
        raise NotImplementedError

    def linear_predictor(self, estimate: Evaluation) -> Floats:
        return self.design.offset + self.design.at_rows(estimate.effects)

    def value_at(self, variances: Variances) -> float:
        """The criterion with no variance profiled out. The design must have no priors."""
        return self(variances).value

    def _sums(self, local: Local, weight: Floats, values: Floats) -> tuple[Sums | LevelSums, Floats]:
        if self._order is None:
            return Sums.of(self.design, local, weight, values)
        return LevelSums.of(self._order, self.design, local, weight, values)

    @staticmethod
    def _factorised(sums: Sums | LevelSums, scales: Scales) -> Equations:
        return BySubjects(sums, scales) if isinstance(sums, Sums) else ByLevels(sums, scales)

    def _prior_slopes(
        self, variances: Variances, size: int, unit: float = 1.0
    ) -> tuple[Floats, Floats, Floats]:
        """phi' = up - down, and its information, with respect to the variances over `unit`."""
        priors, v, found = self.priors, self.priors.of(variances), np.zeros((3, size))
        x = v / unit
        found[:, self._with_prior] = priors.push(v) / x, priors.below / x, priors.curvature(v) / x**2
        return found[0], found[1], found[2]

    def _penalty(self, variances: Variances) -> float:
        return float(self.priors.penalty(self.priors.of(variances)).sum())

    def _log_det(self, equations: Equations) -> float:
        """log |H| - p log(2 pi), with the fixed effects in the design's own units."""
        return equations.log_det - np.log(2 * np.pi * self.fixed_units**2).sum()


class GaussianCriterion(Criterion):
    """The residual variance r is profiled out, so that only the ratios to it matter, and pull = u / r.

    Without a serial process, no evaluation reads the rows again.
    """

    def __init__(self, design: Design) -> None:
        # Least squares takes the bulk of the response away, so that the sums below keep their digits.
        fixed, response = design.fixed, design.response - design.offset
        self._rough = np.linalg.lstsq(fixed.T @ fixed, response @ fixed, rcond=None)[0]
        residuals = response - fixed @ self._rough
        self._weights = np.broadcast_to(design.distribution.weights, residuals.shape)
        self._weighted, self._of_weights = self._weights * residuals, -np.log(self._weights).sum()
        self.total = float(self._weighted @ residuals)
        self.noise = self.total / len(residuals) or 1.0
        super().__init__(design, self._weights, self._weighted)

    def __call__(self, variances: Variances) -> Evaluation:
        design, ratios = self.design, variances.scaled(1 / variances.dispersion)
        equations = self._equations(ratios, 1.0)
        right = equations.scales.stretch.T.times(self._right)
        unit = equations.solve(right)
        freedom = len(design.response) - design.n_fixed
        squares = max(self.total - unit @ right, 1e-14 * self.total)
        residual = self._residual(squares, freedom, self.priors.of(ratios))
        variances, effects = ratios.scaled(residual), equations.scales.stretch.times(unit)
        effects[: design.n_fixed] += self._rough
        penalty = self._penalty(variances)
        value = (
            freedom * np.log(2 * np.pi * residual) + squares / residual + design.n_fixed * np.log(2 * np.pi)
        )

        traces, moves = derivatives.slopes(equations, unit)
        up, down, bend = self._prior_slopes(variances, len(traces), residual)
        falling, x = unit @ moves / residual, np.zeros(len(traces))
        x[self._with_prior] = self.priors.of(ratios)

        def curvature() -> tuple[Floats, Floats]:
            average = derivatives.information(equations, moves) / residual
            across = falling + bend * x  # with log r, which the profile eliminates
            profiled = np.outer(across, across) / (squares / residual + bend @ x**2)
            return average + np.diag(bend) - profiled, derivatives.beyond_information(equations, average)

        return Evaluation(
            value + self._log_det(equations) + self._of_weights + penalty,
            variances,
            effects,
            traces + up - down - falling,
            traces + up,
            up - down,
            curvature,
            cache(lambda: self._equations(variances, residual)),
            penalty,
        )

    def _residual(self, squares: float, freedom: int, ratios: Floats) -> float:
        """The r that minimises freedom log r + squares / r + phi(r ratios), which is convex in log r."""
        priors, residual = self.priors, squares / freedom
        for _ in range(_MOST_NEWTON_STEPS):
            slope = freedom - squares / residual + (priors.push(ratios * residual) - priors.below).sum()
            step = slope / (squares / residual + priors.curvature(ratios * residual).sum())
            if abs(step) < 1e-13:
                break
            residual *= np.exp(-np.clip(step, -1, 1))
        return residual

    def value_at(self, variances: Variances) -> float:
        """The profile has (N - p)(log s + 1), where the residual variance r has (N - p)(log r + s / r)."""
        profile = self(variances)
        ratio = profile.variances.dispersion / variances.dispersion
        return profile.value + (len(self.design.response) - self.design.n_fixed) * (ratio - 1 - np.log(ratio))

    def _equations(self, variances: Variances, residual: float) -> Equations:
        scales = Scales(self.design, variances, self.fixed_units * np.sqrt(residual))
        if self._is_whitened:
            return self._factorised(
                self._sums(scales.local, self._weights / residual, self._weighted)[0], scales
            )
        return self._factorised(self.sums if residual == 1 else self.sums.times(1 / residual), scales)


class LaplaceCriterion(Criterion):
    """Each evaluation finds the effects' mode by Newton's method, starting from the last one.

    log |H| also moves because W follows the mode: by sum_j h_j W'_j d eta_j, where h is the diagonal of
    A H^-1 A'. The mode itself moves by H^-1 times the change in the penalised score, and so one more
    solve, drift = H^-1 A' (h W'), gives that part of every slope: pull = u - drift. The curvature ignores it.
    """

    def __init__(self, design: Design) -> None:
        law = design.distribution.given(design.start.dispersion if design.start else 1.0)
        self._eta = law.starting_eta(design.response) if design.near is None else design.near
        super().__init__(design, law.expected_weight(self._eta), self._eta)
        self._last_sums = self.sums

    def __call__(self, variances: Variances) -> Evaluation:
        design, law = self.design, self.design.distribution.given(variances.dispersion)
        scales = Scales(design, variances, self.fixed_units)
        equations, unit, eta, penalised = self._mode(scales, law)
        spread, (_, weight, slope) = equations.row_variances, law.derivatives(design.response, eta)
        drift = equations.solve(scales.from_rows(slope * spread))
        traces, moves = derivatives.slopes(equations, unit)
        gradient, expected, of_dispersion = traces - (unit - drift) @ moves, law.expected_weight(eta), 0.0
        if law.parameter:
            level, score, by_weight = law.dispersion_slopes(design.response, eta)
            move = scales.from_rows(score)
            gradient = np.r_[gradient, -2 * level.sum() + spread @ by_weight + drift @ move]
            # Its average information is that of one more variance, of the working responses.
            traces, moves, of_dispersion = np.r_[traces, 0], np.c_[moves, move], np.sum(score**2 / weight)
        up, down, bend = self._prior_slopes(variances, len(traces))

        def curvature() -> tuple[Floats, Floats]:
            average = derivatives.information(equations, moves)
            average[design.n_variances :, design.n_variances :] += of_dispersion
            return average + np.diag(bend), derivatives.beyond_information(equations, average)

        def with_expected_weights() -> Equations:
            """As in mgcv's covariance. They differ only under a non-canonical link."""
            if np.array_equal(weight, expected):
                return equations
            return self._factorised(self._sums(scales.local, expected, eta)[0], scales)

        return Evaluation(
            penalised + self._log_det(equations) + (penalty := self._penalty(variances)),
            variances,
            scales.stretch.times(unit),
            gradient + up - down,
            traces + up,
            up - down,
            curvature,
            cache(with_expected_weights),
            penalty,
        )

    def _mode(self, scales: Scales, law: Distribution) -> tuple[Equations, Floats, Floats, float]:
        """One factorisation serves for several steps, since a step costs far less."""
        design, y = self.design, self.design.response

        def penalised(unit: Floats, eta: Floats) -> float:
            return -2 * law.log_likelihood(y, eta).sum() + unit @ scales.precision.times(unit)

        # The first step is weighted least squares around the last linear predictor, with its sums.
        (score, weight, _), sums = law.derivatives(y, self._eta), self._last_sums
        if self._is_whitened or not np.allclose(weight, sums.whitening.weight, rtol=np.sqrt(_STALE), atol=0):
            sums = self._sums(scales.local, weight, score)[0]
        equations = self._factorised(sums, scales)
        unit = equations.solve(scales.from_rows(score + sums.whitening.weight * (self._eta - design.offset)))
        eta = design.offset + scales.at_rows(unit)
        value, gain, is_fresh = penalised(unit, eta), np.inf, False

        for _ in range(_MOST_NEWTON_STEPS):
            score, weight, _ = law.derivatives(y, eta)
            slope = scales.from_rows(score) - scales.precision.times(unit)
            step = equations.solve(slope)
            if is_fresh := not self.mode_tolerance <= step @ slope < _STALE * gain:
                sums = self._sums(scales.local, weight, score)[0]
                equations = self._factorised(sums, scales)
                step = equations.solve(slope)
            if (gain := step @ slope) < self.mode_tolerance:
                break
            move = scales.at_rows(step)
            for length in 0.5 ** np.arange(40):
                if (new := penalised(unit + length * step, eta + length * move)) <= value + 1e-12 * abs(
                    value
                ):
                    unit, eta, value = unit + length * step, eta + length * move, new
                    break
            else:
                if is_fresh:
                    break
        self._eta, self._last_sums = eta, sums
        return equations, unit, eta, value


def criterion_for(design: Design) -> Criterion:
    return GaussianCriterion(design) if design.distribution.is_gaussian else LaplaceCriterion(design)
