"""The criterion of any family, by Laplace's approximation.

Each evaluation finds the effects' mode by Newton's method, starting from the last one.

log |H| also moves because W follows the mode: by sum_j h_j W'_j d eta_j, where h is the diagonal of
A H^-1 A'. The mode itself moves by H^-1 times the change in the penalised score, and so one more
solve, drift = H^-1 A' (h W'), gives that part of every slope: its score is u - drift.
The curvature ignores it.

Where the likelihood is not concave, an effect that rests on a row or two can have two modes. As they meet,
H is singular and the criterion falls without bound. With the family's *positive weights*
in log |H|, it has no such holes. A serial process always needs them, since it gives each row an effect.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pyldfr._families import Distribution
from pyldfr._families.slopes import STEP, slopes
from pyldfr._mixed.criterion import Criterion, Evaluation, beyond_information, information, variance_slopes
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.variances import Variances
from pyldfr._numerics.arrays import Floats

_MOST_NEWTON_STEPS = 200
_STALE = 0.1  # H is factorised anew once a step leaves more than this share of the last one's gain


class _Mode(NamedTuple):
    equations: Equations
    unit: Floats
    eta: Floats


class LaplaceCriterion(Criterion):
    def __init__(self, design: Design) -> None:
        law, y = design.distribution, design.response
        law = law.starting(y, design.offset) if design.start is None else law.given(design.start)
        self._eta = law.starting_eta(y) if design.near is None else design.near
        super().__init__(design, law.expected_weight(self._eta), self._eta)
        self.noise = 1.0 if law.link.ratio else law.dispersion
        self._last_sums = self.sums
        self.has_positive_weights = not law.is_concave and design.chain is not None
        # Least squares takes the bulk of eta away, so that the fixed unit effects stay small.
        self._rough = np.linalg.lstsq(design.fixed, self._eta - design.offset, rcond=None)[0]
        self._offset = design.offset + design.fixed @ self._rough

    def __call__(self, variances: Variances) -> Evaluation:
        design, y = self.design.given(variances), self.design.response
        law, scales = design.distribution.given(variances), Scales(design, variances, self.fixed_units)
        newton, unit, eta = mode = self._mode(scales, law)

        def weight_of(law: Distribution, eta: Floats = eta) -> Floats:
            return law.laplace_weight(y, eta) if self.has_positive_weights else law.derivatives(y, eta).weight

        equations, (_, weight, slope) = newton, law.derivatives(y, eta)
        if self.has_positive_weights:
            step = STEP / np.sqrt(law.expected_weight(eta) + 1 / law.unit**2)
            weight = weight_of(law)
            slope = (weight_of(law, eta + step) - weight_of(law, eta - step)) / (2 * step)
            equations = self._at_weights(scales, weight)
        elif not np.array_equal(weight, newton.whitening.weight):
            raise np.linalg.LinAlgError("the mode of the effects is not a proper one")
        h, likelihood = equations.row_variances, law.log_likelihood(y, eta)
        drift = newton.solve(scales.from_rows(slope * h))
        traces, g = variance_slopes(equations, unit)
        own = slopes(law, y, eta, likelihood, weight_of)
        own_g = scales.from_rows(own.score)
        gradient = np.r_[traces - (unit - drift) @ g, h @ own.weight + drift @ own_g - 2 * own.likelihood]
        if is_loaded := design is not self.design:
            gradient[-law.n_spread :] += (
                _of_loadings(equations, mode, law, drift, slope * h) @ law.spread_columns
            )
        penalty, up, down, bend, _ = self._prior(variances, len(gradient))

        def curvature() -> tuple[Floats, Floats]:
            # The family's parameters have the average information of further variances.
            average = information(equations, np.c_[g, own_g])
            average[design.n_variances :, design.n_variances :] += 2 * own.information
            if is_loaded:  # The spread scales whole errors. A row tells as much of that as of a variance.
                spread, columns = slice(-law.n_spread, None), np.asarray(law.spread_columns)
                average[spread], average[:, spread] = 0, 0
                average[spread, spread] = columns.T @ columns
            return average + np.diag(bend), beyond_information(equations, unit)

        def with_expected_weights() -> Equations:
            """As in mgcv's covariance. They differ only under a non-canonical link."""
            expected = law.expected_weight(eta)
            return equations if np.array_equal(weight, expected) else self._at_weights(scales, expected)

        effects = scales.factor.times(unit)
        effects[: design.n_fixed] += self._rough
        return Evaluation(
            unit @ scales.precision.times(unit) - 2 * likelihood.sum() + self._log_det(equations) + penalty,
            variances,
            effects,
            gradient + up - down,
            np.pad(traces, (0, law.n_parameters)) + up,
            up - down,
            curvature,
            cache(with_expected_weights),
            penalty,
        )

    def _at_weights(self, scales: Scales, weight: Floats) -> Equations:
        self._last_sums = self._sums(scales.design, scales.local, weight, weight)[0]
        return self._factorised(self._last_sums, scales)

    def _for_step(self, scales: Scales, weight: Floats, positive: Callable[[], Floats]) -> Equations:
        """Newton's, unless negative weights make them indefinite."""
        try:
            return self._at_weights(scales, weight)
        except np.linalg.LinAlgError:
            return self._at_weights(scales, positive())

    def _mode(self, scales: Scales, law: Distribution) -> _Mode:
        """One factorisation serves for several steps, since a step costs far less."""
        y = self.design.response

        def penalised(unit: Floats, eta: Floats) -> float:
            return -2 * law.kernel(y, eta).sum() + unit @ scales.precision.times(unit)

        # The first step is weighted least squares around the last linear predictor, with its sums if they
        # serve.
        weight, sums = law.positive_weight(y, self._eta), self._last_sums
        is_same = scales.design is self.design and not self._is_whitened
        if is_same and np.allclose(weight, sums.whitening.weight, rtol=np.sqrt(_STALE), atol=0):
            equations = self._factorised(sums, scales)
        else:
            equations = self._at_weights(scales, weight)
        working = law.derivatives(y, self._eta).score + equations.whitening.weight * (
            self._eta - self._offset
        )
        unit = equations.solve(scales.from_rows(working))
        eta = self._offset + scales.at_rows(unit)
        worst, gain = penalised(0 * unit, self._offset), np.inf
        while (value := penalised(unit, eta)) > worst + 1:  # It overshot, at rows of little weight.
            unit, eta = unit / 2, (eta + self._offset) / 2

        for count in reversed(range(_MOST_NEWTON_STEPS)):
            score, weight, _ = law.derivatives(y, eta)
            slope = scales.from_rows(score) - scales.precision.times(unit)
            step, is_fresh = equations.solve(slope), np.array_equal(weight, equations.whitening.weight)
            if not (is_fresh or (count and self.mode_tolerance <= step @ slope < _STALE * gain)):
                equations = self._for_step(scales, weight, lambda: law.positive_weight(y, eta))  # noqa: B023
                step, is_fresh = equations.solve(slope), True
            if (gain := step @ slope) < self.mode_tolerance or not count:
                break
            move = scales.at_rows(step)
            for length in 0.5 ** np.arange(40):
                new = penalised(unit + length * step, eta + length * move)
                if new <= value + 1e-12 * abs(value):
                    unit, eta, value = unit + length * step, eta + length * move, new
                    break
            else:
                if is_fresh:
                    break
        self._eta = eta
        return _Mode(equations, unit, eta)


def _of_loadings(equations: Equations, mode: _Mode, law: Distribution, drift: Floats, hw: Floats) -> Floats:
    """The criterion's slope in the log of each row's squared loading on the serial process.

    With s for the process's part of eta, the slope in the log loading is -2 l' s from the deviance,
    2 W cov(s, eta) from log |H|, and what the change of eta does to W there. `hw` is h W'.
    """
    design, scales = equations.design, equations.scales
    score, weight, _ = law.derivatives(design.response, mode.eta)
    s, of_drift = (scales.local.at_rows(x[design.places.serial], x[:0]) for x in (mode.unit, drift))
    direct = equations.whitening.weight * equations.serial_covariances - score * s
    return direct + ((hw - weight * scales.at_rows(drift)) * s + score * of_drift) / 2
