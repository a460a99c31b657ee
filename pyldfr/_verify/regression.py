"""The mixed model against nlme and mgcv. Every number on R's side is R's own.

An adaptive fit against its exported script: the regression, the intervals and the tests.
"""

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._mixed.mgcv import POSITIVE_WEIGHTS_LIMIT
from pyldfr._mixed.r_engines import RFit
from pyldfr._mixed.reml import criterion_for, optimise, summarise
from pyldfr._mixed.variances import SERIAL, Variances
from pyldfr._models.internals import fitted_arguments, model_of, with_model
from pyldfr._models.regression import Regression
from pyldfr._numerics.arrays import Flags, Floats
from pyldfr._r.rscript import run_script
from pyldfr._results.fitted_rows import design_of, fitted_visits
from pyldfr._results.model import Model
from pyldfr._results.prediction.posterior import posteriors
from pyldfr._verify.report import INTERVALS, OF_THE_SCRIPT, REGRESSION, TESTS, Findings, largest
from pyldfr.errors import DataError, OptionError, RError

_SUBSAMPLE_SECONDS = 15  # of R's time, roughly
_FEWEST_SUBJECTS = 6  # in a subsample
_SHRINK = 0.8  # a subsample's size, until R can take it
MOST_ROWS = 3000  # R's dense algebra then takes a minute or two


@dataclass(frozen=True)
class _Results:
    """What one side says. nlme lacks some of it."""

    variances: Variances
    coefficients: Floats
    predictions: Floats
    restricted_log_likelihood: float
    se: Floats | None
    fixed_se: Floats | None  # of the shared part of each prediction, projected on the fixed columns
    log_likelihood: float | None


def check_regression(model: Regression, frame: pd.DataFrame, findings: Findings) -> None:
    whole = _Trial(model, frame)
    for engine in model_of(model).family.r_engines:
        limit = R_ENGINES[engine].limit(whole.design) or (
            POSITIVE_WEIGHTS_LIMIT if whole.criterion.has_positive_weights else None
        )
        if not findings.can_run(REGRESSION, engine, limit):
            continue
        trial, slow = whole, R_ENGINES[engine].too_slow(whole.design)
        if slow:
            findings.compare(REGRESSION, "python", [whole.differences(*whole.ours)])
            trial = _subsample(whole, engine) or whole
        limit = R_ENGINES[engine].too_slow(trial.design) or R_ENGINES[engine].version_limit(trial.design)
        if not findings.can_run(REGRESSION, engine, limit):
            continue
        with findings.running(REGRESSION, engine):
            attempt = R_ENGINES[engine].best_attempt(trial.criterion, trial.optimum, details=True)
            theirs = _from_r(attempt, trial.design.width)
            findings.compare(REGRESSION, engine, (trial.differences(ours, theirs) for ours in trial.ours))
            if slow:
                findings.notes.append(
                    f"{slow}. So {engine} and numpy were compared on a random subsample: "
                    f"{trial.design.n_subjects:,} of the {whole.design.n_subjects:,} subjects."
                )
            if attempt.help is not None:
                findings.notes.append(f"{engine} {attempt.help}.")


class _Trial:
    """A fitted model's design, with numpy's optimum for it."""

    def __init__(self, model: Regression, frame: pd.DataFrame) -> None:
        self.model, self.frame, own = model, frame, model_of(model)
        visits = fitted_visits(own, frame)
        order = np.lexsort((visits.time, visits.subject))
        self.rows = frame.iloc[order[visits.usable[order]]]
        self.visits = visits.take(order)
        self.design = design_of(own, self.visits)
        self.criterion = criterion_for(
            replace(self.design, start=own.fit.variances if own.formula.priors else None)
        )
        self.optimum = optimise(self.criterion)

    @cached_property
    def ours(self) -> tuple[_Results, _Results]:
        """The model as it is, and as numpy fits it now."""
        own = model_of(self.model)
        again = replace(own, fit=summarise(self.criterion, self.optimum.estimate))
        return self._reported(self.model), self._reported(with_model(self.model, again))

    def differences(self, ours: _Results, theirs: _Results) -> dict[str, float]:
        model = model_of(self.model)
        unit = self.design.error_sd(theirs.variances)
        contrasts = _functions(model)
        se = np.linalg.norm(contrasts @ model.fit.root, axis=1)
        mine, yours = _variances(model, ours.variances), _variances(model, theirs.variances)
        # A variance at its boundary has no relative precision, nor has a residual beside a serial process.
        floors = np.r_[np.full(len(yours) - 2, 1e-3 * unit**2), 0.05 * theirs.variances[SERIAL], 1e-3]
        found = {
            "variances": largest(mine, yours, np.abs(yours) + floors),
            "coefficient functions": largest(
                contrasts @ ours.coefficients, contrasts @ theirs.coefficients, se + 1e-2 * se.max()
            ),
            "predictions": largest(ours.predictions, theirs.predictions, unit),
        }
        for name, first, second in (
            ("standard errors", ours.se, theirs.se),
            ("fixed effects' standard errors", ours.fixed_se, theirs.fixed_se),
            ("restricted log-likelihood", ours.restricted_log_likelihood, theirs.restricted_log_likelihood),
            ("log-likelihood", ours.log_likelihood, theirs.log_likelihood),
        ):
            if first is not None and second is not None:
                found[name] = largest(first, second, second if np.ndim(second) else 1.0)
        return found

    def _reported(self, model: Regression) -> _Results:
        """Through the public methods, as the user sees it."""
        own, design = model_of(model), self.design
        band = model.predict_interval(self.rows, kind="mean", scale="link")
        beyond_model = np.empty(len(band))  # the estimation variance of the adaptive dynamics
        for posterior, positions in posteriors(own, own.schema, self.visits.take(self.visits.usable)):
            beyond_model[positions] = posterior.errors().own_variance
        basis = np.linalg.qr(design.fixed)[0]
        projection = np.sum([basis[rows].T @ columns for rows, columns in design.pieces()], axis=0)
        if design.crossed:
            projection = np.c_[projection, (design.indicators.T @ basis).T]
        loadings = own.fit.loadings(projection)
        return _Results(
            own.fit.variances,
            own.fit.coefficients,
            band["mean"].to_numpy(),
            own.fit.restricted_log_likelihood,
            np.sqrt(np.maximum(band["se"].to_numpy() ** 2 - beyond_model, 0)),
            np.sqrt((basis @ (loadings @ loadings.T) * basis).sum(axis=1)),
            model.log_likelihood_,
        )


def _from_r(attempt: RFit, design_width: int) -> _Results:
    result, details = attempt.result, attempt.result["details"]
    return _Results(
        attempt.variances,
        result["coefficients"][:design_width],
        details.get("predictions", result["linear_predictor"]),
        float(details["restricted_log_likelihood"][0]),
        details.get("se"),
        details.get("fixed_se"),
        float(details["log_likelihood"][0]) if "log_likelihood" in details else None,
    )


def _subsample(whole: _Trial, engine: str) -> "_Trial | None":
    """The same model, fitted in numpy to as many random subjects as the engine takes in seconds."""
    own, design = model_of(whole.model), whole.design
    rank, n = np.random.default_rng(0).permutation(design.n_subjects), design.n_subjects
    while n > _FEWEST_SUBJECTS and _seconds(engine, design, rank < n) > _SUBSAMPLE_SECONDS:
        n = max(int(_SHRINK * n), _FEWEST_SUBJECTS)
    chosen = np.unique(own.responses.subject)[rank < n]
    frame = whole.frame[np.isin(own.schema.read(whole.frame, responses=False, strict=False).subject, chosen)]
    smaller = refitted(whole.model, frame)
    return None if smaller is None else _Trial(smaller, frame)


def refitted(model: Regression, frame: pd.DataFrame) -> Regression | None:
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


def _seconds(engine: str, design: Design, kept: Flags) -> float:
    """A refit has only the crossed levels that its subjects show."""
    part = design.of_subjects(kept)
    sizes = (len(np.unique(levels)) for levels in part.crossed_levels)
    crossed = tuple(replace(block, size=size) for block, size in zip(part.crossed, sizes, strict=True))
    return R_ENGINES[engine].cost(replace(part, crossed=crossed)).seconds


def _variances(model: Model, variances: Variances) -> Floats:
    """Those that the user sees. The penalties' show in the coefficient functions."""
    penalties = {term.variance for term in model.formula.terms}
    named = [variances[name] for name in sorted(set(model.fit.variances.named) - penalties)]
    # An optimiser stops anywhere on the way to an infinite shape, and so its inverse is compared.
    own = np.r_[1 + 1 / np.array(variances.shape), np.exp(variances.spread)]
    return np.r_[named, own, variances.dispersion, variances.serial_range]


def _functions(model: Model) -> Floats:
    """As contrasts: alpha(t), and the effect of each curve and covariate through time."""
    times, levels = np.linspace(0, 1, 11), range(max(len(model.schema.levels("curves_by")), 1))
    slopes = [
        np.concatenate(model.formula.slopes(regressor, times, level))
        for regressor, level in product(model.formula.widths, levels)
        if regressor.is_linear_part or not regressor.is_of_curve
    ]
    return np.vstack(slopes)


def check_adaptive(model: Regression, frame: pd.DataFrame, findings: Findings) -> None:
    steps, n_rows = [REGRESSION, INTERVALS, TESTS], len(model_of(model).responses)
    if n_rows > MOST_ROWS:
        check_regression(model, frame, findings)
        frame = frame[_first_rows(model, frame)]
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


def _first_rows(model: Regression, frame: pd.DataFrame) -> pd.Series:
    """Whole subjects at random. Where few would fit, their earliest visits."""
    rows = model_of(model).schema.read(frame, responses=False, strict=False)
    counts = np.bincount(rows.subject)
    order = np.random.default_rng(0).permutation(len(counts))
    n = max(np.searchsorted(counts[order].cumsum(), MOST_ROWS, side="right"), min(len(counts), 10))
    time = pd.Series(rows.time, frame.index).where(np.isin(rows.subject, order[:n]))
    return time.rank(method="first") <= MOST_ROWS
