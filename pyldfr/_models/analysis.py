"""A fitted model with its method: its checks, uncertainty and tests, each found once, on first use."""

from functools import cached_property

import pandas as pd

from pyldfr._models import steps
from pyldfr._models.methods import Method
from pyldfr._numerics.runtime import single_threaded
from pyldfr._r.backends import FitLog
from pyldfr._results.checks.assumptions import DEPARTURES
from pyldfr._results.checks.curves_help import against_the_tests, curves_help, unjudged
from pyldfr._results.checks.residual_checks import SHARED_OCCASIONS, Check, residual_checks
from pyldfr._results.checks.residuals import Residuals
from pyldfr._results.inference import hypotheses
from pyldfr._results.inference.bootstrap import Bootstrap
from pyldfr._results.inference.sandwich import Sandwich
from pyldfr._results.model import Model
from pyldfr._results.summary import Summary, summarise


class Analysis:
    def __init__(self, model: Model, method: Method, fitted: steps.FittedResponses | None = None) -> None:
        self.model, self.method = model, method
        if fitted is not None:  # The residuals' checks are cheap while the design is at hand.
            self.residual_checks = self._checks_of(
                Residuals(model, (fitted.data.trajectories, fitted.design))
            )

    def summary(self, checks: list[Check]) -> Summary:
        method = self.method
        return summarise(self.model, method.title(self.model), method.name, method.tested_by().name, checks)

    def labelled(self, p_values: pd.DataFrame) -> pd.DataFrame:
        """With the model's name, which is printed in the table's corner."""
        table = p_values.rename_axis(columns=f"{self.method.name} model")
        table.attrs["model"] = self.method.name
        return table

    @cached_property
    def residual_checks(self) -> list[Check]:
        return self._checks_of(Residuals(self.model))

    def _checks_of(self, residuals: Residuals) -> list[Check]:
        return residual_checks(residuals) + self.method.assumption_checks(residuals)

    @cached_property
    def checks(self) -> list[Check]:
        found = curves_help(self.model)
        if not found.ok and self.tested_here and self.finds_a_curve:
            found = against_the_tests(found)
        own = self.method.interval_checks(self.uncertainty) if self.model.predictors else []
        return [*self.residual_checks, *own, unjudged(found) if found.ok and self.shared_advice else found]

    @property
    def tested_here(self) -> bool:
        return self.method.tested_by() is self.method

    @property
    def finds_a_curve(self) -> bool:
        assert isinstance(self.uncertainty, Sandwich)
        return not self.shared_advice and hypotheses.finds_a_curve(self.uncertainty)

    @property
    def shared_advice(self) -> str:
        """Why the tests cannot be trusted, if subjects share their curves and their shocks."""
        return self._advice(SHARED_OCCASIONS) if self.model.occasions else ""

    def _advice(self, name: str) -> str:
        return "".join(check.advice for check in self.residual_checks if check.name == name)

    @cached_property
    def uncertainty(self) -> Sandwich | Bootstrap:
        return self.method.uncertainty(self.model)

    @property
    def caution(self) -> str:
        """Why the intervals cannot be trusted, if an assumption of the method fails."""
        return (self._advice(DEPARTURES) or self.uncertainty.caution()) if self.model.predictors else ""

    @cached_property
    def _counterpart(self) -> "Analysis":
        model, method, log = self.model, self.method.tested_by(), FitLog(quiet=True)
        fitted = steps.fit_responses(
            model.schema, steps.refit_curves(model, method.step_one, log), method, log
        )
        return Analysis(
            steps.as_model(fitted, method, model.index, model.positions, model.given), method, fitted
        )

    @property
    @single_threaded()
    def tested(self) -> "Analysis":
        """The fit that gives the tests: this one, or another method's fit of the same visits."""
        return self if self.tested_here else self._counterpart

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Of this fit, which must be one that is `tested`."""
        assert isinstance(self.uncertainty, Sandwich)
        return self.labelled(hypotheses.tests(self.uncertainty, of_by=self.method.tests_by))
