"""The paper's step 1: the components within `pve`, and nonparametric dynamics of each score."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyldfr._fpca import preset, refund
from pyldfr._fpca.components import MOST_MOVING, Components
from pyldfr._fpca.dynamics import NO_DYNAMICS, Dynamics, UnidentifiedDynamics
from pyldfr._fpca.fit import LEAST_TIMES, SeenCurves, StepOne
from pyldfr._fpca.marginal import Marginal, fit_marginal
from pyldfr._fpca.nonparametric import Schedule
from pyldfr._fpca.parametric import fit_many_linear, linear_shortfall
from pyldfr._fpca.result import FPCAResult
from pyldfr._numerics.arrays import Floats, count_for_share
from pyldfr._r.backends import FitLog
from pyldfr._support.messages import listing, setting
from pyldfr.errors import ConvergenceWarning, DataError

_LME4_SHORTFALL = 0.1  # of deviance; less is within an optimiser's tolerance, and no cause to warn


class PublishedStepOne(StepOne):
    prefers_refund = True

    def components(self, whole: Marginal, grid: Floats, name: str, log: FitLog) -> tuple[Marginal, int]:
        if self.basis != "eigen":
            marginal = preset.choose(whole, grid, self.basis, self.pve, self.n_components, name, log)
            return marginal, min(len(marginal.eigenvalues), MOST_MOVING)
        n_within = count_for_share(whole.eigenvalues, self.pve)
        marginal = whole.first(self.n_components or n_within)
        return marginal, min(n_within, len(marginal.eigenvalues), MOST_MOVING)

    def default_dynamics(self, seen: SeenCurves) -> str:
        if not seen.time.any():
            return NO_DYNAMICS
        return "nonparametric" if seen.subject.any() else "low-rank"

    def dynamics_limit(self, kind: str) -> str | None:
        return None if kind in (*refund.METHODS, NO_DYNAMICS) else f"refund has no {kind} dynamics"

    def refund_arguments(self, time: Floats, n_points: int, n_components: int) -> dict[str, Any]:
        """Where it can, refund counts the components itself."""
        counts_itself = self.n_components is None and self.pve < 1 and n_components > 1
        return super().refund_arguments(time, n_points, n_components) | (
            {"npc": None} if counts_itself else {}
        )

    def completed(
        self, seen: SeenCurves, kind: str, found: refund.RefundResult, n_leading: int, log: FitLog
    ) -> tuple[Components, Dynamics]:
        scores, dynamics = seen.scores(found.marginal), found.dynamics
        if dynamics is None:
            processes = tuple(self.processes(seen, kind, scores, seen.schedule))
            dynamics = Dynamics(kind, processes, np.eye(len(processes)), seen.schedule.grid)
        elif kind == "linear":
            _check_lme4(seen, dynamics, scores, log)
        return Components(found.marginal, scores.shape[1], scores), dynamics

    def resampled(self, fitted: FPCAResult, seen: SeenCurves) -> tuple[FPCAResult, Floats]:
        """Step 1 and its scores for a resample, with the number of components and the dynamics `fitted`."""
        whole, kind = fit_marginal(seen.curves, seen.time, seen.grid, seen.name), fitted.dynamics.kind
        if self.basis == "eigen":
            marginal = whole.first(len(fitted.marginal.eigenvalues))
        else:
            marginal = preset.along(whole, fitted.marginal.eigenfunctions)
        if marginal.eigenvalues.shape != fitted.marginal.eigenvalues.shape:
            raise DataError("The resample has fewer components than the fit.")
        schedule, scores = Schedule(seen.subject, seen.time, fitted.dynamics.grid), seen.scores(marginal)
        try:
            if kind == "nonparametric":
                schedule.check(LEAST_TIMES)
            processes = [] if kind == "linear" else self.processes(seen, kind, scores, schedule)
        except UnidentifiedDynamics:  # A fit would do the same.
            kind = "linear"
        if kind == "linear":
            processes = fit_many_linear(seen.subject, seen.time, scores)
        dynamics = replace(fitted.dynamics, kind=kind, processes=tuple(processes))
        return replace(fitted, marginal=marginal, dynamics=dynamics), scores


def _check_lme4(seen: SeenCurves, dynamics: Dynamics, scores: Floats, log: FitLog) -> None:
    """refund's result stands, but lme4 can stop at a variance of zero that is not the optimum."""
    pairs = enumerate(zip(scores.T, dynamics.processes, strict=True), 1)
    if short := [
        k for k, pair in pairs if linear_shortfall(seen.subject, seen.time, *pair) > _LME4_SHORTFALL
    ]:
        log.note(
            f"Within refund, lme4 stopped short of the optimum for component {listing(short)} of "
            f"{seen.name!r}. {setting('fpca', 'python')} reaches it.",
            ConvergenceWarning,
        )
