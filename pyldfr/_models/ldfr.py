"""Longitudinal dynamic functional regression."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import pandas as pd

from pyldfr._models.methods import LDFR_METHODS, Method
from pyldfr._models.regression import Regression
from pyldfr._numerics.runtime import single_threaded
from pyldfr._results import estimates
from pyldfr._results.inference import effects
from pyldfr._results.inference.bootstrap import FEWEST_RESAMPLES
from pyldfr._support.messages import quoted
from pyldfr._support.options import (
    Basis,
    Choice,
    Lag,
    MethodName,
    Part,
    StepOneErrors,
    Times,
    as_list,
    check_choice,
    check_count,
    check_flag,
)
from pyldfr.errors import OptionError


@dataclass(kw_only=True, eq=False, repr=False)
class LDFR(Regression, saved_as="LDFR"):
    """Regression of a repeated response on a repeated curve whose effect changes over time.

    g(mu_ij) = alpha(t_ij) + integral X_i(s, t_ij) gamma(s, t_ij) ds + covariates + random effects,
    after Islam, Staicu and van Heugten, *Longitudinal Dynamic Functional Regression*.

    Args:
        subject: The column of subject ids. Leave it out for one long series, or if each row is a subject.
        time: The column of visit times: numbers, dates, datetimes or timedeltas. Leave it out if each
            subject has one row: the model is then an ordinary scalar-on-function regression.
        response: The column of responses. It may be left out if `fit` is given `y`.
        curves: A column pattern such as `"cca_*"`, a column of arrays, a `Curve`, or a list of these.
            None gives the same model without curves.
        covariates: Columns with linear effects; text, bool and categorical ones are factors.
        smooth: Columns with smooth effects.
        by: A column with one intercept function for each of its levels.
        group: A column with a random intercept for a level above the subject.
        crossed: Columns with random intercepts that cut across subjects, such as the date or the rater.
            Those of dates may be correlated in time, except in a published fit.
        curves_by: A column with one gamma, and one intercept function, for each of its levels.
        random: The subject's effects: `"intercept"`, `"none"`, `"slope"` (independent of the
            intercept) or `"correlated"`.
        serial: `"exponential"` adds a process within the subject, with the correlation exp(-d / range) at
            a distance d in time. `"auto"` is `"none"` under the published method, and under the adaptive one
            adds it if a pilot fit's residuals show it.
        visit_effect: Whether each visit has its own random effect, as an overdispersed binomial needs.
        family: `"gaussian"` or `"student_t"` (long tails); with a logit link, `"binomial"` or `"beta"` (a
            share between 0 and 1); with a log link, `"poisson"`, `"negative_binomial"`, `"gamma"` or
            `"tweedie"` (an amount with exact zeros).
        offset: A column added to the linear predictor, such as the log of an exposure.
        trials: A column with the number of trials, of which a binomial response counts the successes.
        weights: A column of weights. They divide the variance of a Gaussian, t or gamma response. In the
            other families they multiply the log-likelihood, as in mgcv.
        variance_by: A column, or several, on which the residual variance depends: one variance for each level
            of a factor, or one that changes smoothly with the time or another number.
        lags: Lengths of time at which earlier curves also act on the response, through the score
            trajectories. For dates, a plain number is in days.
        method: `"published"` (the paper's) or `"adaptive"` (this project's extension).
        time_effect: Whether each time has a random effect that all subjects share. `"auto"` is False under
            the published method, and True under the adaptive one wherever there are several subjects.
        season: Whether the curves' mean trend and cycles are terms of their own, so that the effect rests on
            the departures from them. `"auto"` is True under the adaptive method, with 16 or more times.
        period: A length of time, such as `"365.25D"`, with which the intercept and gamma repeat around a slow
            trend. Forecasts then follow the season. A plain number is read as in `lags`.
        basis: The functions phi_k along the curve: `"eigen"`, or the preset `"fourier"` or `"bspline"`.
        nonlinear: Under the adaptive method, whether a visit's own curve may also act nonlinearly, as far
            as REML supports that. `gamma` is then the best linear account of the effect.
        dynamics: How scores move in time: `"auto"`, `"nonparametric"`, `"linear"`, `"exponential"`
            or `"matern"`. Under the published method `"auto"` is nonparametric where the data can
            carry that, and else linear; under the adaptive method it is a low-rank model.
        fpca: The back end of step 1: `"auto"`, `"refund"` or `"python"`.
        engine: The back end of step 2: `"auto"`, `"nlme"`, `"mgcv"` or `"python"`.
        pve: The share of variance that sets the numbers of components, K and L_k.
        n_components: K, instead of choosing it by `pve`.
        n_knots: The interior knots of the functions of time, and of smooth effects.
        n_resamples: The size of the bootstrap that gives a published fit's intervals.

    Examples:
        >>> import pyldfr
        >>> visits = pyldfr.datasets.simulate_paper(seed=1).visits
        >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
        >>> list(model.fit(visits).predict_interval(visits))
        ['mean', 'se', 'lower', 'upper']
    """

    lags: "Lag | Iterable[Lag] | None" = None
    method: MethodName = "published"
    nonlinear: bool = False
    basis: Basis = "eigen"
    time_effect: Choice = "auto"
    season: Choice = "auto"
    period: "Lag | None" = None
    n_resamples: int = 200

    def gamma(
        self,
        times: Times = None,
        *,
        curve: str | None = None,
        lag: "Lag | None" = None,
        part: Part = "trajectory",
        by: Hashable = None,
    ) -> pd.DataFrame:
        """gamma(s, t) = sum_k beta_k(t) phi_k(s): a row for each time, a column for each point.

        It integrates in the grid's own units. It is identified only within the span of the curves:
        adding any function that is orthogonal to them all would give the same predictions.

        Args:
            times: As in `trajectories`.
            curve: The predictor's name, if there are several.
            lag: One of the model's `lags`, for the effect of that earlier curve.
            part: `"trajectory"`, or under the adaptive method `"departure"`: the effect of a visit's
                own departure from its subject's trajectory.
            by: One level of `curves_by`. By default all of them, as the first level of the index.

        Returns:
            A frame whose index has the times, and whose columns are the curve's grid.
        """
        return estimates.gamma(self._model, self._regressor(curve, lag, part), times, by)

    @single_threaded()
    def beta(
        self,
        times: Times = None,
        level: float = 0.95,
        *,
        curve: str | None = None,
        lag: "Lag | None" = None,
        part: Part = "trajectory",
        by: Hashable = None,
        step_one: StepOneErrors = "estimated",
    ) -> pd.DataFrame:
        """beta_k(t) for each `component`, with `estimate`, `se`, `lower` and `upper`.

        See `gamma` for the arguments, and `intercept` for `step_one`.

        Returns:
            A row for each component and each time.
        """
        regressor = self._regressor(curve, lag, part)
        return effects.beta(self._uncertainty(step_one), regressor, times, level, by)

    def _check(self) -> None:
        super()._check()
        check_choice("method", self.method, tuple(LDFR_METHODS))
        check_flag("nonlinear", self.nonlinear)
        check_count("n_resamples", self.n_resamples, FEWEST_RESAMPLES)
        for name, choice in {"time_effect": self.time_effect, "season": self.season}.items():
            if choice != "auto" and not isinstance(choice, bool):
                raise OptionError(f"{quoted(name)} must be 'auto', True or False, not {choice!r}.")

    def _of_time(self) -> dict[str, bool]:
        asked = {"lags": any(as_list(self.lags)), "period": self.period is not None}
        return (
            super()._of_time()
            | asked
            | {"time_effect": self.time_effect is True, "season": self.season is True}
        )

    def _method(self) -> Method:
        kind = LDFR_METHODS[self.method]
        return kind(
            **self._shared_arguments(kind, self.basis),
            lags=as_list(self.lags),
            period=self.period,
            time_effect=self.time_effect,
            season=self.season,
            nonlinear=self.nonlinear,
            n_resamples=self.n_resamples,
        )
