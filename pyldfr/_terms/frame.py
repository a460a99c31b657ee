"""The rows and variables that a design is built from, as in R's model frame."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyldfr._data.schema import Schema, Visits
from pyldfr._mixed.design import Design
from pyldfr._numerics.arrays import Floats
from pyldfr._r.backends import FitLog
from pyldfr._support.options import Serial
from pyldfr._terms.formula import Formula, Term, Values
from pyldfr._terms.random_effects import Crossed
from pyldfr._terms.regressors import Trajectories
from pyldfr.errors import DataError


@dataclass(frozen=True)
class ModelFrame:
    """What a design is built from."""

    schema: Schema
    rows: Visits  # those that enter the mixed model
    trajectories: Trajectories
    random: str
    n_knots: int
    serial: Serial = "none"
    visit_effect: bool = False
    log: FitLog = field(default_factory=FitLog)
    known: Values = field(default_factory=dict)  # the regressors that some formula has asked for

    @cached_property
    def n_times(self) -> int:
        return len(np.unique(self.rows.time))

    @cached_property
    def n_subjects(self) -> int:
        return len(np.unique(self.rows.subject))

    @property
    def levels(self) -> range:
        """Of `curves_by`; a model without it has one."""
        return range(max(len(self.schema.levels("curves_by")), 1))

    def values(self, formula: Formula) -> Values:
        return formula.values(self.trajectories, self.rows, self.known)

    def time_knots(self) -> int:
        """`n_knots`, or as many as the distinct times can carry."""
        return max(min(self.n_knots, self.n_times - 2), 0)

    def unaliased(self, formula: Formula) -> tuple[Formula, Design]:
        """The design, less any fixed column that the earlier ones already give."""
        formula = replace(formula, aliased=())
        design = formula.design(self.schema, self.trajectories, self.rows, self.known)
        if len(self.rows) < design.n_fixed + 3:
            raise DataError(
                f"The model has {design.n_fixed} fixed effects and only {len(self.rows)} responses. "
                "Use fewer components or covariates."
            )
        owners = formula.owners
        formula, design = without_aliased(formula, design)
        covariates = {
            j: v.name for j, v in enumerate(self.schema.variables) if v.role in ("covariate", "smooth")
        }
        for regressor in (formula.terms[owners[j]].regressor for j in formula.aliased):
            if regressor.is_of_variable and regressor.index in covariates:
                name = covariates[regressor.index]
                raise DataError(
                    f"The covariate {name!r} repeats what the time or other covariates give. Leave it out."
                )
        return formula, design

    def for_each_level(self, terms: Iterable[Term]) -> tuple[Term, ...]:
        """With those of a curve once for each level of `curves_by`."""
        levels = self.levels if len(self.schema.levels("curves_by")) else [None]
        return tuple(
            replace(term, level=level)
            for term in terms
            for level in (levels if term.regressor.is_of_curve else [None])
        )

    def completed(self, formula: Formula) -> Formula:
        """With the curves' terms once for each level, and with the crossed and local effects."""
        variables = self.schema.variables
        by = next((j for j, variable in enumerate(variables) if variable.role == "curves_by"), None)
        crossed = tuple(
            Crossed(
                f"crossed {variable.name}",
                j,
                len(variable.levels),
                variable.times if variable.clock else None,
            )
            for j, variable in enumerate(variables)
            if variable.role == "crossed" and variable.levels is not None
        )
        return replace(
            formula,
            terms=self.for_each_level(formula.terms),
            curves_by=by,
            crossed=crossed + formula.crossed,
            serial=formula.serial or self.serial == "exponential",
            visit_effect=formula.visit_effect or self.visit_effect,
        )


def without_aliased(formula: Formula, design: Design) -> tuple[Formula, Design]:
    gram = design.fixed.T @ design.fixed
    if aliased := repeated_columns(gram, 1e-9 * np.diag(gram)):
        design = replace(design, fixed=np.delete(design.fixed, aliased, axis=1))
    return replace(formula, aliased=tuple(aliased)), design


def repeated_columns(gram: Floats, least: Floats) -> list[int]:
    """The columns of which the earlier, kept ones leave a sum of squares of no more than `least`."""
    repeated = []
    for j in range(len(gram)):
        if gram[j, j] <= least[j]:
            repeated.append(j)
        else:
            gram = gram - np.outer(gram[j], gram[j] / gram[j, j])
    return repeated
