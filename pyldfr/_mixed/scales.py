"""The prior of the effects b = S u: their scales S, and the precision J of the unit effects u."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyldfr._mixed.design import Design
from pyldfr._mixed.markov import Precision
from pyldfr._mixed.variances import Variances
from pyldfr._numerics.arrays import Floats, by_row
from pyldfr._numerics.banded import Bidiagonal, Tridiagonal

# Too small to move an estimate; it keeps separated data from sending one to infinity.
FIXED_PRECISION = 1e-10


@dataclass(frozen=True)
class CovarianceFactor:
    """S, the relative covariance factor: diagonal, but for the block L of each subject's effects."""

    sd: Floats
    subject: Floats  # (q, q)
    subjects: slice

    def times(self, x: Floats) -> Floats:
        product, q = by_row(self.sd, x), len(self.subject)
        if q and x.size:
            own = x[self.subjects]
            turned = np.tensordot(self.subject, own.reshape(-1, q, *x.shape[1:]), (1, 1))
            product[self.subjects] = turned.swapaxes(0, 1).reshape(own.shape)
        return product

    @cached_property
    def T(self) -> "CovarianceFactor":
        return CovarianceFactor(self.sd, self.subject.T, self.subjects)


class Scales:
    """`fixed` has any convenient unit for each fixed effect."""

    def __init__(self, design: Design, variances: Variances, fixed: Floats) -> None:
        self.design, self.variances, self.local = design, variances, design.local(variances)
        self.sd = np.pad(fixed, (0, design.n_effects - len(fixed)))
        for name, span in design.variance_places.items():
            self.sd[span] = np.sqrt(variances[name])
        self.sd[: design.dense_width] *= np.sqrt(design.shares(variances))
        self.columns, self.group = self.sd[design.places.columns], float(self.sd[design.places.groups][0])
        self.subject = np.linalg.cholesky(variances.covariance(design.subject_blocks))  # L
        self.factor = CovarianceFactor(self.sd, self.subject, design.places.subjects)
        self.processes = {name: Precision(x, variances.ranges[name]) for name, x in design.processes.items()}

    @cached_property
    def innovations(self) -> Bidiagonal:
        """J^(1/2)."""
        root = Bidiagonal(np.ones(len(self.sd)), np.zeros(len(self.sd)))
        root.diagonal[: self.design.n_fixed] = np.sqrt(FIXED_PRECISION)
        for name, process in self.processes.items():
            span = self.design.variance_places[name]
            root.diagonal[span], root.before[span] = process.root.diagonal, process.root.before
        return root

    @cached_property
    def precision(self) -> Tridiagonal:
        """J."""
        return self.innovations.square()

    def at_rows(self, unit: Floats) -> Floats:
        """A S u."""
        return self.design.at_rows(self.factor.times(unit))

    def from_rows(self, values: Floats) -> Floats:
        """S' A' v."""
        return self.factor.T.times(self.design.from_rows(values))
