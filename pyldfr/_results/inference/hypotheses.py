"""What `tests()` asks, and the score test that answers it.

Each hypothesis is a null model, with the columns that would contradict it.
The test needs only the null model, and trusts only the independence of clusters.

For tested columns T, the score is U = T' V^-1 e. A clustering (see sandwich.py) splits it into the clusters'
parts U_i and that of the effects which tie clusters together. Under the null it is distributed as

    sum_i +/- U_i  +  a normal draw of that last part.

The signs are flipped for whole clusters (Hemerik, Goeman and Finos 2020). As in the intervals, few clusters
give way to the model's own variance, and the most cautious clustering counts.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special
from scipy.linalg import block_diag

from pyldfr._data.schema import Schema
from pyldfr._mixed.reml import criterion_at
from pyldfr._mixed.variances import Spectrum
from pyldfr._numerics.arrays import Floats, descending_eigen, group_sum, row_kronecker
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.runtime import progress
from pyldfr._numerics.splines import Spline, harmonics
from pyldfr._results.inference.cautions import LEAST_PART
from pyldfr._results.inference.sandwich import Linearised, Sandwich
from pyldfr._support.messages import call, listing, warn
from pyldfr._terms.formula import CONSTANT, Formula, Input, Term, Values
from pyldfr._terms.regressors import ONE, Regressor
from pyldfr._terms.surfaces import between_subject_axes
from pyldfr.errors import DataWarning

NO_EFFECT, CONSTANT_IN_TIME = "no effect", "constant in time"
EVIDENCE = 0.05  # the p-value below which advice and reports claim a finding
FEWEST_UNITS, _FEWEST_BLOCKS = 8, 20  # below both, the tests rest mainly on the model's variances
_MOST_AXES = 30  # of a curve, in a constant alternative
_LENGTHS = (0.03, 0.1, 0.3)  # of smooth alternatives, as shares of the curve
_N_FUNCTIONS = 6  # of time, in the alternative: a constant, a line and four waves
CYCLE_HARMONICS = 2  # of a period, in the alternative
_MOST_DIRECTIONS = 8  # of a curve, whose effects may vary in the alternative
N_DRAWS = 9_999  # so that the smallest p-value is 1e-4
# Ridges, as shares of the largest information, weigh from the plausible directions alone to nearly all.
_RIDGES, _PORTIONS = (1e3, 1 / 30, 1e-3), (0.8, 0.1, 0.1)  # and the portion of the level that each may spend
_VISIBLE = 4.0  # the squared z from which an effect can show
_NEGLIGIBLE = 1e-9
_UNSEEN = 1e-3  # the information in a column, over that in its prior


@dataclass(frozen=True)
class Hypothesis:
    term: Hashable
    name: str
    role: str  # "curve", or that of a variable
    index: int  # among the curves, or the variables
    null: list[Term]
    alternatives: list[list[Term]]  # each is judged by itself, so that one cannot drown another
    score_error: bool = True  # whether the null model keeps it


def tests(sandwich: Sandwich, *, of_by: bool) -> pd.DataFrame:
    """`of_by` is False where `by` only came with `curves_by`."""
    if (
        sandwich.design.n_subjects < FEWEST_UNITS
        and max(b.size for b in sandwich.time_blocks) < _FEWEST_BLOCKS
    ):
        warn(
            f"{sandwich.design.n_subjects} subjects are too few to test by comparing subjects, and the "
            "times too few to compare blocks of time. These p-values largely trust the model's variances: "
            f"see {call('checks')}.",
            DataWarning,
        )
    else:
        _check_levels(sandwich)
    rows = [
        (one.term, one.name, _test(sandwich, one))
        for one in progress(list(hypotheses(sandwich, of_by=of_by)), "tests")
    ]
    return pd.DataFrame(rows, columns=["term", "hypothesis", "p_value"]).astype({"p_value": float})


def finds_a_curve(sandwich: Sandwich) -> bool:
    return any(_test(sandwich, one) < EVIDENCE for one in _of_curves(sandwich) if one.name == NO_EFFECT)


def hypotheses(sandwich: Sandwich, *, of_by: bool) -> Iterator[Hypothesis]:
    yield from _of_curves(sandwich)
    yield from _of_variables(sandwich, of_by=of_by)


def _check_levels(sandwich: Sandwich) -> None:
    """A level's contrast rests on its own subjects' signs, however many the others have."""
    rows, small = sandwich.data.rows, {}
    for variable, codes in zip(sandwich.model.schema.variables, rows.variables.T, strict=True):
        # Where blocks of time stand in for subjects, they can judge a level that comes and goes.
        moves = sandwich.design.n_subjects < FEWEST_UNITS and np.diff(codes)[np.diff(rows.subject) == 0].any()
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


def null_fit(sandwich: Sandwich, hypothesis: Hypothesis) -> tuple[Formula, Linearised]:
    """At the whole fit's variances. The null model's own would grow, to take up the effect that it lacks."""
    error = sandwich.formula.score_error if hypothesis.score_error else None
    formula = replace(
        sandwich.formula, terms=tuple(_pruned(sandwich, term) for term in hypothesis.null), score_error=error
    )
    formula, design = sandwich.data.unaliased(formula)
    variances, eta = sandwich.model.fit.variances, sandwich.linearised.eta
    criterion = criterion_at(replace(design.with_groups_crossed(), near=eta), variances)
    return formula, Linearised(criterion, criterion.held_at(variances), sandwich.time_blocks)


def _pruned(sandwich: Sandwich, term: Term) -> Term:
    """Without the waves that the prior has all but switched off. Those are most, and would cost the most."""
    spectrum, variances = term.spectrum, sandwich.model.fit.variances
    if spectrum is None:
        return term
    adds = variances[str(term.variance)] * spectrum.shares(variances.ranges) * spectrum.sizes
    kept = adds >= min(_UNSEEN / sandwich.linearised.equations.whitening.weight.sum(), adds.max())
    return replace(
        term,
        kept=term.places[kept],
        spectrum=Spectrum(spectrum.lengths, spectrum.frequencies[kept], spectrum.sizes[kept]),
    )


def _test(sandwich: Sandwich, hypothesis: Hypothesis) -> float:
    formula, null = null_fit(sandwich, hypothesis)
    alternatives = [tested_columns(sandwich, terms) for terms in hypothesis.alternatives if terms]
    if hypothesis.name == CONSTANT_IN_TIME:
        alternatives[0] = np.c_[alternatives[0], _growing(sandwich, hypothesis.index, formula, null)]
    return p_value(null, alternatives)


def tested_columns(sandwich: Sandwich, terms: list[Term]) -> Floats:
    data, some = sandwich.data, replace(sandwich.formula, terms=tuple(terms), aliased=(), crossed=())
    values = dict(data.values(some))
    for p in {regressor.index for regressor in values if regressor.is_linear_part}:
        values |= _tested_parts(sandwich, p)
    return some.contrast(values, data.rows.time, some.level(data.rows))


def _tested_parts(sandwich: Sandwich, p: int) -> Values:
    """Curve p's parts. Where the subjects' mean curves hardly differ, they are taken out.

    That costs little, and a difference in such subjects' responses is far more likely to have another cause.
    """
    parts, subject = sandwich.parts(p), np.unique(sandwich.data.rows.subject, return_inverse=True)[1]
    counts = np.bincount(subject)[:, None]
    means = {
        r: (group_sum(x, subject, len(counts)) / counts)[subject] - x.mean(axis=0) for r, x in parts.items()
    }
    between, whole = (np.var(sum(x[r] for r in x if not r.lag), axis=0).sum() for x in (means, parts))
    return {r: x - means[r] for r, x in parts.items()} if between < LEAST_PART * whole else parts


def _of_curves(sandwich: Sandwich) -> Iterator[Hypothesis]:
    terms, predictors = sandwich.formula.terms, sandwich.model.predictors
    for p, predictor in enumerate(predictors):
        others = [term for term in terms if not term.is_of_curve(p) or term.kind == "course"]
        nonlinear = [term for term in terms if term.is_of_curve(p) and term.is_nonlinear]
        yield Hypothesis(
            predictor.name,
            NO_EFFECT,
            "curve",
            p,
            others,
            [*_effects(sandwich, p), *_changes(sandwich, p), nonlinear],
            score_error=len(predictors) > 1,
        )
        if sandwich.may_vary:
            constant = [term for term in terms if not term.is_changing_effect(p)]
            yield Hypothesis(predictor.name, CONSTANT_IN_TIME, "curve", p, constant, _changes(sandwich, p))


def tested_variables(schema: Schema, *, of_by: bool) -> Iterator[tuple[Hashable, int]]:
    """The name of each one's row among the tests, and its place among the variables."""
    roles = ("covariate", "by") if of_by else ("covariate",)
    taken = [variable.name for variable in schema.variables if variable.role in roles]
    for j, variable in enumerate(schema.variables):
        if variable.role in (*roles, "smooth"):
            yield variable.name, j
        elif variable.role == "curves_by":
            yield f"curves by {variable.name}" if variable.name in taken else variable.name, j


def _of_variables(sandwich: Sandwich, *, of_by: bool) -> Iterator[Hypothesis]:
    terms, schema = sandwich.formula.terms, sandwich.model.schema
    for name, j in tested_variables(schema, of_by=of_by):
        if (role := schema.variables[j].role) == "by":
            yield _same_intercept(sandwich, name, j, len(schema.levels("by")))
        elif role == "curves_by":
            yield _same_gamma(sandwich, name, j)
        else:
            own = [term for term in terms if term.is_of_variable(j)]
            others = [term for term in terms if not term.is_of_variable(j)]
            yield Hypothesis(name, NO_EFFECT, role, j, others, [own])


def _same_intercept(sandwich: Sandwich, name: Hashable, j: int, n_levels: int) -> Hypothesis:
    """That the levels of `by`, which is variable j, share one alpha(t)."""
    terms, levels = sandwich.formula.terms, Regressor("levels", j)
    together = Input(levels, np.ones((n_levels, 1)))
    differences = Input(levels, np.eye(n_levels) - 1 / n_levels)

    def pool(term: Term) -> Term:
        spectrum = term.spectrum and term.spectrum.pooled(n_levels)
        return replace(term, inputs=(together,), spectrum=spectrum)

    pooled = [pool(term) if term.is_of_variable(j) else term for term in terms]
    varies = any(term.is_of_variable(j) and term.varies_in_time for term in terms)
    basis = _functions(sandwich, first=0) if varies else CONSTANT
    stated = sandwich.formula.specification
    bases: list[Spline | FourierBasis] = [
        basis,
        *(stated.harmonics(decay=1, most=CYCLE_HARMONICS) if stated else []),
    ]
    return Hypothesis(
        name, NO_EFFECT, "by", j, pooled, [[Term("intercept", (differences,), basis)] for basis in bases]
    )


def _same_gamma(sandwich: Sandwich, name: Hashable, j: int) -> Hypothesis:
    """That the levels of `curves_by` share one gamma: the first level's terms then serve every row."""
    terms, n_levels = sandwich.formula.terms, len(sandwich.data.levels)
    spectra = {block.name: block.spectrum for block in sandwich.formula.blocks if block.spectrum}
    pooled = [
        replace(term, level=None, spectrum=term.spectrum and spectra[str(term.variance)].pooled(n_levels))
        if term.level == 0
        else term
        for term in terms
        if not term.level
    ]
    curves = range(len(sandwich.model.predictors))
    tested = [terms for p in curves for terms in [*_effects(sandwich, p), *_changes(sandwich, p)]]
    return Hypothesis(name, NO_EFFECT, "curves_by", j, pooled, tested)


def _effects(sandwich: Sandwich, p: int) -> list[list[Term]]:
    """Curve p's constant effects at each level, in sets for each of its parts: rough, and smooth.

    Subjects' own effects hide much of a lasting difference, so that the others would outweigh it.
    """
    inputs = _principal_axes(sandwich, p, _MOST_AXES)
    if sandwich.formula.has_departures(p):
        inputs += [one for length in _LENGTHS for one in _smooth_axes(sandwich, p, length)]
        if not between_subject_axes(sandwich.model.predictors[p].fpca)[0].size:  # All have one trajectory.
            inputs = [one for one in inputs if not one.regressor.is_trajectory]
    return [list(sandwich.data.for_each_level([Term("effect", (one,))])) for one in inputs]


def _smooth_axes(sandwich: Sandwich, p: int, length: float) -> list[Input]:
    """Cosines along curve p, as plausible as a Matérn process with this length scale makes them."""
    layout, values = sandwich.model.schema.curves[p], sandwich.parts(p)
    waves = FourierBasis.cosines(0, min(round(2 / length), len(layout.grid) - 1, _MOST_AXES))
    shapes = waves(layout.unit_grid) * (1 + (waves.frequencies * length) ** 2 / 5) ** -1.5
    axes = (sandwich.model.predictors[p].fpca.marginal.eigenfunctions.T * layout.averaging) @ shapes
    unit = np.sqrt(max((table @ axes).var(axis=0).sum() for table in values.values()))
    return [Input(regressor, axes / unit, table.mean(axis=0)) for regressor, table in values.items()]


def _changes(sandwich: Sandwich, p: int) -> list[list[Term]]:
    """Its effects that change slowly; and those that come and go, with the period or the curves' season."""
    slow, stated = _functions(sandwich, first=1), sandwich.formula.specification
    cycles: list[Spline | FourierBasis] = [*stated.harmonics(decay=1, most=CYCLE_HARMONICS)] if stated else []
    for term in sandwich.formula.terms:
        if term.season_of == p and term.regressor == ONE and isinstance(term.basis, Spline):
            size = term.basis(sandwich.data.rows.time).std(axis=0).max() or 1.0
            cycles.append(term.basis.combine(np.eye(term.basis.size, 1) / size))
    inputs = _principal_axes(sandwich, p, _MOST_DIRECTIONS)
    sets = [[Term("effect", (one,), basis) for one in inputs] for basis in [slow, *cycles[:1]]]
    return [list(sandwich.data.for_each_level(terms)) for terms in sets]


def _principal_axes(sandwich: Sandwich, p: int, most: int) -> list[Input]:
    """Of each part of curve p, in units of the larger part's spread."""
    values, inputs = sandwich.parts(p), []
    unit = np.sqrt(max(table.var(axis=0).sum() for table in values.values()))
    for regressor, table in values.items():
        centre = table.mean(axis=0)
        axes = descending_eigen((table - centre).T @ (table - centre))[1] / unit
        inputs.append(Input(regressor, axes[:, :most], centre))
    return inputs


def _growing(sandwich: Sandwich, p: int, formula: Formula, null: Linearised) -> Floats:
    """Columns for the likeliest change: curve p's null effect keeps its shape, and grows or fades.

    That effect was shrunk, and so some of it is left in the residuals. The columns are cleared of it.
    """
    rows = sandwich.data.rows
    dense = replace(formula, crossed=())
    effect = dense.contrast(sandwich.parts(p), rows.time, formula.level(rows)) @ null.mode
    levels = np.reshape(formula.level(rows), (-1, 1)) == sandwich.data.levels
    effects = levels * (effect - effect.mean())[:, None] / (effect.std() or 1.0)
    columns = row_kronecker(effects, _functions(sandwich, first=1)(rows.time))
    weighted = null.equations.own_precision.times(effects)
    return columns - effects @ np.linalg.lstsq(weighted.T @ effects, weighted.T @ columns, rcond=None)[0]


def _functions(sandwich: Sandwich, first: int) -> Spline:
    """Harmonics of time, each half as plausible as the one before."""
    size = min(_N_FUNCTIONS, sandwich.data.n_times)
    return harmonics(size)[0].combine(np.diag(0.5 ** np.arange(size))[:, first:])


class _NullLaw(NamedTuple):
    """Of the score: the clusters' `parts` with random signs, plus a normal vector with this `covariance`."""

    parts: Floats
    covariance: Floats

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of U^2 weights. A cluster's own square does not vary with its sign."""
        whole = self.parts.T @ self.parts + self.covariance
        variance = (weights * (whole**2 @ weights)).sum(axis=0) - ((self.parts**2 @ weights) ** 2).sum(axis=0)
        return np.diag(whole) @ weights, np.maximum(2 * variance, 1e-300)

    def draws(self) -> NDArray[np.float32]:
        """(directions, draws). They are of size 1, and so safe in single precision, which is faster."""
        values, vectors = np.linalg.eigh(self.covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-6 * values[-1]]
        signs, normals = np.sign(_normals(len(self.parts), seed=0)), _normals(root.shape[1], seed=1)
        return self.parts.T.astype(np.float32) @ signs + root.astype(np.float32) @ normals


def p_value(null: Linearised, alternatives: Sequence[Floats]) -> float:
    """Against any of some sets of columns. Within a set, their sizes say how plausible each is."""
    if not (alternatives := [columns for columns in alternatives if columns.size]):
        return np.nan
    tested, weight = np.hstack(alternatives), null.equations.whitening.weight
    effects, whole = null.project(tested)
    sets = np.split(np.arange(tested.shape[1]), np.cumsum([one.shape[1] for one in alternatives])[:-1])
    axes = [_axes(whole[np.ix_(own, own)], _NEGLIGIBLE * np.sum(weight @ tested**2)) for own in sets]
    information = [values for values, _ in axes if len(values)]
    if not information:
        return np.nan
    directions = block_diag(*(vectors / np.sqrt(values) for values, vectors in axes))

    # Each set and ridge gives a statistic.
    weights = block_diag(*(v[:, None] / (v[:, None] + v[0] * np.array(_RIDGES)) for v in information))
    observed = (null.scores @ tested @ directions) ** 2 @ weights
    # A set that could not show an effect as large as the response's whole spread should not spend the level.
    seen = np.array([v[0] for v in information]) * (null.eta.var() + 1 / weight.mean())
    portions = np.outer(seen / (seen + _VISIBLE), _PORTIONS).ravel()

    found = []
    for clustering in null.clusterings:
        own, shared = (part @ directions for part in clustering.split(effects, tested))
        trust = clustering.trust.weight
        covariance = trust * shared.T @ shared + (1 - trust) * directions.T @ whole @ directions
        found.append(_chance(observed, weights, portions, _NullLaw(np.sqrt(trust) * own, covariance)))
    return max(found)


def _chance(observed: Floats, weights: Floats, portions: Floats, law: _NullLaw) -> float:
    """That some statistic's tail probability, over its portion, is as small as the least observed one.

    Those tails are of the gamma law with the statistic's moments. They only rank the statistics, and the
    draws give the p-value.
    """
    mean, variance = law.moments(weights)
    shape, scale = mean**2 / variance, variance / mean
    least = np.min(special.gammaincc(shape, observed / scale) / portions)
    limits = scale * special.gammainccinv(shape, np.minimum(least * portions, 1))
    beyond = (weights.T.astype(np.float32) @ law.draws() ** 2 >= limits[:, None]).any(axis=0)
    return (1 + np.count_nonzero(beyond)) / (1 + N_DRAWS)


def _axes(information: Floats, least: float) -> tuple[Floats, Floats]:
    """Its eigenvalues and eigenvectors, less those that are only rounding."""
    values, vectors = descending_eigen(information)
    kept = (values > _NEGLIGIBLE * values[0]) & (values[0] > least)
    return values[kept], vectors[:, kept]


def _normals(n: int, seed: int) -> NDArray[np.float32]:
    """(n, draws). Every test has the same ones, which cost more to make than to use."""
    return _first_normals(1 << max(n - 1, 0).bit_length(), seed)[:n]


@cache
def _first_normals(n: int, seed: int) -> NDArray[np.float32]:
    return np.random.default_rng(seed).standard_normal((n, N_DRAWS), dtype=np.float32)
