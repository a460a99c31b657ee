"""A' W~ A in the blocks that the elimination of subjects needs, from one pass over a design's rows.

The equations, with the subjects eliminated and then the groups. The cost is linear in both.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations, SelectedInverse, SharedLaw
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.variances import SERIAL
from pyldfr._mixed.whitening import LocalEffects, Whitening
from pyldfr._numerics.arrays import (
    CHUNK_CELLS,
    Floats,
    Ints,
    by_row,
    chunks,
    group_cross,
    group_sum,
    row_dot,
    spread_by_group,
    times_triangle,
)
from pyldfr._numerics.banded import Tridiagonal
from pyldfr._numerics.normal import UnitPosterior


class SubjectSums(NamedTuple):
    """Each subject's Z' W~ Z, and its Z' W~ [C, 1], where the 1 stands for its group."""

    own: Floats  # (I, q, q)
    shared: Floats  # (I, q, P + 1)

    @staticmethod
    def of(own: Floats, columns: list[Any], whitening: Whitening, subject: Ints, n: int) -> "SubjectSums":
        """`columns` are the parts of C, dense or sparse."""
        weighted = whitening.times(own)
        shared = [group_cross(weighted, part, subject, n) for part in columns]
        shared.append(group_sum(weighted, subject, n)[:, :, None])
        return SubjectSums(group_cross(weighted, own, subject, n), np.concatenate(shared, axis=2))


class Sums(NamedTuple):
    """A' W~ A, in blocks: the sufficient statistics of a design at given weights and local variances."""

    columns: Floats  # C' W~ C
    groups: Floats  # 1' W~ [C, 1] in each group, (G, P + 1)
    subjects: SubjectSums
    whitening: Whitening

    @staticmethod
    def of(design: Design, local: LocalEffects, weight: Floats, values: Floats) -> tuple["Sums", Floats]:
        """And A' v, from the same pass."""
        whitening = Whitening(local, weight)
        width, n, q = design.width, design.n_subjects, design.subject_columns.shape[1]
        gram, right = np.zeros((width, width)), np.zeros(design.dense_width)
        subjects = SubjectSums(np.zeros((n, q, q)), np.zeros((n, q, width + 1)))
        groups = np.zeros((design.n_groups, width + 1))
        for rows, columns in design.pieces(wide=design.chain is not None):
            part, subject = whitening.of_subjects(rows), design.subject[rows]
            parts = [columns, design.indicators[rows]] if design.crossed else [columns]
            _add_gram(gram, part, *parts)
            right += values[rows] @ columns
            first, last = subject.min(), subject.max() + 1
            found = SubjectSums.of(design.subject_columns[rows], parts, part, subject - first, last - first)
            for total, more in zip(subjects, found, strict=True):
                total[first:last] += more
            if design.grouped:
                present, group = np.unique(design.row_group[rows], return_inverse=True)
                ones = np.ones((len(group), 1))
                groups[present] += SubjectSums.of(ones, parts, part, group, len(present)).shared[:, 0]
        return Sums(gram, groups, subjects, whitening), design.from_rows(values, right)

    def times(self, factor: float) -> "Sums":
        """At weights so many times larger. There must be no local effects."""
        subjects = SubjectSums(self.subjects.own * factor, self.subjects.shared * factor)
        whitening = Whitening(self.whitening.local, self.whitening.weight * factor)
        return Sums(self.columns * factor, self.groups * factor, subjects, whitening)


def _add_gram(gram: Floats, whitening: Whitening, dense: Floats, indicators: Any = None) -> None:
    """Add C' W~ C for some rows, where C is the dense columns and then the sparse ones."""
    d = dense.shape[1]
    if indicators is not None and whitening.local.chain is not None:  # Whitened, they are no longer sparse.
        present = np.unique(indicators.indices)
        at = np.r_[:d, d + present]
        gram[np.ix_(at, at)] += whitening.squares(np.c_[dense, indicators[:, present].toarray()])
        return
    gram[:d, :d] += whitening.squares(dense)
    if indicators is not None:
        weighted = indicators.T.multiply(whitening.diagonal).tocsr()
        across, products = weighted @ dense, (weighted @ indicators).tocoo()
        gram[d:, :d] += across
        gram[:d, d:] += across.T
        gram[d + products.row, d + products.col] += products.data


class Subjects:
    """Each subject's unit effects given the shared ones, x: covariance `variance`, mean m - coupling x."""

    def __init__(self, sums: SubjectSums, scale: Floats) -> None:
        self.variance, self.log_det = UnitPosterior.of(scale.T @ sums.own @ scale)
        self.coupling = _each_product(self.variance @ scale.T, sums.shared)  # (I, q, P + 1)


def _each_product(small: Floats, wide: Floats) -> Floats:
    return small * wide if small.shape[1] == 1 else small @ wide


class BySubjects(Equations):
    """The crossed factors' levels are among the last, dense columns."""

    def __init__(self, sums: Sums, scales: Scales) -> None:
        super().__init__(scales, sums.whitening)
        design, width = self.design, sums.groups.shape[1]
        self.subjects = Subjects(sums.subjects, scales.subject)
        # What each subject's elimination takes from the equations of [c, g].
        columns, groups, shared = sums.columns, sums.groups, sums.subjects.shared
        halves = np.linalg.cholesky(self.subjects.variance).transpose(0, 2, 1) @ scales.subject.T
        for some in chunks(len(shared), len(scales.subject) * width, max(CHUNK_CELLS, width**2)):
            taken = _each_product(halves[some], shared[some, :, :-1]).reshape(-1, width - 1)
            columns = columns - taken.T @ taken
        if design.grouped:
            by_subject = np.einsum("iq,iqp->ip", shared[:, :, -1] @ scales.subject, self.subjects.coupling)
            groups = groups - group_sum(by_subject, design.group, design.n_groups)

        self.group_variance = 1 / (1 + scales.group**2 * groups[:, -1])  # of the unit effect, given c
        if (self.group_variance <= 0).any():
            raise np.linalg.LinAlgError("the groups' equations are not positive definite")
        self.group_coupling = (scales.group * self.group_variance)[:, None] * groups[:, :-1]
        if design.grouped:
            columns = columns - scales.group * groups[:, :-1].T @ self.group_coupling

        sd, prior = scales.columns, scales.precision.within(design.places.columns)
        self.log_det = self._factorise(columns * sd * sd[:, None], prior, np.diag(sums.columns) * sd**2)
        self.log_det += self.whitening.log_det + self.subjects.log_det - np.log(self.group_variance).sum()
        self.log_det -= sum(one.log_det for name, one in scales.processes.items() if name != SERIAL)

    def _solve_rest(self, right: Floats) -> Floats:
        design, scales, at = self.design, self.scales, self.design.places
        shape, right = right.shape, right.reshape(len(right), -1)
        (n, q, width), m = self.subjects.coupling.shape, right.shape[1]
        coupling, on_group = self.subjects.coupling.reshape(-1, width), self.subjects.coupling[:, :, -1:]
        own, groups = right[at.subjects].reshape(n, q, m), right[at.groups]
        if design.grouped:
            groups = groups - scales.group * group_sum((own * on_group).sum(1), design.group, design.n_groups)
        taken = (coupling.T @ right[at.subjects])[:-1] + self.group_coupling.T @ groups

        found = np.zeros(right.shape)
        found[at.columns] = self._solve_last(right[at.columns] - by_row(scales.columns, taken))
        shared = by_row(scales.columns, found[at.columns])
        found[at.groups] = by_row(self.group_variance, groups) - self.group_coupling @ shared
        own = _each_product(self.subjects.variance, own)
        if design.grouped:
            own -= on_group * scales.group * found[at.groups][design.group, None]
        found[at.subjects] = own.reshape(-1, m) - coupling[:, :-1] @ shared
        return found.reshape(shape)

    def solve_columns(self, right: Floats) -> Floats:
        return self._solve_last(right)

    @cached_property
    def root(self) -> Floats:
        """The covariance of the coefficients c is root root'. It is upper triangular."""
        return by_row(self.scales.columns, self._unit_root)

    def shared_law(self) -> SharedLaw:
        sd = self.scales.group
        return SharedLaw(self.root, None, sd * self.group_coupling, sd**2 * self.group_variance)

    def selected_inverse(self) -> SelectedInverse:
        unit, loadings = self._unit_root, self._subject_loadings
        subjects = (self.subjects.variance + loadings @ loadings.transpose(0, 2, 1)).sum(axis=0)
        groups = self.group_variance.sum() + ((self.group_coupling @ self.root) ** 2).sum()
        columns = Tridiagonal(row_dot(unit, unit), row_dot(unit[1:], unit[:-1]))
        return SelectedInverse(columns, groups, subjects, self._over_rows[1] if self.design.chain else None)

    @property
    def _row_variances(self) -> Floats:
        return self._over_rows[0]

    @property
    def serial_covariances(self) -> Floats:
        return self._over_rows[2]

    @cached_property
    def _over_rows(self) -> tuple[Floats, Tridiagonal, Floats]:
        """The rows' variances, the band of the unit serial process's covariance, and `serial_covariances`.

        Let F hold the rows' loadings on independent errors, without the local effects. The process makes up
        for part of those errors, and so has the loadings -G, where G is its fit to F, beside the covariance
        T^-1 of its own.
        """
        local, variances, bands = self.scales.local, [], [(np.zeros(0), np.zeros(0))]
        covariances = np.zeros(len(self.design.response))
        for rows, columns in self.design.pieces(wide=True):
            loadings, own = self._row_loadings(rows, columns), np.zeros(1)
            if local.chain is not None:
                part = self.whitening.of_subjects(rows)
                assert part.local.chain is not None
                taken, to_rows = part.serial_fit(loadings), local.serial_sd * part.local.chain.to_rows
                diagonal, off = part.serial_covariance
                off = off + row_dot(taken[1:], taken[:-1])
                bands.append((diagonal + row_dot(taken, taken), np.r_[off, 0]))
                loadings -= (taken := to_rows @ taken)
                own = to_rows @ np.sqrt(diagonal)
                covariances[rows] = own**2 - row_dot(taken, loadings)
            variances.append(row_dot(loadings, loadings) + own**2)
        diagonal, off = map(np.concatenate, zip(*bands, strict=True))
        return np.concatenate(variances), Tridiagonal(diagonal, off[:-1]), covariances

    @cached_property
    def _group_loadings(self) -> Floats:
        """Of each group's effect on independent errors: those of c, and then its own, (G, P + 1)."""
        return self.scales.group * np.c_[-self.group_coupling @ self.root, np.sqrt(self.group_variance)]

    @cached_property
    def _subject_loadings(self) -> Floats:
        """Of the subjects' unit effects on the same errors, (I, q, P + 1)."""
        coupling, root = self.subjects.coupling, np.pad(-self.root, (0, 1))
        loadings = times_triangle(coupling.reshape(-1, len(root)), root).reshape(coupling.shape)
        if self.design.grouped:
            loadings -= coupling[:, :, -1:] * self._group_loadings[self.design.group, None]
        return loadings

    def _row_loadings(self, rows: slice, columns: Floats) -> Floats:
        """Of some rows on the same errors, and then on their subject's own, (rows, P + 1 + q)."""
        design, d, width = self.design, self.design.dense_width, self.design.width
        subject, own = design.subject[rows], design.subject_columns[rows] @ self.scales.subject
        some = slice(subject.min(), subject.max() + 1)
        spread = spread_by_group(own, subject - some.start, some.stop - some.start)
        of_own = np.linalg.cholesky(self.subjects.variance[some])
        both = np.concatenate([self._subject_loadings[some], of_own], axis=2)
        loadings = spread.T @ both.reshape(-1, both.shape[2])
        loadings[:, :d] += times_triangle(columns, self.root[:d, :d])
        if design.crossed:
            loadings[:, d:width] += columns @ self.root[:d, d:] + design.indicators[rows] @ self.root[d:, d:]
        if design.grouped:
            loadings[:, : width + 1] += self._group_loadings[design.row_group[rows]]
        return loadings
