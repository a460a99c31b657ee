"""What both back ends of step 1 return."""

from dataclasses import dataclass

import numpy as np

from pyldfr._fpca.dynamics import Dynamics
from pyldfr._fpca.gaps import GapModel
from pyldfr._fpca.marginal import Marginal
from pyldfr._numerics.arrays import Floats
from pyldfr._visits.curves import CurveTable

IN_NUMPY = "numpy"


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
    dynamics_by: str  # in words

    def raw_scores(self, curves: CurveTable, time: Floats) -> Floats:
        """Each visit's scores from its own curve alone, (N, K); NaN where it has none."""
        weights = self.marginal.score_weights
        return self.gap_model.project(curves, time, weights) - self.marginal.mean.combine(weights)(time)

    @property
    def single_visit_share(self) -> float:
        """The share of the scores' variance that belongs to single visits, not to trajectories."""
        grid = self.dynamics.grid
        noise = sum(process.noise for process in self.dynamics.processes)
        lasting = sum(np.sum(process.loadings(grid) ** 2) for process in self.dynamics.processes) / len(grid)
        return float(noise / (noise + lasting))
