"""Which directions of the curves a method keeps, and each visit's scores along them."""

from dataclasses import dataclass, replace

import numpy as np

from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.marginal import Marginal
from pyldfr._numerics.arrays import (
    Floats,
    Ints,
    chunks,
    count_for_share,
    descending_eigen,
    group_sum,
    null_space,
    peak_signs,
)
from pyldfr._numerics.splines import Spline

MOST_MOVING = 8  # components whose trajectories and effects may vary in time, under the adaptive method
MOST_KEPT = 40  # under that method
_LEAST_KEPT_SHARE = 0.99  # of the smooth variation, which it keeps even under a lower `pve`
# Of a larger variance. An effect learnt from less than this would be a tenfold extrapolation.
FAINT = 0.01
_ROUNDING = 1e-12  # of the total variance


@dataclass(frozen=True)
class Components:
    """All that the adaptive method needs of the curves."""

    marginal: Marginal
    n_leading: int
    scores: Floats  # (N, K); NaN for a visit without a curve

    def readings(self, time: Floats) -> Floats:
        """The curves' own projections on the first components: the same for the same curve, at any time."""
        first = self.marginal.first(MOST_MOVING)
        return self.scores[:, : len(first.eigenvalues)] + first.mean.combine(first.score_weights)(time)


def adaptive_counts(marginal: Marginal, pve: float) -> tuple[int, int]:
    """How many smooth components lead, and how many are kept. A small one may carry the signal."""
    n_leading = count_for_share(marginal.eigenvalues, pve)
    clear = int(np.count_nonzero(marginal.eigenvalues > marginal.noise_floor))
    wanted = max(n_leading, count_for_share(marginal.eigenvalues, _LEAST_KEPT_SHARE), clear)
    return min(n_leading, MOST_MOVING), min(wanted, MOST_KEPT)


def plain_projections(marginal: Marginal, time: Floats) -> Marginal:
    """Scores without shrinkage, measured from a mean that is constant in time within their span.

    The mean surface takes visits as independent, and so follows the chance of who was seen when.
    The dynamics estimate each score's mean better.
    """
    projector = marginal.weights[:, None] * marginal.eigenfunctions
    trend = marginal.mean.combine(projector)
    drift = (trend.coefficients - trend(time).mean(axis=0)) @ marginal.eigenfunctions.T
    mean = replace(marginal.mean, coefficients=marginal.mean.coefficients - drift)
    return replace(marginal, mean=mean, shrinkage=np.ones_like(marginal.shrinkage))


def with_rough(
    smooth: Marginal, n_leading: int, curves: Expansion, subject: Ints, time: Floats, size: int | None
) -> Components:
    """The smooth components, then the principal axes of what they leave.

    Nothing in a curve tells a month's real rain from an instrument's noise, but the responses can. So an axis
    is kept unless it is faint beside the way in which a subject's curves vary most, or up to a given `size`.
    """
    weights, k = smooth.weights, len(smooth.eigenvalues)
    within_basis = (curves.basis.T * weights) @ smooth.eigenfunctions
    functions = np.c_[smooth.eigenfunctions, curves.basis @ null_space(within_basis.T)]
    scores = curves.project(weights[:, None] * functions)
    total, within = _covariances(scores, smooth.mean.combine(weights[:, None] * functions), subject, time)

    variances, axes = descending_eigen(total[k:, k:])
    least = max(0 if size else FAINT * np.linalg.eigvalsh(within)[-1], _ROUNDING * smooth.total_variance)
    variances = variances[variances > least][: max((size or MOST_KEPT) - k, 0)]
    axes = axes[:, : len(variances)] * peak_signs(functions[:, k:] @ axes[:, : len(variances)])
    marginal = plain_projections(_extended(smooth, functions[:, k:] @ axes, variances), time)
    if n_leading == k:  # Where nothing smooth stands out, the others are no less likely to matter.
        n_leading += int(np.count_nonzero(variances > smooth.eigenvalues.min() / 2))

    mean = marginal.mean.combine(marginal.score_weights)
    for rows in chunks(*scores.shape):  # In place, as a large study's scores rival its curves in size.
        scores[rows, k : mean.size] = scores[rows, k:] @ axes
        scores[rows, : mean.size] -= mean(time[rows])
    return Components(marginal, min(n_leading, MOST_MOVING), np.ascontiguousarray(scores[:, : mean.size]))


def _covariances(scores: Floats, mean: Spline, subject: Ints, time: Floats) -> tuple[Floats, Floats]:
    """Of the scores around their mean in time: over all visits, and within a subject if any has two."""
    counts = np.bincount(subject)
    gram, sums = np.zeros((mean.size, mean.size)), np.zeros((len(counts), mean.size))
    for rows in chunks(*scores.shape):
        residuals = scores[rows] - mean(time[rows])
        gram += residuals.T @ residuals
        first, last = subject[rows].min(), subject[rows].max() + 1
        sums[first:last] += group_sum(residuals, subject[rows] - first, last - first)
    centre = sums.sum(axis=0) / len(time)
    total, freedom = gram / len(time) - np.outer(centre, centre), len(time) - len(counts)
    return total, (gram - sums.T @ (sums / counts[:, None])) / freedom if freedom else total


def _extended(smooth: Marginal, functions: Floats, variances: Floats) -> Marginal:
    """With further components. What passed for noise then counts as variation."""
    if not len(variances):
        return smooth
    eigenvalues = np.r_[smooth.eigenvalues, variances]
    total = max(smooth.total_variance, float(eigenvalues.sum()))
    return replace(
        smooth,
        eigenfunctions=np.c_[smooth.eigenfunctions, functions],
        eigenvalues=eigenvalues,
        shrinkage=np.ones(len(eigenvalues)),
        total_variance=total,
        noise=max(smooth.noise + smooth.total_variance - total, 0.0),
        noise_floor=0.0,
    )
