"""The methods with which the paper compares LDFR."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import get_args

import pandas as pd

from pyldfr._models.methods import Method, PenalisedFunctional, PrincipalComponents, StructuredPenalties
from pyldfr._models.regression import Regression
from pyldfr._results import estimates
from pyldfr._support.options import Baseline, DynamicsKind, Part, Times, check_choice, check_count
from pyldfr._terms import comparison
from pyldfr._terms.regressors import Regressor


@dataclass(kw_only=True, eq=False, repr=False)
class _ComparisonMethod(Regression):
    """A regression on the visit's own curve, which step 1 predicts for a row without one."""

    baseline: Baseline = "smooth"

    def gamma(self, times: Times = None, *, curve: str | None = None, by: Hashable = None) -> pd.DataFrame:
        """gamma(s, t), as `LDFR.gamma` gives it."""
        return estimates.gamma(self._model, Regressor("features", self._model.find(curve)), times, by)

    def _check(self) -> None:
        super()._check()
        check_choice("baseline", self.baseline, ("smooth", "constant"))


@dataclass(kw_only=True, eq=False, repr=False)
class LPFR(_ComparisonMethod, saved_as="LPFR"):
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

    def _method(self) -> Method:
        shared = self._shared_arguments(PenalisedFunctional)
        return PenalisedFunctional(**shared, baseline=self.baseline, n_basis=self.n_basis)


@dataclass(kw_only=True, eq=False, repr=False)
class LPEER(_ComparisonMethod, saved_as="LPEER"):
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

    @property
    def degree_(self) -> int:
        """The degree that was fitted."""
        return comparison.lpeer_degree(self._model.formula)

    def _check(self) -> None:
        super()._check()
        if self.degree is not None:
            check_count("degree", self.degree, 0)

    def _method(self) -> Method:
        shared = self._shared_arguments(StructuredPenalties)
        return StructuredPenalties(**shared, baseline=self.baseline, degree=self.degree)


@dataclass(kw_only=True, eq=False, repr=False)
class LFPCR(_ComparisonMethod, saved_as="LFPCR"):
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

    def _method(self) -> Method:
        shared = self._shared_arguments(PrincipalComponents)
        return PrincipalComponents(**shared, baseline=self.baseline)
