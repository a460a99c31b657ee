"""Step 1 for R: the curves, how refund is to be called, and what pyldfr found."""

from typing import Any

import numpy as np
import pandas as pd

from pyldfr._data.schema import Visits
from pyldfr._export.answers import Fit, numbered, spread_out
from pyldfr._export.terms import Terms
from pyldfr._fpca import refund
from pyldfr._fpca.dynamics import UnidentifiedDynamics
from pyldfr._fpca.gaps import fit_with_gaps
from pyldfr._fpca.nonparametric import Schedule, Smoothers
from pyldfr._fpca.result import FPCAResult
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._r.backends import FitLog
from pyldfr._terms.formula import Formula
from pyldfr._terms.surfaces import between_subject_axes
from pyldfr.errors import TooLargeError


class Curve:
    """Predictor p. `visits` are in the order of the `frame`."""

    def __init__(self, fit: Fit, p: int, frame: pd.DataFrame, visits: Visits) -> None:
        self.fit, self.p, self.frame, self.visits = fit, p, frame, visits
        self.predictor, self.layout = fit.model.predictors[p], fit.model.schema.curves[p]
        table = self.layout.read(frame)
        assert table is not None
        self.table, self.fpca = table, self.predictor.fpca
        self.values = np.vstack([x for _, x in self.fpca.gap_model.filled(table, visits.time, "export")])
        self.seen = np.flatnonzero(~np.isnan(self.values[:, 0]))
        self.scores = visits.projections[p][:, : self.predictor.n_components]

    def about(self, terms: Terms) -> dict[str, Any]:
        step_one, layout, kind = self.fit.step_one, self.layout, self.fpca.dynamics.kind
        parts = {terms.part(r): r.lag for r in terms.formula.widths if r.index == self.p and r.is_linear_part}
        limit = self.limit()
        return {
            "file": f"curves_{self.p + 1}.csv",
            "unit_grid": layout.unit_grid,
            "span": np.ptp(layout.grid),
            "discrete": bool(layout.discrete),
            "n_times": len(self.fpca.dynamics.grid),
            "parts": np.array(list(dict.fromkeys(["trajectory", *(x for x in parts if x != "features")]))),
            "lags": {name: lag for name, lag in parts.items() if lag},
            "limit": limit,
            "dynamics_limit": None if kind == "low-rank" else step_one.dynamics_limit(kind),
            "is_low_rank": kind == "low-rank",
            "has_rough": step_one.adds_rough_components,
            "shift": refund.far_level(self.values, self.fpca.marginal),
            "refund": None if limit else self.refund_arguments(self.fpca, self.seen, self._n_smooth()),
        }

    def limit(self) -> str | None:
        """Why refund cannot repeat the components, if it cannot."""
        try:
            refund.check_memory(
                len(self.seen), len(self.layout.grid), len(self.fit.model.schema.subjects), 41
            )
        except TooLargeError:
            return "refund would need more memory than is free"
        return refund.curve_limit(self.fit.step_one.basis, self.layout.unit_grid)

    def refund_arguments(self, fpca: FPCAResult, rows: Ints, n_components: int) -> dict[str, Any]:
        """Those of ldfr_fpca(), or of ldfr_marginal() if refund has no such dynamics."""
        step_one, dynamics = self.fit.step_one, fpca.dynamics
        arguments = step_one.refund_arguments(self.visits.time[rows], len(self.layout.grid), n_components)
        if step_one.dynamics_limit(dynamics.kind) or dynamics.kind not in refund.METHODS:
            return arguments
        return arguments | {"dynamics": refund.METHODS[dynamics.kind], "n_times": len(dynamics.grid)}

    def _n_smooth(self) -> int:
        """refund has no counterpart of the rough components."""
        step_one, grid = self.fit.step_one, self.layout.unit_grid
        if not step_one.adds_rough_components:
            return self.predictor.n_principal
        whole = fit_with_gaps(self.table, self.visits.time, grid).marginal
        smooth = step_one.components(whole, grid, self.predictor.name, FitLog(quiet=True))[0]
        return min(len(smooth.eigenvalues), self.predictor.n_principal)

    def given(self, terms: Terms) -> dict[str, Any]:
        """pyldfr's estimates, from which R goes on wherever refund has none or others."""
        marginal, dynamics = self.fpca.marginal, self.fpca.dynamics
        processes = [
            {
                "mean": vars(one.mean),
                "loadings": vars(one.loadings),
                "noise": one.noise,
                "unknown": one.estimation_variance and vars(one.estimation_variance),
            }
            for one in dynamics.processes
        ]
        step = {
            "mean": vars(marginal.mean),
            "eigenfunctions": marginal.eigenfunctions,
            "shrinkage": marginal.shrinkage,
        }
        step |= {
            "processes": processes,
            "rotation": dynamics.rotation,
            "on_grid": dynamics.kind == "nonparametric",
        }
        axes = axes_of(terms, terms.formula, self.p)
        if self.fit.step_one.adds_rough_components:
            axes |= dict(zip(("between", "moving"), between_subject_axes(self.fpca), strict=True))
        return step | {"axes": axes} | (self._smoothness() if step["on_grid"] else {})

    def _smoothness(self) -> dict[str, Floats]:
        """Where numpy's searches end, for R to judge if its own end elsewhere."""
        visits, seen = self.visits, self.seen
        schedule = Schedule(pd.factorize(visits.subject[seen])[0], visits.time[seen], self.fpca.dynamics.grid)
        try:
            smoothers = Smoothers(schedule)
            each = [smoothers.fit(score, self.fit.step_one.pve)[1] for score in self.scores[seen].T]
        except UnidentifiedDynamics:
            return {}
        return {
            "freedom": np.array([[smooth.freedom for smooth in pair] for pair in each]),
            "balance": np.array(
                [covariance.penalties[0] / covariance.penalties[1] for _, covariance in each]
            ),
        }

    def answers(self) -> dict[str, pd.DataFrame]:
        fpca, schema = self.fit.estimator.fpca_, self.fit.model.schema
        fpca = fpca[self.predictor.name] if isinstance(fpca, dict) else fpca
        rows = spread_out(self.seen, self.visits.time)
        named = [name for name in (schema.subject, schema.time) if name is not None]
        who_and_when = self.frame[named] if named else self.frame
        return {
            "raw_scores": numbered(self.scores),
            "trajectories": numbered(fpca.transform(who_and_when)),
            "eigenfunctions": numbered(fpca.eigenfunctions_),
            "eigenvalues": numbered(fpca.eigenvalues_),
            "mean": numbered(fpca.mean(schema.clock.restore(self.visits.time[rows])), rows),
        }


def axes_of(terms: Terms, formula: Formula, p: int) -> dict[str, Floats]:
    """For each part of curve p, the directions of its scores that the regression keeps."""
    own = [term for term in formula.terms if term.kind == "effect" and term.is_of_curve(p)]
    return {terms.part(term.regressor): terms.axes(term) for term in own if term.regressor.kind != "features"}
