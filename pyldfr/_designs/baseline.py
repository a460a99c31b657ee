"""The terms that every model has: intercept functions and covariates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyldfr._designs.formula import Formula, Input, Term
from pyldfr._designs.sources import ONE, Knowledge, Source
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import Spline, polynomial, truncated_lines
from pyldfr._visits.schema import Schema, Visits
from pyldfr.errors import DataError

LINE = polynomial([0, 1])
_COVARIATE = "covariate "


@dataclass(frozen=True)
class Study:
    """What a design is built from."""

    schema: Schema
    rows: Visits  # those that enter the mixed model
    knowledge: Knowledge
    random: str
    n_knots: int

    @cached_property
    def n_times(self) -> int:
        return len(np.unique(self.rows.time))

    def time_knots(self) -> int:
        """`n_knots`, or as many as the distinct times can carry."""
        return max(min(self.n_knots, self.n_times - 2), 0)

    def build(self, formula: Formula) -> tuple[Formula, Design]:
        """The design, less any fixed column that the earlier ones already give."""
        design = formula.design(self.schema, self.knowledge, self.rows)
        if len(self.rows) < design.n_fixed + 3:
            raise DataError(
                f"The model has {design.n_fixed} fixed effects and only {len(self.rows)} responses. "
                "Use fewer components or covariates."
            )
        aliased = _aliased(design.fixed)
        for label in (formula.terms[formula.owners[j]].label for j in aliased):
            if label.startswith(_COVARIATE):
                raise DataError(f"The {label} repeats what the time or other covariates give. Leave it out.")
        if aliased:
            return formula.without(aliased), replace(design, fixed=np.delete(design.fixed, aliased, axis=1))
        return formula, design


def baseline_terms(study: Study, line: Spline = LINE, bends: Spline | None = None) -> list[Term]:
    """alpha(t) for each level of `by`, with one variance for all, and then the covariates."""
    intercept = (Input(ONE, np.eye(1)),)
    terms = []
    for j, variable in enumerate(study.schema.variables):
        label, values = f"{_COVARIATE}{variable.name!r}", study.rows.variables[:, j]
        if variable.levels is not None:
            indicators = np.eye(len(variable.levels))
            if variable.role == "by":
                intercept = (Input(Source("levels", j), indicators),)
            else:
                terms.append(Term(label, (Input(Source("levels", j), indicators[:, 1:]),)))
        elif variable.role == "covariate":
            terms.append(
                Term(
                    label, (Input(Source("number", j), np.eye(1) / values.std(), values.mean(keepdims=True)),)
                )
            )
        elif variable.role == "smooth":
            terms += _smooth_terms(
                label, Source("number", j), values, study.n_knots, f"smooth {variable.name}"
            )
    bends = truncated_lines(study.time_knots()) if bends is None else bends
    return [Term("intercept", intercept, line), Term("intercept", intercept, bends, "intercept"), *terms]


def _smooth_terms(label: str, source: Source, values: Floats, n_knots: int, variance: str) -> list[Term]:
    """Truncated lines over the covariate's range, with mean zero in the data."""
    unit = Input(source, np.eye(1) / np.ptp(values), values.min(keepdims=True))
    parts = {None: polynomial([1]), variance: truncated_lines(min(n_knots, len(np.unique(values)) - 2))}
    scaled = (values - values.min()) / np.ptp(values)
    return [
        Term(
            label,
            (unit,),
            variance=name,
            transform=replace(f, coefficients=f.coefficients - f(scaled).mean(axis=0)),
        )
        for name, f in parts.items()
    ]


def _aliased(fixed: Floats) -> list[int]:
    """The columns that are, to rounding, combinations of those before them."""
    gram, aliased = fixed.T @ fixed, []
    sizes = np.diag(gram).copy()
    for j in range(len(gram)):
        if gram[j, j] <= 1e-9 * sizes[j]:
            aliased.append(j)
        else:
            gram -= np.outer(gram[j], gram[j] / gram[j, j])
    return aliased
