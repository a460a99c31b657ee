"""What `tests()` asks: for each hypothesis, the null model and the columns that would contradict it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyldfr._checks import listing, warn
from pyldfr._designs.formula import CONSTANT, Formula, Input, Term
from pyldfr._designs.regressors import Regressor
from pyldfr._inference.linearised import Linearised
from pyldfr._inference.reference import Reference
from pyldfr._inference.score_test import p_value
from pyldfr._mixed.reml import criterion_for, optimise
from pyldfr._numerics.arrays import Floats, descending_eigen, row_kronecker
from pyldfr._numerics.runtime import progress
from pyldfr._numerics.splines import Spline, harmonics
from pyldfr._numerics.waves import Waves
from pyldfr._visits.schema import Schema
from pyldfr._words import call
from pyldfr.errors import DataWarning

NO_EFFECT, CONSTANT_IN_TIME = "no effect", "constant in time"
FEWEST_UNITS, _FEWEST_BLOCKS = 8, 20  # below both, the tests rest mainly on the model's variances
_MOST_AXES = 30  # of a curve, in a constant alternative
_TOLERANCE = 0.5  # of a null model's variances, in standard errors: the tests do not trust them anyway
_N_FUNCTIONS = 6  # of time, in the alternative: a constant, a line and four waves
CYCLE_HARMONICS = 2  # of a period, in the alternative
_MOST_DIRECTIONS = 8  # of a curve, whose effects may vary in the alternative


@dataclass(frozen=True)
class Hypothesis:
    term: Hashable
    name: str
    role: str  # "curve", or that of a variable
    index: int  # among the curves, or the variables
    null: list[Term]
    alternatives: list[list[Term]]  # each is judged by itself, so that one cannot drown another
    score_error: bool = True  # whether the null model keeps it


def tests(reference: Reference, *, of_by: bool) -> pd.DataFrame:
    """`of_by` is False where `by` only came with `curves_by`."""
    if (
        reference.design.n_subjects < FEWEST_UNITS
        and max(b.size for b in reference.time_blocks) < _FEWEST_BLOCKS
    ):
        warn(
            f"{reference.design.n_subjects} subjects are too few to test by comparing subjects, and the "
            "times too few to compare blocks of time. These p-values largely trust the model's variances: "
            f"see {call('checks')}.",
            DataWarning,
        )
    else:
        _check_levels(reference)
    rows = [
        (one.term, one.name, _test(reference, one))
        for one in progress(list(hypotheses(reference, of_by=of_by)), "tests")
    ]
    return pd.DataFrame(rows, columns=["term", "hypothesis", "p_value"]).astype({"p_value": float})


def hypotheses(reference: Reference, *, of_by: bool) -> Iterator[Hypothesis]:
    yield from _of_curves(reference)
    yield from _of_variables(reference, of_by=of_by)


def _check_levels(reference: Reference) -> None:
    """A level's contrast rests on its own subjects' signs, however many the others have."""
    rows, small = reference.data.rows, {}
    for variable, codes in zip(reference.model.schema.variables, rows.variables.T, strict=True):
        # Where blocks of time stand in for subjects, they can judge a level that comes and goes.
        moves = (
            reference.design.n_subjects < FEWEST_UNITS and np.diff(codes)[np.diff(rows.subject) == 0].any()
        )
        if variable.levels is not None and variable.role not in ("crossed", "variance_by") and not moves:
            counts = pd.Series(rows.subject).groupby(codes.astype(int)).nunique()
            small[variable.name] = variable.levels[counts.index[counts < FEWEST_UNITS]]
    for name, levels in small.items():
        if len(levels):
            warn(
                f"Level {listing(levels)} of {name!r} has fewer than {FEWEST_UNITS} subjects, too few to "
                f"test by comparing subjects. The p-value for {name!r} may miss a large difference there, or "
                "find a false one. Join the level with another, or judge it by its interval.",
                DataWarning,
            )


def null_fit(reference: Reference, hypothesis: Hypothesis) -> tuple[Formula, Linearised]:
    error = reference.formula.score_error if hypothesis.score_error else None
    formula = replace(reference.formula, terms=tuple(hypothesis.null), score_error=error)
    formula, design = reference.data.unaliased(formula)
    criterion = criterion_for(
        replace(design.with_groups_crossed(), start=reference.design.start, near=reference.linearised.eta)
    )
    return formula, Linearised(criterion, optimise(criterion, _TOLERANCE).estimate, reference.time_blocks)


def _test(reference: Reference, hypothesis: Hypothesis) -> float:
    formula, null = null_fit(reference, hypothesis)
    alternatives = [_columns(reference, terms) for terms in hypothesis.alternatives if terms]
    if hypothesis.name == CONSTANT_IN_TIME:
        alternatives[0] = np.c_[alternatives[0], _growing(reference, hypothesis.index, formula, null)]
    return p_value(null, alternatives)


def _columns(reference: Reference, terms: list[Term]) -> Floats:
    data, some = reference.data, replace(reference.formula, terms=tuple(terms), aliased=(), crossed=())
    return some.contrast(data.values(some), data.rows.time, some.level(data.rows))


def _of_curves(reference: Reference) -> Iterator[Hypothesis]:
    terms, predictors = reference.formula.terms, reference.model.predictors
    for p, predictor in enumerate(predictors):
        others = [term for term in terms if not term.is_of_curve(p)]
        nonlinear = [term for term in terms if term.is_of_curve(p) and term.transform]
        yield Hypothesis(
            predictor.name,
            NO_EFFECT,
            "curve",
            p,
            others,
            [*_effects(reference, p), *_changes(reference, p), nonlinear],
            score_error=len(predictors) > 1,
        )
        if reference.may_vary:
            constant = [term for term in terms if not term.is_changing_effect(p)]
            yield Hypothesis(predictor.name, CONSTANT_IN_TIME, "curve", p, constant, _changes(reference, p))


def tested_variables(schema: Schema, *, of_by: bool) -> Iterator[tuple[Hashable, int]]:
    """The name of each one's row among the tests, and its place among the variables."""
    roles = ("covariate", "by") if of_by else ("covariate",)
    taken = [variable.name for variable in schema.variables if variable.role in roles]
    for j, variable in enumerate(schema.variables):
        if variable.role in (*roles, "smooth"):
            yield variable.name, j
        elif variable.role == "curves_by":
            yield f"curves by {variable.name}" if variable.name in taken else variable.name, j


def _of_variables(reference: Reference, *, of_by: bool) -> Iterator[Hypothesis]:
    terms, schema = reference.formula.terms, reference.model.schema
    for name, j in tested_variables(schema, of_by=of_by):
        if (role := schema.variables[j].role) == "by":
            yield _same_intercept(reference, name, j, len(schema.levels("by")))
        elif role == "curves_by":
            yield _same_gamma(reference, name, j)
        else:
            own = [term for term in terms if term.is_of_variable(j)]
            others = [term for term in terms if not term.is_of_variable(j)]
            yield Hypothesis(name, NO_EFFECT, role, j, others, [own])


def _same_intercept(reference: Reference, name: Hashable, j: int, n_levels: int) -> Hypothesis:
    """That the levels of `by`, which is variable j, share one alpha(t)."""
    terms, levels = reference.formula.terms, Regressor("levels", j)
    together = Input(levels, np.ones((n_levels, 1)))
    differences = Input(levels, np.eye(n_levels) - 1 / n_levels)

    def pool(term: Term) -> Term:
        spectrum = term.spectrum and term.spectrum.pooled(n_levels)
        return replace(term, inputs=(together,), spectrum=spectrum)

    pooled = [pool(term) if term.is_of_variable(j) else term for term in terms]
    varies = any(term.is_of_variable(j) and term.varies_in_time for term in terms)
    basis = _functions(reference, first=0) if varies else CONSTANT
    stated = reference.formula.specification
    bases: list[Spline | Waves] = [
        basis,
        *(stated.harmonics(decay=1, most=CYCLE_HARMONICS) if stated else []),
    ]
    return Hypothesis(
        name, NO_EFFECT, "by", j, pooled, [[Term("", (differences,), basis)] for basis in bases]
    )


def _same_gamma(reference: Reference, name: Hashable, j: int) -> Hypothesis:
    """That the levels of `curves_by` share one gamma: the first level's terms then serve every row."""
    terms, n_levels = reference.formula.terms, len(reference.data.levels)
    spectra = {block.name: block.spectrum for block in reference.formula.blocks if block.spectrum}
    pooled = [
        replace(term, level=None, spectrum=term.spectrum and spectra[term.label].pooled(n_levels))
        if term.level == 0
        else term
        for term in terms
        if not term.level
    ]
    curves = range(len(reference.model.predictors))
    tested = [terms for p in curves for terms in [*_effects(reference, p), *_changes(reference, p)]]
    return Hypothesis(name, NO_EFFECT, "curves_by", j, pooled, tested)


def _effects(reference: Reference, p: int) -> list[list[Term]]:
    """Curve p's constant effects at each level, in one set for each of its parts.

    Subjects' own effects hide much of a lasting difference, so that the others would outweigh it.
    """
    inputs = _principal_axes(reference, p, _MOST_AXES)
    return [list(reference.data.for_each_level([Term("", (one,))])) for one in inputs]


def _changes(reference: Reference, p: int) -> list[list[Term]]:
    """Its effects that change slowly; and those that come and go, with the period or the curves' season."""
    slow, stated = _functions(reference, first=1), reference.formula.specification
    cycles: list[Spline | Waves] = [*stated.harmonics(decay=1, most=CYCLE_HARMONICS)] if stated else []
    for term in reference.formula.terms:
        if term.label == f"season of {reference.model.predictors[p].name}" and isinstance(term.basis, Spline):
            size = term.basis(reference.data.rows.time).std(axis=0).max() or 1.0
            cycles.append(term.basis.combine(np.eye(term.basis.size, 1) / size))
    inputs = _principal_axes(reference, p, _MOST_DIRECTIONS)
    sets = [[Term("", (one,), basis) for one in inputs] for basis in [slow, *cycles[:1]]]
    return [list(reference.data.for_each_level(terms)) for terms in sets]


def _principal_axes(reference: Reference, p: int, most: int) -> list[Input]:
    """Of each part of curve p, in units of the larger part's spread."""
    values, inputs = reference.parts(p), []
    unit = np.sqrt(max(table.var(axis=0).sum() for table in values.values()))
    for regressor, table in values.items():
        centre = table.mean(axis=0)
        axes = descending_eigen((table - centre).T @ (table - centre))[1] / unit
        inputs.append(Input(regressor, axes[:, :most], centre))
    return inputs


def _growing(reference: Reference, p: int, formula: Formula, null: Linearised) -> Floats:
    """Columns for the likeliest change: curve p's null effect keeps its shape, and grows or fades.

    That effect was shrunk, and so some of it is left in the residuals. The columns are cleared of it.
    """
    rows = reference.data.rows
    dense = replace(formula, crossed=())
    effect = dense.contrast(reference.parts(p), rows.time, formula.level(rows)) @ null.mode
    levels = np.reshape(formula.level(rows), (-1, 1)) == reference.data.levels
    effects = levels * (effect - effect.mean())[:, None] / (effect.std() or 1.0)
    columns = row_kronecker(effects, _functions(reference, first=1)(rows.time))
    weighted = null.equations.own_precision.times(effects)
    return columns - effects @ np.linalg.lstsq(weighted.T @ effects, weighted.T @ columns, rcond=None)[0]


def _functions(reference: Reference, first: int) -> Spline:
    """Harmonics of time, each half as plausible as the one before."""
    size = min(_N_FUNCTIONS, reference.data.n_times)
    return harmonics(size)[0].combine(np.diag(0.5 ** np.arange(size))[:, first:])
