"""A fitted model's estimates, as attributes."""

from collections.abc import Hashable

import pandas as pd

from pyldfr._estimates import estimates
from pyldfr._estimators.arguments import Arguments
from pyldfr._estimators.fpca import LongitudinalFPCA, step_one


class Attributes(Arguments):
    @property
    def variances_(self) -> pd.Series:
        """`residual`, `subject`, `slope` (per squared span of the study) and `group`, as far as present.

        Then `serial`, `visit`, each `crossed` column's, and that of any `time effect`.
        """
        return estimates.variances(self._model)

    @property
    def serial_range_(self) -> float | pd.Timedelta | None:
        """The distance in time at which the serial process's correlation is 1 / e, if there is one."""
        return estimates.serial_range(self._model)

    @property
    def crossed_ranges_(self) -> dict[Hashable, float | pd.Timedelta]:
        """The same for each crossed column whose levels are a process in time, and for the `time effect`."""
        return {
            name: share * clock.span for name, (share, clock) in estimates.crossed_ranges(self._model).items()
        }

    @property
    def crossed_effects_(self) -> dict[Hashable, pd.DataFrame]:
        """For each `crossed` column, its levels' intercepts with their se."""
        return estimates.crossed_effects(self._model)

    @property
    def correlation_(self) -> float | None:
        """Of a subject's intercept and slope, under `random="correlated"`."""
        return estimates.correlation(self._model)

    @property
    def dispersion_(self) -> float:
        """The first of `family_parameters_`, or 1 for a family that has none."""
        return float(self._model.fit.variances.dispersion)

    @property
    def family_parameters_(self) -> dict[str, float]:
        """The family's own estimates by name, such as the `df` of Student's t or the Tweedie's `power`."""
        return self._model.family.estimates

    @property
    def variance_ratios_(self) -> dict[Hashable, pd.Series]:
        """For each column of `variance_by`, the factor on `dispersion_` at its levels or its quantiles."""
        return estimates.variance_ratios(self._model)

    @property
    def coefficients_(self) -> pd.DataFrame:
        """The `covariates`, per unit or against a factor's first level, with 95% limits and t tests.

        They are this fit's own, and trust its variances. `.attrs["model"]` names it.
        """
        return self._labelled(estimates.coefficients(self._model))

    @property
    def random_effects_(self) -> pd.DataFrame:
        """Each subject's intercept (at the first time) and slope (per span of the study), with their se."""
        return estimates.subject_effects(self._model)

    @property
    def group_effects_(self) -> pd.DataFrame | None:
        """Each group's intercept with its se, if the model has a `group`."""
        return estimates.group_effects(self._model)

    @property
    def log_likelihood_(self) -> float:
        """The marginal log-likelihood at the REML estimates; Laplace's approximation if not Gaussian."""
        return self._model.fit.log_likelihood

    @property
    def aic_(self) -> float:
        """From `log_likelihood_`, counting the fixed effects and the variances."""
        return self._model.fit.aic

    @property
    def fpca_(self) -> LongitudinalFPCA | dict[str, LongitudinalFPCA]:
        """The fitted step 1; keyed by the predictors' names if there are several."""
        fits = {
            p.name: step_one(self._model, j, self._fitted_arguments)
            for j, p in enumerate(self._model.predictors)
        }
        return fits if len(fits) != 1 else fits.popitem()[1]
