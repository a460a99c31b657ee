"""An adaptive fit against its exported script: the regression, the intervals and the tests."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from pyldfr._estimators.internals import model_of
from pyldfr._estimators.regression import Regression
from pyldfr._r.script import run_script
from pyldfr._verify.regression import check_regression, refitted
from pyldfr._verify.report import INTERVALS, OF_THE_SCRIPT, REGRESSION, TESTS, Findings
from pyldfr.errors import RError

MOST_ROWS = 3000  # R's dense algebra then takes a minute or two


def check_adaptive(model: Regression, frame: pd.DataFrame, findings: Findings) -> None:
    steps, n_rows = [REGRESSION, INTERVALS, TESTS], len(model_of(model).responses)
    if n_rows > MOST_ROWS:
        check_regression(model, frame, findings)
        frame = frame[_subsample(model, frame)]
        if (smaller := refitted(model, frame)) is None:
            limit = (
                f"The study is too large for dense matrices, and {MOST_ROWS:,} of its rows cannot be fitted"
            )
            for step in steps[1:]:
                findings.can_run(step, "mgcv", limit)
            return
        model = smaller
        findings.notes.append(
            "The study is too large for dense matrices. So R repeated the intervals and the tests of the "
            f"same model for a subsample: {len(model_of(model).responses):,} of the {n_rows:,} responses."
        )
    if not all([findings.can_run(step, "mgcv") for step in steps]):  # noqa: C419
        return
    with findings.running(REGRESSION, "mgcv"), tempfile.TemporaryDirectory() as folder:
        said = run_script(model.to_r(frame, folder), "repeating the analysis")
        if not (agreement := Path(folder, "agreement.csv")).exists():
            raise RError(f"R stopped while repeating the analysis: {' '.join(said.split())}")
        uses_mgcv = "base R alone" not in said
        for name, difference, _ in pd.read_csv(agreement).fillna(np.inf).itertuples(index=False):
            step, quantity = OF_THE_SCRIPT[name]
            findings.compare(
                step, "mgcv" if name == "predictions" and uses_mgcv else "R", [{quantity: difference}]
            )
        findings.notes += Path(folder, "remarks.txt").read_text("utf-8").splitlines()


def _subsample(model: Regression, frame: pd.DataFrame) -> pd.Series:
    """Whole subjects at random. Where few would fit, their earliest visits."""
    rows = model_of(model).schema.read(frame, responses=False, strict=False)
    counts = np.bincount(rows.subject)
    order = np.random.default_rng(0).permutation(len(counts))
    n = max(np.searchsorted(counts[order].cumsum(), MOST_ROWS, side="right"), min(len(counts), 10))
    time = pd.Series(rows.time, frame.index).where(np.isin(rows.subject, order[:n]))
    return time.rank(method="first") <= MOST_ROWS
