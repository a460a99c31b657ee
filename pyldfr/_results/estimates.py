"""The fitted model's parts as tidy tables: variances, coefficients, functions and random effects."""

from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._data.clock import Clock
from pyldfr._data.columns import sorted_levels
from pyldfr._data.spelling import find_labels
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, spans
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results.intervals import StepOneKnown, Surface, interval_table
from pyldfr._results.model import Model
from pyldfr._results.prediction.posterior import posteriors
from pyldfr._results.prediction.queries import scaled_times
from pyldfr._results.prediction.strange_rows import check_range
from pyldfr._support.messages import quoted, suggest
from pyldfr._terms.random_effects import Crossed
from pyldfr._terms.regressors import ONE, Regressor
from pyldfr.errors import OptionError

_WITHIN_SHARE = 0.05  # a variable with less of its variance within the units is learnt between them


def variances(model: Model) -> pd.Series:
    found = model.fit.variances
    values: dict[Hashable, float] = dict(model.family.error_variances().items())
    values |= {
        name: found[name] for name in ("subject", "slope", GROUP, SERIAL, VISIT) if name in found.named
    }
    values |= {name: found[factor.name] for name, factor in _crossed(model, values).items()}
    return pd.Series(values, name="variance", dtype=float)


def variance_ratios(model: Model) -> dict[Hashable, pd.Series]:
    """For each column of `variance_by`: the dispersion at its levels or quantiles, over the typical one."""
    schema, tables, coefficients = model.schema, {}, np.array(model.fit.variances.spread)
    for spread in schema.spreads:
        own, coefficients = np.split(coefficients, [spread.basis.size])
        values = np.unique(model.responses.values(spread.variable))
        labels = None if spread.variable is None else schema.variables[spread.variable].levels
        if labels is None:
            values = np.unique(np.quantile(values, np.linspace(0, 1, 9), method="nearest"))
            labels = schema.clock.restore(values) if spread.variable is None else pd.Index(values)
        tables[spread.name] = pd.Series(
            np.exp(spread.columns(values) @ own), labels.rename(spread.name), name="ratio"
        )
    return tables


def _crossed(model: Model, taken: Container[Hashable]) -> dict[Hashable, Crossed]:
    """By their columns' names, where those are free."""
    found = {}
    for factor in model.formula.crossed:
        name = factor.name if factor.variable is None else model.schema.variables[factor.variable].name
        found[factor.name if name in taken else name] = factor
    return found


def crossed_ranges(model: Model) -> dict[Hashable, tuple[Crossed, float, Clock]]:
    """Each shared process, and its range as a share of its clock's span."""
    schema, ranges, found = model.schema, model.fit.variances.ranges, {}
    for name, factor in _crossed(model, ()).items():
        if factor.steps is not None:
            own = None if factor.variable is None else schema.variables[factor.variable].clock
            found[name] = factor, ranges[factor.name], own or schema.clock
    return found


def serial_range(model: Model) -> float | pd.Timedelta | None:
    return model.fit.variances.serial_range * model.schema.clock.span if model.formula.serial else None


def crossed_effects(model: Model) -> dict[Hashable, pd.DataFrame]:
    formula, fit, tables = model.formula, model.fit, {}
    for factor, span in zip(formula.crossed, spans(formula.crossed_blocks, len(formula.owners)), strict=True):
        if factor.variable is None:
            continue
        variable = model.schema.variables[factor.variable]
        effects = span if factor.ranks is None else span.start + factor.ranks
        columns = {
            "intercept": fit.coefficients[effects],
            "intercept_se": np.sqrt(fit.band.diagonal[effects]),
        }
        tables[variable.name] = pd.DataFrame(columns, variable.levels).rename_axis(variable.name)
    return tables


def chosen_levels(model: Model, by: Hashable) -> tuple[list[int], pd.Index | None]:
    """The levels of `curves_by` that `by` asks for; and their labels, if it leaves them open."""
    levels = model.schema.levels("curves_by")
    if model.formula.curves_by is None:
        if by is not None:
            raise OptionError(
                f"{quoted('by')} names a level of {quoted('curves_by')}, which this model does not have."
            )
        return [0], None
    name = model.schema.variables[model.formula.curves_by].name
    if by is None:
        return list(range(len(levels))), levels.rename(name)
    if (code := find_labels(pd.Series([by], name=name), levels)[0]) < 0:
        raise OptionError(f"{by!r} is not a level of {name!r}. {suggest(by, levels)}")
    return [int(code)], None


def product_index(*labels: pd.Index | None) -> pd.Index:
    present = [part for part in labels if part is not None]
    return present[0] if len(present) == 1 else pd.MultiIndex.from_product(present)


def correlation(model: Model) -> float | None:
    covariance = model.fit.variances.pair
    if model.formula.random != "correlated":
        return None
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def coefficients(model: Model) -> pd.DataFrame:
    """The linear and categorical covariates, per unit or against the first level."""
    names, contrasts, freedom = [], [np.zeros((0, model.formula.width))], covariate_freedom(model)
    for j, variable in enumerate(model.schema.variables):
        if variable.role == "covariate":
            kind, first = ("number", 0) if variable.levels is None else ("levels", 1)
            contrasts.append(model.formula.slopes(Regressor(kind, j), np.zeros(1))[0, first:])
            levels = variable.levels
            names += [str(variable.name)] if levels is None else [f"{variable.name}[{x}]" for x in levels[1:]]
    source = StepOneKnown(model, freedom[:, None])
    table = interval_table(source, lambda _: Surface.of(np.vstack(contrasts)), 0.95)
    table = table.set_axis(pd.Index(names, name="term"))
    return table.assign(p_value=2 * special.stdtr(freedom, -np.abs(table["estimate"] / table["se"])))


def intercept_contrasts(model: Model, time: Floats) -> tuple[Floats, pd.Index | None]:
    """A row for each level of `by` and each time, and those levels."""
    variables, formula = model.schema.variables, model.formula
    values = {ONE: np.ones((len(time), 1))} | _mean_curves(model, time)
    for j, variable in enumerate(variables):
        if variable.role == "covariate" and variable.levels is None:
            values[Regressor("number", j)] = np.zeros((len(time), 1))
    for j, variable in enumerate(variables):
        if variable.role == "by" and variable.levels is not None:
            splits = formula.curves_by is not None and variables[formula.curves_by].name == variable.name
            contrasts = []
            for k, own in enumerate(np.eye(len(variable.levels))):
                indicators = {Regressor("levels", j): np.tile(own, (len(time), 1))}
                contrasts.append(formula.contrast(values | indicators, time, k if splits else 0))
            return np.concatenate(contrasts), variable.levels.rename(variable.name)
    return formula.contrast(values, time), None


def smooth_effect(model: Model, name: Hashable, values: Any, level: float) -> pd.DataFrame:
    smooths = {v.name: j for j, v in enumerate(model.schema.variables) if v.role == "smooth"}
    if name not in smooths:
        hint = suggest(name, smooths) if smooths else ""
        raise OptionError(f"{name!r} is not among the model's smooth effects. {hint}")
    seen = model.visits.variables[model.visits.usable, smooths[name]]
    if values is None:
        values = np.linspace(seen.min(), seen.max(), 101)
    x = np.atleast_1d(np.asarray(values, float))
    check_range(name, x, seen)
    contrasts = model.formula.contrast({Regressor("number", smooths[name]): x[:, None]}, np.zeros(len(x)))
    source = StepOneKnown(model, residual_freedom(model, smooths[name]))
    return labelled(pd.Index(x, name=name), interval_table(source, lambda _: Surface.of(contrasts), level))


def gamma_basis(model: Model, p: int) -> Floats:
    """The functions of s that predictor p's coefficients multiply, in the grid's units, (R, K or F).

    A score sums over the points with the weights W, and an effect with the quadrature's, T.
    With phi (phi' T phi)^-1 phi' W phi in place of phi, the two agree for every curve in the span. The rivals
    weigh each point, and so their gamma is that weight over the point's width.
    """
    predictor, layout = model.predictors[p], model.schema.curves[p]
    phi, weights = predictor.fpca.marginal.eigenfunctions, predictor.fpca.marginal.weights[:, None]
    if predictor.feature_weights is not None:
        widths = layout.quadrature if layout.discrete else np.gradient(layout.unit_grid) * np.ptp(layout.grid)
        return predictor.feature_weights / widths[:, None]
    return phi @ np.linalg.solve((phi.T * layout.quadrature) @ phi, phi.T @ (weights * phi))


def gamma(model: Model, regressor: Regressor, times: Any, by: Hashable = None) -> pd.DataFrame:
    """gamma(s, t), per unit of the curve and of its grid; a row for each time."""
    scaled, given = scaled_times(model, times)
    codes, levels = chosen_levels(model, by)
    layout = model.schema.curves[regressor.index]
    effects = np.vstack(
        [model.formula.effect(regressor, scaled, model.fit.coefficients, code) for code in codes]
    )
    return pd.DataFrame(
        effects @ gamma_basis(model, regressor.index).T,
        product_index(levels, given),
        pd.Index(layout.grid, name=layout.name),
    )


def subject_effects(model: Model) -> pd.DataFrame:
    firsts = model.visits.take(np.unique(model.visits.subject, return_index=True)[1])
    effects, errors = np.empty((2, len(firsts), model.formula.n_random))
    for posterior, positions in posteriors(model, model.schema, firsts):
        effects[positions], errors[positions] = posterior.random_effects()
    columns: dict[str, Floats] = {}
    for name, effect, error in zip(("intercept", "slope"), effects.T, errors.T, strict=False):
        columns |= {name: effect, f"{name}_se": error}
    index = model.schema.subjects.rename(model.schema.subject)
    return pd.DataFrame(columns, index).iloc[model.schema.subject_order()]


def group_effects(model: Model) -> pd.DataFrame | None:
    fit, groups = model.fit, model.schema.groups
    if groups is None:
        return None
    se = np.sqrt(fit.group_variances + ((fit.group_coupling @ fit.root) ** 2).sum(axis=1))
    table = pd.DataFrame(
        {"intercept": fit.group_effects, "intercept_se": se}, groups.rename(model.schema.group)
    )
    return table.loc[sorted_levels(groups.to_series())].rename_axis(model.schema.group)


def _mean_curves(model: Model, time: Floats) -> dict[Regressor, Floats]:
    """The curves' regressors for an average subject. The published method's scores are 0 there."""
    values = {}
    for regressor, width in model.formula.widths.items():
        if regressor.is_correction:
            values[regressor] = np.tile(np.eye(1, width), (len(time), 1))
        elif regressor.kind == "to mean":
            values[regressor] = -model.predictors[regressor.index].fpca.dynamics.mean(time)
        elif regressor.moves_with_trajectory:
            predictor = model.predictors[regressor.index]
            if predictor.feature_weights is not None:
                values[regressor] = predictor.fpca.marginal.mean.combine(predictor.feature_weights)(time)
            elif model.formula.has_departures(regressor.index):
                values[regressor] = predictor.fpca.dynamics.mean(time - regressor.lag)
    return values


def labelled(labels: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    """With the labels as its first columns. The one time of a model without times has no name or column."""
    whole = table.set_axis(labels).reset_index(allow_duplicates=True)
    return whole.loc[:, [name is not None for name in [*labels.names, *table.columns]]].copy()


def residual_freedom(model: Model, j: int) -> int:
    """Denominator degrees of freedom, by the between-within rule (Pinheiro and Bates 2000, section 2.4.2).

    They are the units of the coarsest random level in which variable j is constant, less their fixed effects.
    """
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
