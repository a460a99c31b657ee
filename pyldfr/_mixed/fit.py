"""Step 2 from start to end: the choice of engine, and the checks on what it returns."""

import numpy as np

from pyldfr._backends import FitLog
from pyldfr._checks import require_memory
from pyldfr._mixed.criterion import Criterion
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.exact import GaussianCriterion
from pyldfr._mixed.newton import Optimum
from pyldfr._mixed.r_engines import POSITIVE_WEIGHTS_LIMIT, fit_in_r, r_limit, starts_alone
from pyldfr._mixed.reml import criterion_for, optimise, summarise
from pyldfr._r.installation import find_installation, version_key
from pyldfr._words import call, setting
from pyldfr.errors import (
    BackendError,
    ConvergenceWarning,
    DataError,
    SeparationWarning,
    SlowFitWarning,
    TooLargeError,
)

_TOLERANCE_WITH_PRIORS = 0.01  # in the variances' standard errors
POSITIVE_WEIGHTS = (
    "Laplace's approximation is unstable in this model, where some effects rest on one or two responses. The "
    "variances and the likelihood come from a steadier form of it, which mgcv does not have."
)
_SLOW_SECONDS, _LARGE_BYTES = 60, 2e9
# nlme's seconds for each variance and unit of work, from timed fits; good to a factor of about three.
_PER_CORRELATION, _PER_COLUMN, _PER_LEVEL = 1e-7, 1e-7, 2e-7


def fit_mixed(design: Design, asked: str, log: FitLog) -> tuple[MixedFit, str]:
    """The fit, and the name of the engine that made it."""
    engine = _choose(design, asked, log)
    criterion = criterion_for(design)
    rounding = 1e-20 * design.response.var() * len(design.response)
    if isinstance(criterion, GaussianCriterion) and criterion.total <= rounding:
        raise DataError(
            "The covariates and the time give the response exactly, so there is no noise to model."
        )
    # R's engines search for a model without priors themselves, and are compared with its optimum closely.
    optimum = optimise(criterion, _TOLERANCE_WITH_PRIORS) if design.priors else optimise(criterion)
    if engine != "python" and not log.takes_r(
        "engine", asked, engine, POSITIVE_WEIGHTS_LIMIT if criterion.has_positive_weights else None
    ):
        engine = "python"
    if engine != "python":
        try:
            optimum, took = fit_in_r(engine, criterion, optimum)
            if took is not None:
                log.note(f"{engine} {took}.")
        except BackendError as error:
            log.give_way("engine", asked, error)
            engine = "python"
    law = design.distribution.given(optimum.estimate.variances)
    for caution in law.cautions(design.response, criterion.linear_predictor(optimum.estimate)):
        log.note(*caution)
    if criterion.has_positive_weights:
        log.note(POSITIVE_WEIGHTS)
    if _separated(criterion, optimum):
        message = "The predictors separate the responses, so some coefficients have no finite estimate."
        log.note(f"{message} Use fewer components or covariates, or more data.", SeparationWarning)
    elif not optimum.converged:
        message = f"The {engine} engine did not reach the REML optimum, even after a restart."
        log.note(
            f"{message} Simplify the random effects, or compare engines with {call('verify')}.",
            ConvergenceWarning,
        )
    return summarise(criterion, optimum.estimate), engine


def _choose(design: Design, asked: str, log: FitLog) -> str:
    engine = asked
    if asked == "auto":
        engine = design.distribution.r_engines[0]
    if engine == "python":
        return engine
    slow = too_slow(engine, design)
    limit = r_limit(engine, design) or version_limit(engine, design) or (slow if asked == "auto" else None)
    if not log.takes_r("engine", asked, engine, limit):
        return "python"
    try:
        require_memory(_cost(engine, design)[2], engine, f"Use {setting('engine', 'python')}.")
    except TooLargeError as error:
        log.give_way("engine", asked, error)
        return "python"
    if slow:
        log.note(f"{slow}. {setting('engine', 'python')} fits the same model in seconds.", SlowFitWarning)
    return engine


def version_limit(engine: str, design: Design) -> str | None:
    """ldfr_gam() works around this limit for the families that have no scale."""
    if engine != "mgcv" or not design.distribution.has_scale or mgcv_cost(design)[0] <= len(design.response):
        return None
    is_old = version_key(find_installation().versions.get("mgcv", "9")) < (1, 9)
    return "mgcv before 1.9 refuses more coefficients than responses" if is_old else None


def too_slow(engine: str, design: Design) -> str | None:
    """What an R engine would cost, if that is minutes or gigabytes."""
    reason, seconds, n_bytes = _cost(engine, design)
    if seconds < _SLOW_SECONDS and n_bytes < _LARGE_BYTES:
        return None
    cost = f"{max(seconds / 60, 1):,.0f} min and {max(n_bytes / 1e9, 0.1):,.1f} GB"
    return f"{reason}, and would take roughly {cost}"


def seconds_in_r(engine: str, design: Design) -> float:
    return _cost(engine, design)[1]


def _cost(engine: str, design: Design) -> tuple[str, float, float]:
    """What makes an R engine slow, and its seconds and bytes."""
    if engine == "nlme":
        return _nlme_cost(design)
    width, seconds, n_bytes = mgcv_cost(design)
    return f"mgcv holds all effects as {width:,} dense columns", seconds, n_bytes


def _n_searched(design: Design) -> int:
    """R is given the variances of a model with priors, and makes one fit."""
    return 1 if design.priors else design.n_variances + design.distribution.n_spread


def _nlme_cost(design: Design) -> tuple[str, float, float]:
    """Only a serial process and crossed factors count: without them, nlme is linear in the rows.

    Its optimiser takes differences, so the evaluations grow with the number of variances.
    """
    n, width, visits = len(design.response), design.width, np.bincount(design.subject).astype(float)
    costs = [("", 0.0, 0.0)]
    if design.chain is not None:
        # Each evaluation factorises every subject's correlation matrix, and decomposes all columns again.
        work = _PER_CORRELATION * (visits**3).sum() + _PER_COLUMN * width * (n * width + visits @ visits)
        reason = (
            f"nlme holds a dense correlation matrix for each subject, of up to {visits.max():,.0f} visits"
        )
        costs.append((reason, work, 8.0 * (10 * visits @ visits + 12 * n * width)))
    if design.crossed:
        reason = f"nlme holds the crossed effects as {width - design.dense_width:,} dense columns"
        costs.append((reason, _PER_LEVEL * width**3, 8.0 * width * (12 * n + 20 * width)))
    reasons, seconds, n_bytes = zip(*costs, strict=True)
    return reasons[np.argmax(seconds)], _n_searched(design) * sum(seconds), max(n_bytes)


def mgcv_cost(design: Design) -> tuple[int, float, float]:
    """mgcv's columns, seconds and bytes. The constants are from benchmarks/mgcv_cost.py."""
    n, q = design.subject_columns.shape
    width = design.width + q * design.n_subjects
    if design.grouped:
        width += design.n_groups
    if design.has_visit_effect:
        width += n
    by_bam = design.distribution.is_quadratic and not any(block.correlated for block in design.subject_blocks)
    by_bam = by_bam and starts_alone(design, "mgcv")  # ldfr_gam() gives a fit with a start to gam.
    work = width**2 * (n + 20 * width) * 4e-9 if by_bam else width**2 * n * _n_searched(design) * 5e-8
    return width, work, 8.0 * width * (8 * n + 20 * width)


def _separated(criterion: Criterion, optimum: Optimum) -> bool:
    """Whether some rows are fitted perfectly, by effects that the data do not bound."""
    design, estimate = criterion.design, optimum.estimate
    if not (at_edge := design.distribution.at_edge(design.response)).any():
        return False
    mean = design.distribution.mean(criterion.linear_predictor(estimate))
    observed = design.response / design.distribution.trials
    perfect = at_edge & (np.abs(mean - observed) < 1e-3 * min(observed.max(), 1))
    return bool(perfect.all() or (estimate.equations().row_variances[perfect] > 100**2).any())
