"""The comparison methods: LPFR and LPEER use features of a visit's curve, and LFPCR its two levels."""

import numpy as np

from pyldfr._data.curve_table import CurveTable
from pyldfr._fpca.gaps import GapModel
from pyldfr._mixed.design import Design
from pyldfr._mixed.reml import criterion_for, optimise
from pyldfr._numerics.arrays import Floats, count_for_share, descending_eigen
from pyldfr._numerics.splines import cell_weights, polynomial, truncated_lines
from pyldfr._support.memory import require_memory
from pyldfr._terms.baseline import baseline_terms
from pyldfr._terms.formula import CONSTANT, Formula, Input, Term
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.regressors import Regressor
from pyldfr._terms.shared_terms import with_processes
from pyldfr.errors import DataError

_MOST_DIRECTIONS = 60  # of LPEER's prior; the next has about 1e-7 of the first one's variance
_LPFR_ROUNDING = 1e-12  # of the largest eigenvalue; a smaller one is rounding
_LPEER_ROUNDING = 1e-14  # lower, as the prior itself spreads the eigenvalues over seven powers of ten
_AIC_TOLERANCE = 0.01  # of REML's search; small beside the 2 that AIC charges for a variance


def curve_moments(curves: CurveTable, time: Floats, gap_model: GapModel) -> tuple[Floats, Floats]:
    """The curves' mean and raw covariance."""
    require_memory(48 * curves.n_points**2, f"The raw covariance of {curves.name!r}", "Use LDFR.")
    origin = gap_model.mean.coefficients.mean(axis=0)
    n, totals, products = 0, np.zeros(curves.n_points), np.zeros((curves.n_points,) * 2)
    for _, block in gap_model.filled(curves, time, "covariance"):
        block = block[~np.isnan(block[:, 0])] - origin
        n += len(block)
        totals += block.sum(axis=0)
        products += block.T @ block
    return origin + totals / n, products / n - np.outer(totals, totals) / n**2


def lpfr_weights(grid: Floats, covariance: Floats, n_basis: int) -> Floats:
    """Goldsmith et al. (2012): a curve's leading principal components, times truncated lines in s."""
    n_basis, root = min(n_basis, len(grid)), np.sqrt(cell_weights(grid))[:, None]
    values, vectors = descending_eigen(root * covariance * root.T, n_basis)
    leading = vectors[:, values > _LPFR_ROUNDING * values[0]]
    lines = np.c_[polynomial([0, 1])(grid), truncated_lines(n_basis - 2)(grid)]
    return root * leading @ (leading.T @ (root * lines))


def lpeer_weights(grid: Floats, second_moments: Floats) -> Floats:
    """Kundu et al. (2016): gamma = L^-1 u with independent u, where L takes second differences.

    L is square: the differences run on past the curve's end, where gamma is taken as zero.
    """
    steps = np.r_[grid[1:], 2 * grid[-1] - grid[-2]]
    prior = cell_weights(grid)[:, None] * np.maximum(steps - grid[:, None], 0) * np.sqrt(cell_weights(grid))
    values, vectors = descending_eigen(prior.T @ second_moments @ prior, _MOST_DIRECTIONS)
    return prior @ vectors[:, values > _LPEER_ROUNDING * values[0]]


def lpfr_design(data: ModelFrame, intercept: str) -> tuple[Formula, Design]:
    terms = _baseline(data, intercept)
    for p, predictor in enumerate(data.trajectories.predictors):
        assert predictor.feature_weights is not None
        regressor, variance = Regressor("features", p), f"curve {predictor.name}"
        every = np.eye(predictor.feature_weights.shape[1])
        features = data.trajectories.values(regressor, data.rows, len(every))
        centre = features.mean(axis=0)
        # Turning the bends to their principal axes changes nothing, but keeps a precise spectrum's digits.
        axes = np.linalg.svd(np.linalg.qr((features - centre)[:, 2:], mode="r"))[2].T
        terms.append(Term("effect", (Input(regressor, every[:, :2], centre),)))
        terms.append(Term("effect", (Input(regressor, every[:, 2:] @ axes, centre),), variance=variance))
    return _design(data, terms)


def lpeer_design(data: ModelFrame, intercept: str, degree: int) -> tuple[Formula, Design]:
    """gamma(s, t) = sum_d t^d gamma_d(s), with a variance for each d."""
    terms = _baseline(data, intercept)
    for p, predictor in enumerate(data.trajectories.predictors):
        assert predictor.feature_weights is not None
        features = (Input(Regressor("features", p), np.eye(predictor.feature_weights.shape[1])),)
        for power in range(degree + 1):
            variance = f"curve {predictor.name}: t^{power}"
            terms.append(Term("effect", features, polynomial([power]), variance))
    return _design(data, terms)


def lpeer_degree(formula: Formula) -> int:
    powers = [term for term in formula.terms if term.regressor == Regressor("features", 0) and not term.level]
    return max(len(powers) - 1, 0)


def lfpcr_design(data: ModelFrame, intercept: str, pve: float) -> tuple[Formula, Design]:
    """Gertheiss et al. (2013): fixed effects of the principal components of B_i(s, t_ij), and of U_ij(s).

    Both levels are held as scores on orthonormal functions, so the scores' principal axes are theirs.
    The largest components of either level are kept until they hold `pve`, and at least one of each.
    """
    terms = _baseline(data, intercept)
    for p, predictor in enumerate(data.trajectories.predictors):
        seen = data.rows.take(~np.isnan(data.rows.projections[p][:, 0]))
        if not len(seen):
            raise DataError(f"LFPCR needs visits with both a response and a curve in {predictor.name!r}.")
        levels = {}
        for regressor in (Regressor("trajectory", p), Regressor("departure", p)):
            scores = data.trajectories.values(regressor, seen, predictor.n_components)
            levels[regressor] = descending_eigen(np.atleast_2d(np.cov(scores.T, bias=True)))
        pooled = np.sort(np.concatenate([values for values, _ in levels.values()]))[::-1]
        least = pooled[count_for_share(pooled, pve) - 1]
        for regressor, (values, axes) in levels.items():
            leading = axes[:, : max(int(np.sum(values >= least)), 1)].copy()  # laid out as a file restores it
            terms.append(Term("effect", (Input(regressor, leading),)))
    return _design(data, terms)


def degree_by_aic(data: ModelFrame, intercept: str, most: int) -> int:
    """All degrees share their fixed effects, so that their restricted likelihoods can be compared."""
    criteria = []
    for degree in range(min(most, data.n_times - 1) + 1):
        design = lpeer_design(data, intercept, degree)[1]
        estimate = optimise(criterion_for(design), tolerance=_AIC_TOLERANCE).estimate
        criteria.append(estimate.value + 2 * design.n_variances)
    return int(np.argmin(criteria))


def _design(data: ModelFrame, terms: list[Term]) -> tuple[Formula, Design]:
    """Shocks that last from one date to the next would pass for effects, if taken as independent."""
    return data.unaliased(with_processes(data.completed(Formula.of(terms, data.random)), data))


def _baseline(data: ModelFrame, intercept: str) -> list[Term]:
    if intercept == "smooth":
        return baseline_terms(data)
    return baseline_terms(data, CONSTANT, truncated_lines(0))
