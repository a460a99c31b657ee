"""A model as a sum of terms, and the design that it gives for any rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Literal, TypeAlias

import numpy as np

from pyldfr._data.schema import Schema, Visits
from pyldfr._families import Distribution
from pyldfr._mixed.design import Design
from pyldfr._mixed.markov import Chain
from pyldfr._mixed.variances import Block, Prior, Spectrum, Variances, spans
from pyldfr._numerics.arrays import Floats, Ints, chunks, row_kronecker
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.splines import Spline, polynomial
from pyldfr._support.memory import require_memory
from pyldfr._terms.nonlinear import Heights, Radial
from pyldfr._terms.random_effects import SUBJECT_BLOCKS, Crossed, ScoreError
from pyldfr._terms.regressors import Regressor, Trajectories
from pyldfr._terms.specification import SCORE_ERROR, Specification

CONSTANT = polynomial([0])
Values: TypeAlias = dict[Regressor, Floats]
Level: TypeAlias = Floats | int  # of `curves_by`; 0 in a model without it
TermKind: TypeAlias = Literal[
    "intercept",  # alpha(t), and its differences between levels
    "covariate",  # linear, categorical or smooth
    "season",  # a curve's own course in time
    "effect",  # of a curve, in any method but the adaptive one; and a test's alternative
    "gamma",  # the adaptive method's surfaces: of the visit's own curve,
    "delta",  # of the subject's trajectory beyond that,
    "lag",  # and of an earlier curve
    "between",  # its terms in a subject's mean curve,
    "course",  # and in the subject's own slow course
    "heights",  # its three nonlinear terms
    "whole curves",
    "similar curves",
    "corrections",  # of step 1
]


@dataclass(frozen=True)
class Input:
    """A regressor's contribution to a term: (variables - centre) mixing."""

    regressor: Regressor
    mixing: Floats  # (variables, m)
    centre: Floats | None = None


@dataclass(frozen=True)
class Term:
    """Columns u_j B_l(t): each of m mixed variables u_j times each function of `basis`."""

    kind: TermKind
    inputs: tuple[Input, ...]  # summed
    basis: Spline | FourierBasis = field(default=CONSTANT)
    variance: str | None = None  # the name of its penalised block; None for fixed effects
    transform: Spline | Heights | Radial | None = None  # of the mixed variables, for a nonlinear effect
    level: int | None = None  # of `curves_by`, outside which the term is zero
    kept: Ints | None = None  # the products that are columns, if not all are
    spectrum: Spectrum | None = None  # if their variances are unequal
    season_of: int | None = None  # the predictor whose season it is

    @property
    def is_nonlinear(self) -> bool:
        return self.regressor.is_of_curve and self.transform is not None

    @property
    def regressor(self) -> Regressor:
        """The first input's, which says what the term is of."""
        return self.inputs[0].regressor

    def is_of_curve(self, p: int) -> bool:
        return self.regressor.is_of_curve and self.regressor.index == p

    def is_of_variable(self, j: int) -> bool:
        return self.regressor.is_of_variable and self.regressor.index == j

    def is_changing_effect(self, p: int) -> bool:
        return self.is_of_curve(p) and self.varies_in_time and not self.regressor.is_correction

    @property
    def n_variables(self) -> int:
        return self.transform.size if self.transform else self.inputs[0].mixing.shape[1]

    @property
    def places(self) -> Ints:
        """Of its columns among all the products."""
        return np.arange(self.n_variables * self.basis.size) if self.kept is None else self.kept

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def varies_in_time(self) -> bool:
        return isinstance(self.basis, FourierBasis) or bool(
            np.ptp(self.basis(np.linspace(0, 1, 7)), axis=0).max() > 1e-9
        )

    @property
    def repeats(self) -> bool:
        return isinstance(self.basis, FourierBasis) and self.basis.repeats

    def functions(self, time: Floats, level: Level) -> Floats:
        """B_l(t) at some rows, which are at one `level` or each at its own."""
        functions = self.basis(time)
        return functions if self.level is None else functions * np.reshape(level == self.level, (-1, 1))

    def variables(self, values: Mapping[Regressor, Floats]) -> Floats:
        """The u_j. A regressor that is not in `values` contributes nothing."""
        mixed = sum(
            (values[part.regressor] - (0 if part.centre is None else part.centre)) @ part.mixing
            for part in self.inputs
            if part.regressor in values
        )
        assert isinstance(mixed, np.ndarray)
        if self.transform is None:
            return mixed
        if isinstance(self.transform, Spline):
            return self.transform(mixed[:, 0]) * ~np.isinf(mixed)  # An unknown date has the average season.
        return self.transform(mixed)

    def columns(self, values: Mapping[Regressor, Floats], time: Floats, level: Level) -> Floats:
        if not any(part.regressor in values for part in self.inputs):
            return np.zeros((len(time), self.size))
        variables, functions = self.variables(values), self.functions(time, level)
        if self.kept is None:
            return row_kronecker(variables, functions)
        return variables[:, self.kept // self.basis.size] * functions[:, self.kept % self.basis.size]


def _side_by_side(
    terms: Iterable[Term], values: Mapping[Regressor, Floats], time: Floats, level: Level
) -> Floats:
    return np.hstack([np.zeros((len(time), 0)), *(term.columns(values, time, level) for term in terms)])


@dataclass(frozen=True)
class Formula:
    terms: tuple[Term, ...]  # the fixed ones first, and those of one variance adjacent
    random: str
    score_error: ScoreError | None = None
    aliased: tuple[int, ...] = ()  # fixed columns left out, since earlier ones already give them
    curves_by: int | None = None  # the variable whose levels have their own curve terms
    crossed: tuple[Crossed, ...] = ()
    serial: bool = False
    visit_effect: bool = False
    averages: bool = False  # whether an observation's `mean` is by default averaged over the unknown effects
    priors: Mapping[str, Prior] = field(default_factory=dict)  # by the variances' names
    specification: Specification | None = None  # of an LDFR's terms

    @staticmethod
    def of(terms: list[Term], random: str, score_error: ScoreError | None = None) -> "Formula":
        # A curve with no component left keeps its empty fixed term, so that its effect is 0 and not unknown.
        terms = [t for t in terms if t.size or (t.variance is None and t.regressor.is_trajectory)]
        order = [None, *(term.variance for term in terms)]
        return Formula(tuple(sorted(terms, key=lambda term: order.index(term.variance))), random, score_error)

    @cached_property
    def widths(self) -> dict[Regressor, int]:
        return {part.regressor: len(part.mixing) for term in self.terms for part in term.inputs}

    @cached_property
    def owners(self) -> Floats:
        """The term that each dense column belongs to."""
        owners = np.repeat(np.arange(len(self.terms)), [term.size for term in self.terms])
        return np.delete(owners, self.aliased)

    @property
    def width(self) -> int:
        """P."""
        return len(self.owners) + sum(factor.size for factor in self.crossed)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        blocks = []
        for name in dict.fromkeys(term.variance for term in self.terms if term.variance):
            terms = [term for term in self.terms if term.variance == name]
            spectra = [term.spectrum for term in terms if term.spectrum]
            spectrum = Spectrum.joined(spectra) if spectra else None
            blocks.append(Block(name, sum(term.size for term in terms), spectrum=spectrum))
        return tuple(blocks)

    @property
    def crossed_blocks(self) -> tuple[Block, ...]:
        return tuple(Block(factor.name, factor.size, steps=factor.steps) for factor in self.crossed)

    @property
    def subject_blocks(self) -> tuple[Block, ...]:
        error = (Block(SCORE_ERROR, self.score_error.size),) if self.score_error else ()
        return SUBJECT_BLOCKS[self.random] + error

    @property
    def n_random(self) -> int:
        """How many of a subject's effects are its intercept and slope."""
        return sum(block.size for block in SUBJECT_BLOCKS[self.random])

    def lags(self, p: int) -> list[float]:
        """At which predictor p's trajectory acts, from 0."""
        return sorted(r.lag for r in self.widths if r.is_trajectory and r.index == p)

    def has_departures(self, p: int) -> bool:
        return Regressor("departure", p) in self.widths

    def is_nonlinear(self, p: int) -> bool:
        return Regressor("own", p) in self.widths

    def level(self, rows: Visits) -> Level:
        return 0 if self.curves_by is None else rows.variables[:, self.curves_by]

    def chain(self, law: Distribution, rows: Visits) -> Chain | None:
        return (
            Chain.of(rows.subject, rows.time, np.ones(len(rows)) * law.serial_loading())
            if self.serial
            else None
        )

    def contrast(self, values: Mapping[Regressor, Floats], time: Floats, level: Level = 0) -> Floats:
        """The design's columns for given values of some regressors, with no crossed effect."""
        columns = self._unaliased(_side_by_side(self.terms, values, time, level))
        return np.pad(columns, [(0, 0), (0, sum(f.size for f in self.crossed))]) if self.crossed else columns

    def values(self, trajectories: Trajectories, rows: Visits, known: Values | None = None) -> Values:
        """The variables of each regressor. `known` keeps them for other formulas at the same rows."""
        known = {} if known is None else known
        new = {r: np.empty((len(rows), width)) for r, width in self.widths.items() if r not in known}
        for span in chunks(len(rows), len(self.owners)):
            for regressor, table in new.items():
                table[span] = trajectories.values(regressor, rows.take(span), table.shape[1])
        known |= new
        return {regressor: known[regressor] for regressor in self.widths}

    def columns(self, trajectories: Trajectories, rows: Visits, fitted: Variances) -> tuple[Floats, Floats]:
        """At any rows; and the variance that the crossed effects have there beyond the fitted levels'."""
        columns = self.contrast(self.values(trajectories, rows), rows.time, self.level(rows))
        unseen = np.zeros(len(rows))
        for factor, span in zip(self.crossed, spans(self.crossed_blocks, len(self.owners)), strict=True):
            levels, weights, left = factor.given_levels(rows, fitted)
            np.add.at(columns, (np.arange(len(rows))[:, None], span.start + levels), weights)
            unseen += left
        return columns, unseen

    def subject_columns(
        self, trajectories: Trajectories, rows: Visits, fitted: Variances | None = None
    ) -> Floats:
        line = np.c_[np.ones(len(rows)), np.clip(rows.time, 0, 1)][:, : self.n_random]
        if self.score_error is None:
            return line
        variance = fitted[SCORE_ERROR] if fitted else 1.0
        return np.c_[line, self.score_error.columns(trajectories, rows, self.level(rows), variance)]

    def slopes(
        self, regressor: Regressor, time: Floats, level: int = 0, weights: Floats | None = None
    ) -> Floats:
        """The columns' change for a unit of each of the regressor's variables, (times, variables, P).

        With `weights`, it is one weighted mean over the times.
        """
        parts, shape = [], (len(time) if weights is None else 1, self.widths[regressor])
        require_memory(
            24 * shape[0] * shape[1] * self.width, f"A table at {len(time):,} times", "Ask for fewer."
        )
        for term in self.terms:
            parts.append(np.zeros((*shape, term.size)))
            for part in (part for part in term.inputs if part.regressor == regressor):
                functions, (j, k) = term.functions(time, level), np.divmod(term.places, term.basis.size)
                parts[-1] += (
                    part.mixing[:, j]
                    * (functions if weights is None else weights[None] @ functions)[:, None, k]
                )
        columns = np.delete(np.concatenate(parts, axis=2), self.aliased, axis=2)
        return (
            np.pad(columns, [(0, 0), (0, 0), (0, self.width - columns.shape[2])]) if self.crossed else columns
        )

    def effect(self, regressor: Regressor, time: Floats, coefficients: Floats, level: Level = 0) -> Floats:
        """The coefficient function of each of the regressor's variables, (times, variables)."""
        whole = np.zeros(sum(term.size for term in self.terms))
        whole[np.delete(np.arange(len(whole)), self.aliased)] = coefficients[: len(self.owners)]
        effect = np.zeros((len(time), self.widths[regressor]))
        by_term = np.split(whole, np.cumsum([term.size for term in self.terms]))
        for term, own in zip(self.terms, by_term, strict=False):
            for part in term.inputs:
                if part.regressor == regressor:
                    table = np.zeros((term.n_variables, term.basis.size))
                    table.flat[term.places] = own
                    effect += term.functions(time, level) @ (part.mixing @ table).T
        return effect

    def design(
        self, schema: Schema, trajectories: Trajectories, rows: Visits, known: Values | None = None
    ) -> Design:
        """For rows with a response. `known` is as in `values`."""
        present, subject = np.unique(rows.subject, return_inverse=True)
        n_bytes = 24 * len(rows) * sum(self.widths.values())
        require_memory(n_bytes, f"A design of {len(rows):,} rows", "Use fewer components.")
        group = np.zeros(len(present), dtype=np.int64)
        group[subject] = np.maximum(rows.group, 0)
        values, level = self.values(trajectories, rows, known), np.broadcast_to(self.level(rows), len(rows))

        def columns(span: slice, *, fixed: bool = False) -> Floats:
            terms = [term for term in self.terms if (term.variance is None) == fixed]
            some = {regressor: table[span] for regressor, table in values.items()}
            return _side_by_side(terms, some, rows.time[span], level[span])

        fixed = np.vstack([columns(span, fixed=True) for span in chunks(len(rows), len(self.owners))])
        law = schema.distribution(rows)
        return Design(
            distribution=law,
            response=rows.response,
            offset=schema.role(rows, "offset", 0.0),
            fixed=self._unaliased(fixed),
            penalised=columns,
            blocks=self.blocks,
            subject=subject,
            subject_columns=self.subject_columns(trajectories, rows),
            subject_blocks=self.subject_blocks,
            group=group,
            n_groups=1 if schema.groups is None else len(schema.groups),
            crossed=self.crossed_blocks,
            crossed_levels=tuple(factor.codes(rows) for factor in self.crossed),
            chain=self.chain(law, replace(rows, subject=subject)),
            has_visit_effect=self.visit_effect,
            priors={
                block.name: self.priors[block.name]
                for block in self.blocks + self.subject_blocks
                if block.name in self.priors
            },
        )

    def _unaliased(self, columns: Floats) -> Floats:
        return np.delete(columns, self.aliased, axis=1) if self.aliased else columns

    def without_curves(self) -> "Formula":
        scalar = [all(not part.regressor.is_of_curve for part in term.inputs) for term in self.terms]
        columns = np.repeat(scalar, [term.size for term in self.terms])
        aliased = tuple(int(columns[:j].sum()) for j in self.aliased if columns[j])
        return replace(self, terms=tuple(compress(self.terms, scalar)), score_error=None, aliased=aliased)
