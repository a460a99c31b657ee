"""The records of a model file, and the class that each one becomes.

The words here are the file format, and the code's own names are not. After renaming an attribute,
say so in `attributes`, and no file changes. Any other change needs a new format and a migration.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyldfr._backends import Backend
from pyldfr._designs.formula import Formula, Input, Term
from pyldfr._designs.nonlinear import Heights, Radial
from pyldfr._designs.random_effects import Crossed, ScoreError
from pyldfr._designs.regressors import Predictor, Regressor
from pyldfr._designs.specification import Specification
from pyldfr._fpca.components import Components
from pyldfr._fpca.dynamics import Dynamics, Process
from pyldfr._fpca.expansion import Expansion
from pyldfr._fpca.gaps import GapModel
from pyldfr._fpca.marginal import Marginal
from pyldfr._fpca.result import FPCAResult
from pyldfr._mixed.design import Further, MixedFit
from pyldfr._mixed.priors import Prior
from pyldfr._mixed.spectrum import Spectrum
from pyldfr._mixed.variances import Variances
from pyldfr._model import CurveModel, Model
from pyldfr._numerics.splines import Spline
from pyldfr._numerics.waves import Waves
from pyldfr._visits.clock import Clock
from pyldfr._visits.curves import Curve, CurveLayout
from pyldfr._visits.dispersion import DispersionModel
from pyldfr._visits.occasions import Occasions
from pyldfr._visits.schema import Schema, Visits
from pyldfr._visits.variables import Response, Variable


@dataclass(frozen=True)
class Record:
    kind: type
    fields: str  # as the file spells them, between spaces
    attributes: Mapping[str, str] = field(default_factory=dict)  # for fields that the code calls otherwise

    def write(self, value: Any) -> dict[str, Any]:
        return {name: getattr(value, self.attributes.get(name, name)) for name in self.fields.split()}

    def read(self, stored: Mapping[str, Any]) -> Any:
        if set(stored) != set(self.fields.split()):
            raise ValueError(f"a {self.kind.__name__} with the fields {sorted(stored)}")
        return self.kind(**{self.attributes.get(name, name): value for name, value in stored.items()})


RECORDS = {
    "model": Record(
        Model,
        "schema visits predictors backend notes formula fit index positions components occasions given",
        {"components": "kept"},
    ),
    "curve_model": Record(CurveModel, "schema visits predictors backend notes"),
    "backend": Record(Backend, "fpca engine versions"),
    # The columns, and the fitted rows
    "schema": Record(Schema, "subject time clock subjects curves response variables group groups spreads"),
    "spread": Record(DispersionModel, "name variable ends basis"),
    "clock": Record(Clock, "kind ends"),
    "curve": Record(Curve, "columns grid name starts_at discrete"),
    "curve_layout": Record(CurveLayout, "name columns grid grid_column descending start discrete"),
    "response": Record(Response, "name family levels"),
    "variable": Record(Variable, "name role levels clock"),
    "occasions": Record(Occasions, "column codes"),
    "visits": Record(Visits, "subject time response variables group readings", {"readings": "projections"}),
    # Step 1
    "predictor": Record(Predictor, "name fpca feature_weights"),
    "fpca": Record(
        FPCAResult,
        "backend marginal dynamics gap_model n_leading n_filled_curves n_filled_points dynamics_by "
        "n_remainder",
    ),
    "marginal": Record(
        Marginal, "mean weights eigenfunctions eigenvalues shrinkage total_variance noise noise_floor"
    ),
    "components": Record(Components, "marginal n_leading scores"),
    "expansion": Record(Expansion, "basis coefficients remainder_squares remainder_mean"),
    "gap_model": Record(GapModel, "mean loadings noise"),
    "dynamics": Record(Dynamics, "kind processes rotation grid"),
    "process": Record(Process, "mean loadings noise doubt", {"doubt": "estimation_variance"}),
    "spline": Record(Spline, "knots coefficients degree"),
    # Step 2
    "formula": Record(
        Formula,
        "terms random score_error aliased curves_by crossed serial visit_effect averages priors "
        "specification",
    ),
    "specification": Record(
        Specification, "n_knots n_waves period n_harmonics n_time_levels season serial score_error reasons"
    ),
    "waves": Record(Waves, "amplitudes frequencies phases centre repeats"),
    "spectrum": Record(Spectrum, "lengths frequencies sizes"),
    "prior": Record(Prior, "mode below above"),
    "crossed": Record(Crossed, "name variable size times steps ranks pooled"),
    "heights": Record(Heights, "linear limits mean functions knots places extremes"),
    "radial": Record(Radial, "linear limits scale landmarks whitener"),
    "term": Record(Term, "label inputs basis variance transform level kept spectrum"),
    "input": Record(Input, "source mixing centre", {"source": "regressor"}),
    "source": Record(Regressor, "kind index lag"),
    "score_error": Record(ScoreError, "loadings mixings ceiling"),
    "mixed_fit": Record(
        MixedFit,
        "variances coefficients root group_effects group_coupling group_variances "
        "restricted_log_likelihood log_likelihood n_parameters at_boundary further is_steadied",
        {"is_steadied": "has_positive_weights"},
    ),
    "further": Record(Further, "first variances covariances"),
    "variances": Record(Variances, "named dispersion ranges shape spread"),
}
