"""Step 2 from start to end: the choice of engine, and the checks on what it returns."""

import numpy as np

from pyldfr._mixed.criterion import Criterion
from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.exact import GaussianCriterion
from pyldfr._mixed.mgcv import POSITIVE_WEIGHTS_LIMIT, Mgcv
from pyldfr._mixed.nlme import Nlme
from pyldfr._mixed.r_engines import REngine
from pyldfr._mixed.reml import Optimum, criterion_for, optimise, summarise
from pyldfr._r.backends import FitLog
from pyldfr._support.memory import require_memory
from pyldfr._support.messages import call, setting
from pyldfr.errors import (
    BackendError,
    ConvergenceWarning,
    DataError,
    SeparationWarning,
    SlowFitWarning,
    TooLargeError,
)

R_ENGINES: dict[str, REngine] = {"nlme": Nlme(), "mgcv": Mgcv()}
_TOLERANCE_WITH_PRIORS = 0.01  # in the variances' standard errors
POSITIVE_WEIGHTS = (
    "Laplace's approximation is unstable in this model, where some effects rest on one or two responses. The "
    "variances and the likelihood come from a steadier form of it, which mgcv does not have."
)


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
    if design.priors:
        optimum = optimise(criterion, _TOLERANCE_WITH_PRIORS, afresh=design.start is not None)
    else:
        optimum = optimise(criterion)
    if engine != "python" and not log.takes_r(
        "engine", asked, engine, POSITIVE_WEIGHTS_LIMIT if criterion.has_positive_weights else None
    ):
        engine = "python"
    if engine != "python":
        try:
            optimum, took = R_ENGINES[engine].fit(criterion, optimum)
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
    in_r = R_ENGINES[engine]
    slow = in_r.too_slow(design)
    limit = in_r.limit(design) or in_r.version_limit(design) or (slow if asked == "auto" else None)
    if not log.takes_r("engine", asked, engine, limit):
        return "python"
    try:
        require_memory(in_r.cost(design).n_bytes, engine, f"Use {setting('engine', 'python')}.")
    except TooLargeError as error:
        log.give_way("engine", asked, error)
        return "python"
    if slow:
        log.note(f"{slow}. {setting('engine', 'python')} fits the same model in seconds.", SlowFitWarning)
    return engine


def _separated(criterion: Criterion, optimum: Optimum) -> bool:
    """Whether some rows are fitted perfectly, by effects that the data do not bound."""
    design, estimate = criterion.design, optimum.estimate
    if not (at_edge := design.distribution.at_edge(design.response)).any():
        return False
    mean = design.distribution.mean(criterion.linear_predictor(estimate))
    observed = design.response / design.distribution.trials
    perfect = at_edge & (np.abs(mean - observed) < 1e-3 * min(observed.max(), 1))
    return bool(perfect.all() or (estimate.equations().row_variances[perfect] > 100**2).any())
