"""Minus twice the restricted log-likelihood, plus the penalty of any priors, with its gradient.

It is exact for Gaussian responses, and Laplace's approximation for the others (Wood 2011).
"""

from dataclasses import dataclass, replace

import numpy as np

from pyldfr._distributions import Distribution
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations, Scales
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.sums import Effects, Sums
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances, name_pair, spans
from pyldfr._mixed.whitening import Local, Whitening
from pyldfr._numerics.arrays import Floats

_MOST_NEWTON_STEPS = 200


@dataclass(frozen=True)
class Evaluation:
    value: float
    variances: Variances
    gradient: Variances  # with respect to each variance, and to the logs of the dispersion and the range
    effects: Effects
    log_det_gradient: Variances  # times a variance, this part is its effects' degrees of freedom
    penalty: float = 0.0  # the priors' part of the value


class Criterion:
    """The parts that all families share. `sums` holds A' W A near the optimum, and sets the units."""

    mode_tolerance = 1e-14  # what one more Newton step would gain, where the effects' mode takes steps
    noise = 1.0  # roughly, the variance to which the optimiser's are ratios

    def __init__(self, design: Design, sums: Sums) -> None:
        self.design, self.sums, self.priors = design, sums, Priors(design.priors)
        squares = np.diag(self.sums.columns)[: design.n_fixed]
        self.fixed_units = np.sqrt(len(design.response) / np.where(squares > 0, squares, 1.0))

    def __call__(self, variances: Variances) -> Evaluation:
        raise NotImplementedError

    def equations_at(self, estimate: Evaluation) -> Equations:
        """The equations whose inverse is the covariance of the effects."""
        raise NotImplementedError

    def linear_predictor(self, estimate: Evaluation) -> Floats:
        design, effects = self.design, estimate.effects
        local = design.local(estimate.variances).at_rows(effects.serial, effects.visits)
        return design.offset + effects.at_rows(design) + local

    def value_at(self, variances: Variances) -> float:
        """The criterion with no variance profiled out. The design must have no priors."""
        return self(variances).value

    def scales(self, variances: Variances) -> Scales:
        design = self.design
        penalised = [
            np.full(block.size, np.sqrt(variances[block.name])) for block in design.blocks + design.crossed
        ]
        return Scales(
            np.concatenate([self.fixed_units, *penalised]),
            np.sqrt(variances[GROUP]) if design.grouped else 0.0,  # Crossed groups are among the columns.
            np.linalg.cholesky(variances.covariance(design.subject_blocks)),
            design.local(variances),
        )

    def _with_priors(self, found: Evaluation, unit: float = 1.0) -> Evaluation:
        """The gradient is with respect to the variances over `unit`."""
        priors, v = self.priors, self.priors.of(found.variances)
        push, penalty = priors.push(v), float(priors.penalty(v).sum())

        def plus(gradient: Variances, by_log: Floats) -> Variances:
            return gradient.changed(
                dict(zip(priors.names, priors.of(gradient) + by_log * unit / v, strict=True))
            )

        return replace(
            found,
            value=found.value + penalty,
            gradient=plus(found.gradient, push - priors.below),
            log_det_gradient=plus(found.log_det_gradient, push),
            penalty=penalty,
        )

    def _log_det(self, equations: Equations) -> float:
        """log |H| - p log(2 pi), with the fixed effects in the design's own units."""
        return equations.log_det - np.log(2 * np.pi * self.fixed_units**2).sum()

    def _slopes(self, equations: Equations, unit: Effects, pull: Effects) -> tuple[Variances, Variances]:
        """The gradient, and its part from log |H|.

        Take effects b = L u with the covariance D = L L', and let V be their block of H^-1. At the
        mode F is stationary in b, so only D's own places in F count. These are b' D^-1 b, and
        log |H| = log |D| + log |D^-1 + data|. Their derivatives with respect to D are

            -D^-1 b b' D^-1 = -L^-T u u' L^-1      and      D^-1 - D^-1 (L V L') D^-1 = L^-T (I - V) L^-1.

        Together, dF/dD = L^-T (I - V - sym(pull u')) L^-1 with pull = u. For a Gaussian response the
        variances are ratios to the residual's, and pull = u / residual. For the others W moves with the
        mode, and pull = u - drift (see LaplaceCriterion). Sum over the effects that share D, and take
        the trace where D = v I. The serial process has the precision Q / v in place of I / v, and its range
        moves Q alone: dF = tr(dQ V) - d log |Q| + pull' dQ u.
        """
        design, scales = self.design, equations.scales
        inverse = np.linalg.inv(scales.subject)

        def per_variance(columns: Floats, groups: float, subjects: Floats) -> Variances:
            columns, subjects = columns / scales.columns**2, inverse.T @ (subjects + subjects.T) @ inverse / 2
            named = {name: columns[span].sum() for name, span in design.spans.items()}
            for block, span in zip(design.subject_blocks, spans(design.subject_blocks), strict=True):
                own = subjects[span, span]
                named |= name_pair(own) if block.correlated else {block.name: np.trace(own)}
            return Variances(named | ({GROUP: groups / scales.group**2} if design.grouped else {}), 0.0)

        columns, groups, subjects = equations.unit_variances()
        columns, groups = 1 - columns, design.n_groups - groups
        subjects = design.n_subjects * np.eye(len(subjects)) - subjects
        gradient = per_variance(
            columns - pull.columns * unit.columns,
            groups - float(pull.groups @ unit.groups),
            subjects - pull.subjects.T @ unit.subjects,
        )
        of_log_det, local = per_variance(columns, groups, subjects), scales.local
        if local.visit_sd is not None:
            freedom, variance = len(unit.visits) - equations.row_variances.visits, local.visit_sd[0] ** 2
            of_log_det = of_log_det.changed({VISIT: freedom / variance})
            gradient = gradient.changed({VISIT: (freedom - pull.visits @ unit.visits) / variance})
        if local.chain is not None:
            band, prior, variance = equations.row_variances.serial, local.precision.matrix, local.serial_sd**2
            freedom = len(unit.serial) - prior.trace_with(band)
            of_log_det = of_log_det.changed({SERIAL: freedom / variance})
            squares = pull.serial @ prior.times(unit.serial)
            gradient = gradient.changed({SERIAL: (freedom - squares) / variance})
            moved, of_prior = local.precision.slopes()
            by_range = moved.trace_with(band) - of_prior + pull.serial @ moved.times(unit.serial)
            gradient = replace(gradient, serial_range=by_range)
        return gradient, of_log_det


class GaussianCriterion(Criterion):
    """The residual variance is profiled out, so that only the ratios to it matter.

    Without a serial process, no evaluation reads the rows again.
    """

    def __init__(self, design: Design) -> None:
        # Least squares takes the bulk of the response away, so that the sums below keep their digits.
        fixed, response = design.fixed, design.response - design.offset
        rough = np.linalg.lstsq(fixed.T @ fixed, response @ fixed, rcond=None)[0]
        residuals, self._rough = response - fixed @ rough, np.pad(rough, (0, design.width - len(rough)))
        self._weights = np.broadcast_to(design.distribution.weights, residuals.shape)
        self._weighted, self._of_weights = self._weights * residuals, -np.log(self._weights).sum()
        self.total = float(self._weighted @ residuals)
        self.noise = self.total / len(residuals) or 1.0
        sums, self._right = Sums.of(design, Whitening(Local(), self._weights), self._weighted)
        super().__init__(design, sums)

    def __call__(self, variances: Variances) -> Evaluation:
        ratios = variances.scaled(1 / variances.dispersion)
        equations = self._equations(self.scales(ratios), 1.0)
        right = equations.scales.to_unit_sums(self._right, self._weighted)
        unit = equations.solve(right)
        freedom = len(self.design.response) - self.design.n_fixed
        squares = max(self.total - unit.dot(right), 1e-14 * self.total)
        residual = self._residual(squares, freedom, self.priors.of(ratios))
        value = freedom * np.log(2 * np.pi * residual) + squares / residual
        value += self._log_det(equations) + self._of_weights
        effects = equations.scales.to_effects(unit)
        gradient, of_log_det = self._slopes(equations, unit, Effects(*(part / residual for part in unit)))
        found = Evaluation(
            value + self.design.n_fixed * np.log(2 * np.pi),
            ratios.scaled(residual),
            gradient,
            effects._replace(columns=effects.columns + self._rough, serial=unit.serial / np.sqrt(residual)),
            of_log_det,
        )
        return self._with_priors(found, residual)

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

    def equations_at(self, estimate: Evaluation) -> Equations:
        residual = estimate.variances.dispersion
        scales = self.scales(estimate.variances)
        scales.columns[: self.design.n_fixed] *= np.sqrt(residual)
        return self._equations(scales, residual)

    def _equations(self, scales: Scales, residual: float) -> Equations:
        if scales.local.exists:
            sums = Sums.of(self.design, Whitening(scales.local, self._weights / residual), self._weighted)[0]
        else:
            sums = self.sums if residual == 1 else self.sums.times(1 / residual)
        return Equations(self.design, sums, scales)


class LaplaceCriterion(Criterion):
    """Each evaluation finds the effects' mode by Newton's method, starting from the last one.

    log |H| also moves because W follows the mode: by sum_j h_j W'_j d eta_j, where h is the diagonal of
    A H^-1 A'. The mode itself moves by H^-1 times the change in the penalised score, and so one more
    solve, drift = H^-1 A' (h W'), gives that part of every derivative.
    """

    def __init__(self, design: Design) -> None:
        self._eta = design.distribution.starting_eta(design.response)
        super().__init__(design, self._expected_sums(design, self._eta, 1.0, Local()))
        self._last_sums, self._last_dispersion = self.sums, np.nan

    def __call__(self, variances: Variances) -> Evaluation:
        design, law = self.design, self.design.distribution.given(variances.dispersion)
        equations, unit, eta, penalised = self._mode(self.scales(variances), law)
        spread = equations.row_variances.predictor
        slope = law.derivatives(design.response, eta).weight_slope
        drift = equations.solve(equations.scales.from_rows(design, slope * spread))
        by_dispersion = 0.0
        if law.parameter:
            level, score, weight = law.dispersion_slopes(design.response, eta)
            moved = equations.scales.at_rows(design, drift)
            by_dispersion = float(-2 * level.sum() + spread @ weight + moved @ score)
        gradient, of_log_det = self._slopes(equations, unit, unit.plus(drift, -1.0))
        value, effects = penalised + self._log_det(equations), equations.scales.to_effects(unit)
        gradient = replace(gradient, dispersion=by_dispersion)
        return self._with_priors(Evaluation(value, variances, gradient, effects, of_log_det))

    def _mode(self, scales: Scales, law: Distribution) -> tuple[Equations, Effects, Floats, float]:
        design, y = self.design, self.design.response

        def penalised(unit: Effects) -> tuple[Floats, float]:
            eta = design.offset + scales.at_rows(design, unit)
            deviance = -2 * law.log_likelihood(y, eta).sum()
            return eta, deviance + unit.dot(equations.prior_pull(unit))

        # The first step is weighted least squares around the last linear predictor, with its sums.
        score, weight, _ = law.derivatives(y, self._eta)
        working = score + weight * (self._eta - design.offset)
        if law.dispersion == self._last_dispersion and not scales.local.exists:
            sums, right = self._last_sums, Effects.from_rows(design, working)
        else:
            sums, right = Sums.of(design, Whitening(scales.local, weight), working)
        equations = Equations(design, sums, scales)
        unit = equations.solve(scales.to_unit_sums(right, working))
        eta, value = penalised(unit)

        for _ in range(_MOST_NEWTON_STEPS):
            score, weight, _ = law.derivatives(y, eta)
            sums, right = Sums.of(design, Whitening(scales.local, weight), score)
            equations = Equations(design, sums, scales)
            slope = scales.to_unit_sums(right, score).plus(equations.prior_pull(unit), -1)
            step = equations.solve(slope)
            if step.dot(slope) < self.mode_tolerance:
                break
            for length in 0.5 ** np.arange(40):
                new_eta, new_value = penalised(unit.plus(step, length))
                if new_value <= value + 1e-12 * abs(value):
                    break
            else:
                break
            unit, eta, value = unit.plus(step, length), new_eta, new_value
        self._eta, self._last_sums, self._last_dispersion = eta, sums, law.dispersion
        return equations, unit, eta, value

    def equations_at(self, estimate: Evaluation) -> Equations:
        scales, eta = self.scales(estimate.variances), self.linear_predictor(estimate)
        sums = self._expected_sums(self.design, eta, estimate.variances.dispersion, scales.local)
        return Equations(self.design, sums, scales)

    def _expected_sums(self, design: Design, eta: Floats, dispersion: float, local: Local) -> Sums:
        """With expected weights, as in mgcv's covariance. They differ only under a non-canonical link."""
        weight = design.distribution.given(dispersion).expected_weight(eta)
        return Sums.of(design, Whitening(local, weight), eta)[0]


def criterion_for(design: Design) -> Criterion:
    return GaussianCriterion(design) if design.distribution.is_gaussian else LaplaceCriterion(design)
