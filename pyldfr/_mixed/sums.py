"""A' W~ A in the blocks that the elimination of subjects needs, from one pass over a design's rows."""

from typing import Any, NamedTuple

import numpy as np

from pyldfr._mixed.design import Design
from pyldfr._mixed.whitening import Local, Whitening
from pyldfr._numerics.arrays import Floats, Ints, group_cross, group_sum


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
    def of(design: Design, local: Local, weight: Floats, values: Floats) -> tuple["Sums", Floats]:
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
