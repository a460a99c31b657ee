"""A fit's coefficients as a sum of independent contributions.

Let V be the covariance of a subject's working responses, e their residuals from the shared effects, and
S the coefficients' posterior covariance. The coefficients' error is about

    S sum_i C_i' V^-1 e_i  -  S J c,

where the last term is the pull of the prior, with the precision J, on the true penalised and crossed effects.
The sum needs no model for e beyond the independence of subjects.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pyldfr._mixed.conditional import OwnEffects
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.reml import posterior_mean, summarise
from pyldfr._numerics.arrays import Floats, group_cross, row_dot

_MOST_CLUSTERS = 150  # more subjects are pooled: unions of independent subjects are independent too
_SERIES_TERMS = 6  # of (1 - h)^(-1/2); stopping early keeps a subject with the leverage 1 finite


class Linearised:
    """The design must have its groups as a crossed factor."""

    def __init__(self, criterion: Criterion, estimate: Evaluation) -> None:
        self._criterion, self._estimate = criterion, estimate
        self.design, self.fit = design, fit = criterion.design, summarise(criterion, estimate)
        self.effects = OwnEffects.of(design, fit)
        self.n_clusters = min(design.n_subjects, _MOST_CLUSTERS)
        self.cluster = design.subject % self.n_clusters
        self._parts: list[Any] = [design.columns, design.indicators] if design.crossed else [design.columns]
        law = design.distribution.given(fit.variances.dispersion)
        self.scores = law.derivatives(design.response, self.effects.eta).score  # V^-1 e

    @cached_property
    def covariance(self) -> Floats:
        return self.fit.root @ self.fit.root.T

    @cached_property
    def mean(self) -> Floats:
        """Of the coefficients' posterior."""
        return posterior_mean(self._criterion, self._estimate)

    @cached_property
    def centre(self) -> Floats:
        """Of an interval: c + S J c, which gives back what the penalties took, to first order.

        A prior spreads over many coefficients, and shrinks a lone large one by more than its standard error.
        """
        return self.mean + self.covariance @ (self._penalty_root**2 * self.mean)

    @cached_property
    def centre_root(self) -> Floats:
        """A root of the covariance of that step, S J (J^-1 - S) J S. It is independent of the error of c."""
        d = self.design.dense_width
        root = self._penalty_root[:d]
        values, vectors = np.linalg.eigh(np.eye(d) - self.covariance[:d, :d] * np.outer(root, root))
        return self.covariance[:, :d] * root @ (vectors * np.sqrt(np.maximum(values, 0)))

    @cached_property
    def _penalty_root(self) -> Floats:
        """`prior_root` without the crossed effects, which are no part of any estimate."""
        return self.prior_root * (np.arange(self.design.width) < self.design.dense_width)

    @cached_property
    def doubt_root(self) -> Floats:
        """A root of the covariance that the doubt about the variances adds, (P, blocks + 1).

        The logs of the penalised blocks' variances have the precision

            (|I - J^(1/2) S J^(1/2)|^2 + phi'') / 2,

        where |.|^2 sums the squares in each pair of blocks (Wood, Pya and Säfken 2016). With J + D in place
        of J, the coefficients are (I + S D)^-1 c. They level off as a variance grows, so that a slope would
        overstate their move. A column is half of it, from one SD below to one above, along each axis.

        The last column is the mean less the mode, which is 0 for a Gaussian response. For the others,
        Laplace's approximation biases the variances, and with them the effects, by that order.
        """
        design, d = self.design, self.design.dense_width
        priors = Priors({b.name: design.priors[b.name] for b in design.blocks if b.name in design.priors})
        within, root = np.zeros((d, len(priors.names))), np.zeros((design.width, len(priors.names)))
        for j, name in enumerate(priors.names):
            within[design.spans[name], j] = 1
        covariance, prior_root = self.covariance[:d, :d], self.prior_root[:d]
        learnt = np.eye(d) - covariance * np.outer(prior_root, prior_root)
        precision = within.T @ learnt**2 @ within + np.diag(priors.curvature(priors.of(self.fit.variances)))
        values, axes = np.linalg.eigh(precision / 2)
        for j, step in enumerate((within @ axes / np.sqrt(values)).T):
            above, below = (
                np.linalg.solve(np.eye(d) + covariance * prior_root**2 * np.expm1(-move), self.mean[:d])
                for move in (step, -step)
            )
            root[:d, j] = (above - below) / 2
        return np.c_[root, self.mean - self.fit.coefficients]

    @cached_property
    def prior_root(self) -> Floats:
        """The diagonal of J^(1/2)."""
        root = np.zeros(self.design.width)
        for name, span in self.design.spans.items():
            root[span] = self.fit.variances[name] ** -0.5
        return root

    @cached_property
    def restored_scores(self) -> Floats:
        """(I - H_i)^(-1/2) V^-1 e_i, where H_i = V^-1 C_i S C_i' (Bell and McCaffrey 2002).

        A fit leans towards each subject, and so shrinks its residuals. This gives them their size back.
        """
        term, total = self.scores, self.scores.copy()
        for k in range(1, _SERIES_TERMS):
            moves = self.contributions(term) @ self.covariance
            fitted = row_dot(self.design.columns, moves[self.cluster, : self.design.dense_width])
            for levels, block in zip(self.design.crossed_levels, self.design.crossed, strict=True):
                fitted += moves[self.cluster, self.design.spans[block.name].start + levels]
            term = self.effects.precision_times(fitted[:, None])[:, 0] * (1 - 1 / (2 * k))
            total += term
        return total

    def contributions(self, scores: Floats) -> Floats:
        """C_i' scores for each cluster, (clusters, P)."""
        return np.hstack(
            [group_cross(scores[:, None], part, self.cluster, self.n_clusters)[:, 0] for part in self._parts]
        )

    def project(self, columns: Floats) -> tuple[Floats, Floats]:
        """The penalised regression of some columns on the design's: what is left, and the coefficients."""
        weighted = self.effects.precision_times(columns)
        coefficients = self.covariance @ np.vstack([part.T @ weighted for part in self._parts])
        pieces = np.split(coefficients, [self.design.dense_width])
        fitted = sum(part @ piece for part, piece in zip(self._parts, pieces, strict=False))
        return columns - fitted, coefficients
