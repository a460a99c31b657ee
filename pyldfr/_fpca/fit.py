"""Step 1 for a fit, for the adaptive model of a published fit, and for a resample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyldfr._backends import FitLog
from pyldfr._fpca import preset
from pyldfr._fpca.dynamics import CannotCarry
from pyldfr._fpca.expansion import Expansion, expansion_basis
from pyldfr._fpca.gaps import fit_with_gaps
from pyldfr._fpca.marginal import fit_marginal
from pyldfr._fpca.nonparametric import Schedule
from pyldfr._fpca.options import FPCAOptions
from pyldfr._fpca.result import FPCAResult
from pyldfr._fpca.step import LEAST_TIMES, Step, smooth_components
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._visits.curve_table import CurveTable
from pyldfr._visits.occasions import Groupings
from pyldfr._visits.schema import Visits
from pyldfr._words import setting
from pyldfr.errors import (
    DataError,
)


class StepOne(NamedTuple):
    result: FPCAResult
    scores: Floats  # the visits' raw scores; NaN without a curve
    expansion: Expansion


def fit_fpca(
    curves: CurveTable, grid: Floats, visits: Visits, groupings: Groupings, options: FPCAOptions, log: FitLog
) -> StepOne:
    """`groupings` are the columns that were named, and under which subjects may share their curves."""
    whole, gap_model, expansion, gaps = fit_with_gaps(curves, visits.time, grid)
    present = np.flatnonzero(gaps < len(grid))
    n_subjects = len(pd.unique(visits.subject[present]))
    if n_subjects == len(present) or (n_subjects == 1 and visits.subject.any()):
        raise DataError(
            f"The curves {curves.name!r} must come from several subjects, some seen more than once."
        )
    if n_subjects == 1 and options.dynamics != "auto":
        raise DataError(
            f"{setting('dynamics', options.dynamics)} says how subjects differ, and there is only one. Use "
            "'auto'."
        )
    if options.basis != "eigen":
        presets = smooth_components(whole, grid, options, curves.name, FitLog(quiet=True))[0].eigenfunctions
        filled = gap_model.filled(curves, visits.time, "scores")
        expansion = Expansion.of(filled, len(visits), grid, expansion_basis(grid, presets))
    step = Step.of(curves.name, expansion, grid, visits, groupings, options, log)
    step = replace(step, measured=(curves.take(present), gap_model))
    result, scores = step.run(whole, gap_model)
    counts = int(np.count_nonzero(gaps[present])), int(gaps[present].sum())
    result = replace(result, n_filled_curves=counts[0], n_filled_points=counts[1])
    return StepOne(result, _of_all_visits(scores, present, len(visits)), expansion)


def refit_adaptive(
    fitted: FPCAResult,
    name: str,
    curves: Expansion,
    grid: Floats,
    visits: Visits,
    groupings: Groupings,
    options: FPCAOptions,
    log: FitLog,
) -> tuple[FPCAResult, Floats]:
    """The adaptive method's step 1 and scores, for the curves of a published fit."""
    step = Step.of(name, curves, grid, visits, groupings, options, log)
    result, scores = step.run(fit_marginal(step.curves, step.time, grid, name), fitted.gap_model)
    result = replace(result, n_filled_curves=fitted.n_filled_curves, n_filled_points=fitted.n_filled_points)
    return result, _of_all_visits(scores, curves.present, len(visits))


def refit_published(
    fitted: FPCAResult, curves: Expansion, grid: Floats, visits: Visits, options: FPCAOptions
) -> tuple[FPCAResult, Floats]:
    """Step 1 and its scores for a resample, with as many components as were `fitted`, and those dynamics."""
    step = Step.of("", curves, grid, visits, [], options, FitLog(quiet=True))
    whole, kind = fit_marginal(step.curves, step.time, grid, ""), fitted.dynamics.kind
    if options.basis == "eigen":
        marginal = whole.first(len(fitted.marginal.eigenvalues))
    else:
        marginal = preset.along(whole, fitted.marginal.eigenfunctions)
    if marginal.eigenvalues.shape != fitted.marginal.eigenvalues.shape:
        raise DataError("The resample has fewer components than the fit.")
    schedule, scores = Schedule(step.subject, step.time, fitted.dynamics.grid), step.scores(marginal)
    try:
        if kind == "nonparametric":
            schedule.check(LEAST_TIMES)
        processes = step.processes(kind, scores, schedule)
    except CannotCarry:  # A fit would do the same.
        kind, processes = "linear", step.processes("linear", scores, schedule)
    dynamics = replace(fitted.dynamics, kind=kind, processes=tuple(processes))
    return replace(fitted, marginal=marginal, dynamics=dynamics), _of_all_visits(
        scores, curves.present, len(visits)
    )


def _of_all_visits(scores: Floats, present: Ints, n: int) -> Floats:
    if len(present) == n:
        return scores
    table = np.full((n, scores.shape[1]), np.nan)
    table[present] = scores
    return table
