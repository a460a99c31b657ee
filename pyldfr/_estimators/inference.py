"""Tests, effects and their intervals, and the export by which R repeats them."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._backends import FitLog
from pyldfr._checks import check_choice, warn
from pyldfr._designs.regressors import Regressor
from pyldfr._diagnostics.departures import DEPARTURES
from pyldfr._estimates import estimates
from pyldfr._estimates.intervals import StepOneKnown, Uncertainty
from pyldfr._estimators import steps
from pyldfr._estimators.fitting import Fitting
from pyldfr._inference import effects, exposure, hypotheses
from pyldfr._inference.bootstrap import Bootstrap
from pyldfr._inference.reference import Reference
from pyldfr._numerics.runtime import single_threaded
from pyldfr._options import Lag, Part, StepOne, Table, Times, Window
from pyldfr._output.export import export
from pyldfr._visits.columns import as_frame
from pyldfr._words import quoted, setting
from pyldfr.errors import MisfitWarning, OptionError


class Inference(Fitting):
    @single_threaded()
    def tests(self) -> pd.DataFrame:
        """A `p_value` for each `term` and `hypothesis`. `.attrs["model"]` names the model that was tested.

        The paper has no tests, and so those of a published fit are the ones of `method="adaptive"`.

        Each curve is tested for `"no effect"`, and for an effect that is `"constant in time"`. Each
        covariate, smooth, `by` and `curves_by` is tested for no effect, a factor as a whole. The tests
        compare whole subjects, and so hold under serial correlation, unequal variances and overdispersion.
        Where subjects are few or share their dates, they compare blocks of time. No p-value is below 1e-4.
        """
        if self._as_fitted()._is_published:
            return self._as_adaptive().tests()
        if advice := self._shared_advice():
            warn(advice, MisfitWarning)
        if "tests" not in self._memo:
            table = hypotheses.tests(self._reference, of_by=self._as_fitted().by is not None)
            self._memo["tests"] = self._labelled(table)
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

        The frame has the time, `estimate`, `se`, `lower` and `upper`. A published fit's standard errors come
        from a bootstrap of both steps, which is run on first use.

        The data tell only of changes of a kind that the curves show. `.attrs["share_in_span"]` says how much
        of this one is, and a warning comes if that is under half. With `nonlinear=True`, the effect at a
        time is the average over the curves of that time, and is not in proportion to the change.

        Args:
            change: In the curve's units: one number for every point, or an array on the curve's grid.
                If the data's points run downwards, as a spectrum's do, so does the array.
                A Series that is labelled by the curve's columns or positions may be in any order.
            times: As in `trajectories`.
            level: Of the pointwise interval.
            window: The start and the end of the part that changes, in the grid's units. Clock times such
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
        return effects.effect(self._uncertainty(), asked, level)

    @single_threaded()
    def exposure_response(
        self,
        values: ArrayLike,
        reference: float,
        level: float = 0.95,
        *,
        curve: str | None = None,
        ratio: bool = False,
    ) -> pd.DataFrame:
        """The effect of a curve whose average is `value`, against one at `reference`, with a pointwise band.

        The frame has `value`, `estimate`, `se`, `lower` and `upper`. Each value is judged at the times when
        such curves occur, and in the shape that they have. A threshold needs `nonlinear=True`.
        `curve` and `ratio` are as in `effect`.
        """
        p = self._model.find(curve)
        return exposure.exposure_response(self._uncertainty(), p, values, reference, level, ratio=ratio)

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
        average: bool = False,
    ) -> pd.DataFrame:
        """`gamma` as a long frame of the time, `position`, `estimate`, `se`, `lower` and `upper`.

        A published fit's band is for the part of gamma within the span of its components. A `simultaneous`
        band holds all of the frame's rows at once. With `average`, the frame has one curve gamma(s), the mean
        over `times`, and no column of times. The other arguments are those of `LDFR.gamma`.
        """
        regressor = self._regressor(curve, lag, part)
        return effects.gamma(
            self._uncertainty(), regressor, times, level, by, simultaneous=simultaneous, average=average
        )

    @single_threaded()
    def intercept(
        self, times: Times = None, level: float = 0.95, *, step_one: StepOne = "estimated"
    ) -> pd.DataFrame:
        """alpha(t) for each level of `by`, with `estimate`, `se`, `lower` and `upper`, on the link scale.

        It is the linear predictor of a subject with the mean curve of that time. `step_one="known"` gives
        the mixed model's own standard errors, as R reports them, which are too small.
        """
        return effects.intercept(self._uncertainty(step_one), times, level)

    def smooth_effect(
        self, name: Hashable, values: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The effect of a `smooth` covariate at some of its values. It has mean zero over the fitted rows."""
        return estimates.smooth_effect(self._model, name, values, level)

    @single_threaded()
    def to_r(self, visits: Table, folder: str | os.PathLike[str]) -> Path:
        """Write the data and an R script that repeats the fit without Python. Returns the script's path.

        `visits` is the frame that the model was fitted to. The script saves R's own fitted objects in
        `fit.rds`, and for an LDFR the coefficients, variances, effects, gamma and tests as CSV files.
        """
        asked = self._as_fitted()
        source = self._bootstrap if asked._is_published else self._reference
        return export(source, as_frame(visits), Path(folder), of_by=asked.by is not None)

    @property
    def _reference(self) -> Reference:
        if "reference" not in self._memo:
            self._memo["reference"] = Reference.of(
                self._model, self._as_fitted().n_knots, may_vary=self._MAY_VARY
            )
        return self._memo["reference"]

    @property
    def _bootstrap(self) -> Bootstrap:
        if "bootstrap" not in self._memo:
            self._memo["bootstrap"] = Bootstrap(self._model, self._as_fitted()._fpca_options())
        return self._memo["bootstrap"]

    def _uncertainty(self, step_one: StepOne = "estimated") -> Uncertainty:
        """With a warning if the published method's intervals cannot be trusted."""
        check_choice("step_one", step_one, get_args(StepOne))
        if step_one == "known" or not self._model.predictors:
            return StepOneKnown(self._model)
        if not self._as_fitted()._is_published:
            return self._reference
        if caution := self._caution():
            warn(caution, MisfitWarning)
        return self._bootstrap

    def _caution(self) -> str:
        """Which of the published method's assumptions fails, if any."""
        failed = (check.advice for check in self._residual_checks() if check.name == DEPARTURES)
        return "".join(failed) or self._bootstrap.caution()

    @single_threaded()
    def _as_adaptive(self) -> Self:
        """The fit that method="adaptive" would have made of the same visits, in numpy."""
        if "adaptive" not in self._memo:
            asked, model = self._as_fitted().set_params(method="adaptive", fpca="python"), self._model
            log = FitLog(quiet=True)
            curves = steps.adaptive_curves(model, asked._fpca_options(), log)
            origin = model.index, model.positions, model.given
            self._memo["adaptive"] = asked._fit_responses(model.schema, curves, "python", log, origin)
        return self._memo["adaptive"]

    def _regressor(self, curve: str | None, lag: "Lag | None", part: Part) -> Regressor:
        check_choice("part", part, get_args(Part))
        index = self._model.find(curve)
        share = self._model.schema.clock.scale_lag(lag) if lag else 0.0
        for regressor in self._model.formula.widths:
            is_part = regressor.is_lasting if part == "trajectory" else regressor.is_of_one_visit
            if is_part and regressor.index == index and np.isclose(regressor.lag, share):
                return regressor
        raise OptionError(
            f"The model has no such effect: {setting('part', part)} at {setting('lag', lag)}. See "
            f"{quoted('method')} and {quoted('lags')}."
        )
