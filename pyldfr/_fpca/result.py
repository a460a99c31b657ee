"""What both back ends of step 1 return."""

from dataclasses import dataclass, replace

import numpy as np

from pyldfr._data.curve_table import CurveTable
from pyldfr._fpca.dynamics import Dynamics
from pyldfr._fpca.gaps import GapModel
from pyldfr._fpca.marginal import Marginal
from pyldfr._numerics.arrays import Floats

IN_NUMPY = "numpy"
# What made the dynamics, in words. The keys of R's routes are those of r_scripts/fpca.R.
CREDITS = {
    IN_NUMPY: "numpy",
    "fpca.lfda": "refund::fpca.lfda",
    "fpca.sc": "refund::fpca.sc",
    "lmer": "pyldfr's own R code with lme4",
    "gam": "pyldfr's own R code with mgcv",
    "earlier": "an earlier pyldfr's R code",
}
BY_REFUND = ("fpca.lfda", "fpca.sc")


@dataclass(frozen=True)
class FPCAResult:
    """W_ij(s) = mean(s, t_ij) + sum_k xi_ik(t_ij) phi_k(s) + the visit's own departure."""

    backend: str  # of the mean and the eigenfunctions
    marginal: Marginal
    dynamics: Dynamics
    gap_model: GapModel
    n_leading: int  # the components within `pve`: all of them, except under the adaptive method
    n_filled_curves: int
    n_filled_points: int
    dynamics_by: str  # a key of CREDITS
    n_remainder: int = 0  # the last components, which only complete the span; see adaptive.py

    def principal(self) -> "FPCAResult":
        """Without the remainder."""
        if not self.n_remainder:
            return self
        k, whole, dynamics = len(self.dynamics.processes) - self.n_remainder, self.marginal, self.dynamics
        trend = np.hstack([process.mean.coefficients for process in dynamics.processes[k:]])
        mean = replace(
            whole.mean, coefficients=whole.mean.coefficients + trend @ whole.eigenfunctions[:, k:].T
        )
        dynamics = replace(dynamics, processes=dynamics.processes[:k], rotation=dynamics.rotation[:k, :k])
        return replace(self, marginal=replace(whole.first(k), mean=mean), dynamics=dynamics, n_remainder=0)

    def raw_scores(self, curves: CurveTable, time: Floats) -> Floats:
        """Each visit's scores from its own curve alone, (N, K); NaN where it has none."""
        weights = self.marginal.score_weights
        return self.gap_model.project(curves, time, weights) - self.marginal.mean.combine(weights)(time)

    def within_subject_share(self, time: Floats) -> float:
        """The share of the scores' variance at these times that belongs to single visits."""
        (times, counts), processes = np.unique(time, return_counts=True), self.principal().dynamics.processes
        noise = sum(process.noise for process in processes)
        between = sum(counts @ (process.loadings(times) ** 2).sum(axis=1) for process in processes)
        return float(noise / (noise + between / len(time)))
