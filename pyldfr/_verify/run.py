"""`verify`: export a fit, run its script, and read what R found."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.columns import as_frame
from pyldfr._data.curve_table import CurveTable
from pyldfr._export.answers import COMPONENTS, DYNAMICS, INTERVALS, REGRESSION, TESTS, unwarned
from pyldfr._fpca.expansion import Expansion
from pyldfr._mixed.reml import criterion_for, optimise
from pyldfr._models.internals import fitted_arguments, model_of
from pyldfr._models.regression import Regression
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.runtime import single_threaded
from pyldfr._r import session
from pyldfr._r.rscript import run_script
from pyldfr._results.fitted_rows import OtherCurvesError, design_of, fitted_frame, visit_of_rows
from pyldfr._results.model import Model
from pyldfr._support.options import Table
from pyldfr._verify.report import Findings, Verification, largest
from pyldfr.errors import DataError, OptionError

MOST_WORK = 1e10  # of one fit in R, in multiplications. The script makes a few dozen.
_FEWEST_SUBJECTS = 10  # in a subsample


@single_threaded()
def verify(model: Regression, visits: Table, *, strict: bool = False) -> Verification:
    """Have R repeat the analysis from the raw curves, and compare it with what the model's methods return.

    R works out the components, the dynamics, the regression, the intervals and the tests. A study that would
    take it many minutes is checked on a subsample.

    Args:
        model: A fitted regression.
        visits: The frame that it was fitted to.
        strict: Whether `passed` also needs that R repeated every step, for the whole study.

    Returns:
        A verdict for each step, the differences, and a list of all that R was handed.
    """
    if not isinstance(model, Regression):
        raise OptionError(f"verify takes a fitted LDFR, LPFR, LPEER or LFPCR, not a {type(model).__name__}.")
    own = model_of(model)
    findings = Findings(dict(own.backend.versions), strict)
    try:
        frame = fitted_frame(own, as_frame(visits))
        places = visit_of_rows(own, frame)
    except OtherCurvesError as error:
        findings.compare(COMPONENTS, "python", "raw scores", math.inf)
        findings.notes.append(str(error))
        return findings.report()
    for p, layout in enumerate(own.schema.curves if own.kept else ()):
        findings.compare(
            COMPONENTS, "python", "stored curves", _stored_gap(own, p, layout.read(frame), places)
        )

    steps = [COMPONENTS, DYNAMICS] * bool(own.predictors) + [REGRESSION, INTERVALS, TESTS]
    obstacles = {name: session.obstacle(name) for name in ("refund", *own.family.r_engines)}
    findings.obstacles = {name: str(obstacle) for name, obstacle in obstacles.items() if obstacle}
    with unwarned():  # The fit gave its warnings already.
        if set(findings.obstacles) - {"refund"}:
            findings.pass_over(steps, "R cannot run here.")
        elif (work := _work(own)) <= MOST_WORK:
            _in_r(model, frame, findings)
        elif (smaller := _subsample(model, frame, work)) is None:
            findings.pass_over(steps, "The study is too large for R, and a subsample cannot be fitted.")
        else:
            findings.compare(REGRESSION, "python", "predictions", _refit_gap(own))
            n, whole = len(model_of(smaller[0]).responses), len(own.responses)
            findings.not_checked["whole study"] = (
                f"It is too large for R, which repeated the same model for a subsample: {n:,} of the "
                f"{whole:,} responses."
            )
            _in_r(*smaller, findings)
    return findings.report()


def _in_r(model: Regression, frame: pd.DataFrame, findings: Findings) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = run_script(model.to_r(frame, folder), "repeating the analysis")
        if not (agreement := Path(folder, "agreement.csv")).exists():
            findings.fail(
                REGRESSION, f"R stopped while repeating the analysis: {' '.join(run.stderr.split())}"
            )
            return
        findings.add(pd.read_csv(agreement, dtype={"reason": str}).fillna({"reason": ""}))
        findings.notes += Path(folder, "remarks.txt").read_text("utf-8").splitlines()


def _work(model: Model) -> float:
    """R inverts each subject's covariance, and holds the columns that subjects share as dense ones."""
    formula, counts = model.formula, np.bincount(model.responses.subject).astype(float)
    has_own = formula.subject_blocks or formula.serial or formula.visit_effect
    return counts.sum() * (formula.width + len(model.fit.group_effects)) ** 2 + (counts**3).sum() * bool(
        has_own
    )


def _subsample(model: Regression, frame: pd.DataFrame, work: float) -> tuple[Regression, pd.DataFrame] | None:
    """Whole subjects at random, refitted in numpy. Where few would fit, their earliest visits."""
    rows = model_of(model).schema.read(frame, responses=False, strict=False)
    counts, n_rows = np.bincount(rows.subject), len(frame)
    order = np.random.default_rng(0).permutation(len(counts))
    while True:
        n_rows = int(0.8 * n_rows * (MOST_WORK / work) ** 0.5)
        n = max(np.searchsorted(counts[order].cumsum(), n_rows, side="right"), _FEWEST_SUBJECTS)
        time = pd.Series(rows.time).where(np.isin(rows.subject, order[:n]))
        part = frame[(time.rank(method="first") <= n_rows).to_numpy()]
        if (smaller := _refitted(model, part)) is None:
            return None
        if (work := _work(model_of(smaller))) <= MOST_WORK:
            return smaller, part


def _refitted(model: Regression, frame: pd.DataFrame) -> Regression | None:
    """In numpy, to a part of its frame; None if that part cannot carry the model."""
    own = model_of(model)
    # A column of numbers is a factor only while it is categorical.
    factors = [v.name for v in own.schema.variables if v.role == "covariate" and v.levels is not None]
    frame = frame.astype({name: "category" for name in factors if name in frame.columns})
    arguments: dict[str, Any] = fitted_arguments(model) | {
        "response": own.response.name,
        "weights": next((v.name for v in own.schema.variables if v.role == "weights"), None),
        "serial": "exponential" if own.formula.serial else "none",
        "fpca": "python",
        "engine": "python",
    }
    try:
        return type(model)(**arguments).fit(frame)
    except (DataError, OptionError):
        return None


def _refit_gap(model: Model) -> float:
    """How far numpy's fit of the same design lies from the stored one."""
    design = design_of(model, model.visits)
    criterion = criterion_for(replace(design, start=model.fit.variances))
    again = optimise(criterion).estimate.effects[design.places.columns]
    return largest(
        design.times(again), design.times(model.fit.coefficients), design.error_sd(model.fit.variances)
    )


def _stored_gap(model: Model, p: int, curves: CurveTable | None, places: Ints) -> float:
    """What a published fit keeps of its curves, for its bootstrap and its tests, against the curves."""
    assert curves is not None
    fpca, time, kept = model.predictors[p].fpca, model.visits.time[places], model.kept[p]
    if isinstance(kept, Expansion):
        filled = fpca.gap_model.filled(curves, time, "stored curves")
        again = Expansion.of(filled, len(time), model.schema.curves[p].unit_grid, kept.basis)
        gap = max(map(largest, _parts(kept.take(places)), _parts(again)))
    else:  # An older file has more components instead.
        weights = kept.marginal.score_weights
        scores = fpca.gap_model.project(curves, time, weights) - kept.marginal.mean.combine(weights)(time)
        gap = largest(kept.scores[places], scores)
    return gap / fpca.marginal.total_variance**0.5


def _parts(expansion: Expansion) -> tuple[Floats, Floats, Floats]:
    """In the curves' units."""
    remainder = np.sqrt(np.maximum(expansion.remainder_squares, 0))
    return expansion.coefficients, remainder, expansion.remainder_mean
