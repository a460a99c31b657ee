"""The variables that terms are made of, at any rows."""

from dataclasses import dataclass, field

import numpy as np

from pyldfr._data.curve_table import CurveTable
from pyldfr._data.schema import Visits
from pyldfr._fpca.dynamics import Paths
from pyldfr._fpca.result import FPCAResult
from pyldfr._numerics.arrays import Floats, group_cross
from pyldfr._numerics.splines import harmonics


@dataclass(frozen=True)
class Predictor:
    """A functional predictor after step 1."""

    name: str
    fpca: FPCAResult
    feature_weights: Floats | None = None  # (R, F): the rivals' predictors are a curve times these

    @property
    def n_components(self) -> int:
        return len(self.fpca.marginal.eigenvalues)

    @property
    def n_principal(self) -> int:
        return self.n_components - self.fpca.n_remainder

    def read(self, curves: CurveTable | None, time: Floats) -> Floats:
        """What a model keeps of each curve: its raw scores, then its features. NaN without a curve."""
        features = self.feature_weights
        if curves is None:
            n_features = 0 if features is None else features.shape[1]
            return np.full((len(time), self.n_components + n_features), np.nan)
        scores = self.fpca.raw_scores(curves, time)
        if features is None:
            return scores
        return np.c_[scores, self.fpca.gap_model.project(curves, time, features)]


@dataclass(frozen=True)
class Regressor:
    """Some variables of a row.

    kind          index of       the variables
    "one"         nothing        the constant 1
    "levels"      a variable     an indicator of each level
    "number"      a variable     its value
    "trajectory"  a predictor    xi_k(t - lag), the scores on the subject's trajectory
    "departure"   a predictor    the visit's raw scores less those; 0 without a curve
    "own"         a predictor    the sum of those two, for a nonlinear effect
    "features"    a predictor    the features of the visit's own curve, or else of the trajectory's
    "factors"     a predictor    1, and the subject's predicted z
    "to mean"     a predictor    the subject's mean scores, around their mean in time, less the trajectory
    "course"      a predictor    the subject's own slow course around that mean, with `size` functions of time
    """

    kind: str
    index: int = 0
    lag: float = 0.0
    size: int = 0

    @property
    def is_of_curve(self) -> bool:
        return self.kind not in ("one", "levels", "number")

    @property
    def is_of_variable(self) -> bool:
        return self.kind in ("levels", "number")

    @property
    def is_trajectory(self) -> bool:
        return self.kind == "trajectory"

    @property
    def is_correction(self) -> bool:
        """Of step 1. It is no effect of the curve."""
        return self.kind == "factors"

    @property
    def moves_with_trajectory(self) -> bool:
        """Whether a change of the curve at all visits moves it."""
        return self.kind in ("trajectory", "features")

    @property
    def moves_with_departure(self) -> bool:
        """Whether a change of the curve at one visit moves it."""
        return self.kind in ("departure", "features")

    @property
    def is_linear_part(self) -> bool:
        """Of a curve. Its corrections of step 1 and its nonlinear terms are not."""
        return self.moves_with_trajectory or self.moves_with_departure


ONE = Regressor("one")


@dataclass(frozen=True)
class Trajectories:
    """What the curves say of some subjects."""

    predictors: tuple[Predictor, ...]
    paths: list[Paths]
    visits: Visits | None = None  # whose curves those are
    _courses: dict[tuple[int, int], Floats] = field(default_factory=dict)

    @staticmethod
    def of(predictors: tuple[Predictor, ...], visits: Visits, n_subjects: int) -> "Trajectories":
        paths = [
            predictor.fpca.dynamics.given(
                visits.subject, visits.time, read[:, : predictor.n_components], n_subjects
            )
            for predictor, read in zip(predictors, visits.projections, strict=True)
        ]
        return Trajectories(predictors, paths, visits)

    def values(self, regressor: Regressor, rows: Visits, width: int) -> Floats:
        """The regressor's variables, (rows, width)."""
        if regressor.kind == "one":
            return np.ones((len(rows), 1))
        if regressor.kind == "number":
            return rows.variables[:, [regressor.index]]
        if regressor.kind == "levels":
            codes = rows.variables[:, [regressor.index]]
            return np.where(np.isnan(codes), np.nan, codes == np.arange(width))
        predictor, paths = self.predictors[regressor.index], self.paths[regressor.index]
        if regressor.kind == "factors":
            return np.c_[np.ones(len(rows)), paths.factors[rows.subject]]
        if regressor.kind == "course":
            return self._smoothed(regressor.index, regressor.size, rows) - self._smoothed(
                regressor.index, 1, rows
            )
        trajectory = paths.scores(rows.subject, rows.time - regressor.lag)
        scores, features = np.split(rows.projections[regressor.index], [predictor.n_components], axis=1)
        if not regressor.lag:
            trajectory += paths.dynamics.trajectory_part(rows.time, np.nan_to_num(scores - trajectory))
        if regressor.kind == "trajectory":
            return trajectory
        if regressor.kind == "to mean":
            return self._lasting_mean(regressor.index, rows) - trajectory
        if regressor.kind == "own":
            return np.where(np.isnan(scores), trajectory, scores)
        if regressor.kind == "departure":
            return np.nan_to_num(scores - trajectory)
        assert predictor.feature_weights is not None
        marginal = predictor.fpca.marginal
        expected = marginal.mean.combine(predictor.feature_weights)(rows.time)
        expected += trajectory @ (marginal.eigenfunctions.T @ predictor.feature_weights)
        return np.where(np.isnan(features), expected, features)

    def _lasting_mean(self, p: int, rows: Visits) -> Floats:
        """Each subject's mean scores. Where subjects have factors, it is shrunk as their trajectories are.

        Its coefficient is then not attenuated by the departures that the mean also holds.
        """
        dynamics, counts = self.paths[p].dynamics, self.paths[p].n_curves[rows.subject, None]
        between = np.array([np.sum(x.loadings(dynamics.grid).mean(axis=0) ** 2) for x in dynamics.processes])
        noise = np.array([process.noise for process in dynamics.processes]) * (between > 0)
        reliability = 1 - noise / (noise + counts * between + 1e-300)
        return (self._smoothed(p, 1, rows) @ dynamics.rotation * reliability) @ dynamics.rotation.T

    def _smoothed(self, p: int, size: int, rows: Visits) -> Floats:
        """Each subject's regression of its scores on `size` harmonics. With one, that is its mean.

        A ridge of one visit on the others keeps them level where a subject has few curves.
        """
        basis, paths = harmonics(size)[0], self.paths[p]
        if (p, size) not in self._courses:
            assert self.visits is not None
            seen = self.visits.take(~np.isnan(self.visits.projections[p][:, 0]))
            functions, residuals = basis(seen.time), seen.projections[p] - paths.dynamics.mean(seen.time)
            sums = group_cross(functions, np.c_[functions, residuals], seen.subject, len(paths.n_curves))
            ridge = np.diag(np.r_[1e-9, np.ones(size - 1)])
            self._courses[p, size] = np.linalg.solve(sums[:, :, :size] + ridge, sums[:, :, size:])
        each = zip(basis(rows.time).T, self._courses[p, size].swapaxes(0, 1), strict=True)
        return np.asarray(sum(function[:, None] * own[rows.subject] for function, own in each))
