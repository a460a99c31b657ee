"""Which directions of the curves a method keeps, and each visit's scores along them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyldfr._fpca.marginal import Marginal
from pyldfr._numerics.arrays import (
    Floats,
    Ints,
    count_for_share,
    descending_eigen,
    group_sum,
    orthonormal,
    peak_signs,
)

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


def adaptive_counts(marginal: Marginal, pve: float) -> tuple[int, int]:
    """How many smooth components lead, and how many are kept. A small one may carry the signal."""
    n_leading = count_for_share(marginal.eigenvalues, pve)
    clear = int(np.count_nonzero(marginal.eigenvalues > marginal.noise_floor))
    wanted = max(n_leading, count_for_share(marginal.eigenvalues, _LEAST_KEPT_SHARE), clear)
    return min(n_leading, MOST_MOVING), min(wanted, MOST_KEPT)


def plain_projections(marginal: Marginal, time: Floats) -> Marginal:
    """Scores without shrinkage, measured from a mean that is constant in time within their span.

    The mean surface takes visits as independent, and so follows the luck of who was seen when.
    The dynamics estimate each score's mean better.
    """
    projector = marginal.weights[:, None] * marginal.eigenfunctions
    trend = marginal.mean.combine(projector)
    drift = (trend.coefficients - trend(time).mean(axis=0)) @ marginal.eigenfunctions.T
    mean = replace(marginal.mean, coefficients=marginal.mean.coefficients - drift)
    return replace(marginal, mean=mean, shrinkage=np.ones_like(marginal.shrinkage))


def with_rough(
    smooth: Marginal,
    n_leading: int,
    project: Callable[[Floats], Floats],
    subject: Ints,
    time: Floats,
    size: int | None,
) -> Components:
    """The smooth components, then the principal axes of what they leave. `project` gives curves x weights.

    Nothing in a curve tells a month's real rain from an instrument's noise, but the responses can. So an axis
    is kept unless it is faint beside the way in which a subject's curves vary most, or up to a given `size`.
    """
    weights, k = smooth.weights, len(smooth.eigenvalues)
    most = max(size or 0, MOST_KEPT, k)
    waves = np.cos(np.pi * np.outer(np.cumsum(weights) - weights / 2, np.arange(min(len(weights), most + k))))
    functions = orthonormal(np.c_[smooth.eigenfunctions, waves], weights, most)
    functions[:, :k] = smooth.eigenfunctions
    projections = project(weights[:, None] * functions)
    residuals = projections - smooth.mean.combine(weights[:, None] * functions)(time)
    residuals -= residuals.mean(axis=0)
    gram, sums = residuals.T @ residuals, group_sum(residuals, subject, int(subject.max()) + 1)
    within = np.linalg.eigvalsh(gram - sums.T @ (sums / np.bincount(subject)[:, None]))[-1] / (
        len(time) - len(sums)
    )

    variances, axes = descending_eigen(gram[k:, k:] / len(time))
    least = max(0 if size else FAINT * within, _ROUNDING * smooth.total_variance)
    variances = variances[variances > least][: size and max(size - k, 0)]
    axes = axes[:, : len(variances)]
    axes = axes * peak_signs(functions[:, k:] @ axes)
    marginal = replace(
        smooth,
        eigenfunctions=np.c_[smooth.eigenfunctions, functions[:, k:] @ axes],
        eigenvalues=np.r_[smooth.eigenvalues, variances],
        shrinkage=np.ones(k + len(variances)),
    )
    if len(variances):  # What passed for noise now counts as variation.
        total = max(smooth.total_variance, float(marginal.eigenvalues.sum()))
        noise = max(smooth.noise + smooth.total_variance - total, 0.0)
        marginal = replace(marginal, total_variance=total, noise=noise, noise_floor=0.0)
    if n_leading == k:  # Where nothing smooth stands out, the others are no less likely to matter.
        n_leading += int(np.count_nonzero(variances > smooth.eigenvalues.min() / 2))
    marginal = plain_projections(marginal, time)
    scores = np.c_[projections[:, :k], projections[:, k:] @ axes]
    scores -= marginal.mean.combine(marginal.score_weights)(time)
    return Components(marginal, min(n_leading, MOST_MOVING), scores)
