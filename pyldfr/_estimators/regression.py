"""The arguments that all regressions share, their fit, and how it is judged."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._checks import as_list, check_choice, check_count
from pyldfr._designs.formula import Formula
from pyldfr._designs.frame import ModelFrame
from pyldfr._diagnostics.checks import Check
from pyldfr._diagnostics.curves_help import curves_help, ignores_lasting_luck, judged_by, unjudged
from pyldfr._diagnostics.residuals import Residuals
from pyldfr._distributions import FAMILIES
from pyldfr._estimators.attributes import FittedAttributes
from pyldfr._estimators.inference import Inference
from pyldfr._estimators.pipeline import Specification, fit_model
from pyldfr._estimators.prediction import Prediction
from pyldfr._estimators.scikit import ScikitRegression
from pyldfr._fpca.fit import FPCAOptions
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.runtime import single_threaded
from pyldfr._options import (
    Columns,
    DynamicsKind,
    Engine,
    Family,
    FPCABackend,
    Random,
    ResidualKind,
    Serial,
    Table,
)
from pyldfr._output.export import export
from pyldfr._output.summary import Summary, summarise
from pyldfr._prediction import estimates
from pyldfr._prediction.refit import noting_y
from pyldfr._visits.columns import as_frame, to_numbers, with_column
from pyldfr._visits.curves import Curves, CurveTable
from pyldfr._visits.schema import Roles
from pyldfr._words import quoted, setting
from pyldfr.errors import OptionError


@dataclass(kw_only=True, eq=False, repr=False)
class Regression(ScikitRegression, Prediction, Inference, FittedAttributes):
    """A subclass says how its design is built. Only `fit` changes the model, or needs R."""

    subject: Hashable = None
    time: Hashable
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

    @single_threaded()
    def fit(self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to a frame with one row a visit.

        A row without a response still lends its curve to step 1, and a row without a curve takes
        its scores from the subject's trajectory. `y`, if given, replaces the response column,
        and `sample_weight` stands for a column of `weights`.
        """
        self._check()
        passed = as_frame(X)
        frame, weights = self._with_response(passed, y), self.weights
        if sample_weight is not None:
            if weights is not None:
                raise OptionError(
                    f"Give the weights once: as the column {quoted('weights')}, or as sample_weight."
                )
            weights = "sample_weight"
            frame = with_column(frame, weights, sample_weight, "sample_weight")
        wanted = Specification(
            roles=self._roles(weights),
            step_one=self._fpca_options(),
            feature_weights=self._feature_weights,
            design=self._design,
            random=self.random,
            n_knots=self.n_knots,
            # An R engine that was named might not take a process that REML chose.
            serial="none" if self.serial == "auto" and self.engine in ("nlme", "mgcv") else self.serial,
            visit_effect=self.visit_effect,
            engine=self._engine(),
            keeps_components=self._keeps_components(),
        )
        model, checks = fit_model(frame, wanted)
        model = model if y is None else noting_y(model, passed, frame)
        self._keep(model)._memo["residual checks"] = checks
        return self

    def score(self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> float:
        """R squared of `predict`, over the rows with a response."""
        frame = self._with_response(as_frame(X), y)
        observed = self._model.schema.observed(frame)
        errors = observed - self.predict(frame)
        seen, weights = ~np.isnan(errors), np.ones(len(frame))
        if sample_weight is not None:
            weights = to_numbers(with_column(frame, "weight", sample_weight, "sample_weight")["weight"])
        spread = observed[seen] - np.average(observed[seen], weights=weights[seen])
        return float(1 - weights[seen] @ errors[seen] ** 2 / (weights[seen] @ spread**2))

    def summary(self) -> Summary:
        """The data, the back ends, the estimates and any notes. It prints as text, and shows as HTML."""
        return summarise(self._model, self._title(), self._checks())

    def checks(self) -> pd.DataFrame:
        """Whether the model fits: `ok`, `value` and, for a check that failed, `advice`.

        `value` is NaN for a check that does not apply. Otherwise it is, for

        - `"outliers"`: the largest residual, in robust standard deviations;
        - `"serial correlation"`: that of successive residuals, beyond what the model implies;
        - `"dispersion"`: the variance of counts, over what their family allows;
        - `"unequal variance"`: the largest ratio between a factor's levels, or between the thirds of the
          time, of a covariate or of the fitted values;
        - `"shared occasions"`: only if subjects share curves, the correlation of their residuals there;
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

    def smooth_effect(
        self, name: Hashable, values: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The effect of a `smooth` covariate at some of its values. It has mean zero over the fitted rows."""
        return estimates.smooth_effect(self._model, name, values, level)

    def to_r(self, visits: Table, folder: str | os.PathLike[str]) -> Path:
        """Write the data and an R script that repeats the fit without Python. Returns the script's path.

        `visits` is the frame that the model was fitted to.
        """
        return export(self._model, self._fitted_arguments, as_frame(visits), Path(folder))

    @single_threaded()
    def _checks(self) -> list[Check]:
        """Found once for each fitted model."""
        known = self._memo
        if "curves help" not in known:
            found = curves_help(self._model)
            if found.ok and self._shared_advice():
                found = unjudged(found)
            elif found.ok and ignores_lasting_luck(self._model):
                found = judged_by(found, self._reference.model)
            known["curves help"] = found
        return [*self._residual_checks(), known["curves help"]]

    def _check(self) -> None:
        check_choice("family", self.family, tuple(FAMILIES))
        check_choice("random", self.random, get_args(Random))
        check_choice("engine", self.engine, get_args(Engine))
        check_choice("serial", self.serial, get_args(Serial))
        check_count("n_knots", self.n_knots, 0)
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

    def _roles(self, weights: Hashable) -> Roles:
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
        return Roles(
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

    # What a subclass changes

    def _design(self, data: ModelFrame) -> tuple[Formula, Design]:
        raise NotImplementedError

    def _fpca_options(self) -> FPCAOptions:
        return FPCAOptions("published", self.dynamics, self.fpca, self.pve, self.n_components)

    def _engine(self) -> str:
        return self.engine

    def _keeps_components(self) -> bool:
        return False

    def _feature_weights(
        self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult
    ) -> Floats | None:
        return None

    def _title(self) -> str:
        raise NotImplementedError
