"""The estimator that every regression is: its arguments, `fit`, and all that a fitted model answers."""

import copy
import os
import tempfile
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from pyldfr import _export
from pyldfr._data.columns import as_frame, has_column, to_numbers, with_column
from pyldfr._data.curves import Curves
from pyldfr._data.schema import ColumnRoles
from pyldfr._data.spelling import find_labels
from pyldfr._families import FAMILIES
from pyldfr._mixed.fit import R_ENGINES
from pyldfr._models import steps
from pyldfr._models.analysis import Analysis
from pyldfr._models.base import BinaryOnly, Estimator
from pyldfr._models.fpca import LongitudinalFPCA, step_one
from pyldfr._models.methods import Method
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import single_threaded
from pyldfr._r import session
from pyldfr._r.backends import FitLog
from pyldfr._r.rscript import run_script
from pyldfr._results import estimates
from pyldfr._results.checks.residuals import Residuals
from pyldfr._results.inference import cautions, effects, exposure
from pyldfr._results.intervals import StepOneKnown, Uncertainty
from pyldfr._results.model import Model
from pyldfr._results.prediction.predict import Band, intervals, linear_predictor
from pyldfr._results.prediction.queries import along_times, at_rows
from pyldfr._results.summary import Summary
from pyldfr._support.messages import quoted, setting, warn
from pyldfr._support.options import (
    Basis,
    Columns,
    DynamicsKind,
    Engine,
    Family,
    FPCABackend,
    IntervalKind,
    Lag,
    Part,
    Random,
    ResidualKind,
    Scale,
    Serial,
    StepOneErrors,
    Table,
    Times,
    Window,
    as_list,
    check_choice,
    check_count,
    check_flag,
)
from pyldfr._terms.regressors import Regressor
from pyldfr.errors import MisfitWarning, OptionError, RError


@dataclass(kw_only=True, eq=False, repr=False)
class Regression(Estimator[Model]):
    """A subclass names its method. Only `fit` changes the model."""

    subject: Hashable = None
    time: Hashable = None
    response: Hashable = None
    curves: Curves | None
    covariates: Columns = None
    smooth: Columns = None
    by: Hashable = None
    group: Hashable = None
    crossed: Columns = None
    curves_by: Hashable = None
    random: Random = "intercept"
    serial: Serial = "auto"
    visit_effect: bool = False
    family: Family = "gaussian"
    offset: Hashable = None
    trials: Hashable = None
    weights: Hashable = None
    variance_by: Columns = None
    dynamics: DynamicsKind = "auto"
    fpca: FPCABackend = "auto"
    engine: Engine = "auto"
    pve: float = 0.95
    n_components: int | None = None
    n_knots: int = 15

    def _method(self) -> Method:
        raise NotImplementedError

    # Fitting

    @single_threaded()
    def fit(self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to a frame with one row a visit.

        A row without a response still lends its curve to step 1, and a row without a curve takes
        its scores from the subject's trajectory. `y`, if given, replaces the response column,
        and `sample_weight` stands for a column of `weights`.

        Returns:
            The model itself.
        """
        self._check()
        method, log = self._method(), FitLog()
        frame, roles, given = self._frame(as_frame(X), y, sample_weight, log)
        if self.engine in R_ENGINES:
            log.takes_r("engine", self.engine, self.engine)  # Fail now, not after step 1.

        data = steps.read_frame(frame, roles, log)  # the data frame, checked and coded
        curves = steps.fit_curves(data, method.step_one, method.feature_weights, log)  # refund::fpca.lfda
        fitted = steps.fit_responses(data.schema, curves, method, log)  # nlme or mgcv
        model = steps.as_model(fitted, method, frame.index, data.order, given)  # back to numpy

        self._keep(model)._analysis = Analysis(model, method, fitted)
        for check in self._analysis.residual_checks:
            if check.spoils:
                warn(check.advice, MisfitWarning)
        return self

    # Judging the fit

    @single_threaded()
    def summary(self) -> Summary:
        """The data, the back ends, the estimates and any notes.

        Returns:
            An object that prints as text, and shows as HTML in a notebook.
        """
        return self._analysis.summary(self._analysis.checks)

    @single_threaded()
    def checks(self) -> pd.DataFrame:
        """Whether the model fits: `ok`, `value` and, for a check that failed, `advice`.

        `value` is NaN for a check that does not apply. Otherwise it is, for

        - `"outliers"`: the largest residual, in robust standard deviations;
        - `"serial correlation"`: that of successive residuals, beyond what the model implies;
        - `"dispersion"`: the variance of counts, over what their family allows;
        - `"unequal variance"`: the largest ratio between a factor's levels, or between the thirds of the
          time, of a covariate or of the fitted values;
        - `"shared occasions"`: only if subjects share curves, the correlation of their residuals there;
        - `"departures"`: only for a published fit, the effect of a visit's departure from its subject's
          trajectory, over that of the trajectory. The paper takes it to be 0;
        - `"linearity"`: only for a linear adaptive fit, the effect of a curve's bends over the curves' own;
        - `"bootstrap"`: NaN, and there only if a published fit's intervals cannot be trusted;
        - `"curves help"`: the gain in AIC over the same model without curves.

        Returns:
            A row for each check.

        Examples:
            >>> import pyldfr
            >>> visits = pyldfr.datasets.simulate_paper(40, seed=1).visits
            >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
            >>> bool(model.fit(visits).checks()["ok"]["curves help"])
            True
        """
        rows = {check.name: (check.ok, float(check.value), check.advice) for check in self._analysis.checks}
        return pd.DataFrame.from_dict(rows, "index", columns=["ok", "value", "advice"]).rename_axis("check")

    @single_threaded()
    def residuals(self, kind: ResidualKind = "response") -> pd.Series:
        """The residuals given the subjects' effects, on the fitted frame's index; NaN for a row not used.

        Args:
            kind: `"response"` (observed less fitted), `"pearson"` (over the response's standard deviation),
                `"deviance"`, `"quantile"` or `"normalized"`. A quantile residual compares a response with
                its prediction from all the others, and is standard normal in every family if the model is
                right. Normalized ones are nlme's: the errors about the subject's intercept and slope,
                rid of their serial correlation and scaled to the variance 1.

        Returns:
            A value for each of the fitted frame's rows.
        """
        check_choice("kind", kind, get_args(ResidualKind))
        found = Residuals(self._model)
        return found.labelled(found.of_kind(kind))

    # Tests and effects

    @single_threaded()
    def tests(self) -> pd.DataFrame:
        """A `p_value` for each `term` and `hypothesis`. `.attrs["model"]` names the model that was tested.

        The paper has no tests, and so those of a published fit are the ones of `method="adaptive"`.

        Each curve is tested for `"no effect"`, and for an effect that is `"constant in time"`. Each
        covariate, smooth, `by` and `curves_by` is tested for no effect, a factor as a whole. The tests
        compare whole subjects, and so hold under serial correlation, unequal variances and overdispersion.
        Where subjects are few or share their dates, they compare blocks of time. No p-value is below 1e-4.

        Returns:
            A row for each term and hypothesis.

        Examples:
            >>> import pyldfr
            >>> visits = pyldfr.datasets.simulate_paper(40, seed=1).visits
            >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
            >>> model.fit(visits).tests()["hypothesis"].tolist()
            ['no effect', 'constant in time']
        """
        tested = self._analysis.tested
        if tested.shared_advice:
            warn(tested.shared_advice, MisfitWarning)
        return tested.tests.copy()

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
            average: Whether to give the mean over `times` instead, by default over the visits.
            versus_time: A time whose effect is subtracted.
            versus_by: A level of `curves_by` whose effect is subtracted.
            ratio: Whether to give the exponential: a ratio of means (log link) or of odds (logit link).
                `se` is then the ratio's own.
            from_curve: The curve to which the change is made, given as `change` is.
                `effect(4, from_curve=20)` is 24 degrees against 20. It matters only with `nonlinear=True`.

        Returns:
            A row for each time, or one for the average; and so for each level of `curves_by`.

        Examples:
            >>> import pyldfr
            >>> visits = pyldfr.datasets.simulate_paper(40, seed=1).visits
            >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
            >>> model.fit(visits).effect(1, times=[0.25, 0.75], window=(0, 0.5)).shape
            (2, 5)
        """
        check_choice("part", part, get_args(Part))
        asked = effects.EffectArguments(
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
    def windows(
        self, level: float = 0.95, *, curve: str | None = None, part: Part | None = None
    ) -> pd.DataFrame:
        """The stretches of the curve in which it clearly acts, on average over the visits.

        They are those where the simultaneous band of `gamma_interval(average=True)` excludes zero. The
        windows were chosen from the same data as their effects, so those effects may be overstated, and their
        intervals do not allow for the choice. The curve may also act outside them.

        Args:
            level: Of the band, and of the intervals.
            curve: The predictor's name, if there are several.
            part: As in `effect`. By default `"trajectory"`, or `"departure"` if subjects' curves hardly
                differ.

        Returns:
            A row for each window, in the curve's order: its `start` and `end` in the grid's units, and the
            `estimate`, `se`, `lower` and `upper` of the effect of one unit more there. Lags that `reshape`
            made with `lags_from` also have a `start_day` and an `end_day`. Any `curves_by` has the first
            column.

        Examples:
            >>> import pyldfr
            >>> visits = pyldfr.datasets.simulate_paper(seed=1).visits
            >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
            >>> list(model.fit(visits).windows())
            ['start', 'end', 'estimate', 'se', 'lower', 'upper']
        """
        part = part or cautions.main_part(self._model, self._model.find(curve))
        return effects.windows(self._uncertainty(), self._regressor(curve, None, part), part, level)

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

        Returns:
            A row for each of the values.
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

        Returns:
            A row for each time and each point of the curve.
        """
        regressor = self._regressor(curve, lag, part)
        return effects.gamma(
            self._uncertainty(), regressor, times, level, by, simultaneous=simultaneous, average=average
        )

    @single_threaded()
    def intercept(
        self, times: Times = None, level: float = 0.95, *, step_one: StepOneErrors = "estimated"
    ) -> pd.DataFrame:
        """alpha(t) for each level of `by`, with `estimate`, `se`, `lower` and `upper`, on the link scale.

        It is the linear predictor of a subject with the mean curve of that time. `step_one="known"` gives
        the mixed model's own standard errors, as R reports them, which are too small.

        Returns:
            A row for each level and each time.
        """
        return effects.intercept(self._uncertainty(step_one), times, level)

    def smooth_effect(
        self, name: Hashable, values: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The effect of a `smooth` covariate at some of its values. It has mean zero over the fitted rows.

        Returns:
            A row for each value, with `estimate`, `se`, `lower` and `upper`.
        """
        return estimates.smooth_effect(self._model, name, values, level)

    @single_threaded()
    def to_r(self, visits: Table, folder: str | os.PathLike[str]) -> Path:
        """Write the data and an R script that repeats the analysis without Python.

        The script is the one that `verify` runs. It saves R's fitted objects in `fit.rds`, and R's own tables
        as CSV files. An earlier export in the folder is replaced if it is unchanged; any other file is kept.

        Args:
            visits: The frame that the model was fitted to.
            folder: It is made if it does not exist.

        Returns:
            The script's path.
        """
        return _export.export(self._for_r(), lambda: self._tested()._for_r(), as_frame(visits), Path(folder))

    @single_threaded()
    def to_rpy2(self, data: Table) -> Any:
        """R's own fit of the model to its `data`, as a live object of rpy2.

        Returns:
            The list that an export's `fit.rds` holds: `fit`, the `lme`, `gls` or `gam` object, and `step1`,
            refund's result for each curve.
        """
        with tempfile.TemporaryDirectory() as folder:
            session.require("mgcv")
            script = _export.export(self._for_r(), None, as_frame(data), Path(folder))
            run = run_script(script, "fitting the model", PYLDFR_ONLY_FIT="1")
            if run.returncode:
                raise RError(f"R stopped while fitting the model: {run.stderr.strip()}")
            return session.read_object(script.with_name("fit.rds"))

    # Predictions

    @single_threaded()
    def predict(
        self,
        rows: Table,
        *,
        scale: Scale | Literal["class"] = "response",
        history: Table | None = None,
        marginal: bool = False,
    ) -> Floats:
        """One value for each row, in the rows' order.

        Curves in `rows` add to what is known of their subjects, and a visit that was in the fit
        counts once. An unknown subject gets its scores from its own curves, and no subject effect.

        Args:
            rows: A frame with the subject, the time and any covariates. The curves may be absent
                for known subjects. Its response column is never read.
            scale: `"response"` (for the binomial family, a probability), `"link"`, or `"class"`: a
                binary response's level, cut at 0.5.
            history: A frame of visits whose responses update their subjects' effects, without a refit.
            marginal: Under a log or logit link, whether to average the mean over what is unknown of the
                linear predictor. For a new subject, False gives the mean of a typical one, whose effects
                are zero, and True the average over the population, which observations would have.

        Returns:
            An array with a value for each row.

        Examples:
            >>> import pyldfr
            >>> visits = pyldfr.datasets.simulate_paper(40, seed=1).visits
            >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
            >>> model.fit(visits).predict(visits.head(3)).shape
            (3,)
        """
        check_choice("scale", scale, ("response", "link", "class"))
        model = self._model
        if scale == "class" and not model.family.has_classes:
            raise OptionError(f"{setting('scale', 'class')} goes with {setting('family', 'binomial')}.")
        if marginal and scale == "response":
            return self.predict_interval(rows, kind="mean", history=history, marginal=True)["mean"].to_numpy()
        eta = linear_predictor(model, at_rows(model, rows, history))
        if scale != "class":
            return eta if scale == "link" else model.family.mean(eta)
        classes = pd.Series(self._levels()[(eta >= 0).astype(int)])
        return classes.where(~np.isnan(eta)).to_numpy()

    @single_threaded()
    def predict_interval(
        self,
        rows: Table,
        level: float = 0.95,
        *,
        kind: IntervalKind = "auto",
        scale: Scale = "response",
        history: Table | None = None,
        marginal: bool | None = None,
    ) -> pd.DataFrame:
        """`mean`, `se`, `lower` and `upper`, on the rows' index.

        Args:
            rows: As in `predict`.
            level: The share of values that the interval should hold.
            kind: `"observation"` for a new response, or `"mean"` for its expectation. `"auto"` is
                the first for Gaussian responses, as in the paper, and the second for the others.
            scale: `"response"` or `"link"`.
            history: As in `predict`.
            marginal: As in `predict`. It changes `mean` alone. By default it is True for an observation under
                the adaptive method, and else False.

        Returns:
            A row for each of the rows.
        """
        band = Band.of(self._model, level, kind, scale, marginal)
        return intervals(self._model, at_rows(self._model, rows, history), band)

    def is_known(self, rows: Table) -> pd.Series:
        """For each row, whether its subject was in the fit. The others are predicted as new subjects.

        Returns:
            True or False, on the rows' index.
        """
        frame, fitted = as_frame(rows), self._model.schema
        codes = find_labels(fitted.ids(frame), fitted.subjects)
        return pd.Series((codes >= 0) & (not fitted.rows_are_subjects), frame.index, name="known")

    @single_threaded()
    def trajectories(
        self,
        times: Times = None,
        level: float = 0.95,
        *,
        rows: Table | None = None,
        kind: IntervalKind = "auto",
        scale: Scale = "response",
        simultaneous: bool = False,
        history: Table | None = None,
    ) -> pd.DataFrame:
        """Each subject at each time: a long frame of subject, time, `mean`, `se`, `lower` and `upper`.

        Between visits, each covariate (and `by`, the offset and the trials) keeps its value from the
        subject's latest visit; before the first visit, it has the first one's.

        Args:
            times: In the time column's units. By default 41 even steps, or the visits' own lattice.
            level: As in `predict_interval`.
            rows: Visits of the subjects wanted, new ones too. By default, all subjects of the fit.
            kind: As in `predict_interval`.
            scale: As in `predict_interval`.
            simultaneous: Whether the band should hold a subject's values at all the times at once.
                It then takes at most 2,000 times.
            history: As in `predict`.

        Returns:
            A row for each subject and each time.
        """
        band = Band.of(self._model, level, kind, scale)
        query = along_times(self._model, times, rows, history)
        return intervals(self._model, query, band, simultaneous=simultaneous)

    def score(self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> float:
        """R squared of `predict`, over the rows with a response.

        Returns:
            1 for perfect predictions, and 0 for those no better than the mean.
        """
        frame = self._with_response(as_frame(X), y)
        observed = self._model.schema.observed(frame)
        errors = observed - self.predict(frame)
        seen, weights = ~np.isnan(errors), np.ones(len(frame))
        if sample_weight is not None:
            weights = to_numbers(with_column(frame, "weight", sample_weight, "sample_weight")["weight"])
        spread = observed[seen] - np.average(observed[seen], weights=weights[seen])
        return float(1 - weights[seen] @ errors[seen] ** 2 / (weights[seen] @ spread**2))

    # The estimates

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
            name: share * clock.span
            for name, (_, share, clock) in estimates.crossed_ranges(self._model).items()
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
        return self._analysis.labelled(estimates.coefficients(self._model))

    @property
    def fixed_effects_(self) -> pd.Series:
        """Every unpenalised coefficient, in the order and under the names of `fixef()` in R's fit.

        Here `t` is the time on a scale from 0 to 1, and `w_line.score2:t` is the slope in it of beta_2(t).
        """
        return _export.fixed_effects(self._model, stated=self._analysis.method.is_stated(self._model))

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

    # What scikit-learn asks for

    @BinaryOnly
    def predict_proba(self, rows: Table, *, history: Table | None = None, marginal: bool = False) -> Floats:
        """For a binary response, the probability of each of `classes_`, (rows, 2). See `predict`.

        Returns:
            An array whose rows sum to 1.
        """
        if marginal:
            chance = self.predict(rows, history=history, marginal=True)
            return np.c_[1 - chance, chance][:, np.argsort(self._levels())]
        log_odds = self.decision_function(rows, history=history)
        return expit(np.c_[-log_odds, log_odds])

    @BinaryOnly
    def decision_function(self, rows: Table, *, history: Table | None = None) -> Floats:
        """For a binary response, the log odds of `classes_[1]`, (rows,).

        Returns:
            An array with a value for each row.
        """
        eta = self.predict(rows, scale="link", history=history)
        return eta if self.classes_[1] == self._levels()[1] else -eta

    @property
    def classes_(self) -> NDArray[Any]:
        """A binary response's two values, sorted, as scikit-learn's metrics take them to be."""
        self._require_binary("classes_")
        return np.sort(self._levels())

    def set_fit_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing: whether, or by what name, `fit` takes the weights.

        Returns:
            The model itself.
        """
        return self._request("fit", sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing: whether, or by what name, `score` takes the weights.

        Returns:
            The model itself.
        """
        return self._request("score", sample_weight)

    def get_metadata_routing(self) -> Any:
        """What scikit-learn's pipelines and searches may pass on to `fit` and `score`.

        Returns:
            scikit-learn's `MetadataRequest`.
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        if "_metadata_request" in vars(self):
            return copy.deepcopy(self._metadata_request)
        request = MetadataRequest(owner=type(self).__name__)
        # None makes weights that were not asked for an error. Pipeline.score always names them.
        request.score.add_request(param="sample_weight", alias=None)
        request.fit.add_request(param="sample_weight", alias=None)
        return request

    def _request(self, method: str, alias: bool | str | None) -> Self:
        request = self.get_metadata_routing()
        getattr(request, method).add_request(param="sample_weight", alias=alias)
        self._metadata_request: Any = request  # the name under which sklearn.clone copies it
        return self

    def _is_binary(self) -> bool:
        if self.__sklearn_is_fitted__():
            return self._model.is_binary
        return self.family in FAMILIES and FAMILIES[self.family].has_classes and self.trials is None

    def _require_binary(self, name: str) -> None:
        if not self._is_binary():
            raise AttributeError(f"{name} is for binary responses: family='binomial', without `trials`.")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, RegressorTags

        tags = super().__sklearn_tags__()
        if self._is_binary():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(multi_class=False)
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def _levels(self) -> NDArray[Any]:
        levels = self._model.response.levels
        return np.asarray([0, 1] if levels is None else levels)

    # From the arguments to a method and its data

    def _check(self) -> None:
        check_choice("family", self.family, tuple(FAMILIES))
        check_choice("random", self.random, get_args(Random))
        check_choice("engine", self.engine, get_args(Engine))
        check_choice("serial", self.serial, get_args(Serial))
        check_count("n_knots", self.n_knots, 0)
        check_flag("visit_effect", self.visit_effect)
        if self.time is None and (name := next((k for k, is_on in self._of_time().items() if is_on), None)):
            raise OptionError(
                f"{setting(name, getattr(self, name))} needs repeated visits. Name their {quoted('time')}."
            )
        family = FAMILIES[self.family]
        if self.engine == "nlme" and "nlme" not in family.r_engines:
            raise OptionError(
                f"nlme fits only Gaussian responses. For {self.family!r}, use {setting('engine', 'mgcv')} "
                "or 'python'."
            )
        asked = {"trials": self.trials is not None, "variance_by": bool(as_list(self.variance_by))}
        for refusal in family.refusals(visit_effect=self.visit_effect, **asked):
            raise OptionError(refusal)
        if self.curves is None and self.curves_by is not None:
            raise OptionError(
                f"{quoted('curves_by')} needs curves. For an intercept function at each level, use "
                f"{quoted('by')}."
            )

    def _of_time(self) -> dict[str, bool]:
        """Whether each of some arguments asks for something that needs a time."""
        return {
            "random": self.random in ("slope", "correlated"),
            "serial": self.serial == "exponential",
            "dynamics": self.dynamics not in ("auto", "linear"),
        }

    def _roles(self, weights: Hashable) -> ColumnRoles:
        variables = [(name, "covariate") for name in as_list(self.covariates)]
        variables += [(name, "smooth") for name in as_list(self.smooth)]
        variables += [(name, "crossed") for name in dict.fromkeys(as_list(self.crossed))]
        # The mean curve has another effect at each level of `curves_by`, so each has its own intercept.
        is_covariate = (self.curves_by, "covariate") in variables
        by = self.curves_by if self.by is None and not is_covariate else self.by
        singles = {"by": by, "offset": self.offset, "trials": self.trials}
        singles |= {"weights": weights, "curves_by": self.curves_by}
        variables += [(name, role) for role, name in singles.items() if name is not None]
        variance_by = list(dict.fromkeys(as_list(self.variance_by)))
        variables += [(name, "variance_by") for name in variance_by if name != self.time]
        return ColumnRoles(
            self.subject,
            self.time,
            self.curves,
            self._response_name,
            self.family,
            variables,
            self.group,
            variance_by,
        )

    @property
    def _response_name(self) -> Hashable:
        return "response" if self.response is None else self.response

    def _with_response(self, frame: pd.DataFrame, y: ArrayLike | None) -> pd.DataFrame:
        if y is None and self.response is None:
            raise OptionError(f"Name the {quoted('response')} column, or pass the responses to fit as y.")
        return frame if y is None else with_column(frame, self._response_name, y, "y")

    def _frame(
        self, passed: pd.DataFrame, y: ArrayLike | None, sample_weight: ArrayLike | None, log: FitLog
    ) -> tuple[pd.DataFrame, ColumnRoles, tuple[str, ...]]:
        """The frame with `y` and `sample_weight` as columns, its roles, and those that were given apart."""
        frame = self._with_response(passed, y)
        given = steps.given_apart(passed, self.response, y, sample_weight)
        if sample_weight is not None:
            if self.weights is not None:
                raise OptionError(
                    f"Give the weights once: as the column {quoted('weights')}, or as sample_weight."
                )
            frame = with_column(frame, "sample_weight", sample_weight, "sample_weight")
        if "response" in given and self.response is not None and has_column(passed, self.response):
            log.note("The responses are those given as y, and not those in the frame's column.")
        return frame, self._roles(self.weights if sample_weight is None else "sample_weight"), given

    def _shared_arguments(self, kind: type[Method], basis: Basis = "eigen") -> dict[str, Any]:
        """Those that every method takes."""
        return {
            "step_one": kind.step_one_class(self.dynamics, self.fpca, self.pve, self.n_components, basis),
            "engine": self.engine,
            "random": self.random,
            # An engine that was named might not take a process that the data chose.
            "serial": "none" if self.serial == "auto" and self.engine in R_ENGINES else self.serial,
            "visit_effect": self.visit_effect,
            "n_knots": self.n_knots,
            "tests_by": self.by is not None,
        }

    # From a question to the fit that answers it

    @cached_property
    def _analysis(self) -> Analysis:
        return Analysis(self._model, self._as_fitted()._method())

    def _tested(self) -> Self:
        """The estimator that gives the tests: this one, or another method's fit of the same visits."""
        analysis = self._analysis.tested
        if analysis is self._analysis:
            return self
        other = self._as_fitted().set_params(method=analysis.method.name, fpca=analysis.method.step_one.fpca)
        other._keep(analysis.model)._analysis = analysis
        return other

    def _for_r(self) -> _export.Fit:
        model, method = self._model, self._analysis.method
        return _export.Fit(
            self,
            model,
            method.step_one,
            self._analysis.uncertainty,
            n_knots=method.n_knots,
            tests_by=method.tests_by,
            is_stated=method.is_stated(model),
            features=method.features_in_r(),
            peer=method.peer_in_r(model),
        )

    def _uncertainty(self, step_one: StepOneErrors = "estimated") -> Uncertainty:
        """With a warning if the method's intervals cannot be trusted."""
        check_choice("step_one", step_one, get_args(StepOneErrors))
        if step_one == "known" or not self._model.predictors:
            return StepOneKnown(self._model)
        if caution := self._analysis.caution:
            warn(caution, MisfitWarning)
        return self._analysis.uncertainty

    def _regressor(self, curve: str | None, lag: "Lag | None", part: Part) -> Regressor:
        check_choice("part", part, get_args(Part))
        index = self._model.find(curve)
        share = self._model.schema.clock.scale_lag(lag) if lag else 0.0
        for regressor in self._model.formula.widths:
            is_part = (
                regressor.moves_with_trajectory if part == "trajectory" else regressor.moves_with_departure
            )
            if is_part and regressor.index == index and np.isclose(regressor.lag, share):
                return regressor
        raise OptionError(
            f"The model has no such effect: {setting('part', part)} at {setting('lag', lag)}. See "
            f"{quoted('method')} and {quoted('lags')}."
        )
