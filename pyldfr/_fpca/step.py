"""One run of step 1: the choice of components, of dynamics and of back end."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pyldfr._backends import FitLog
from pyldfr._checks import listing, warn
from pyldfr._fpca import preset, refund, support
from pyldfr._fpca.adaptive import low_rank_dynamics
from pyldfr._fpca.components import MOST_MOVING, Components, adaptive_counts, plain_projections, with_rough
from pyldfr._fpca.dynamics import MOST_LATTICE_TIMES, CannotCarry, Dynamics, Process, time_grid
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.gaps import GapModel
from pyldfr._fpca.low_rank import LowRank
from pyldfr._fpca.marginal import Marginal, time_intervals
from pyldfr._fpca.nonparametric import N_BASIS, Schedule, fit_nonparametric
from pyldfr._fpca.options import FPCAOptions
from pyldfr._fpca.parametric import fit_linear, fit_stationary, linear_shortfall
from pyldfr._fpca.result import IN_NUMPY, FPCAResult
from pyldfr._numerics.arrays import Floats, Ints, count_for_share
from pyldfr._numerics.runtime import progress
from pyldfr._numerics.splines import bridge
from pyldfr._visits.curve_table import CurveTable
from pyldfr._visits.occasions import Groupings, Occasions, find_occasions
from pyldfr._visits.schema import Visits
from pyldfr._words import setting
from pyldfr.errors import (
    BackendError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DynamicsWarning,
    TooLargeError,
)

_WIDEST_UNSEEN = 0.5  # of a knot interval: over a longer gap without a visit, the mean is a straight line
LEAST_TIMES = 3  # for nonparametric dynamics that were asked for: two give only one covariance
_LME4_SHORTFALL = 0.1  # of deviance; less is within an optimiser's tolerance, and no cause to warn
_REFUND_WORK = 5e9  # refund's time grows as subjects times visits, and is some minutes here

_WithMean = TypeVar("_WithMean", Marginal, GapModel)


def _bridged(part: _WithMean, time: Floats) -> _WithMean:
    return replace(part, mean=bridge(part.mean, time, widest=_WIDEST_UNSEEN / time_intervals(time)))


def smooth_components(
    whole: Marginal, grid: Floats, options: FPCAOptions, name: str, log: FitLog
) -> tuple[Marginal, int]:
    """Those that the options ask for, and how many of them lead."""
    if options.basis != "eigen":
        marginal = preset.choose(whole, grid, options.basis, options.pve, options.n_components, name, log)
        if options.method == "adaptive" and len(marginal.eigenvalues) > MOST_MOVING:
            marginal = preset.largest_first(marginal)  # Only the leading ones may move in time.
        return marginal, min(len(marginal.eigenvalues), MOST_MOVING)
    n_leading, n_kept = adaptive_counts(whole, options.pve)
    if options.method == "published":
        n_kept = options.n_components or count_for_share(whole.eigenvalues, options.pve)
    marginal = whole.first(min(n_kept, options.n_components or n_kept))
    return marginal, min(n_leading, len(marginal.eigenvalues))


class _Estimates(NamedTuple):
    backend: str
    components: Components
    dynamics: Dynamics
    dynamics_by: str


@dataclass(frozen=True)
class Step:
    """The visits that have a curve, and what was asked for."""

    name: str
    curves: Expansion
    grid: Floats
    subject: Ints
    time: Floats
    groupings: Groupings
    options: FPCAOptions
    log: FitLog
    measured: tuple[CurveTable, GapModel] | None = None  # the curves themselves, which refund needs

    @staticmethod
    def of(
        name: str,
        curves: Expansion,
        grid: Floats,
        visits: Visits,
        groupings: Groupings,
        options: FPCAOptions,
        log: FitLog,
    ) -> "Step":
        present = curves.present
        groupings = [(column, codes[present]) for column, codes in groupings]
        subject = pd.factorize(visits.subject[present])[0]
        return Step(name, curves.take(present), grid, subject, visits.time[present], groupings, options, log)

    def run(self, whole: Marginal, gap_model: GapModel) -> tuple[FPCAResult, Floats]:
        """`whole` has all the smooth components."""
        options, name = self.options, self.name
        found = self._estimates(*smooth_components(whole, self.grid, options, name, self.log))
        marginal, scores = found.components.marginal, found.components.scores
        if (
            options.basis == "eigen"
            and len(marginal.eigenvalues) < (options.n_components or 0)
            and not self.log.quiet
        ):
            warn(
                f"The curves {name!r} have only {len(marginal.eigenvalues)} components; all are used.",
                DataWarning,
            )
        if wild := support.wild_trajectories(found.dynamics, self.subject, self.time, scores):
            self.log.note(
                f"Some trajectories of {name!r} cannot be true: {wild}. {_other_dynamics()}", DynamicsWarning
            )
        # Where visits are few, the surface swings wildly between them, and would spoil a new curve's scores.
        seen = pd.unique(self.time)
        bridged = _bridged(marginal, seen)
        is_same = gap_model.mean is marginal.mean
        gap_model = replace(gap_model, mean=bridged.mean) if is_same else _bridged(gap_model, seen)
        parts = bridged, found.dynamics, gap_model, found.components.n_leading
        return FPCAResult(found.backend, *parts, 0, 0, found.dynamics_by), scores

    def _estimates(self, marginal: Marginal, n_leading: int) -> _Estimates:
        schedule = Schedule(self.subject, self.time, time_grid(self.time))
        kind: str = self.options.dynamics
        if kind == "auto":
            kind = (
                "nonparametric" if self.options.method == "published" and self.subject.any() else "low-rank"
            )
        named = self.options.dynamics != "auto"
        problem = (
            f"These visits say too little of how each subject's curves {self.name!r} change over "
            "time, for the paper's nonparametric dynamics"
        )
        try:
            why = self._objection(marginal.first(n_leading), schedule) if kind == "nonparametric" else None
            if named or not why:
                with self.log.tentative():
                    result = self._attempt(kind, marginal, n_leading, schedule)
                if why:
                    self.log.note(
                        f"{problem} ({why}). Trajectories may be far off. {_other_dynamics()}",
                        DynamicsWarning,
                    )
                return result
            leading = self.scores(plain_projections(marginal.first(n_leading), self.time))
            kind = support.likelier_parametric(self.subject, self.time, leading)
        except CannotCarry as error:
            if named:
                raise DataError(f"{problem} ({error}). {_other_dynamics()}") from None
            kind, why = "linear", str(error)
        result = self._attempt(kind, marginal, n_leading, schedule)
        used = (
            "Linear dynamics were used instead, so each subject's curves drift along a straight line"
            if kind == "linear"
            else "Matérn dynamics were used instead, so each subject's curves wander smoothly"
        )
        remedy = f"That is usually harmless, and {setting('dynamics', kind)} chooses it without this warning."
        self.log.note(f"{problem} ({why}). {used}. {remedy}", DynamicsWarning)
        return result

    def _objection(self, marginal: Marginal, schedule: Schedule) -> str | None:
        """Why nonparametric dynamics would mislead; it raises if they cannot be fitted at all.

        The numpy estimate is the one judged, so that both back ends make the same choice.
        """
        named = self.options.dynamics != "auto"
        schedule.check(LEAST_TIMES if named else N_BASIS)
        why = support.unseen_part(schedule)
        if not why and support.is_thin(schedule):
            try:
                scores = self.scores(marginal)
                why = support.poor_estimate(schedule, self.time, scores, self.options.pve, named=named)
            except CannotCarry:
                if not named:  # If they were named, the attempt itself says whether they can be fitted.
                    raise
        if not why and self._turns_for_refund and (limit := refund.schedule_limit("nonparametric", schedule)):
            raise CannotCarry(limit)
        return why

    def scores(self, marginal: Marginal) -> Floats:
        weights = marginal.score_weights
        return self.curves.project(weights) - marginal.mean.combine(weights)(self.time)

    @property
    def _turns_for_refund(self) -> bool:
        """refund was named and the dynamics were not, so that it is they which give way."""
        return self.options.fpca == "refund" and self.options.dynamics == "auto"

    def _attempt(self, kind: str, marginal: Marginal, n_leading: int, schedule: Schedule) -> _Estimates:
        adaptive = self.options.method == "adaptive"
        # refund has two kinds of dynamics; for the others it gives the mean and the eigenfunctions.
        theirs = None if refund.dynamics_limit(self.options, kind) else kind
        backend, dynamics, dynamics_by = "python", None, IN_NUMPY
        if self._takes_refund(theirs, marginal, schedule):
            try:
                marginal, dynamics, dynamics_by, restarted = self._refund(theirs, marginal, schedule.grid)
                backend = "refund"
                if restarted:
                    self.log.note(refund.restart_note(self.name, kind, restarted))
            except (BackendError, TooLargeError) as error:
                if theirs == "nonparametric" and self._turns_for_refund:
                    raise CannotCarry(str(error).rstrip(".")) from error
                self.log.give_way("fpca", self.options.fpca, error)
        if adaptive:
            kept = with_rough(
                marginal, n_leading, self.curves, self.subject, self.time, self.options.n_components
            )
            shared = find_occasions(self.groupings, self.subject, kept.readings(self.time))
            dynamics = self._adaptive_dynamics(kind, kept, schedule, shared)
            return _Estimates(backend, kept, dynamics, dynamics_by)
        scores = self.scores(marginal)
        if dynamics is None:
            processes = tuple(self.processes(kind, scores, schedule))
            dynamics = Dynamics(kind, processes, np.eye(len(processes)), schedule.grid)
        elif kind == "linear":
            self._check_lme4(dynamics, scores)
        return _Estimates(backend, Components(marginal, scores.shape[1], scores), dynamics, dynamics_by)

    def _check_lme4(self, dynamics: Dynamics, scores: Floats) -> None:
        """refund's result stands, but lme4 can stop at a variance of zero that is not the optimum."""
        pairs = enumerate(zip(scores.T, dynamics.processes, strict=True), 1)
        short = [k for k, pair in pairs if linear_shortfall(self.subject, self.time, *pair) > _LME4_SHORTFALL]
        if short:
            where = f"for component {listing(short)} of {self.name!r}"
            message = (
                f"Within refund, lme4 stopped short of the optimum {where}. {setting('fpca', 'python')} "
                "reaches it."
            )
            self.log.note(message, ConvergenceWarning)

    def _takes_refund(self, kind: str | None, marginal: Marginal, schedule: Schedule) -> bool:
        asked = self.options.fpca
        if asked == "python" or (asked == "auto" and self.options.method == "adaptive"):
            return False
        limit = refund.curve_limit(self.options, self.grid)
        if asked == "auto":
            limit = limit or refund.lfda_limit(kind, len(self.grid), len(marginal.eigenvalues), schedule)
        if asked == "auto" and len(self.subject) * float(self.subject.max()) > _REFUND_WORK:
            limit = "refund would take many minutes for so many subjects"
        return self.log.takes_r("fpca", asked, "refund", limit and f"For {self.name!r}, {limit}")

    def _refund(self, kind: str | None, marginal: Marginal, times: Floats) -> refund.FromR:
        refund.check_memory(len(self.time), len(self.grid), int(self.subject.max()) + 1, len(times))
        assert self.measured is not None
        table, gap_model = self.measured
        curves = np.vstack([block for _, block in gap_model.filled(table, self.time, "to R")])
        counts = refund.settings(self.options, self.time, len(self.grid), len(marginal.eigenvalues))
        return refund.run_refund(curves, self.subject, self.time, marginal, kind, times, **counts)

    def processes(self, kind: str, scores: Floats, schedule: Schedule) -> list[Process]:
        if kind == "nonparametric":
            return fit_nonparametric(schedule, scores, self.options.pve)
        each = progress(scores.T, "dynamics")
        if kind == "low-rank":
            return [LowRank(self.subject, self.time).fit(score, moving=False) for score in each]
        if kind == "linear":
            return [fit_linear(self.subject, self.time, score) for score in each]
        grid = time_grid(self.time, MOST_LATTICE_TIMES)
        return [fit_stationary(self.subject, self.time, score, grid, kind) for score in each]

    def _adaptive_dynamics(
        self, kind: str, kept: Components, schedule: Schedule, shared: Occasions | None
    ) -> Dynamics:
        scores, n_leading = kept.scores, kept.n_leading
        named = None if kind == "low-rank" else (kind, self.processes(kind, scores[:, :n_leading], schedule))
        dynamics, has_lines = low_rank_dynamics(
            self.subject, self.time, scores, n_leading, schedule.grid, shared, named
        )
        if has_lines:
            message = f"Subjects have too few visits to show a free course of {self.name!r} over time."
            self.log.note(f"{message} Random lines were used where they fit better.", DynamicsWarning)
        return dynamics


def _other_dynamics() -> str:
    return f"Use {setting('dynamics', 'linear')}, 'exponential' or 'matern'."
