"""A fit's error as a sum over independent clusters: subjects, or blocks of time.

Take columns T at the rows, and unit effects x with H x = S'A'W T, or with H x = a for a contrast a of the
effects (and then T = 0). The score of T, or the error of the contrast, is

    (T - A S x)' W e  +  x' J u,

for the rows' true errors e and the true unit effects u. Both sums have independent terms: one for each row,
and one for each effect's innovation. A clustering gathers the rows, and the effects that lie within one
cluster. Their residuals then show how much each cluster varies, whatever the model says. The other effects
tie clusters together, and are drawn from their prior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyldfr._designs.clusters import TimeBlocks, Trust
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.scales import Scales
from pyldfr._numerics.arrays import Flags, Floats, Ints, by_row, row_dot, spread_by_group

_MOST_CLUSTERS = 150  # more subjects are pooled: unions of independent subjects are independent too
_SERIES_TERMS = 6  # of (1 - h)^(-1/2); stopping early keeps a subject with the leverage 1 finite


@dataclass(frozen=True)
class Clustering:
    scales: Scales
    rows: Any  # (clusters, N): each row's score, in its cluster
    innovations: Any  # (clusters, effects): the same for the effects within a cluster
    shared: Flags  # the other effects
    trust: Trust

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
        scales, _gathered(total, cluster, n_clusters), None, shared, Trust.in_subjects(design.n_subjects)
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
    return Clustering(scales, rows, within, cluster < 0, Trust.in_blocks(n_clusters))


def _gathered(values: Floats, cluster: Ints, n_clusters: int) -> sparse.csc_matrix:
    return spread_by_group(values[:, None], cluster, n_clusters)
