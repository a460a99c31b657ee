"""Denominator degrees of freedom, by the between-within rule (Pinheiro and Bates 2000, section 2.4.2)."""

import numpy as np

from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, Ints

_WITHIN_SHARE = 0.05  # a variable with less of its variance within the units is learnt between them


def residual_freedom(model: Model, j: int) -> int:
    """The units of the coarsest random level in which variable j is constant, less their fixed effects."""
    rows, variables = model.responses, model.schema.variables
    levels = [rows.subject] if model.formula.n_random else []
    levels += [rows.group] if model.schema.groups is not None else []
    levels += [rows.variables[:, k] for k, variable in enumerate(variables) if variable.role == "crossed"]

    freedom = len(rows) - len(model.formula.owners) + sum(block.size for block in model.formula.blocks)
    for level in levels:
        units = np.unique(level, return_inverse=True)[1]
        if _is_between(rows.variables[:, j], units):
            between = [
                1 if variable.levels is None else len(variable.levels) - 1
                for variable, values in zip(variables, rows.variables.T, strict=True)
                if variable.role in ("covariate", "smooth", "by") and _is_between(values, units)
            ]
            freedom = min(freedom, int(units.max()) + 1 - (1 + sum(between)))
    return max(int(freedom), 1)


def covariate_freedom(model: Model) -> Ints:
    """For each row of the table of coefficients."""
    covariates = [(j, v.levels) for j, v in enumerate(model.schema.variables) if v.role == "covariate"]
    sizes = np.array([1 if levels is None else len(levels) - 1 for _, levels in covariates], dtype=int)
    return np.repeat([residual_freedom(model, j) for j, _ in covariates], sizes)


def _is_between(values: Floats, units: Ints) -> bool:
    means = np.bincount(units, values) / np.bincount(units)
    return bool(np.var(values - means[units]) <= _WITHIN_SHARE * np.var(values))
