"""The criterion of a Gaussian response whose rows' variances are known up to one factor."""

from dataclasses import replace
from functools import cache

import numpy as np

from pyldfr._mixed.criterion import Criterion, Evaluation, beyond_information, information, variance_slopes
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.variances import Variances
from pyldfr._numerics.arrays import Floats

_MOST_NEWTON_STEPS = 200


class GaussianCriterion(Criterion):
    """The residual variance r is profiled out, so that only the ratios to it matter, and the score is u / r.

    Without a serial process, no evaluation reads the rows again.
    """

    is_profiled = True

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
        right = equations.scales.factor.T.times(self._right)
        unit = equations.solve(right)
        freedom = len(design.response) - design.n_fixed
        squares = max(self.total - unit @ right, 1e-14 * self.total)
        residual = self._residual(squares, freedom, self.priors.of(ratios.named))
        variances, effects = ratios.scaled(residual), equations.scales.factor.times(unit)
        effects[: design.n_fixed] += self._rough
        value = (
            freedom * np.log(2 * np.pi * residual) + squares / residual + design.n_fixed * np.log(2 * np.pi)
        )

        traces, g = variance_slopes(equations, unit)
        penalty, up, down, bend, x = self._prior(variances, len(traces), residual)
        quadratic_term = unit @ g / residual

        def curvature() -> tuple[Floats, Floats]:
            average = information(equations, g) / residual
            across = quadratic_term + bend * x  # with log r, which the profile eliminates
            profiled = np.outer(across, across) / (squares / residual + bend @ x**2)
            excess = beyond_information(equations, unit / np.sqrt(residual))
            return average + np.diag(bend) - profiled, excess

        return Evaluation(
            value + self._log_det(equations) + self._of_weights + penalty,
            variances,
            effects,
            traces + up - down - quadratic_term,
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

    def held_at(self, variances: Variances) -> Evaluation:
        equations = cache(lambda: self._equations(variances, variances.dispersion))
        return replace(self(variances), variances=variances, equations=equations)

    def _equations(self, variances: Variances, residual: float) -> Equations:
        scales = Scales(self.design, variances, self.fixed_units * np.sqrt(residual))
        if self._is_whitened:
            return self._factorised(
                self._sums(self.design, scales.local, self._weights / residual, self._weighted)[0], scales
            )
        return self._factorised(self.sums if residual == 1 else self.sums.times(1 / residual), scales)
