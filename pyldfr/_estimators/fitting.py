"""`fit`, and the summary, checks and residuals by which a fit is judged."""

from typing import Self, get_args

import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._backends import Backend, FitLog
from pyldfr._checks import check_choice, warn
from pyldfr._designs.regressors import Trajectories
from pyldfr._diagnostics.checks import SHARED_OCCASIONS, Check, residual_checks
from pyldfr._diagnostics.curves_help import curves_help, unjudged
from pyldfr._diagnostics.departures import departures_check
from pyldfr._diagnostics.residuals import Residuals
from pyldfr._estimators import steps
from pyldfr._estimators.arguments import Arguments
from pyldfr._mixed.design import Design
from pyldfr._mixed.fit import fit_mixed
from pyldfr._model import Model
from pyldfr._numerics.runtime import single_threaded
from pyldfr._options import ResidualKind, Table
from pyldfr._output.summary import Summary, summarise
from pyldfr._visits.columns import as_frame, has_column, with_column
from pyldfr._visits.schema import Schema
from pyldfr._words import quoted
from pyldfr.errors import MisfitWarning, OptionError


class Fitting(Arguments):
    @single_threaded()
    def fit(self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to a frame with one row a visit.

        A row without a response still lends its curve to step 1, and a row without a curve takes
        its scores from the subject's trajectory. `y`, if given, replaces the response column,
        and `sample_weight` stands for a column of `weights`.
        """
        self._check()
        passed, log = as_frame(X), FitLog()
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
        if self.engine in ("nlme", "mgcv"):
            log.takes_r("engine", self.engine, self.engine)  # Fail now, not after step 1.
        read = steps.read_frame(
            frame, self._roles(self.weights if sample_weight is None else "sample_weight"), log
        )
        curves = steps.fit_curves(read, self._fpca_options(), self._feature_weights, log)
        return self._fit_responses(read.schema, curves, self._engine(), log, (frame.index, read.order, given))

    def _fit_responses(
        self, schema: Schema, curves: steps.FittedCurves, engine: str, log: FitLog, origin: steps.Origin
    ) -> Self:
        """Step 2: the mixed model of the response on the curves' scores."""
        curves = self._regressors(curves)
        # An engine that was named might not take a process that the data chose.
        serial = "none" if self.serial == "auto" and self.engine in ("nlme", "mgcv") else self.serial
        data = steps.model_frame(schema, curves, self.random, self.n_knots, serial, self.visit_effect, log)
        formula, design = self._design(data)
        fit, engine = fit_mixed(design, engine, log)
        log.announce()

        index, positions, given = origin
        model = Model(
            schema=schema,
            visits=curves.visits,
            predictors=curves.predictors,
            backend=Backend.of([predictor.fpca.backend for predictor in curves.predictors], engine),
            notes=tuple(log.notes),
            formula=formula,
            fit=fit,
            index=index,
            positions=positions,
            kept=curves.expansions if self._is_published else (),
            occasions=curves.occasions,
            given=given,
        )
        # The residuals' checks are cheap while the design is at hand.
        for check in self._keep(model)._residual_checks((data.trajectories, design)):
            if check.spoils and not log.quiet:
                warn(check.advice, MisfitWarning)
        return self

    def summary(self) -> Summary:
        """The data, the back ends, the estimates and any notes. It prints as text, and shows as HTML."""
        return summarise(self._model, self._title(), self._name, self._checks())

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
        - `"curves help"`: the gain in AIC over the same model without curves.
        """
        rows = {check.name: (check.ok, float(check.value), check.advice) for check in self._checks()}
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
        """
        check_choice("kind", kind, get_args(ResidualKind))
        found = Residuals(self._model)
        return found.labelled(found.of_kind(kind))

    @single_threaded()
    def _checks(self) -> list[Check]:
        """Found once for each fitted model."""
        known = self._memo
        if "curves help" not in known:
            found = curves_help(self._model)
            if found.ok and self._shared_advice():
                found = unjudged(found)
            known["curves help"] = found
        return [*self._residual_checks(), known["curves help"]]

    def _residual_checks(self, known: tuple[Trajectories, Design] | None = None) -> list[Check]:
        """A fit makes them at once, with what it has at hand."""
        if "residual checks" not in self._memo:
            residuals = Residuals(self._model, known)
            is_papers = self._model.predictors and self._as_fitted()._is_published
            more = [departures_check(residuals)] if is_papers else []
            self._memo["residual checks"] = residual_checks(residuals) + more
        return self._memo["residual checks"]

    def _shared_advice(self) -> str:
        """Why the tests cannot be trusted, if subjects share their curves and their shocks."""
        checks = self._residual_checks() if self._model.occasions else []
        return "".join(check.advice for check in checks if check.name == SHARED_OCCASIONS)
