"""The methods that the paper names as rivals of LDFR."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from pyldfr._checks import check_choice, check_count
from pyldfr._designs import rivals
from pyldfr._designs.formula import Formula
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.regressors import Regressor
from pyldfr._estimates import estimates
from pyldfr._estimators.regression import Regression
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Floats
from pyldfr._options import Baseline, DynamicsKind, Part, Times
from pyldfr._visits.curve_table import CurveTable

_MOST_DEGREE = 4  # as in the paper's section 6.1


@dataclass(kw_only=True, eq=False, repr=False)
class _Rival(Regression):
    """A regression on the visit's own curve, which step 1 predicts for a row without one."""

    baseline: Baseline = "smooth"

    def gamma(self, times: Times = None, *, curve: str | None = None, by: Hashable = None) -> pd.DataFrame:
        """gamma(s, t), as `LDFR.gamma` gives it."""
        return estimates.gamma(self._model, Regressor("features", self._model.find(curve)), times, by)

    def _check(self) -> None:
        super()._check()
        check_choice("baseline", self.baseline, ("smooth", "constant"))


@dataclass(kw_only=True, eq=False, repr=False)
class LPFR(_Rival, saved_as="LPFR"):
    """Longitudinal penalised functional regression (Goldsmith et al. 2012): gamma is constant in time.

    It has the arguments of `LDFR` except `lags`, `method`, `nonlinear` and `basis`, and two more.
    It has all the methods but `beta`.

    Args:
        baseline: The intercept: `"smooth"` in time, or `"constant"` as in `refund::lpfr`.
        n_basis: The number of principal components of the curves, and of truncated lines in gamma(s).
    """

    n_basis: int = 30

    def _check(self) -> None:
        super()._check()
        check_count("n_basis", self.n_basis, 3)

    def _feature_weights(self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult) -> Floats:
        return rivals.lpfr_weights(grid, rivals.curve_moments(curves, time, fpca.gap_model)[1], self.n_basis)

    def _design(self, data: ModelFrame) -> tuple[Formula, Design]:
        return rivals.lpfr_design(data, self.baseline)

    def _title(self) -> str:
        return "Longitudinal penalised functional regression (LPFR)"


@dataclass(kw_only=True, eq=False, repr=False)
class LPEER(_Rival, saved_as="LPEER"):
    """Longitudinal regression with structured penalties (Kundu et al. 2016): gamma is a polynomial in time.

    Each power's coefficient function has a second-difference penalty. It has the arguments of `LDFR`
    except `lags`, `method`, `nonlinear` and `basis`, and two more. It has all the methods but `beta`.

    The curves are not centred. So adding a constant to them changes the fit: from degree 1 with a constant
    baseline, and from degree 2 with a smooth one.

    Args:
        baseline: The intercept: `"smooth"` in time, or `"constant"` as in `refund::lpeer`.
        degree: The polynomial's degree. By default the best from 0 to 4 by AIC.
    """

    degree: int | None = None

    _MAY_VARY = True

    @property
    def degree_(self) -> int:
        """The degree that was fitted."""
        first = [t for t in self._model.formula.terms if t.regressor == Regressor("features", 0)]
        return max(sum(not term.level for term in first) - 1, 0)

    def _check(self) -> None:
        super()._check()
        if self.degree is not None:
            check_count("degree", self.degree, 0)

    def _feature_weights(self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult) -> Floats:
        mean, covariance = rivals.curve_moments(curves, time, fpca.gap_model)
        return rivals.lpeer_weights(grid, covariance + np.outer(mean, mean))

    def _design(self, data: ModelFrame) -> tuple[Formula, Design]:
        degree = self.degree
        if degree is None:
            degree = rivals.degree_by_aic(data, self.baseline, _MOST_DEGREE)
        return rivals.lpeer_design(data, self.baseline, degree)

    def _title(self) -> str:
        return f"Longitudinal functional regression with structured penalties (LPEER, degree {self.degree_})"


@dataclass(kw_only=True, eq=False, repr=False)
class LFPCR(_Rival, saved_as="LFPCR"):
    """Longitudinal functional principal component regression, after Gertheiss et al. (2013).

    A curve is the mean, plus its subject's functional intercept and slope, plus the visit's own
    departure. The principal components of each of the two levels have effects that are constant in time.
    It has the arguments of `LDFR` except `lags`, `method`, `nonlinear` and `basis`, and one more.
    It has all the methods but `beta`.

    Args:
        baseline: The intercept: `"smooth"` in time, or `"constant"`.
        dynamics: `"linear"` gives the functional intercept and slope. The other kinds bend that line.
    """

    dynamics: DynamicsKind = "linear"

    def gamma(
        self, times: Times = None, *, curve: str | None = None, part: Part = "trajectory", by: Hashable = None
    ) -> pd.DataFrame:
        """As `LDFR.gamma`: the effect of the subject's `"trajectory"`, or of the visit's `"departure"`."""
        check_choice("part", part, get_args(Part))
        return estimates.gamma(self._model, Regressor(part, self._model.find(curve)), times, by)

    def _design(self, data: ModelFrame) -> tuple[Formula, Design]:
        return rivals.lfpcr_design(data, self.baseline, self.pve)

    def _title(self) -> str:
        return "Longitudinal functional principal component regression (LFPCR)"
