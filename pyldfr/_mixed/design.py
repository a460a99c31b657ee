"""What every engine takes, and what every engine returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyldfr._families import Distribution
from pyldfr._mixed.markov import Chain, Precision, innovations_of
from pyldfr._mixed.variances import GROUP, PAIR, SERIAL, VISIT, Block, Prior, Variances, spans
from pyldfr._mixed.whitening import LocalEffects
from pyldfr._numerics.arrays import CHUNK_CELLS, Flags, Floats, Ints, chunks, row_dot, spread_by_group
from pyldfr._numerics.banded import Bidiagonal, Tridiagonal
from pyldfr._support.memory import require_memory

_KEPT_CELLS = 8 * CHUNK_CELLS  # columns up to this size are made once, and kept


class EffectSlices(NamedTuple):
    """Where each kind of effect stands, in the vector of all of them."""

    columns: slice
    groups: slice
    subjects: slice  # one subject's q effects, then the next one's
    serial: slice
    visits: slice


@dataclass(frozen=True)
class Design:
    """g(mu) = offset + C c + g[group] + subject_columns b[subject] + local effects.

    C has the `fixed` columns, the penalised `blocks`, and the indicators of the `crossed` factors. The
    penalised ones are many, and a Gaussian fit reads them only once, so they are made on demand. A
    subject's rows are adjacent.
    """

    distribution: Distribution  # with the rows' trials and weights
    response: Floats  # (N,)
    offset: Floats  # (N,)
    fixed: Floats  # (N, p)
    penalised: Callable[[slice], Floats]  # for some rows, their columns
    blocks: tuple[Block, ...]
    subject: Ints  # (N,), from 0 to I - 1
    subject_columns: Floats  # (N, q)
    subject_blocks: tuple[Block, ...]
    group: Ints  # (I,); all zeros if the model has no level above the subject
    n_groups: int = 1
    crossed: tuple[Block, ...] = ()
    crossed_levels: tuple[Ints, ...] = ()  # each (N,), from 0
    chain: Chain | None = None  # of the serial process, if there is one
    has_visit_effect: bool = False
    start: Variances | None = None  # those of a similar model, for the numpy optimiser
    near: Floats | None = None  # that model's linear predictor
    priors: Mapping[str, Prior] = field(default_factory=dict)  # of some variances; the rest are REML's

    @property
    def n_fixed(self) -> int:
        return self.fixed.shape[1]

    @property
    def dense_width(self) -> int:
        return self.n_fixed + sum(block.size for block in self.blocks)

    @property
    def width(self) -> int:
        """P."""
        return self.dense_width + sum(block.size for block in self.crossed)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The columns of each penalised block and crossed factor."""
        blocks = self.blocks + self.crossed
        return dict(zip((block.name for block in blocks), spans(blocks, self.n_fixed), strict=True))

    @cached_property
    def columns(self) -> Floats:
        """The dense part of C."""
        n, p = self.fixed.shape
        require_memory(8 * n * self.dense_width, f"A design of {n:,} rows", "Use fewer components.")
        columns = np.empty((n, self.dense_width))
        columns[:, :p] = self.fixed
        for rows in chunks(*columns.shape):
            columns[rows, p:] = self.penalised(rows)
        return columns

    @cached_property
    def indicators(self) -> sparse.csr_matrix:
        """The sparse part of C."""
        places = np.transpose(self.crossed_levels) + [span.start for span in spans(self.crossed)]
        (n, k), width = places.shape, self.width - self.dense_width
        return sparse.csr_matrix((np.ones(n * k), places.ravel(), k * np.arange(n + 1)), (n, width))

    def pieces(self, *, wide: bool = False) -> Iterator[tuple[slice, Floats]]:
        """One pass over the dense columns, a few rows at a time; with a serial process, whole subjects.

        `wide` leaves room for a dense result with all P columns.
        """
        n = len(self.response)
        whole = self.columns if n * self.dense_width <= _KEPT_CELLS or "columns" in vars(self) else None
        width = self.width if wide else self.dense_width
        # A piece may read a whole P x P matrix, and so should not be much smaller.
        steps = chunks(n, width, width**2 // 2) if width**2 > 2 * CHUNK_CELLS else chunks(n, width)
        ends = np.array([rows.stop for rows in steps])
        if self.chain is not None:
            ends = np.unique(np.searchsorted(self.subject, self.subject[ends - 1], side="right"))
        for rows in map(slice, [0, *ends.tolist()], ends.tolist()):
            yield rows, np.hstack([self.fixed[rows], self.penalised(rows)]) if whole is None else whole[rows]

    def times(self, coefficients: Floats) -> Floats:
        """C c, without keeping the columns."""
        dense, levels = np.split(coefficients, [self.dense_width])
        product = np.concatenate([part @ dense for _, part in self.pieces()])
        return product + self.indicators @ levels if self.crossed else product

    @cached_property
    def places(self) -> EffectSlices:
        n_nodes = 0 if self.chain is None else len(self.chain.step)
        sizes = self.width, self.n_groups, self.n_subjects * self.subject_columns.shape[1], n_nodes
        edges = np.cumsum([0, *sizes, len(self.response) * self.has_visit_effect]).tolist()
        return EffectSlices(*map(slice, edges, edges[1:]))

    @property
    def n_effects(self) -> int:
        return self.places.visits.stop

    @cached_property
    def sparse_columns(self) -> sparse.csr_matrix:
        """A, the columns of all the effects, but for the dense ones."""
        ones = np.ones((len(self.response), 1))
        parts = [self.indicators] if self.crossed else []
        parts += [spread_by_group(ones, self.row_group, self.n_groups).T]
        parts += [spread_by_group(self.subject_columns, self.subject, self.n_subjects).T]
        parts += [self.chain.to_rows] if self.chain is not None else []
        parts += [sparse.identity(len(ones), format="csr")] if self.has_visit_effect else []
        return sparse.hstack(parts, format="csr")

    @cached_property
    def _sparse_rows(self) -> sparse.csc_matrix:
        return self.sparse_columns.T

    def at_rows(self, effects: Floats) -> Floats:
        """A b, for one vector of effects or for several side by side."""
        return self.columns @ effects[: self.dense_width] + self.sparse_columns @ effects[self.dense_width :]

    def from_rows(self, values: Floats, of_dense: Floats | None = None) -> Floats:
        """A' v. `of_dense` is the part of the dense columns, if that is at hand."""
        dense = (values.T @ self.columns).T if of_dense is None else of_dense
        return np.concatenate([dense, self._sparse_rows @ values])

    @cached_property
    def variance_places(self) -> dict[str, slice]:
        """The effects that have each variance, but for the subjects' own."""
        places = self.places
        others = [(GROUP, places.groups, self.grouped), (SERIAL, places.serial, self.chain is not None)]
        others += [(VISIT, places.visits, self.has_visit_effect)]
        return self.spans | {name: span for name, span, is_present in others if is_present}

    @cached_property
    def variance_names(self) -> list[str]:
        own = [[*PAIR[0], PAIR[1][1]] if block.correlated else [block.name] for block in self.subject_blocks]
        return [*self.variance_places, *(name for names in own for name in names)]

    @cached_property
    def processes(self) -> dict[str, Floats]:
        """The steps of each process in time."""
        shared = {block.name: block.steps for block in self.crossed if block.steps is not None}
        return shared if self.chain is None else shared | {SERIAL: self.chain.step}

    @cached_property
    def lengths(self) -> dict[str, Prior]:
        """The length scales of the blocks' spectra."""
        spectra = [block.spectrum for block in self.blocks if block.spectrum is not None]
        return {name: prior for spectrum in spectra for name, prior in spectrum.lengths.items()}

    def shares(self, variances: Variances) -> Floats:
        """Each dense column's variance over its block's; 1 for a fixed one."""
        parts = (block.shares(variances.ranges) for block in self.blocks)
        return np.concatenate([np.ones(self.n_fixed), *parts])

    @cached_property
    def smoothing_places(self) -> list[int]:
        """Of the blocks' variances and the length scales, among the criterion's parameters."""
        return [*range(len(self.blocks)), *range(self.n_variances - len(self.lengths), self.n_variances)]

    def smoothing_slopes(self, variances: Variances) -> Floats:
        """D: of the logs of the dense columns' prior variances, in the logs of those parameters."""
        names = [*(block.name for block in self.blocks), *self.lengths]
        slopes = np.zeros((self.dense_width, len(names)))
        for j, block in enumerate(self.blocks):
            slopes[self.spans[block.name], j] = 1
            if (spectrum := block.spectrum) is not None:
                own = [names.index(name) for name in spectrum.lengths]
                slopes[self.spans[block.name], own] = spectrum.slopes(variances.ranges)
        return slopes

    def given(self, variances: Variances) -> "Design":
        """With the serial process's loadings at these variances, if they depend on them."""
        if self.chain is None or not self.distribution.n_spread:
            return self
        loading = self.distribution.given(variances).serial_loading()
        if not isinstance(loading, np.ndarray):
            return self
        moved = replace(self, chain=replace(self.chain, loading=loading))
        vars(moved)["columns"] = self.columns
        return moved

    def local(self, variances: Variances) -> LocalEffects:
        visit_sd = np.full(len(self.response), np.sqrt(variances[VISIT])) if self.has_visit_effect else None
        return LocalEffects(
            self.given(variances).chain, np.sqrt(variances[SERIAL]), variances.serial_range, visit_sd
        )

    def error_sd(self, variances: Variances) -> float:
        """The unit for differences in eta. It includes a serial process, which may leave no residual."""
        whole = replace(variances, dispersion=variances.dispersion + variances[SERIAL])
        return self.distribution.given(whole).unit

    def with_groups_crossed(self) -> "Design":
        """The same model, with the groups' effects as the last of the coefficients."""
        if not self.grouped:
            return self
        crossed, levels = (*self.crossed, Block(GROUP, self.n_groups)), (*self.crossed_levels, self.row_group)
        return replace(self, crossed=crossed, crossed_levels=levels, group=0 * self.group, n_groups=1)

    def of_subjects(self, kept: Flags) -> "Design":
        """The rows of some subjects, with the same columns."""
        rows, recoded = np.flatnonzero(kept[self.subject]), np.cumsum(kept) - 1
        chain = self.chain and self.chain.of_subjects(rows)
        return replace(
            self,
            distribution=self.distribution.take(rows),
            response=self.response[rows],
            offset=self.offset[rows],
            fixed=self.fixed[rows],
            penalised=lambda span: self.columns[rows[span], self.n_fixed :],
            subject=recoded[self.subject[rows]],
            subject_columns=self.subject_columns[rows],
            group=self.group[kept],
            crossed_levels=tuple(levels[rows] for levels in self.crossed_levels),
            near=None,
            chain=chain and replace(chain, subject=recoded[chain.subject]),
        )

    @property
    def n_subjects(self) -> int:
        return len(self.group)

    @property
    def grouped(self) -> bool:
        return self.n_groups > 1

    @cached_property
    def row_group(self) -> Ints:
        return self.group[self.subject]

    @property
    def n_variances(self) -> int:
        """With the ranges and the length scales."""
        return len(self.variance_names) + len(self.processes) + len(self.lengths)


@dataclass(frozen=True)
class MarkovErrors:
    """The error of some adjacent coefficients, given all other effects but the local ones.

    It is Markov exactly unless the subjects have a serial process too, and then nearly so.
    """

    first: int
    variances: Floats
    covariances: Floats  # of neighbours

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.variances))

    @property
    def band(self) -> Tridiagonal:
        return Tridiagonal(self.variances, self.covariances)

    @property
    def root(self) -> Bidiagonal:
        return innovations_of(self.band)


@dataclass(frozen=True)
class MixedFit:
    """The estimates, and the joint law of the effects that subjects share.

    The coefficients c are N(coefficients, root root'). A factor of very many levels has a further error,
    which is held as a Markov process so that its size is linear in them. Given c, group j's effect has the
    mean group_effects[j] - group_coupling[j] (c - coefficients) and the variance group_variances[j].
    A subject's effects follow from these and from its own rows.
    """

    variances: Variances
    coefficients: Floats  # (P,)
    root: Floats  # (P, up to P)
    group_effects: Floats  # (G,)
    group_coupling: Floats  # (G, P)
    group_variances: Floats  # (G,)
    restricted_log_likelihood: float
    log_likelihood: float  # with the fixed effects at their estimates, and all others integrated out
    n_parameters: int
    at_boundary: tuple[str, ...]  # the variances estimated as zero
    markov_errors: MarkovErrors | None = None
    has_positive_weights: bool = False  # as in laplace.py

    def loadings(self, columns: Floats) -> Floats:
        """Of linear functions of c, on independent N(0, 1) errors."""
        if self.markov_errors is None:
            return columns @ self.root
        of_levels = self.markov_errors.root.solve(columns[:, self.markov_errors.span].T, transposed=True)
        return np.c_[columns @ self.root, of_levels.T]

    @property
    def band(self) -> Tridiagonal:
        """Of the coefficients' covariance."""
        band = Tridiagonal(row_dot(self.root, self.root), row_dot(self.root[1:], self.root[:-1]))
        if self.markov_errors is not None:
            for total, more in zip(
                band.within(self.markov_errors.span), self.markov_errors.band, strict=True
            ):
                total += more
        return band

    def freedom(self, blocks: tuple[Block, ...]) -> dict[str, float]:
        """Each block's effective degrees of freedom: the share of its prior variance that is gone."""
        band, found = self.band, {}
        places = spans(blocks, len(self.root) - sum(block.size for block in blocks))
        for block, span in zip(blocks, places, strict=True):
            left = float(np.sum(band.diagonal[span] / block.shares(self.variances.ranges)))
            if block.steps is not None:
                prior = Precision(block.steps, self.variances.ranges[block.name]).matrix
                left = prior.trace_with(band.within(span))
            found[block.name] = block.size - left / self.variances[block.name]
        return found

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood
