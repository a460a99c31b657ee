"""A fit as a linear function of its errors, with S for the dense coefficients' posterior covariance."""

from functools import cached_property

import numpy as np

from pyldfr._designs.clusters import TimeBlocks
from pyldfr._inference import sandwich
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.reml import posterior_mean
from pyldfr._numerics.arrays import Floats, by_row


class Linearised:
    """The design must have its groups as a crossed factor."""

    def __init__(self, criterion: Criterion, estimate: Evaluation, blocks: list[TimeBlocks]) -> None:
        self._criterion, self.estimate, self.equations = criterion, estimate, estimate.equations()
        self.design = design = criterion.design
        self.eta, self.mode = criterion.linear_predictor(estimate), estimate.effects[: design.dense_width]
        law = design.distribution.given(estimate.variances)
        self.scores = law.derivatives(design.response, self.eta).score
        self.clusterings = [sandwich.by_time(self.equations, self.scores, each) for each in blocks]
        if design.n_subjects > 1:
            self.clusterings.append(sandwich.by_subjects(self.equations, self.scores))

    def project(self, columns: Floats) -> tuple[Floats, Floats]:
        """The penalised regression of columns on the design: its unit effects, and the information left."""
        scales, weight = self.equations.scales, self.equations.whitening.weight
        effects = self.equations.solve(scales.from_rows(by_row(weight, columns)))
        left = by_row(np.sqrt(weight), columns - scales.at_rows(effects))
        steps = scales.innovations.times(effects)
        return effects, left.T @ left + steps.T @ steps

    @cached_property
    def covariance(self) -> Floats:
        d = self.design.dense_width
        return self.equations.covariance[:, :d] * np.outer(self._sd, self._sd)

    @property
    def root(self) -> Floats:
        """Of the covariance."""
        return self.equations.shared_law().root[: self.design.dense_width]

    @cached_property
    def sandwiches(self) -> list[Floats]:
        """For each clustering, its robust covariance times its weight, and S times the rest."""
        found = []
        for clustering in self.clusterings:
            own, shared = clustering.split(self._influence)
            weight = clustering.trust.weight
            found.append(weight * (own.T @ own + shared.T @ shared) + (1 - weight) * self.covariance)
        return found

    @cached_property
    def components(self) -> list[tuple[Floats, int]]:
        """The parts of S that the subjects and each crossed factor give, with their degrees of freedom."""
        design, steps = self.design, self.equations.scales.innovations.times(self._influence)
        parts = [(steps[design.spans[block.name]], block.size) for block in design.crossed]
        parts.append((steps[design.places.subjects], design.n_subjects))
        return [(x.T @ x, max(n - 1, 1)) for x, n in parts if x.any()]

    @cached_property
    def _influence(self) -> Floats:
        return self.equations.solve(np.eye(self.design.n_effects, self.design.dense_width) * self._sd)

    @cached_property
    def bias(self) -> Floats:
        """Of the coefficients' mode c, to first order: -S J c from the penalties, and its skewness.

        S allows for the penalties' bias on average over the prior. A lone large effect has more than that.
        """
        mean = posterior_mean(self._criterion, self.estimate)[: self.design.dense_width]
        return self.mode - mean - self.covariance @ (self._prior_root**2 * self.mode)

    @cached_property
    def smoothing_root(self) -> Floats:
        """A root of the covariance that is due to estimating the penalties (Kass and Steffey 1989).

        Let rho be the logs of the blocks' variances and length scales, and D the slopes in rho of the logs of
        the coefficients' prior variances. The coefficients move by S J diag(c) D for a unit of rho, whose
        precision is (D' (I - J^(1/2) S J^(1/2))^2 D + phi'') / 2, with the square taken entry by entry.
        """
        design, variances = self.design, self.estimate.variances
        every = {block.name: design.priors.get(block.name) for block in design.blocks} | design.lengths
        priors = Priors({name: prior for name, prior in every.items() if prior})
        slopes = design.smoothing_slopes(variances)[:, [name in priors.names for name in every]]
        prior = priors.curvature(priors.of({**variances.named, **variances.ranges}))
        learnt = np.eye(len(slopes)) - self.covariance * np.outer(self._prior_root, self._prior_root)
        values, axes = np.linalg.eigh((slopes.T @ learnt**2 @ slopes + np.diag(prior)) / 2)
        return (
            self.covariance @ (slopes * (self._prior_root**2 * self.mode)[:, None]) @ (axes / np.sqrt(values))
        )

    @property
    def _sd(self) -> Floats:
        return self.equations.scales.sd[: self.design.dense_width]

    @cached_property
    def _prior_root(self) -> Floats:
        """The diagonal of J^(1/2), in the coefficients' own units."""
        return (np.arange(len(self._sd)) >= self.design.n_fixed) / self._sd
