"""The fitted rows' residuals, and what they would look like if the model were right."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pyldfr._fpca.components import FAINT
from pyldfr._mixed.conditional import OwnEffects
from pyldfr._mixed.design import Design
from pyldfr._mixed.reml import criterion_at
from pyldfr._numerics.arrays import Floats, descending_eigen
from pyldfr._numerics.banded import Tridiagonal
from pyldfr._results.model import Model
from pyldfr._results.prediction import score_errors
from pyldfr._support.options import ResidualKind
from pyldfr._terms.regressors import Trajectories

_LEAST_NOISE_SHARE = 0.25  # of the residual variance, however large the scores' error is thought to be


class Residuals:
    """Given the subjects' effects. A fit passes the trajectories and the design that it has at hand."""

    def __init__(self, model: Model, known: tuple[Trajectories, Design] | None = None) -> None:
        self.model, self.rows = model, model.responses
        if known is None:
            trajectories = model.trajectories()
            known = trajectories, model.formula.design(model.schema, trajectories, self.rows)
        self.trajectories, self.design = known
        self.law = model.distribution(self.rows)
        self.effects = OwnEffects.of(self.design, model.fit)
        self.eta = self.effects.eta

    def of_kind(self, kind: ResidualKind) -> Floats:
        law, y = self.law, self.rows.response
        if kind == "quantile":
            return self._given_the_others(*self._with_shared_effects())
        if kind == "normalized":
            return self._normalized()
        raw = y / law.trials - law.mean(self.eta)
        if kind == "deviance":
            return np.sign(raw) * np.sqrt(law.deviances(y, self.eta))
        variance = np.maximum(law.variance(law.mean(self.eta)), 1e-300)  # It is 0 under separation.
        return raw / np.sqrt(variance) if kind == "pearson" else raw

    def _given_the_others(self, leverages: Floats, skew: Floats | float = 0.0) -> Floats:
        """Quantile residuals under the law of each eta without its own response.

        At the leverage h and the weight w, it has the variance v = h / (w (1 - h)) and the mean eta - v l'.
        """
        y, h = self.rows.response, np.clip(leverages, 0, 1 - 1e-9)
        variance = h / (1 - h) / self._root**2
        score = self.law.derivatives(y, self.eta).score
        return self.law.quantile_residuals(y, self.eta - variance * score + skew / (1 - h), np.sqrt(variance))

    def _with_shared_effects(self) -> tuple[Floats, Floats]:
        """The whole leverages, and what the other rows add to eta's mean beyond its mode."""
        variances = self.model.fit.variances
        equations = criterion_at(replace(self.design, near=self.eta), variances)(variances).equations()
        h, scales = equations.row_variances, equations.scales
        score = -h * self.law.derivatives(self.rows.response, self.eta).weight_slope / 2
        return h * self.effects.weight, scales.at_rows(equations.solve(scales.from_rows(score))) - h * score

    def _normalized(self) -> Floats:
        """The working errors e, local effects included, times the inverse Cholesky root of their covariance.

        For a serial process, e_j / m_j - rho_j e_(j-1) / m_(j-1) has a tridiagonal covariance.
        """
        effects, local = self.effects, self.effects.local
        weight = self._root**2
        errors = self.law.derivatives(self.rows.response, self.eta).score / weight
        errors += local.at_rows(effects.serial, effects.visits)
        noise = 1 / weight + (0 if local.visit_sd is None else local.visit_sd**2)
        if local.chain is None:
            return errors / np.sqrt(noise)
        node, loading = local.chain.node, local.chain.loading
        rho = np.where(np.diff(node, prepend=-1) > 0, np.exp(-local.chain.step[node] / local.serial_range), 1)
        errors, noise = errors / loading, noise / loading**2
        variances = local.serial_sd**2 * (1 - rho**2) + noise + rho**2 * np.roll(noise, 1)
        root = Tridiagonal(variances, -rho[1:] * noise[:-1]).cholesky()
        return root.solve(errors - rho * np.roll(errors, 1))

    def labelled(self, values: Floats) -> pd.Series:
        """On the fitted frame's index, with NaN for the rows that the mixed model did not use."""
        model = self.model
        whole = np.full(len(model.visits), np.nan)
        whole[model.visits.usable] = values
        labels, positions = model.frame_rows()
        return pd.Series(whole[np.argsort(positions)], labels, name="residual")

    @cached_property
    def spread(self) -> Floats:
        """Each Pearson residual's standard deviation under the model.

        The subject's effects take up part of it. The published method's scores add their error, which
        differs from row to row: the checks allow for that, or they would fail every such fit.
        """
        return np.sqrt(self._variance * self._left)

    @property
    def _variance(self) -> Floats:
        return self._noise_share + self._allowance * self._score_variance

    @cached_property
    def pearson(self) -> Floats:
        """The scores over their standard deviations: Pearson's residuals, in an exponential family."""
        return self.law.derivatives(self.rows.response, self.eta).score / self._root * self._size

    @cached_property
    def _root(self) -> Floats:
        return np.sqrt(np.maximum(self.effects.weight, 1e-200))

    @cached_property
    def _size(self) -> Floats | float:
        """A weight that multiplies the likelihood leaves the response's variance as it is."""
        return 1.0 if self.law.weights_are_precisions else 1 / np.sqrt(self.law.weights)

    @cached_property
    def standardised(self) -> Floats:
        """Quantile residuals, each with about the variance 1."""
        return self._given_the_others(1 - self._left) / np.sqrt(self._variance)

    def beyond_constant_effects(self) -> Floats:
        """Pearson residuals, had each visit's own curve an effect that is constant in time, and no other.

        Flexible terms can fit the shocks at a few shared curves, and the published fit misses their effect.
        """
        model, formula, root = self.model, self.model.formula, self._root
        values = {r: x for r, x in formula.values(self.trajectories, self.rows).items() if r.is_of_curve}
        dense = replace(formula, crossed=()).contrast(values, self.rows.time, formula.level(self.rows))
        fitted = dense @ model.fit.coefficients[: dense.shape[1]]
        whole = [one.coefficients for one in model.expansions] if model.kept else model.visits.projections
        scores = np.hstack([_principal_scores(one) for one in whole])
        # The other terms may have taken up a part of that effect, so their size is fitted again too.
        rest = self.design.times(model.fit.coefficients) - fitted
        columns = np.c_[fitted, rest, np.ones(len(rest)), scores[model.visits.usable]]
        fitted, scores = np.split(self.effects.precision_times(columns) / root[:, None], [1], axis=1)
        left = self.pearson + fitted[:, 0]
        left -= scores @ np.linalg.lstsq(scores, left, rcond=None)[0]
        return left / left.std()

    def simulate(self, n_draws: int) -> Floats:
        """Pearson residuals over `spread` in studies drawn from the model, (N, draws). Seeded."""
        rng, errors = np.random.default_rng(0), np.zeros((len(self.rows), n_draws))
        for p, effects in self._unmodelled.items():
            errors += score_errors.error_draws(self.trajectories.paths[p], self.rows, effects, rng, n_draws)
        errors *= np.sqrt(self._allowance)
        return self.effects.simulated_scores(rng, n_draws, self._noise_share, errors) / self.spread[:, None]

    @cached_property
    def _unmodelled(self) -> dict[int, dict[float, Floats]]:
        """The effects of each predictor whose scores' error is left in the residuals."""
        found = [
            score_errors.curve_effects(self.model, p, self.rows) for p in range(len(self.model.predictors))
        ]
        return {p: beta for p, (beta, theta) in enumerate(found) if theta is None}

    @cached_property
    def _score_variance(self) -> Floats:
        """In units of the response's own."""
        variance = np.zeros(len(self.rows))
        for p, effects in self._unmodelled.items():
            variance += score_errors.error_variance(self.trajectories.paths[p], self.rows, effects)
        return variance * self.effects.weight

    @cached_property
    def _left(self) -> Floats:
        """The share of a response's variance that its subject's effects leave in the residual."""
        return np.maximum(1 - self.effects.leverages(), 1e-9)

    @cached_property
    def _allowance(self) -> float:
        """The share of the scores' supposed error that the residuals have room for.

        With many effects for few subjects, the fit's own formula overstates it.
        """
        excess = np.sum(self.pearson**2) / self._left.sum() - 1
        room = 1 - _LEAST_NOISE_SHARE if self.law.has_scale else max(excess, 0)
        return float(min(room / max(self._score_variance.mean(), 1e-12), 1))

    @cached_property
    def _noise_share(self) -> float:
        """A free variance has taken up the scores' error, and this much of it is the response's own."""
        return 1 - self.law.has_scale * self._allowance * float(self._score_variance.mean())


def _principal_scores(curves: Floats) -> Floats:
    """Less the faint ones, which could fit any effect of a few shared curves."""
    centred = np.nan_to_num(curves - np.nanmean(curves, axis=0))
    variances, axes = descending_eigen(centred.T @ centred)
    return centred @ axes[:, variances > FAINT * variances[0]]
