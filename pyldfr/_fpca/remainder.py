"""What the principal components leave of the curves. A response may depend on it, however faint it is."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pyldfr._fpca.dynamics import Process
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.result import FPCAResult
from pyldfr._numerics.arrays import Floats, descending_eigen, null_space, peak_signs


def with_remainder(
    fpca: FPCAResult, scores: Floats, curves: Expansion, time: Floats
) -> tuple[FPCAResult, Floats]:
    """With further components up to the expansion's whole span, in which subjects do not differ.

    The mean surface's course in time moves into their scores. With few visits that surface follows each
    curve, and would otherwise hide it from the responses. `FPCAResult.principal` undoes all this.
    """
    marginal, dynamics, seen = fpca.marginal, fpca.dynamics, curves.present
    weights = marginal.weights[:, None]
    functions = curves.basis @ null_space((weights * marginal.eigenfunctions).T @ curves.basis)
    if not functions.size:
        return fpca, scores
    residuals = (curves.project(weights * functions) - marginal.mean.combine(weights * functions)(time))[seen]
    variances, axes = descending_eigen(residuals.T @ residuals / len(seen))
    functions, variances = functions @ axes * peak_signs(functions @ axes), np.maximum(variances, 0)

    trend = marginal.mean.combine(weights * functions)
    level = trend(time[seen]).mean(axis=0)
    trend = replace(trend, coefficients=trend.coefficients - level)
    each = np.eye(len(variances))
    processes = [
        Process(trend.combine(each[:, [k]]), trend.combine(each[:, :0]), v) for k, v in enumerate(variances)
    ]
    marginal = replace(
        marginal,
        mean=replace(
            marginal.mean, coefficients=marginal.mean.coefficients - trend.coefficients @ functions.T
        ),
        eigenfunctions=np.c_[marginal.eigenfunctions, functions],
        eigenvalues=np.r_[marginal.eigenvalues, variances],
        shrinkage=np.r_[marginal.shrinkage, np.ones(len(variances))],
    )
    dynamics = replace(
        dynamics, processes=(*dynamics.processes, *processes), rotation=block_diag(dynamics.rotation, each)
    )
    whole = replace(fpca, marginal=marginal, dynamics=dynamics, n_remainder=len(variances))
    return whole, np.c_[scores, curves.project(weights * functions) - level]
