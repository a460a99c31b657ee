"""Step 1 from start to end, as far as the methods share it: the choice of back end and of dynamics."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar, get_args

import numpy as np
import pandas as pd

from pyldfr._data.curve_table import CurveTable
from pyldfr._data.occasions import Groupings
from pyldfr._data.schema import Visits
from pyldfr._fpca import refund, support
from pyldfr._fpca.components import Components, plain_projections
from pyldfr._fpca.dynamics import (
    MOST_LATTICE_TIMES,
    NO_DYNAMICS,
    Dynamics,
    Process,
    UnidentifiedDynamics,
    time_grid,
)
from pyldfr._fpca.expansion import Expansion, expansion_basis
from pyldfr._fpca.gaps import GapModel, fit_with_gaps
from pyldfr._fpca.low_rank import LowRank
from pyldfr._fpca.marginal import Marginal, curve_intervals, fit_marginal, time_intervals
from pyldfr._fpca.nonparametric import N_BASIS, Schedule, fit_nonparametric
from pyldfr._fpca.parametric import fit_constant, fit_linear, fit_stationary
from pyldfr._fpca.result import FPCAResult
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.runtime import progress
from pyldfr._numerics.splines import bridge
from pyldfr._r.backends import FitLog
from pyldfr._support.messages import setting, warn
from pyldfr._support.options import Basis, DynamicsKind, FPCABackend, check_choice, check_count, check_share
from pyldfr.errors import BackendError, DataError, DataWarning, DynamicsWarning, TooLargeError

_WIDEST_UNSEEN = 0.5  # of a knot interval: over a longer gap without a visit, the mean is a straight line
LEAST_TIMES = 3  # for nonparametric dynamics that were asked for: two give only one covariance
_REFUND_WORK = 5e9  # refund's time grows as subjects times visits, and is some minutes here

_WithMean = TypeVar("_WithMean", Marginal, GapModel)
_MUCH, _MANY = 0.25, 0.05  # of a curve's points, and of the curves: so much filling is worth a warning


@dataclass(frozen=True)
class SeenCurves:
    """One predictor, at the visits that have a curve."""

    name: str
    curves: Expansion
    grid: Floats
    subject: Ints
    time: Floats
    groupings: Groupings  # the named columns under which subjects may share their curves
    measured: tuple[CurveTable, GapModel] | None = None  # the curves themselves, which refund needs

    @staticmethod
    def of(name: str, curves: Expansion, grid: Floats, visits: Visits, groupings: Groupings) -> "SeenCurves":
        present = curves.present
        groupings = [(column, codes[present]) for column, codes in groupings]
        subject = pd.factorize(visits.subject[present])[0]
        return SeenCurves(name, curves.take(present), grid, subject, visits.time[present], groupings)

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.subject, self.time, time_grid(self.time))

    def scores(self, marginal: Marginal) -> Floats:
        weights = marginal.score_weights
        return self.curves.project(weights) - marginal.mean.combine(weights)(self.time)


class _Estimates(NamedTuple):
    backend: str
    components: Components
    dynamics: Dynamics
    dynamics_by: str


@dataclass(frozen=True)
class StepOne(ABC):
    """The arguments of step 1. published.py and adaptive.py say what each method makes of them."""

    dynamics: DynamicsKind
    fpca: FPCABackend
    pve: float
    n_components: int | None
    basis: Basis = "eigen"

    prefers_refund: ClassVar[bool]  # under fpca="auto"
    adds_rough_components: ClassVar[bool] = False  # after the smooth ones, as in components.py

    def __post_init__(self) -> None:
        check_choice("dynamics", self.dynamics, get_args(DynamicsKind))
        check_choice("fpca", self.fpca, get_args(FPCABackend))
        check_choice("basis", self.basis, get_args(Basis))
        check_share("pve", self.pve, one=True)
        if self.n_components is not None:
            check_count("n_components", self.n_components)

    @abstractmethod
    def components(self, whole: Marginal, grid: Floats, name: str, log: FitLog) -> tuple[Marginal, int]:
        """The smooth components that the method keeps, and how many of them lead."""

    @abstractmethod
    def default_dynamics(self, seen: SeenCurves) -> str:
        """The kind that dynamics="auto" tries first."""

    @abstractmethod
    def dynamics_limit(self, kind: str) -> str | None:
        """Why refund cannot make the method's dynamics of this kind, if it cannot."""

    @abstractmethod
    def completed(
        self, seen: SeenCurves, kind: str, found: refund.RefundResult, n_leading: int, log: FitLog
    ) -> tuple[Components, Dynamics]:
        """The scores and their dynamics, from the smooth components and any dynamics of refund's."""

    def refund_arguments(self, time: Floats, n_points: int, n_components: int) -> dict[str, Any]:
        """Those of ldfr_marginal()."""
        knots = time_intervals(time), curve_intervals(n_points)
        return {"pve": min(self.pve, refund.BELOW_ONE), "npc": n_components, "knots": knots}

    def fit(
        self, curves: CurveTable, grid: Floats, visits: Visits, groupings: Groupings, log: FitLog
    ) -> tuple[FPCAResult, Floats, Expansion]:
        """The result, the visits' raw scores (NaN without a curve), and the curves in a fixed basis."""
        whole, gap_model, expansion, gaps = fit_with_gaps(curves, visits.time, grid)
        present = np.flatnonzero(gaps < len(grid))
        n_subjects = len(pd.unique(visits.subject[present]))
        if (n_subjects == len(present) and visits.time.any()) or (n_subjects == 1 and visits.subject.any()):
            raise DataError(
                f"The curves {curves.name!r} must come from several subjects, some seen more than once."
            )
        if n_subjects == 1 and self.dynamics != "auto":
            raise DataError(
                f"{setting('dynamics', self.dynamics)} says how subjects differ, and there is only one. Use "
                "'auto'."
            )
        if self.basis != "eigen":
            presets = self.components(whole, grid, curves.name, FitLog(quiet=True))[0].eigenfunctions
            filled = gap_model.filled(curves, visits.time, "scores")
            expansion = Expansion.of(filled, len(visits), grid, expansion_basis(grid, presets))
        seen = SeenCurves.of(curves.name, expansion, grid, visits, groupings)
        seen = replace(seen, measured=(curves.take(present), gap_model))
        result, scores = self._estimate(seen, whole, gap_model, log)
        if (n_short := np.count_nonzero(gaps[present] > _MUCH * len(grid))) > _MANY * len(present):
            log.note(
                f"{n_short:,} of the {len(present):,} curves {curves.name!r} lack over {_MUCH:.0%} of their "
                "points, which were filled in by prediction. That is right if those points existed "
                "and were not measured. If the curves differ in length, keep only the stretch that all have, "
                "or put each on a common scale from its start to its end. If early visits lack lags from "
                "before the subject entered, fit again without those visits, and compare.",
                DataWarning,
            )
        counts = int(np.count_nonzero(gaps[present])), int(gaps[present].sum())
        result = replace(result, n_filled_curves=counts[0], n_filled_points=counts[1])
        return result, of_all_visits(scores, present, len(visits)), expansion

    def refit(self, fitted: FPCAResult, seen: SeenCurves, log: FitLog) -> tuple[FPCAResult, Floats]:
        """From what another fit kept of the curves. The scores are those of the visits that have one."""
        whole = fit_marginal(seen.curves, seen.time, seen.grid, seen.name)
        result, scores = self._estimate(seen, whole, fitted.gap_model, log)
        return replace(
            result, n_filled_curves=fitted.n_filled_curves, n_filled_points=fitted.n_filled_points
        ), scores

    def processes(self, seen: SeenCurves, kind: str, scores: Floats, schedule: Schedule) -> list[Process]:
        """The dynamics of each score, in numpy."""
        if kind == "nonparametric":
            return fit_nonparametric(schedule, scores, self.pve)
        each = progress(scores.T, "dynamics")
        if kind == NO_DYNAMICS:
            return [fit_constant(score) for score in each]
        if kind == "low-rank":
            return [LowRank(seen.subject, seen.time).fit(score, moving=False) for score in each]
        if kind == "linear":
            return [fit_linear(seen.subject, seen.time, score) for score in each]
        grid = time_grid(seen.time, MOST_LATTICE_TIMES)
        return [fit_stationary(seen.subject, seen.time, score, grid, kind) for score in each]

    def _estimate(
        self, seen: SeenCurves, whole: Marginal, gap_model: GapModel, log: FitLog
    ) -> tuple[FPCAResult, Floats]:
        """`whole` has all the smooth components."""
        found = self._choose_dynamics(seen, *self.components(whole, seen.grid, seen.name, log), log)
        marginal, scores = found.components.marginal, found.components.scores
        if self.basis == "eigen" and len(marginal.eigenvalues) < (self.n_components or 0) and not log.quiet:
            warn(
                f"The curves {seen.name!r} have only {len(marginal.eigenvalues)} components; all are used.",
                DataWarning,
            )
        if wild := support.wild_trajectories(found.dynamics, seen.subject, seen.time, scores):
            log.note(
                f"Some trajectories of {seen.name!r} cannot be true: {wild}. {_other_dynamics()}",
                DynamicsWarning,
            )
        # Where visits are few, the surface swings wildly between them, and would spoil a new curve's scores.
        times = pd.unique(seen.time)
        bridged = _bridged(marginal, times)
        is_same = gap_model.mean is marginal.mean
        gap_model = replace(gap_model, mean=bridged.mean) if is_same else _bridged(gap_model, times)
        parts = bridged, found.dynamics, gap_model, found.components.n_leading
        return FPCAResult(found.backend, *parts, 0, 0, found.dynamics_by), scores

    def _choose_dynamics(
        self, seen: SeenCurves, marginal: Marginal, n_leading: int, log: FitLog
    ) -> _Estimates:
        """Under "auto", nonparametric dynamics give way to a parametric kind where visits are too sparse."""
        named = self.dynamics != "auto" and bool(seen.time.any())  # At one time, a line is its level.
        kind = self.dynamics if named else self.default_dynamics(seen)
        problem = (
            f"These visits say too little of how each subject's curves {seen.name!r} change over "
            "time, for the paper's nonparametric dynamics"
        )
        try:
            why = self._objection(seen, marginal.first(n_leading)) if kind == "nonparametric" else None
            if named or not why:
                with log.tentative():
                    result = self._with_dynamics(seen, kind, marginal, n_leading, log)
                if why:
                    log.note(
                        f"{problem} ({why}). Trajectories may be far off. {_other_dynamics()}",
                        DynamicsWarning,
                    )
                return result
            leading = seen.scores(plain_projections(marginal.first(n_leading), seen.time))
            kind = support.likelier_parametric(seen.subject, seen.time, leading)
        except UnidentifiedDynamics as error:
            if named:
                raise DataError(f"{problem} ({error}). {_other_dynamics()}") from None
            kind, why = "linear", str(error)
        result = self._with_dynamics(seen, kind, marginal, n_leading, log)
        used = (
            "Linear dynamics were used instead, so each subject's curves drift along a straight line"
            if kind == "linear"
            else "Matérn dynamics were used instead, so each subject's curves wander smoothly"
        )
        remedy = f"That is usually harmless, and {setting('dynamics', kind)} chooses it without this warning."
        log.note(f"{problem} ({why}). {used}. {remedy}", DynamicsWarning)
        return result

    def _objection(self, seen: SeenCurves, marginal: Marginal) -> str | None:
        """Why nonparametric dynamics would mislead; it raises if they cannot be fitted at all.

        The numpy estimate is the one judged, so that both back ends make the same choice.
        """
        named, schedule = self.dynamics != "auto", seen.schedule
        schedule.check(LEAST_TIMES if named else N_BASIS)
        why = support.unseen_part(schedule)
        if not why and support.is_thin(schedule):
            try:
                why = support.poor_estimate(schedule, seen.time, seen.scores(marginal), self.pve, named=named)
            except UnidentifiedDynamics:
                if not named:  # If they were named, the attempt itself says whether they can be fitted.
                    raise
        if (
            not why
            and self._dynamics_give_way
            and (limit := refund.schedule_limit("nonparametric", schedule))
        ):
            raise UnidentifiedDynamics(limit)
        return why

    @property
    def _dynamics_give_way(self) -> bool:
        """refund was named and the dynamics were not, so that it is they which give way."""
        return self.fpca == "refund" and self.dynamics == "auto"

    def _with_dynamics(
        self, seen: SeenCurves, kind: str, marginal: Marginal, n_leading: int, log: FitLog
    ) -> _Estimates:
        # refund has two kinds of dynamics; for the others it gives the mean and the eigenfunctions.
        theirs = None if self.dynamics_limit(kind) or kind == NO_DYNAMICS else kind
        backend, found = "python", refund.RefundResult(marginal)
        if self._takes_refund(seen, theirs, marginal, log):
            try:
                backend, found = "refund", self._run_refund(seen, theirs, marginal)
                if found.restarted:
                    log.note(refund.restart_note(seen.name, kind, found.restarted))
            except (BackendError, TooLargeError) as error:
                if theirs == "nonparametric" and self._dynamics_give_way:
                    raise UnidentifiedDynamics(str(error).rstrip(".")) from error
                log.give_way("fpca", self.fpca, error)
        return _Estimates(backend, *self.completed(seen, kind, found, n_leading, log), found.dynamics_by)

    def _takes_refund(self, seen: SeenCurves, kind: str | None, marginal: Marginal, log: FitLog) -> bool:
        if self.fpca == "python" or (self.fpca == "auto" and not self.prefers_refund):
            return False
        limit = refund.curve_limit(self.basis, seen.grid)
        if self.fpca == "auto":
            limit = limit or refund.lfda_limit(kind, len(seen.grid), len(marginal.eigenvalues), seen.schedule)
            if len(seen.subject) * float(seen.subject.max()) > _REFUND_WORK:
                limit = "refund would take many minutes for so many subjects"
        return log.takes_r("fpca", self.fpca, "refund", limit and f"For {seen.name!r}, {limit}")

    def _run_refund(self, seen: SeenCurves, kind: str | None, marginal: Marginal) -> refund.RefundResult:
        times = seen.schedule.grid
        refund.check_memory(len(seen.time), len(seen.grid), int(seen.subject.max()) + 1, len(times))
        assert seen.measured is not None
        table, gap_model = seen.measured
        curves = np.vstack([block for _, block in gap_model.filled(table, seen.time, "to R")])
        arguments = self.refund_arguments(seen.time, len(seen.grid), len(marginal.eigenvalues))
        return refund.run_refund(curves, seen.subject, seen.time, marginal, kind, times, **arguments)


def of_all_visits(scores: Floats, present: Ints, n: int) -> Floats:
    if len(present) == n:
        return scores
    table = np.full((n, scores.shape[1]), np.nan)
    table[present] = scores
    return table


def _bridged(part: _WithMean, time: Floats) -> _WithMean:
    return replace(part, mean=bridge(part.mean, time, widest=_WIDEST_UNSEEN / time_intervals(time)))


def _other_dynamics() -> str:
    return f"Use {setting('dynamics', 'linear')}, 'exponential' or 'matern'."
