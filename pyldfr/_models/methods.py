"""The methods. Each is one object, which gives its step 1, its terms and its uncertainty.

No other code asks which method made a fit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyldfr._data.curve_table import CurveTable
from pyldfr._data.occasions import Occasions
from pyldfr._data.schema import Visits
from pyldfr._fpca.adaptive import AdaptiveStepOne, with_remainder
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.fit import StepOne
from pyldfr._fpca.published import PublishedStepOne
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Floats
from pyldfr._results.checks.assumptions import departures_check, linearity_check
from pyldfr._results.checks.residual_checks import Check
from pyldfr._results.checks.residuals import Residuals
from pyldfr._results.inference.bootstrap import Bootstrap
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.model import Model
from pyldfr._support.messages import setting
from pyldfr._support.options import Baseline, Choice, Engine, Random, Serial
from pyldfr._terms import comparison
from pyldfr._terms.adaptive import adaptive_design
from pyldfr._terms.formula import Formula
from pyldfr._terms.frame import ModelFrame
from pyldfr._terms.published import published_design
from pyldfr._terms.regressors import Predictor
from pyldfr._terms.specification import Specification, specify, yearly_cycle
from pyldfr.errors import DataWarning, OptionError

_ONE_CYCLE = 1.1  # A study of one whole period spans a little less, from its first visit to its last.
_MOST_DEGREE = 4  # of LPEER, as in the paper's section 6.1


class FittedCurves(NamedTuple):
    """Step 1 of all the predictors."""

    predictors: tuple[Predictor, ...]
    visits: Visits  # with what was read off their curves
    occasions: tuple[Occasions, ...]
    expansions: tuple[Expansion, ...]

    def with_results(self, results: list[tuple[FPCAResult, Floats]]) -> "FittedCurves":
        """With another result and other scores for each predictor."""
        predictors = (
            replace(one, fpca=fpca) for one, (fpca, _) in zip(self.predictors, results, strict=True)
        )
        visits = replace(self.visits, projections=tuple(scores for _, scores in results))
        return self._replace(predictors=tuple(predictors), visits=visits)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    step_one: StepOne
    engine: Engine
    random: Random
    serial: Serial
    visit_effect: bool
    n_knots: int
    tests_by: bool  # False where `by` only came with `curves_by`

    name: ClassVar[str]
    step_one_class: ClassVar[type[StepOne]] = PublishedStepOne
    may_vary: ClassVar[bool] = False  # whether gamma can change in time
    keeps_curves: ClassVar[bool] = False  # in the model, so that step 1 can be fitted again
    prefers_r: ClassVar[bool] = True  # under engine="auto"

    @abstractmethod
    def title(self, model: Model) -> str: ...

    @abstractmethod
    def terms(self, data: ModelFrame) -> tuple[Formula, Design]: ...

    def feature_weights(
        self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult
    ) -> Floats | None:
        """What the regression reads off a curve beside its scores, if anything."""
        return None

    def regressors(self, curves: FittedCurves) -> FittedCurves:
        """Step 1's results, as the terms use them."""
        return curves

    def uncertainty(self, model: Model) -> Sandwich | Bootstrap:
        return Sandwich.of(model, self.n_knots, may_vary=self.may_vary and model.schema.has_time)

    def assumption_checks(self, residuals: Residuals) -> list[Check]:
        """Of what this method alone assumes."""
        return []

    def interval_checks(self, uncertainty: Sandwich | Bootstrap) -> list[Check]:
        """The checks that need its uncertainty, and so are not made at the fit."""
        return []

    def tested_by(self) -> "Method":
        """The method whose fit gives the tests."""
        return self

    def is_stated(self, model: Model) -> bool:
        """Whether the model has the method's present terms, for which R has code."""
        return True

    def features_in_r(self) -> str | None:
        """R's code for `feature_weights`, with a place for the curve."""
        return None

    def peer_in_r(self, model: Model) -> dict[str, int] | None:
        """The arguments of refund's own function for this method, if it has one for such a baseline."""
        return None


@dataclass(frozen=True, kw_only=True)
class _Dynamic(Method):
    """What the two methods of LDFR share."""

    lags: list[Any]
    period: Any
    time_effect: Choice
    season: Choice
    nonlinear: bool
    n_resamples: int

    may_vary = True

    def title(self, model: Model) -> str:
        return f"Longitudinal dynamic functional regression ({self.name} method)"

    def _specify(self, data: ModelFrame, time_effect: Choice, season: Choice) -> Specification:
        period = (
            None if self.period is None else data.schema.clock.scale_lag(self.period, "period", _ONE_CYCLE)
        )
        stated = specify(
            data.schema,
            data.rows,
            self.n_knots,
            period,
            serial=data.serial,
            time_effect=time_effect,
            season=season,
        )
        if period is None and (advice := yearly_cycle(data.schema, data.rows)):
            data.log.note(advice, DataWarning)
        return stated

    def _lags(self, data: ModelFrame) -> list[float]:
        return sorted({data.schema.clock.scale_lag(lag) for lag in self.lags if lag != 0})


@dataclass(frozen=True, kw_only=True)
class Published(_Dynamic):
    """The paper's method. Its intervals come from a bootstrap, and it has no tests of its own."""

    name = "published"
    keeps_curves = True

    def __post_init__(self) -> None:
        if self.nonlinear:
            raise OptionError(f"{setting('nonlinear', True)} goes with {setting('method', 'adaptive')}.")

    def terms(self, data: ModelFrame) -> tuple[Formula, Design]:
        stated = self._specify(data, self.time_effect is True, self.season is True)
        return published_design(data, stated, self._lags(data))

    def uncertainty(self, model: Model) -> Bootstrap:
        assert isinstance(self.step_one, PublishedStepOne)
        return Bootstrap(model, self.step_one, self.n_resamples)

    def assumption_checks(self, residuals: Residuals) -> list[Check]:
        return (
            [departures_check(residuals)]
            if residuals.model.predictors and residuals.model.schema.has_time
            else []
        )

    def interval_checks(self, uncertainty: Sandwich | Bootstrap) -> list[Check]:
        assert isinstance(uncertainty, Bootstrap)
        return [Check("bootstrap", np.nan, why)] if (why := uncertainty.design_caution()) else []

    def tested_by(self) -> Method:
        in_numpy = replace(self, engine="python", step_one=replace(self.step_one, fpca="python"))
        return replace(Adaptive(**vars(in_numpy)), step_one=AdaptiveStepOne(**vars(in_numpy.step_one)))


class Adaptive(_Dynamic):
    """This project's extension, in which a visit's own curve acts too."""

    name = "adaptive"
    step_one_class = AdaptiveStepOne
    prefers_r = False

    def regressors(self, curves: FittedCurves) -> FittedCurves:
        """With all that the components leave of the curves, unless their number was given."""
        if self.step_one.n_components:
            return curves
        parts = zip(curves.predictors, curves.visits.projections, curves.expansions, strict=True)
        return curves.with_results(
            [with_remainder(one.fpca, scores, whole, curves.visits.time) for one, scores, whole in parts]
        )

    def terms(self, data: ModelFrame) -> tuple[Formula, Design]:
        stated = self._specify(data, self.time_effect, self.season)
        return adaptive_design(data, stated, self._lags(data), nonlinear=self.nonlinear)

    def interval_checks(self, uncertainty: Sandwich | Bootstrap) -> list[Check]:
        assert isinstance(uncertainty, Sandwich)
        return [] if self.nonlinear else [linearity_check(uncertainty)]

    def is_stated(self, model: Model) -> bool:
        return model.formula.specification is not None


LDFR_METHODS: dict[str, type[_Dynamic]] = {"published": Published, "adaptive": Adaptive}


@dataclass(frozen=True, kw_only=True)
class PenalisedFunctional(Method):
    baseline: Baseline
    n_basis: int

    name = "LPFR"

    def title(self, model: Model) -> str:
        return "Longitudinal penalised functional regression (LPFR)"

    def feature_weights(self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult) -> Floats:
        covariance = comparison.curve_moments(curves, time, fpca.gap_model)[1]
        return comparison.lpfr_weights(grid, covariance, self.n_basis)

    def terms(self, data: ModelFrame) -> tuple[Formula, Design]:
        return comparison.lpfr_design(data, self.baseline)

    def features_in_r(self) -> str:
        return f"ldfr_lpfr_weights({{}}, {self.n_basis})"

    def peer_in_r(self, model: Model) -> dict[str, int] | None:
        fits = self.baseline == "constant" and all(self.n_basis <= len(x.grid) for x in model.schema.curves)
        return {"n_basis": self.n_basis} if fits else None


@dataclass(frozen=True, kw_only=True)
class StructuredPenalties(Method):
    baseline: Baseline
    degree: int | None

    name = "LPEER"
    may_vary = True

    def title(self, model: Model) -> str:
        degree = comparison.lpeer_degree(model.formula)
        return f"Longitudinal functional regression with structured penalties (LPEER, degree {degree})"

    def feature_weights(self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult) -> Floats:
        mean, covariance = comparison.curve_moments(curves, time, fpca.gap_model)
        return comparison.lpeer_weights(grid, covariance + np.outer(mean, mean))

    def terms(self, data: ModelFrame) -> tuple[Formula, Design]:
        most = _MOST_DEGREE if data.schema.has_time else 0
        degree = comparison.degree_by_aic(data, self.baseline, most) if self.degree is None else self.degree
        return comparison.lpeer_design(data, self.baseline, degree)

    def features_in_r(self) -> str:
        return "ldfr_lpeer_weights({})"

    def peer_in_r(self, model: Model) -> dict[str, int] | None:
        return {"degree": comparison.lpeer_degree(model.formula)} if self.baseline == "constant" else None


@dataclass(frozen=True, kw_only=True)
class PrincipalComponents(Method):
    baseline: Baseline

    name = "LFPCR"

    def title(self, model: Model) -> str:
        return "Longitudinal functional principal component regression (LFPCR)"

    def terms(self, data: ModelFrame) -> tuple[Formula, Design]:
        return comparison.lfpcr_design(data, self.baseline, self.step_one.pve)
