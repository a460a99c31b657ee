"""nlme and mgcv as engines. The numpy criterion checks every fit that they return."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import Design
from pyldfr._mixed.newton import Optimum
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances, name_pair, spans
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._r import session
from pyldfr._words import setting
from pyldfr.errors import RError

_FUNCTIONS = {"nlme": "ldfr_lme", "mgcv": "ldfr_gam"}
# R's optimisers need hundreds of slow steps for more variances than this, so they start at the optimum.
_MOST_FROM_SCRATCH = 7
_RESTART_GAP, _FAILED_GAP = 2e-5, 1e-2  # in minus twice the restricted log-likelihood
_RESTART_MISFIT, _FAILED_MISFIT = 1e-3, 1e-2  # in residual standard deviations, or on the link scale
HELD = (
    "has no priors for variances, and was given numpy's estimates of them and of any ranges. It confirms the "
    "effects, their standard errors and the likelihood at those variances, and not the variances themselves"
)
SPREAD_HELD = "has no variance functions, and was given numpy's estimate of them as weights"
POSITIVE_WEIGHTS_LIMIT = "mgcv's form of Laplace's approximation has no proper optimum for this model"


@dataclass(frozen=True)
class Attempt:
    """One fit in R."""

    result: dict[str, Any]  # as R returned it
    variances: Variances  # R's own
    estimate: Evaluation  # numpy's criterion at these
    misfit: float  # how far R's linear predictor is from the one that its variances imply
    help: str | None  # what R took from numpy, if anything


def fit_in_r(engine: str, criterion: Criterion, reference: Optimum) -> tuple[Optimum, str | None]:
    """The fit, and what R took from numpy for it."""
    found = best_attempt(engine, criterion, reference)
    reached = found.estimate.value < reference.estimate.value + _FAILED_GAP and found.misfit < _FAILED_MISFIT
    return Optimum(found.estimate, reference.converged and reached), found.help


def best_attempt(engine: str, criterion: Criterion, reference: Optimum, *, details: bool = False) -> Attempt:
    """R's own fit. If it stops short of `reference`, the numpy optimum, R starts again from there.

    `details` asks for R's standard errors and likelihoods too.
    """
    best, attempts = reference.estimate, []
    if starts_alone(criterion.design, engine):
        with contextlib.suppress(RError):  # The restart reports the error if it recurs.
            attempts.append(_attempt(engine, criterion, None, best.variances, details))
    if all(
        one.estimate.value > best.value + _RESTART_GAP or one.misfit > _RESTART_MISFIT for one in attempts
    ):
        try:
            attempts.append(_attempt(engine, criterion, best.variances, best.variances, details))
        except RError:
            if not attempts:
                raise
    return min(attempts, key=lambda one: (one.misfit > _FAILED_MISFIT, one.estimate.value))


def r_limit(engine: str, design: Design) -> str | None:
    """What an R engine cannot take in this design, if anything."""
    law = design.distribution
    if law.n_spread and not law.weights_are_precisions:
        return f"mgcv gives all rows of a {law.name} response the same dispersion"
    if design.chain is None:
        return None
    if "nlme" not in law.r_engines:
        return "Neither nlme nor mgcv has a serial process for a response that is not Gaussian"
    if engine == "mgcv":
        return "mgcv has no serial process"
    if has_tied_times(design):
        return "nlme's serial process cannot take two responses of a subject at one time"
    return None


def has_tied_times(design: Design) -> bool:
    return design.chain is not None and len(design.chain.step) < len(design.response)


def starts_alone(design: Design, engine: str) -> bool:
    """Whether R's first attempt owes nothing to the numpy optimum."""
    needs_numpy = (
        design.priors
        or set(design.processes) - {SERIAL}
        or (design.distribution.n_spread and engine == "mgcv")
    )
    return design.n_variances <= _MOST_FROM_SCRATCH and not needs_numpy


def _attempt(
    engine: str, criterion: Criterion, start: Variances | None, near: Variances, details: bool
) -> Attempt:
    design, took = criterion.design, None
    arguments: dict[str, Any] = {
        "design": design_for_r(design, near),
        "start": start and variances_for_r(design, start),
    }
    if engine == "mgcv" and any(block.correlated for block in design.subject_blocks):
        arguments["near"] = variances_for_r(design, near)
        took = "has no correlated slope of its own, and searched around numpy's estimate of it"
    if start is not None:
        is_restart = starts_alone(design, engine)
        why = "its own search failed or stopped short" if is_restart else "there are many variances"
        took = f"was started from numpy's optimum, as {why}. It confirms that optimum, and did not find it"
    if engine == "mgcv" and design.distribution.n_spread:
        took = f"{SPREAD_HELD}. It started from numpy's optimum"
    if design.priors:
        arguments["hold"], took = True, HELD
    if details:
        arguments["details"] = True
    if details and design.has_visit_effect:
        arguments["leave_out"] = len(_block_names(design))
    result = session.call(_FUNCTIONS[engine], f"fitting the mixed model with {engine}", **arguments)

    lengths = {name: near.ranges[name] for name in design.lengths}
    variances = _variances_from_r(design, result["variances"], _shared_ranges(design, near) | lengths)
    result["coefficients"][: design.dense_width] *= np.sqrt(design.shares(near))
    if not np.isfinite(np.r_[list(variances.named.values()), result["coefficients"]]).all():
        raise RError(f"{engine} returned estimates that are not finite. Try {setting('engine', 'python')}.")
    # Through the coordinates and back, which lifts a variance of zero onto the criterion's floor.
    coordinates = Coordinates(criterion)
    check = criterion(coordinates.variances(coordinates.point(variances)))
    unit = design.error_sd(variances)
    misfit = np.abs(criterion.linear_predictor(check) - result["linear_predictor"]).max() / unit
    effects = check.effects.copy()
    effects[design.places.columns] = result["coefficients"][: design.width]
    if design.grouped:
        effects[design.places.groups] = result["group_effects"]
    return Attempt(result, variances, replace(check, effects=effects), float(misfit), took)


def design_for_r(design: Design, near: Variances) -> dict[str, Any]:
    """As ldfr_design() in r_scripts/design.R makes it, with any spectra at the lengths `near`."""
    columns = design.columns * np.sqrt(design.shares(near))
    penalised = [columns[:, design.spans[block.name]] for block in design.blocks]
    penalised += [levels[:, None] == np.arange(size) for levels, size in _factors(design)]
    return {
        "response": design.response,
        "fixed": design.fixed,
        "penalised": [np.asarray(columns, dtype=float) for columns in penalised],
        "subject": design.subject + 1,
        "effects": [design.subject_columns[:, span] for span in spans(design.subject_blocks)],
        "correlated": np.array([block.correlated for block in design.subject_blocks], dtype=bool),
        "group": design.row_group + 1 if design.grouped else None,
        "family": design.distribution.name,
        "offset": design.offset,
        "trials": np.broadcast_to(design.distribution.trials, design.response.shape),
        "weights": np.broadcast_to(design.distribution.weights, design.response.shape),
        "spread": design.distribution.spread_columns,
        "serial_time": _serial_time(design),
        "processes": processes_for_r(design),
    }


def processes_for_r(design: Design) -> list[dict[str, Any]]:
    numbered = enumerate(design.blocks + design.crossed, 1)
    return [{"block": j, "steps": block.steps} for j, block in numbered if block.steps is not None]


def _factors(design: Design) -> list[tuple[Ints, int]]:
    """The levels and their number, for each crossed factor and then for the visits."""
    factors = list(zip(design.crossed_levels, (block.size for block in design.crossed), strict=True))
    n = len(design.response)
    return [*factors, (np.arange(n), n)] if design.has_visit_effect else factors


def _block_names(design: Design) -> list[str]:
    """Of R's penalised blocks."""
    return [*design.spans, VISIT] if design.has_visit_effect else list(design.spans)


def _serial_time(design: Design) -> Floats | None:
    """The rows' times, up to a shift for each subject."""
    chain = design.chain
    return None if chain is None else np.cumsum(np.nan_to_num(chain.step, posinf=0))[chain.node]


def variances_for_r(design: Design, variances: Variances) -> dict[str, Any]:
    values = {
        "blocks": np.array([variances[name] for name in _block_names(design)]),
        "effects": [variances.of_block(block) for block in design.subject_blocks],
        "group": variances[GROUP],
        "dispersion": variances.dispersion,
    }
    values |= {name: np.array(x) for name in ("shape", "spread") if (x := getattr(variances, name))}
    if design.chain is not None:
        values |= {"serial": variances[SERIAL], "range": variances.serial_range}
    if shared := _shared_ranges(design, variances):
        values["process_ranges"] = np.array(list(shared.values()))
    return values


def _shared_ranges(design: Design, variances: Variances) -> dict[str, float]:
    return {name: variances.ranges[name] for name in design.processes if name != SERIAL}


def _variances_from_r(design: Design, found: dict[str, Any], ranges: dict[str, float]) -> Variances:
    """R is given the `ranges` of the shared processes, and the length scales."""
    named = dict(zip(_block_names(design), found["blocks"], strict=True))
    for block, matrix in zip(design.subject_blocks, found["effects"], strict=True):
        named |= name_pair(matrix) if block.correlated else {block.name: matrix.flat[0]}
    if design.grouped:
        named[GROUP] = found["group"][0]
    if design.chain is not None:
        named, ranges = named | {SERIAL: found["serial"][0]}, ranges | {SERIAL: found["range"][0]}
    shape, spread = (tuple(map(float, found.get(name, ()))) for name in ("shape", "spread"))
    return Variances(named, float(found["dispersion"][0]), ranges, shape, spread)
