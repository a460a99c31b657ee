"""The equations, with the levels of a long crossed factor eliminated. The cost is linear in those levels.

It is for a few subjects who share many dates. The levels and any serial process are the *narrow* effects:
in the right order each meets only its neighbours, so that their block T of H is banded. The subjects' effects
join the last, dense columns, which are the *wide* ones. With E and Z for the two kinds of column,

    T = Q + E' W E = L L',    Y = L^-1 E' W Z,    and Z' W Z - Y'Y is left for the wide effects.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyldfr._mixed.design import Design, MarkovErrors
from pyldfr._mixed.equations import Equations, SelectedInverse, SharedLaw
from pyldfr._mixed.scales import CovarianceFactor, Scales
from pyldfr._mixed.whitening import LocalEffects, Whitening
from pyldfr._numerics.arrays import (
    LIGHT_CELLS,
    Flags,
    Floats,
    Ints,
    by_row,
    chunks,
    group_cross,
    row_dot,
    times_triangle,
    weighted_squares,
)
from pyldfr._numerics.banded import Banded, Tridiagonal


@dataclass(frozen=True)
class Order:
    """Positions in the vector of all effects."""

    levels: slice
    narrow: Ints  # in the order that makes T banded
    wide: Ints
    width: int  # of the band
    to_narrow: sparse.csr_matrix  # E
    to_wide: sparse.csr_matrix  # Z, less the dense columns

    @staticmethod
    def of(design: Design) -> "Order | None":
        """None unless this order leaves under half as many dense columns to add."""
        longest = max(design.crossed, key=lambda block: block.size, default=None)
        at, d = design.places, design.dense_width
        n_own = at.subjects.stop - at.groups.start
        if longest is None or longest.size <= 2 * n_own:
            return None
        levels = design.spans[longest.name]
        narrow = np.r_[levels, at.serial]
        columns = design.sparse_columns[:, narrow - d]
        first = np.full(longest.size, np.inf) if longest.steps is None else longest.steps
        links = np.isfinite(first if design.chain is None else np.r_[first, design.chain.step])[1:] * 1.0
        meets = (columns.T @ columns + sparse.diags([links, links], [-1, 1])).tocsr()
        order = reverse_cuthill_mckee(meets, symmetric_mode=True)
        width = int(np.ptp(np.argsort(order)[np.array(meets.nonzero())], axis=0).max())
        if longest.size <= 2 * (n_own + width):
            return None
        wide = np.r_[: levels.start, levels.stop : at.subjects.stop]
        return Order(
            levels, narrow[order], wide, width, columns[:, order], design.sparse_columns[:, wide[d:] - d]
        )

    def for_columns_of(self, design: Design) -> "Order":
        return replace(self, to_narrow=design.sparse_columns[:, self.narrow - design.dense_width])


class LevelSums(NamedTuple):
    """A' W A in those blocks. Only the visits' own effects are eliminated from it."""

    columns: Floats  # Z' W Z
    across: Floats  # E' W Z
    narrow: Any  # E' W E
    whitening: Whitening
    order: Order

    @staticmethod
    def of(
        order: Order, design: Design, local: LocalEffects, weight: Floats, values: Floats
    ) -> tuple["LevelSums", Floats]:
        """And A' v."""
        whitening = Whitening(replace(local, chain=None), weight)
        weighted = sparse.diags(whitening.diagonal)
        of_narrow, of_wide = (order.to_narrow.T @ weighted).tocsr(), order.to_wide.T @ weighted
        dense, between = np.zeros((design.dense_width,) * 2), of_wide @ design.columns
        for rows in chunks(*design.columns.shape):
            dense += weighted_squares(whitening.diagonal[rows], design.columns[rows])
        columns = np.block([[dense, between.T], [between, (of_wide @ order.to_wide).toarray()]])
        across = np.c_[of_narrow @ design.columns, (of_narrow @ order.to_wide).toarray()]
        sums = LevelSums(columns, across, of_narrow @ order.to_narrow, whitening, order)
        return sums, design.from_rows(values)

    def times(self, factor: float) -> "LevelSums":
        """At weights so many times larger. The visits must have no effects."""
        whitening = Whitening(self.whitening.local, self.whitening.weight * factor)
        return LevelSums(
            self.columns * factor, self.across * factor, self.narrow * factor, whitening, self.order
        )


class ByLevels(Equations):
    def __init__(self, sums: LevelSums, scales: Scales) -> None:
        super().__init__(scales, sums.whitening)
        self.order, at, prior = sums.order, self.design.places, scales.precision
        narrow, wide = self.order.narrow, self.order.wide
        self._sd, n_own = scales.sd[narrow], at.subjects.stop - at.subjects.start
        self._factor = CovarianceFactor(scales.sd[wide], scales.subject, slice(len(wide) - n_own, None))

        whole = sparse.diags([prior.off, prior.diagonal, prior.off], [-1, 0, 1], format="csr")
        sd = sparse.diags(self._sd)
        self._banded = Banded(whole[narrow][:, narrow] + sd @ sums.narrow @ sd, self.order.width)
        across = self._factor.T.times(sums.across.T).T
        across *= self._sd[:, None]
        self._halves = self._banded.half_solve(across)  # Y
        columns = self._factor.T.times(self._factor.T.times(sums.columns).T)
        reduced = columns - self._halves.T @ self._halves
        of_wide = Tridiagonal(prior.diagonal[wide], prior.off[wide[:-1]])
        self.log_det = self._factorise(reduced, of_wide, np.diag(columns)) + self._banded.log_det
        self.log_det += self.whitening.log_det - sum(one.log_det for one in scales.processes.values())

    def _solve_rest(self, right: Floats) -> Floats:
        narrow, wide, found = self.order.narrow, self.order.wide, np.zeros(right.shape)
        half = self._banded.half_solve(right[narrow])
        found[wide] = self._solve_last(right[wide] - (half.T @ self._halves).T)
        half -= self._halves @ found[wide]
        found[narrow] = self._banded.half_solve(half, transposed=True)
        return found

    @cached_property
    def _wide_root(self) -> Floats:
        """The loadings of the wide effects on independent errors."""
        return self._factor.times(self._unit_root)

    @cached_property
    def _narrow_root(self) -> Floats:
        """Those of the narrow unit effects, which have the covariance T^-1 besides."""
        return self._banded.half_solve(times_triangle(self._halves, -self._unit_root), transposed=True)

    def _positions(self, span: slice) -> Ints:
        """Of some narrow effects, in T."""
        positions = np.zeros(self.design.n_effects, dtype=np.int64)
        positions[self.order.narrow] = np.arange(len(self.order.narrow))
        return positions[span]

    def _own_band(self, span: slice) -> Tridiagonal:
        """Of T^-1, with 0 for neighbours that the prior does not link."""
        j, linked = self._positions(span), self.scales.precision.within(span).off != 0
        off = self._banded.inverse_at(j[:-1], np.where(linked, j[1:], j[:-1]))
        return Tridiagonal(self._banded.inverse_at(j, j), off * linked)

    def _band(self, span: slice) -> Tridiagonal:
        j, band = self._positions(span), self._own_band(span)
        for some in chunks(len(j), len(self.order.wide), LIGHT_CELLS):
            root = self._narrow_root[j[some.start : some.stop + 1]]
            band.diagonal[some] += row_dot(root, root)[: some.stop - some.start]
            band.off[some] += row_dot(root[1:], root[:-1])
        return band

    def selected_inverse(self) -> SelectedInverse:
        design, unit, wide, levels = self.design, self._unit_root, self.order.wide, self.order.levels
        diagonal, off = np.zeros((2, design.places.subjects.stop))
        diagonal[wide], off[wide[:-1]] = row_dot(unit, unit), row_dot(unit[1:], unit[:-1])
        diagonal[levels], off[levels.start : levels.stop - 1] = self._band(levels)
        own = unit[self._factor.subjects].reshape(design.n_subjects, len(self.scales.subject), len(unit))
        serial = self._band(design.places.serial) if design.chain else None
        del self._narrow_root  # It is as large as the design, and the optimiser keeps several evaluations.
        return SelectedInverse(
            Tridiagonal(diagonal, off).within(design.places.columns),
            diagonal[design.places.groups].sum(),
            (own @ own.transpose(0, 2, 1)).sum(axis=0),
            serial,
        )

    @cached_property
    def _row_variances(self) -> Floats:
        return self._with_rows(None)

    @property
    def serial_covariances(self) -> Floats:
        return self._with_rows(self.order.narrow >= self.design.places.serial.start)

    def _with_rows(self, part: Flags | None) -> Floats:
        """The covariance of each row's linear predictor with that of some narrow effects, or with itself."""
        design, root, d = self.design, self._wide_root, self.design.dense_width
        to_narrow = self.order.to_narrow @ sparse.diags(self._sd)
        nodes, sizes = (x.reshape(len(design.response), -1) for x in (to_narrow.indices, to_narrow.data))
        own = self._banded.inverse_at(nodes[:, :, None], nodes[:, None])
        found = np.einsum("na,nab,nb->n", sizes if part is None else sizes * part[nodes], own, sizes)
        for rows in chunks(len(found), len(root)):
            loadings = to_narrow[rows] @ self._narrow_root
            loadings[:, :d] += times_triangle(design.columns[rows], root[:d, :d])
            loadings[:, d:] += design.columns[rows] @ root[:d, d:] + self.order.to_wide[rows] @ root[d:, d:]
            other = loadings if part is None else to_narrow[rows].multiply(part) @ self._narrow_root
            found[rows] += row_dot(other, loadings)
        return found

    def shared_law(self) -> SharedLaw:
        design, scales, levels = self.design, self.scales, self.order.levels
        sd, (variances, covariances) = scales.sd[levels.start], self._own_band(levels)
        root = np.zeros((design.places.subjects.stop, len(self.order.wide)))
        root[self.order.wide], root[levels] = self._wide_root, sd * self._narrow_root[self._positions(levels)]
        markov_errors = MarkovErrors(levels.start, sd**2 * variances, sd**2 * covariances)

        # Given c, a group's effect has the precision 1 / v + 1' V^-1 1, where V is its subjects' covariance.
        ones = self.own_precision.times(np.ones((len(design.response), 1)))
        parts = np.ones_like(ones), design.columns, design.indicators
        sums = np.hstack([group_cross(ones, part, design.row_group, design.n_groups)[:, 0] for part in parts])
        of_groups = scales.group**2 / (1 + scales.group**2 * sums[:, 0])
        return SharedLaw(
            root[design.places.columns], markov_errors, by_row(of_groups, sums[:, 1:]), of_groups
        )
