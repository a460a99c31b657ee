"""The questions that any fitted regression answers, with their uncertainty."""

from collections.abc import Hashable
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._checks import check_choice, warn
from pyldfr._designs.regressors import Regressor
from pyldfr._diagnostics.checks import SHARED_OCCASIONS, Check, residual_checks
from pyldfr._diagnostics.residuals import Residuals
from pyldfr._estimators.base import Estimator
from pyldfr._inference import effects, hypotheses
from pyldfr._inference.reference import Reference
from pyldfr._model import Model
from pyldfr._numerics.runtime import single_threaded
from pyldfr._options import Lag, Part, StepOne, Times, Window
from pyldfr._prediction import estimates
from pyldfr._words import quoted, setting
from pyldfr.errors import MisfitWarning, OptionError


class Inference(Estimator[Model]):
    """These need neither the data nor R, and give the same answer every time."""

    @single_threaded()
    def tests(self) -> pd.DataFrame:
        """A `p_value` for each `term` and `hypothesis`.

        Each curve is tested for `"no effect"`, and for an effect that is `"constant in time"`. Each
        covariate, smooth, `by` and `curves_by` is tested for no effect, a factor as a whole. The tests
        compare whole subjects, and so hold under serial correlation, unequal variances and overdispersion.
        Where subjects are few or share their dates, they compare stretches of time. No p-value is below 1e-4.
        """
        if advice := self._shared_advice():
            warn(advice, MisfitWarning)
        if "tests" not in self._memo:
            self._memo["tests"] = hypotheses.tests(
                self._reference, of_by=self._fitted_arguments["by"] is not None
            )
        return self._memo["tests"].copy()

    @single_threaded()
    def effect(
        self,
        change: ArrayLike,
        times: Times = None,
        level: float = 0.95,
        *,
        window: Window | None = None,
        curve: str | None = None,
        part: Part = "trajectory",
        by: Hashable = None,
        average: bool = False,
        versus_time: Hashable = None,
        versus_by: Hashable = None,
        ratio: bool = False,
        from_curve: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """What a change of the curve does to the linear predictor.

        The frame has the time, `estimate`, `se`, `lower` and `upper`.

        The data tell only of changes of a kind that the curves show. `.attrs["share_in_span"]` says how much
        of this one is, and a warning comes if that is under half. With `nonlinear=True`, the effect at a
        time is the average over the curves of that time, and is not in proportion to the change.

        Args:
            change: In the curve's units: one number for every point, or an array on the curve's grid.
                If the data's points run downwards, as a spectrum's do, so does the array.
                A Series that is labelled by the curve's columns or positions may be in any order.
            times: As in `trajectories`.
            level: Of the pointwise interval.
            window: The start and the end of the stretch that changes, in the grid's units. Clock times such
                as `("14:00", "18:00")` need a curve whose clock is known; see `Curve`.
                `(6, 6)` is that one point or lag.
            curve: The predictor's name, if there are several.
            part: `"trajectory"` for a lasting change, at every lag, or `"departure"` for one visit's alone.
            by: One level of `curves_by`. By default all of them, in a first column.
            average: Whether to give the mean over `times` instead, by default over the whole study.
            versus_time: A time whose effect is subtracted.
            versus_by: A level of `curves_by` whose effect is subtracted.
            ratio: Whether to give the exponential: a ratio of means (log link) or of odds (logit link).
            from_curve: The curve to which the change is made, given as `change` is.
                `effect(4, from_curve=20)` is 24 degrees against 20. It matters only with `nonlinear=True`.
        """
        check_choice("part", part, get_args(Part))
        asked = effects.Question(
            change,
            times,
            self._model.find(curve),
            part,
            window,
            by,
            average,
            versus_time,
            versus_by,
            ratio,
            from_curve,
        )
        return effects.effect(self._reference, asked, level)

    @single_threaded()
    def gamma_interval(
        self,
        times: Times = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        curve: str | None = None,
        lag: "Lag | None" = None,
        part: Part = "trajectory",
        by: Hashable = None,
    ) -> pd.DataFrame:
        """`gamma` as a long frame of the time, `position`, `estimate`, `se`, `lower` and `upper`.

        The band is for the part of gamma within the span of the curves. A `simultaneous` one holds all of
        the frame's rows at once. The other arguments are those of `LDFR.gamma`.
        """
        regressor = self._regressor(curve, lag, part)
        return effects.gamma(self._reference, regressor, times, level, by, simultaneous=simultaneous)

    @single_threaded()
    def intercept(
        self, times: Times = None, level: float = 0.95, *, step_one: StepOne = "estimated"
    ) -> pd.DataFrame:
        """alpha(t) for each level of `by`, with `estimate`, `se`, `lower` and `upper`, on the link scale.

        It is the linear predictor of a subject with the mean curve of that time. `step_one="known"` gives
        the mixed model's own standard errors, as R reports them, which are too small.
        """
        check_choice("step_one", step_one, get_args(StepOne))
        if step_one == "known" or not self._model.predictors:
            return estimates.intercept_functions(self._model, times, level)
        return effects.intercept(self._reference, times, level)

    def _residual_checks(self) -> list[Check]:
        """A fit has made them already."""
        if "residual checks" not in self._memo:
            self._memo["residual checks"] = residual_checks(Residuals(self._model))
        return self._memo["residual checks"]

    def _shared_advice(self) -> str:
        """Why the tests cannot be trusted, if subjects share their curves and their luck."""
        checks = self._residual_checks() if self._model.occasions else []
        return "".join(check.advice for check in checks if check.name == SHARED_OCCASIONS)

    @property
    def _reference(self) -> Reference:
        model, arguments = self._model, self._fitted_arguments
        if "reference" not in self._memo:
            is_ldfr, is_lpeer = "method" in arguments, "degree" in arguments
            self._memo["reference"] = Reference.of(
                model,
                arguments["n_knots"],
                calibrate=is_ldfr and bool(model.predictors),
                nonlinear=arguments.get("nonlinear", False),
                may_vary=is_ldfr or is_lpeer,
            )
        return self._memo["reference"]

    def _regressor(self, curve: str | None, lag: "Lag | None", part: Part) -> Regressor:
        check_choice("part", part, get_args(Part))
        index = self._model.find(curve)
        share = self._model.schema.clock.scale_lag(lag) if lag else 0.0
        for regressor in self._model.formula.widths:
            if (
                regressor.kind in (part, "features")
                and regressor.index == index
                and np.isclose(regressor.lag, share)
            ):
                return regressor
        raise OptionError(
            f"The model has no such effect: {setting('part', part)} at {setting('lag', lag)}. See "
            f"{quoted('method')} and {quoted('lags')}."
        )
