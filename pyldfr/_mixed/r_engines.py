"""What nlme.py and mgcv.py share: a design and its variances as R has them, and the judging of a fit.

The numpy criterion checks every fit that R returns.
"""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyldfr._mixed.coordinates import Coordinates
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.design import Design
from pyldfr._mixed.reml import Optimum
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances, name_pair, spans
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._support.messages import setting
from pyldfr.errors import RError

# R's optimisers need hundreds of slow steps for more variances than this, so they start at the optimum.
_MOST_FROM_SCRATCH = 7
_RESTART_GAP, _FAILED_GAP = 2e-5, 1e-2  # in minus twice the restricted log-likelihood
_RESTART_MISFIT, _FAILED_MISFIT = 1e-3, 1e-2  # in residual standard deviations, or on the link scale
_SLOW_SECONDS, _LARGE_BYTES = 60, 2e9
HELD = (
    "has no priors for variances, and was given numpy's estimates of them and of any ranges. It confirms the "
    "effects, their standard errors and the likelihood at those variances, and not the variances themselves"
)


@dataclass(frozen=True)
class RFit:
    """One fit in R."""

    result: dict[str, Any]  # as R returned it
    variances: Variances  # R's own
    estimate: Evaluation  # numpy's criterion at these
    misfit: float  # how far R's linear predictor is from the one that its variances imply
    help: str | None  # what R took from numpy, if anything


class Cost(NamedTuple):
    reason: str  # what makes the engine slow
    seconds: float
    n_bytes: float


class REngine(ABC):
    name: ClassVar[str]

    @abstractmethod
    def call(self, design: Design, near: Variances, **arguments: Any) -> dict[str, Any]:
        """One fit in R, with any spectra at the length scales of `near`."""

    @abstractmethod
    def limit(self, design: Design) -> str | None:
        """What the engine cannot take in this design, if anything."""

    @abstractmethod
    def cost(self, design: Design) -> Cost: ...

    def version_limit(self, design: Design) -> str | None:
        """What the installed release cannot take, if anything."""
        return None

    def too_slow(self, design: Design) -> str | None:
        """What the engine would cost, if that is minutes or gigabytes."""
        reason, seconds, n_bytes = self.cost(design)
        if seconds < _SLOW_SECONDS and n_bytes < _LARGE_BYTES:
            return None
        cost = f"{max(seconds / 60, 1):,.0f} min and {max(n_bytes / 1e9, 0.1):,.1f} GB"
        return f"{reason}, and would take roughly {cost}"

    def starts_alone(self, design: Design) -> bool:
        """Whether R's first attempt owes nothing to the numpy optimum."""
        needs_numpy = design.priors or set(design.processes) - {SERIAL}
        return design.n_variances <= _MOST_FROM_SCRATCH and not needs_numpy

    def help_taken(self, design: Design, *, started: bool) -> str | None:
        """What R took from numpy, if anything."""
        if design.priors:
            return HELD
        if not started:
            return None
        why = (
            "its own search failed or stopped short"
            if self.starts_alone(design)
            else "there are many variances"
        )
        return f"was started from numpy's optimum, as {why}. It confirms that optimum, and did not find it"

    def fit(self, criterion: Criterion, reference: Optimum) -> tuple[Optimum, str | None]:
        """The fit, and what R took from numpy for it."""
        found = self._best_attempt(criterion, reference)
        reached = (
            found.estimate.value < reference.estimate.value + _FAILED_GAP and found.misfit < _FAILED_MISFIT
        )
        return Optimum(found.estimate, reference.converged and reached), found.help

    def _best_attempt(self, criterion: Criterion, reference: Optimum) -> RFit:
        """R's own fit. If it stops short of `reference`, the numpy optimum, R starts again from there."""
        best, attempts = reference.estimate, []
        if self.starts_alone(criterion.design):
            with contextlib.suppress(RError):  # The restart reports the error if it recurs.
                attempts.append(self._attempt(criterion, None, best.variances))
        if all(
            one.estimate.value > best.value + _RESTART_GAP or one.misfit > _RESTART_MISFIT for one in attempts
        ):
            try:
                attempts.append(self._attempt(criterion, best.variances, best.variances))
            except RError:
                if not attempts:
                    raise
        return min(attempts, key=lambda one: (one.misfit > _FAILED_MISFIT, one.estimate.value))

    def _attempt(self, criterion: Criterion, start: Variances | None, near: Variances) -> RFit:
        design = criterion.design
        arguments: dict[str, Any] = {"start": start and variances_for_r(design, start)}
        if design.priors:
            arguments["hold"] = True
        result = self.call(design, near, **arguments)

        lengths = {name: near.ranges[name] for name in design.lengths}
        variances = _variances_from_r(design, result["variances"], _shared_ranges(design, near) | lengths)
        result["coefficients"][: design.dense_width] *= np.sqrt(design.shares(near))
        if not np.isfinite(np.r_[list(variances.named.values()), result["coefficients"]]).all():
            raise RError(
                f"{self.name} returned estimates that are not finite. Try {setting('engine', 'python')}."
            )
        # Through the coordinates and back, which lifts a variance of zero onto the criterion's floor.
        coordinates = Coordinates(criterion)
        check = criterion(coordinates.variances(coordinates.point(variances)))
        unit = design.error_sd(variances)
        misfit = np.abs(criterion.linear_predictor(check) - result["linear_predictor"]).max() / unit
        effects = check.effects.copy()
        effects[design.places.columns] = result["coefficients"][: design.width]
        if design.grouped:
            effects[design.places.groups] = result["group_effects"]
        took = self.help_taken(design, started=start is not None)
        return RFit(result, variances, replace(check, effects=effects), float(misfit), took)


def n_searched(design: Design) -> int:
    """R is given the variances of a model with priors, and makes one fit."""
    return 1 if design.priors else design.n_variances + design.distribution.n_spread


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
