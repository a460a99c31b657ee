"""The arguments that all regressions share, their checks, and what each kind of regression must add."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, get_args

import pandas as pd
from numpy.typing import ArrayLike

from pyldfr._checks import as_list, check_choice, check_count
from pyldfr._designs.formula import Formula
from pyldfr._designs.frame import ModelFrame
from pyldfr._distributions import FAMILIES
from pyldfr._estimators import steps
from pyldfr._estimators.base import Estimator
from pyldfr._fpca.options import FPCAOptions
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.design import Design
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._options import Columns, DynamicsKind, Engine, Family, FPCABackend, Random, Serial
from pyldfr._visits.columns import with_column
from pyldfr._visits.curve_table import CurveTable
from pyldfr._visits.curves import Curves
from pyldfr._visits.schema import Roles
from pyldfr._words import quoted, setting
from pyldfr.errors import OptionError


@dataclass(kw_only=True, eq=False, repr=False)
class Arguments(Estimator[Model]):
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

    _MAY_VARY: ClassVar[bool] = False  # whether gamma can change in time

    def _labelled(self, p_values: pd.DataFrame) -> pd.DataFrame:
        """With the model's name, which is printed in the table's corner."""
        table = p_values.rename_axis(columns=f"{self._name} model")
        table.attrs["model"] = self._name
        return table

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

    def _regressors(self, curves: steps.FittedCurves) -> steps.FittedCurves:
        return curves

    def _design(self, data: ModelFrame) -> tuple[Formula, Design]:
        raise NotImplementedError

    def _fpca_options(self) -> FPCAOptions:
        return FPCAOptions("published", self.dynamics, self.fpca, self.pve, self.n_components)

    def _engine(self) -> str:
        return self.engine

    @property
    def _is_published(self) -> bool:
        """Whether it is the paper's model, which R can build from the curves."""
        return False

    @property
    def _name(self) -> str:
        """Of the fitted model, as a p-value's label."""
        return self._saved_as

    def _feature_weights(
        self, curves: CurveTable, time: Floats, grid: Floats, fpca: FPCAResult
    ) -> Floats | None:
        return None

    def _title(self) -> str:
        raise NotImplementedError
