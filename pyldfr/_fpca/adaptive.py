"""The adaptive method's step 1: more components than `pve` asks for, and low-rank dynamics of the scores."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pyldfr._data.occasions import find_occasions
from pyldfr._fpca import preset, refund, support
from pyldfr._fpca.components import MOST_MOVING, Components, adaptive_counts, with_rough
from pyldfr._fpca.dynamics import Dynamics, Process
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.fit import SeenCurves, StepOne
from pyldfr._fpca.low_rank import LowRank
from pyldfr._fpca.marginal import Marginal
from pyldfr._fpca.result import FPCAResult
from pyldfr._numerics.arrays import Floats, descending_eigen, null_space, peak_signs
from pyldfr._numerics.runtime import progress
from pyldfr._numerics.splines import interpolate
from pyldfr._r.backends import FitLog
from pyldfr.errors import DynamicsWarning

_RANK_TOLERANCE = 1e-6  # of singular values; drops splines that the visit times cannot tell apart
_NODES = np.linspace(0, 1, 101)
_WINDOW = 0.04  # of the span, about half a knot interval of the dynamics' splines
_THIN = 4.0  # a period is thin with this many times fewer visits than is usual


class AdaptiveStepOne(StepOne):
    prefers_refund = False
    adds_rough_components = True

    def components(self, whole: Marginal, grid: Floats, name: str, log: FitLog) -> tuple[Marginal, int]:
        if self.basis != "eigen":
            marginal = preset.choose(whole, grid, self.basis, self.pve, self.n_components, name, log)
            if len(marginal.eigenvalues) > MOST_MOVING:
                marginal = preset.largest_first(marginal)  # Only the leading ones may move in time.
            return marginal, min(len(marginal.eigenvalues), MOST_MOVING)
        n_leading, n_kept = adaptive_counts(whole, self.pve)
        marginal = whole.first(min(n_kept, self.n_components or n_kept))
        return marginal, min(n_leading, len(marginal.eigenvalues))

    def default_dynamics(self, seen: SeenCurves) -> str:
        return "low-rank"

    def dynamics_limit(self, kind: str) -> str | None:
        return "the adaptive method's dynamics have no counterpart in R"

    def completed(
        self, seen: SeenCurves, kind: str, found: refund.RefundResult, n_leading: int, log: FitLog
    ) -> tuple[Components, Dynamics]:
        """Any other `kind` than low-rank is that of the leading scores alone."""
        subject, time = seen.subject, seen.time
        kept = with_rough(found.marginal, n_leading, seen.curves, subject, time, self.n_components)
        shared = find_occasions(seen.groupings, subject, kept.readings(time))
        low_rank = LowRank(subject, time, shared.codes if shared else None)
        rotation, k = np.eye(kept.scores.shape[1]), kept.n_leading
        if kind == "low-rank":
            rotation[:k, :k], processes = _rotated_processes(low_rank, seen, kept.scores[:, :k], log)
        else:
            processes = self.processes(seen, kind, kept.scores[:, :k], seen.schedule)
        processes += [
            low_rank.fit(score, moving=False) for score in progress(kept.scores[:, k:].T, "dynamics")
        ]
        return kept, with_estimation_variance(
            Dynamics(kind, tuple(processes), rotation, seen.schedule.grid), time
        )


def _rotated_processes(
    low_rank: LowRank, seen: SeenCurves, leading: Floats, log: FitLog
) -> tuple[Floats, list[Process]]:
    """The rotation that separates the leading scores' courses in time, and a process for each."""
    mean = low_rank.values @ np.linalg.lstsq(low_rank.values, leading, rcond=_RANK_TOLERANCE)[0]
    turn, processes, has_lines = low_rank.separating_rotation(leading - mean), [], False
    for score in progress((leading @ turn).T, "dynamics"):
        process = low_rank.fit(score, moving=True)
        # Two visits identify one free loading, but the two of a random line.
        line = (
            support.likelier_line(seen.subject, seen.time, score, process)
            if low_rank.most_rank == 1
            else None
        )
        processes.append(line or process)
        has_lines |= line is not None
    if has_lines:
        message = f"Subjects have too few visits to show a free course of {seen.name!r} over time."
        log.note(f"{message} Random lines were used where they fit better.", DynamicsWarning)
    return turn, processes


def with_estimation_variance(dynamics: Dynamics, time: Floats) -> Dynamics:
    """A mean from n visits has the variance total / n. This keeps the part beyond the usual."""
    if not time.any():
        return dynamics
    counts = np.bincount(np.round(time * (len(_NODES) - 1)).astype(np.int64), minlength=len(_NODES))
    window = max(_WINDOW, float(np.median(np.diff(_NODES[counts > 0]))) / 2)
    nearby = np.exp(-(((_NODES[:, None] - _NODES) / window) ** 2) / 2) @ counts
    usual = np.quantile(np.repeat(nearby, counts), 0.5)
    share = np.clip(1 / np.maximum(nearby, 1) - _THIN / usual, 0, 1)
    processes = []
    for process in dynamics.processes:
        mean = process.mean(_NODES)[:, 0]
        # Those few subjects may be odd ones, and the mean's own excursion then counts as error too.
        excursion = (mean - np.average(mean, weights=counts)) ** 2
        total = np.average((process.loadings(_NODES) ** 2).sum(axis=1), weights=counts) + excursion
        processes.append(replace(process, estimation_variance=interpolate(_NODES, (total * share)[:, None])))
    return replace(dynamics, processes=tuple(processes))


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
