"""Whether the visits support nonparametric dynamics, and what to take if they do not.

The smoother sees the covariance of two times only where some subject was seen at both. Elsewhere it
extrapolates, and its eigenfunctions can take any size. A well covered schedule is trusted, one with an
unseen part is not, and on a thin one the estimate must fit the scores better than random lines do.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyldfr._fpca.dynamics import MOST_LATTICE_TIMES, Dynamics, Process, nearest_cell, time_grid
from pyldfr._fpca.low_rank import LowRank
from pyldfr._fpca.nonparametric import N_BASIS, Schedule, fit_nonparametric
from pyldfr._fpca.parametric import fit_linear, fit_stationary
from pyldfr._numerics.arrays import Floats, Ints, chunks

_QUARTERS = ("first", "second", "third", "last")  # coarse, so that a small even study fills every pair
_LEAST_SUBJECTS = 3  # a covariance that rests on fewer is as good as unseen
_THIN_SHARE = 0.1  # of the subjects; six visits at random times put about half in every pair of quarters
_FEW_VISITS = 4  # a subject, on average; up to here the smoother rests on at most six products from each
_MOST_INFLATION = 4  # of a variance: twice the standard deviation is more than sampling error
_CLEAR_GAIN = 10  # of deviance for each component, before the familiar random lines give way to Matérn
_MOST_MATERN_SERIES = 2000  # subjects times components; each takes a 101 x 101 matrix to predict
_WILD = 4  # standard deviations beyond the most extreme score
_LEAST_NOISE = 1e-6  # of a score's variance; keeps the deviance finite


def subjects_in_quarters(schedule: Schedule) -> Floats:
    """For each pair of quarters of the study, the subjects with a visit in one and another in the other."""
    n = len(_QUARTERS)
    cells = n * schedule.subject + np.minimum(schedule.grid * n, n - 1).astype(int)[schedule.cell]
    visits = np.bincount(cells, minlength=n * (schedule.subject.max() + 1)).reshape(-1, n) * 1.0
    seen = np.minimum(visits, 1)
    both = seen.T @ seen
    np.fill_diagonal(both, (visits > 1).sum(axis=0))
    empty = ~visits.any(axis=0)
    both[empty] = both[:, empty] = np.nan
    return both


def unseen_part(schedule: Schedule) -> str | None:
    """Why the schedule hides the covariance of two blocks of time, if it does."""
    both = subjects_in_quarters(schedule)
    np.fill_diagonal(both, np.nan)
    if not (both < min(_LEAST_SUBJECTS, _THIN_SHARE * (schedule.subject.max() + 1))).any():
        return None
    a, b = np.unravel_index(np.nanargmin(both), both.shape)
    who = "hardly any" if both[a, b] else "no"
    return f"{who} subject is seen in both the {_QUARTERS[a]} and the {_QUARTERS[b]} quarter of the study"


def is_thin(schedule: Schedule) -> bool:
    """Subjects have few visits, or few of them show some part of the covariance."""
    n_subjects, both = schedule.subject.max() + 1, subjects_in_quarters(schedule)
    few_visits = len(schedule.subject) <= _FEW_VISITS * n_subjects
    return bool(few_visits or not (both >= _THIN_SHARE * n_subjects).all())


def poor_estimate(schedule: Schedule, time: Floats, scores: Floats, pve: float, *, named: bool) -> str | None:
    """Why the nonparametric estimate is not to be trusted, if it is not.

    Dynamics that were `named` are faulted only for a variance that the scores do not have.
    """
    subject, grid = schedule.subject, schedule.grid
    smooth = fit_nonparametric(schedule, scores, pve)
    lines = [fit_linear(subject, time, score) for score in scores.T]
    for score, ours, line in zip(scores.T, smooth, lines, strict=True):
        plausible = np.maximum((line.loadings(grid) ** 2).sum(axis=1), score.var())
        if ((ours.loadings(grid) ** 2).sum(axis=1) > _MOST_INFLATION * plausible).any():
            return "where pairs of visits are few, the smoothed variance is far above that of the scores"
    if named:
        return None
    # Each parameter lowers the deviance by about 1 by chance, and a loading has up to N_BASIS.
    chance = N_BASIS * sum(process.loadings.size for process in smooth)
    on_grid = grid[nearest_cell(time, len(grid))]
    if deviance(smooth, subject, on_grid, scores) + chance > deviance(lines, subject, time, scores):
        return "with so few pairs of visits, they fit the scores no better than random lines"
    return None


def wild_trajectories(dynamics: Dynamics, subject: Ints, time: Floats, scores: Floats) -> str | None:
    """How far nonparametric trajectories stray from all the scores, if they do.

    Their noise variance is a difference of two estimates. Near 0, it makes them pass through every score.
    """
    if dynamics.kind != "nonparametric":
        return None
    paths, values = dynamics.given(subject, time, scores, int(subject.max()) + 1), scores @ dynamics.rotation
    for k, (process, factors, score) in enumerate(
        zip(dynamics.processes, paths.means, values.T, strict=True), 1
    ):
        mean, loadings = process.mean(dynamics.grid), process.loadings(dynamics.grid)
        reach = max(
            np.abs(mean + loadings @ factors[some].T).max() for some in chunks(len(factors), len(mean))
        )
        if (beyond := (reach - np.abs(score).max()) / score.std()) > _WILD:
            return (
                f"in component {k} they reach {beyond:,.0f} standard deviations beyond every score, with a "
                f"noise variance estimated as {process.noise:.2g}"
            )
    return None


def likelier_parametric(subject: Ints, time: Floats, scores: Floats) -> str:
    """Linear dynamics, unless Matérn ones are clearly likelier. Both have four parameters of covariance."""
    if (subject.max() + 1) * scores.shape[1] > _MOST_MATERN_SERIES:
        return "linear"
    # A mean that took visits as independent would leave wiggles, which pass for a Matérn process.
    low_rank = LowRank(subject, time)
    scores = scores - np.hstack([low_rank.fit(score, moving=True).mean(time) for score in scores.T])
    grid = time_grid(time, MOST_LATTICE_TIMES)
    lines = [fit_linear(subject, time, score) for score in scores.T]
    matern = [fit_stationary(subject, time, score, grid, "matern") for score in scores.T]
    gain = deviance(lines, subject, time, scores) - deviance(matern, subject, time, scores)
    return "matern" if gain > _CLEAR_GAIN * scores.shape[1] else "linear"


def likelier_line(subject: Ints, time: Floats, score: Floats, process: Process) -> Process | None:
    """Random lines around the mean of `process`, if BIC would pay for one more parameter to have them."""
    line = replace(fit_linear(subject, time, score - process.mean(time)[:, 0]), mean=process.mean)
    before, after = (deviance([each], subject, time, score[:, None]) for each in (process, line))
    return line if before - after > np.log(len(score)) else None


def deviance(processes: Sequence[Process], subject: Ints, time: Floats, scores: Floats) -> float:
    """Minus twice the Gaussian log-likelihood of the raw scores, up to a constant.

    With residuals r_i and loadings L_i, V_i = (I + L_i'L_i / noise)^-1 and e_i = L_i'r_i / noise, each
    process adds N log noise + sum_i (-log det V_i + r_i'r_i / noise - e_i'V_i e_i).
    """
    total = 0.0
    for process, score in zip(processes, scores.T, strict=True):
        noise, residuals = max(process.noise, _LEAST_NOISE * score.var()), score - process.mean(time)[:, 0]
        posterior, evidence = process.given(score, subject, time, noise, int(subject.max()) + 1)
        explained = np.vdot(evidence, posterior.means(evidence))
        total += len(score) * np.log(noise) + posterior.log_det + residuals @ residuals / noise - explained
    return float(total)
