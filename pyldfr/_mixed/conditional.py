"""Each subject's own effects, given its responses and everything that subjects share."""

import numpy as np

from pyldfr._families import Distribution
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.whitening import LocalEffects, Whitening
from pyldfr._numerics.arrays import Floats, Ints, group_cross, row_dot, spread_by_group, times_each
from pyldfr._numerics.normal import UnitPosterior

_MOST_STEPS = 200
_TOLERANCE = 1e-9  # in the unit of eta


class OwnPrecision:
    """The inverse covariance of a subject's working responses: W~ - W~ Z V Z' W~."""

    def __init__(self, whitening: Whitening, own: Floats, subject: Ints, n_subjects: int) -> None:
        self.whitening, self.own, self.subject, self.n_subjects = whitening, own, subject, n_subjects
        self.weighted = whitening.times(own)
        of_data = group_cross(self.weighted, own, subject, n_subjects)
        self.covariance = UnitPosterior.of(of_data).covariances  # V, (I, q, q)

    def times(self, values: Floats) -> Floats:
        effects = self.covariance @ group_cross(self.weighted, values, self.subject, self.n_subjects)
        spread = spread_by_group(self.own, self.subject, self.n_subjects).T
        return self.whitening.times(values - spread @ effects.reshape(-1, values.shape[1]))


class OwnEffects:
    """eta = shared + own u[subject] + the local effects. Finds their mode, and the normal law around it."""

    def __init__(
        self,
        law: Distribution,
        y: Floats,
        shared: Floats,
        own: Floats,
        subject: Ints,
        n_subjects: int,
        local: LocalEffects,
    ) -> None:
        self.own, self.subject, self.n_subjects, self.local = own, subject, n_subjects, local
        self.unit, self.eta = np.zeros((n_subjects, own.shape[1])), shared
        self.serial, self.visits = local.from_rows(np.zeros(len(y)))
        for count in range(_MOST_STEPS):
            if count == 0 and not law.is_concave:  # As a fit does, it starts from least squares.
                near = law.starting_eta(y) if len(y) else y
                weight = law.positive_weight(y, near)
                score = law.derivatives(y, near).score + weight * (near - self.eta)
            else:
                score, weight = law.derivatives(y, self.eta).score, law.positive_weight(y, self.eta)
            self._factorise(weight)
            unit, serial, visits = self._solve(score, self.unit, self.serial, self.visits)
            move = row_dot(own, unit[subject]) + local.at_rows(serial, visits)
            # Shortened so that the step cannot overshoot, as no weight changes faster than e^eta.
            reach = np.full(n_subjects, 1e-12)
            if not law.is_quadratic:
                np.maximum.at(reach, subject, np.abs(move) / law.unit)
            length = np.log1p(reach) / reach if count or law.is_concave else np.ones(n_subjects)
            self.unit += unit * length[:, None]
            if local.chain is not None:
                self.serial += serial * length[local.chain.subject]
            if local.visit_sd is not None:
                self.visits += visits * length[subject]
            self.eta = self.eta + move * length[subject]
            if reach.max() < _TOLERANCE:
                break
        self._weight_slope = law.derivatives(y, self.eta).weight_slope
        if not law.is_quadratic:
            self._factorise(law.expected_weight(self.eta))

    @staticmethod
    def of(design: Design, fit: MixedFit) -> "OwnEffects":
        """At a fit's own rows."""
        shared = design.offset + design.times(fit.coefficients) + fit.group_effects[design.row_group]
        own = design.subject_columns @ np.linalg.cholesky(fit.variances.covariance(design.subject_blocks))
        law, local = design.distribution.given(fit.variances), design.local(fit.variances)
        return OwnEffects(law, design.response, shared, own, design.subject, design.n_subjects, local)

    @property
    def weight(self) -> Floats:
        return self.whitening.weight

    def precision_times(self, values: Floats) -> Floats:
        return self._precision.times(values)

    def leverages(self) -> Floats:
        """The share of each working response that the subject's effects take up: 1 - that diagonal over W."""
        whitening, chain = self.whitening, self.local.chain
        covariance, weighted = self._precision.covariance, self._precision.weighted
        diagonal = whitening.diagonal - row_dot(weighted, times_each(covariance[self.subject], weighted))
        if chain is not None:
            loading = self.local.serial_sd * chain.loading * whitening.diagonal
            diagonal -= loading**2 * whitening.serial_covariance.diagonal[chain.node]
        return 1 - diagonal / np.maximum(self.weight, 1e-300)

    def skew(self) -> tuple[Floats, Floats]:
        """The unit and serial effects' mean less their mode: -H^-1 A' (h W') / 2, with h = var(eta)."""
        variances = self.leverages() / np.maximum(self.weight, 1e-300)
        score = -variances * self._weight_slope / 2
        return self._solve(score, 0 * self.unit, 0 * self.serial, 0 * self.visits)[:2]

    def simulated_scores(
        self, rng: np.random.Generator, n_draws: int, noise: float = 1.0, more: Floats | float = 0.0
    ) -> Floats:
        """The scores over the roots of the weights in new studies, (N, draws).

        The responses have this share of their `noise`, and these `more` errors in eta.
        """
        local, unit = self.local, rng.standard_normal((*self.unit.shape, n_draws))
        draws = np.einsum("nq,nqb->nb", self.own, unit[self.subject])
        if local.chain is not None:
            draws += local.serial_sd * (local.chain.to_rows @ local.precision.draw(rng, n_draws))
        if local.visit_sd is not None:
            draws += local.visit_sd[:, None] * rng.standard_normal(draws.shape)
        root = np.sqrt(np.maximum(self.weight, 1e-200))[:, None]
        return (
            self.precision_times(draws + more + rng.standard_normal(draws.shape) * np.sqrt(noise) / root)
            / root
        )

    def _factorise(self, weight: Floats) -> None:
        self.whitening = Whitening(self.local, weight)
        self._precision = OwnPrecision(self.whitening, self.own, self.subject, self.n_subjects)

    def _solve(
        self, score: Floats, unit: Floats, serial: Floats, visits: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Newton's step from the given effects: eliminate the local ones, solve, and substitute back."""
        local = self.local

        def local_step(of_rows: Floats) -> tuple[Floats, Floats]:
            on_serial, on_visits = local.from_rows(of_rows)
            return self.whitening.solve(on_serial - local.precision_times(serial), on_visits - visits)

        left = score - self.weight * local.at_rows(*local_step(score))
        gradient = group_cross(self.own, left[:, None], self.subject, self.n_subjects)[:, :, 0] - unit
        step = times_each(self._precision.covariance, gradient)
        return step, *local_step(score - self.weight * row_dot(self.own, step[self.subject]))
