"""Cluster-robust errors, for any fit that is not resampled.

A fit's error is a sum over independent clusters: subjects, or blocks of time.

Take columns T at the rows, and unit effects x with H x = S'A'W T, or with H x = a for a contrast a of the
effects (and then T = 0). The score of T, or the error of the contrast, is

    (T - A S x)' W e  +  x' J u,

for the rows' true errors e and the true unit effects u. Both sums have independent terms: one for each row,
and one for each effect's innovation. A clustering gathers the rows, and the effects that lie within one
cluster. Their residuals then show how much each cluster varies, whatever the model says. The other effects
tie clusters together, and are drawn from their prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.reml import criterion_at, posterior_mean
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.variances import Priors
from pyldfr._numerics.arrays import Flags, Floats, Ints, by_row, row_dot, spread_by_group
from pyldfr._results.intervals import Errors, Estimand
from pyldfr._results.model import Model
from pyldfr._terms.clusters import ClusterWeight, TimeBlocks, time_blocks
from pyldfr._terms.formula import Formula, Values
from pyldfr._terms.frame import ModelFrame

_MOST_CLUSTERS = 150  # more subjects are pooled: unions of independent subjects are independent too
_SERIES_TERMS = 6  # of (1 - h)^(-1/2); stopping early keeps a subject with the leverage 1 finite


@dataclass(frozen=True)
class Sandwich:
    """A fit, with the design that its tests and intervals need."""

    model: Model
    data: ModelFrame
    design: Design  # with the fitted variances as its start
    may_vary: bool  # whether the method lets gamma vary in time, whatever this fit found

    @staticmethod
    def of(model: Model, n_knots: int, *, may_vary: bool) -> "Sandwich":
        trajectories = model.trajectories()
        data = ModelFrame(model.schema, model.responses, trajectories, model.formula.random, n_knots)
        design = model.formula.design(model.schema, trajectories, data.rows, data.known)
        return Sandwich(model, data, replace(design, start=model.fit.variances), may_vary)

    @property
    def formula(self) -> Formula:
        return self.model.formula

    @cached_property
    def linearised(self) -> "Linearised":
        criterion = criterion_at(self.design.with_groups_crossed(), self.model.fit.variances)
        return Linearised(criterion, criterion(self.model.fit.variances), self.time_blocks)

    @cached_property
    def time_blocks(self) -> list[TimeBlocks]:
        return time_blocks(self.formula, self.data.rows)

    def caution(self) -> str:
        """These errors make no assumption of their own that could fail."""
        return ""

    def parts(self, p: int) -> Values:
        """The variables through which curve p acts."""
        values = self.data.values(self.formula)
        return {r: table for r, table in values.items() if r.index == p and r.is_linear_part}

    def errors(self, estimand: Estimand) -> Errors:
        """The root mean squared error: a cluster-robust variance, and what the smoothing adds to it."""
        fit, surface = self.linearised, estimand(self.model)
        contrasts = surface.contrasts[:, :, : fit.design.dense_width]
        used = np.flatnonzero(contrasts.any(axis=(0, 1)))
        some = contrasts[:, :, used]

        def variance(covariance: Floats) -> Floats:
            return surface.variance(
                np.tensordot(some, covariance[np.ix_(used, used)], 1) @ some.swapaxes(1, 2)
            )

        smoothing = np.c_[fit.smoothing_root, fit.bias]
        robust = np.max([variance(sandwich) for sandwich in fit.sandwiches], axis=0)
        se = np.sqrt(robust + variance(smoothing @ smoothing.T) + surface.extra_variance)

        # Satterthwaite's degrees of freedom: the least of the model's and of each clustering's.
        whole = variance(fit.covariance) + 1e-300
        of_model = sum((variance(part) / whole) ** 2 / n for part, n in fit.components)
        of_clusters = max(one.trust.weight**2 / one.trust.freedom for one in fit.clusterings)
        freedom = 1 / np.maximum(of_model, of_clusters + 1e-9)

        root, estimate = np.c_[fit.root, smoothing], surface.at(self.model.fit.coefficients)
        return Errors(estimate, se, freedom, lambda t, s: surface.functions[s] @ (contrasts[t] @ root))


class Linearised:
    """A fit as a linear function of its errors, with S for the dense coefficients' posterior covariance.

    The design must have its groups as a crossed factor.
    """

    def __init__(self, criterion: Criterion, estimate: Evaluation, blocks: list[TimeBlocks]) -> None:
        self._criterion, self.estimate, self.equations = criterion, estimate, estimate.equations()
        self.design = design = criterion.design
        self.eta, self.mode = criterion.linear_predictor(estimate), estimate.effects[: design.dense_width]
        law = design.distribution.given(estimate.variances)
        self.scores = law.derivatives(design.response, self.eta).score
        self.clusterings = [by_time(self.equations, self.scores, each) for each in blocks]
        if design.n_subjects > 1:
            self.clusterings.append(by_subjects(self.equations, self.scores))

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
        return self.equations.covariance[:, :d] * np.outer(self.sd, self.sd)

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
        return self.equations.solve(np.eye(self.design.n_effects, self.design.dense_width) * self.sd)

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
    def sd(self) -> Floats:
        """The dense coefficients' prior standard deviations."""
        return self.equations.scales.sd[: self.design.dense_width]

    @cached_property
    def _prior_root(self) -> Floats:
        """The diagonal of J^(1/2), in the coefficients' own units."""
        return (np.arange(len(self.sd)) >= self.design.n_fixed) / self.sd


@dataclass(frozen=True)
class Clustering:
    scales: Scales
    rows: Any  # (clusters, N): each row's score, in its cluster
    innovations: Any  # (clusters, effects): the same for the effects within a cluster
    shared: Flags  # the other effects
    trust: ClusterWeight

    def split(self, x: Floats, columns: Floats | None = None) -> tuple[Floats, Floats]:
        """Each cluster's part, and the loadings on the shared effects' innovations."""
        design = self.scales.design
        seen = self.scales.factor.times(x)
        steps = self.scales.innovations.times(x)
        if self.innovations is None:
            seen, own = by_row(self.shared, seen), 0.0
        else:
            own = self.innovations @ steps
        own -= self.rows @ design.columns @ seen[: design.dense_width]
        own -= self.rows @ design.sparse_columns @ seen[design.dense_width :]
        return own if columns is None else own + self.rows @ columns, steps[self.shared]


def by_subjects(equations: Equations, scores: Floats) -> Clustering:
    """A subject's own effects are part of its errors, whose covariance is V. The groups must be crossed.

    A fit leans towards each subject, and so shrinks its residuals. They get their size back as
    (I - H_i)^(-1/2) V^-1 e_i, where H_i = V^-1 C_i cov(c) C_i' (Bell and McCaffrey 2002).
    """
    design, scales, d = equations.design, equations.scales, equations.design.dense_width
    n_clusters = min(design.n_subjects, _MOST_CLUSTERS)
    cluster, term, total = design.subject % n_clusters, scores, scores.copy()
    for k in range(1, _SERIES_TERMS):
        rows = _gathered(term, cluster, n_clusters)
        sums = (
            np.c_[rows @ design.columns, (rows @ design.indicators).toarray()]
            if design.crossed
            else rows @ design.columns
        )
        influence = equations.solve_columns((sums * scales.columns).T).T * scales.columns
        fitted = row_dot(design.columns, influence[cluster, :d])
        for levels, block in zip(design.crossed_levels, design.crossed, strict=True):
            fitted += influence[cluster, design.spans[block.name].start + levels]
        term = equations.own_precision.times(fitted[:, None])[:, 0] * (1 - 1 / (2 * k))
        total += term
    shared = np.arange(design.n_effects) < design.width
    return Clustering(
        scales,
        _gathered(total, cluster, n_clusters),
        None,
        shared,
        ClusterWeight.in_subjects(design.n_subjects),
    )


def by_time(equations: Equations, scores: Floats, blocks: TimeBlocks) -> Clustering:
    """The local effects and the shared process lie within blocks, and the subjects' own effects do not."""
    design, scales, n_clusters = equations.design, equations.scales, blocks.size
    cluster = np.full(design.n_effects, -1)
    if blocks.process is not None:
        cluster[design.spans[blocks.process]] = blocks.of_levels
    if design.chain is not None:
        cluster[design.places.serial][design.chain.node] = blocks.of_rows
    if design.has_visit_effect:
        cluster[design.places.visits] = blocks.of_rows
    scores = scores * np.sqrt(n_clusters / max(n_clusters - 1, 1))  # for the effect that was fitted to them
    # At the mode, J u = S'A' scores.
    innovations = scales.innovations.solve(scales.from_rows(scores), transposed=True) * (cluster >= 0)
    rows = _gathered(scores, blocks.of_rows, n_clusters)
    within = _gathered(innovations, cluster.clip(0), n_clusters)
    return Clustering(scales, rows, within, cluster < 0, ClusterWeight.in_blocks(n_clusters))


def _gathered(values: Floats, cluster: Ints, n_clusters: int) -> sparse.csc_matrix:
    return spread_by_group(values[:, None], cluster, n_clusters)
