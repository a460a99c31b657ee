"""The mixed-model equations H u = S' A' W z, whatever the order in which they are eliminated.

Both orders take the local effects first, and end with a dense matrix whose first columns are the design's.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack

from pyldfr._mixed.conditional import OwnPrecision
from pyldfr._mixed.design import MarkovErrors
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.whitening import Whitening
from pyldfr._numerics.arrays import Floats, by_row
from pyldfr._numerics.banded import Tridiagonal

# Rounding in the eliminations must not make H indefinite when a variance is huge.
ROUNDING = 1e-14


class SelectedInverse(NamedTuple):
    """The parts of H^-1 that the criterion's gradient needs."""

    columns: Tridiagonal  # its band
    groups: float  # its trace
    subjects: Floats  # the sum of their blocks, (q, q)
    serial: Tridiagonal | None


class SharedLaw(NamedTuple):
    """The errors of the effects that subjects share, as MixedFit holds them."""

    root: Floats
    markov_errors: MarkovErrors | None
    group_coupling: Floats
    group_variances: Floats


class Equations(ABC):
    """H, factorised. A subclass sets `log_det` to log |H| - log |J|, and calls `_factorise`."""

    log_det: float

    def __init__(self, scales: Scales, whitening: Whitening) -> None:
        self.design, self.scales, self.whitening = scales.design, scales, whitening

    def _factorise(self, reduced: Floats, prior: Tridiagonal, squares: Floats) -> float:
        """`reduced` is what the data say of the last effects, and `squares` was its diagonal at first."""
        self.reduced, whole, j = reduced, reduced.copy(), np.arange(len(reduced))
        whole[j, j] += prior.diagonal + ROUNDING * squares
        whole[j[:-1], j[1:]] += prior.off
        self._root, failed = lapack.dpotrf(whole.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(log_det := 2 * np.log(np.diag(self._root)).sum()):
            raise np.linalg.LinAlgError("the mixed-model equations are singular")
        return float(log_det)

    def _solve_last(self, right: Floats) -> Floats:
        return cho_solve((self._root, True), right, check_finite=False)

    @cached_property
    def _unit_root(self) -> Floats:
        """Upper triangular. Times its transpose, it is the covariance of the last unit effects."""
        return lapack.dtrtri(self._root, lower=True)[0].T

    @cached_property
    def covariance(self) -> Floats:
        """The rows of that covariance which belong to the dense columns."""
        lower = lapack.dlauum(self._unit_root.T, lower=True)[0]
        return (lower + np.tril(lower, -1).T)[: self.design.dense_width]

    def solve(self, right: Floats) -> Floats:
        """H^-1 right, for one vector or for several side by side."""
        scales, local, weight = self.scales, self.whitening.local, self.whitening.weight
        if not local.exists:
            return self._solve_rest(right)
        serial, visits = self.design.places.serial if local.chain else slice(0), self.design.places.visits
        alone = local.at_rows(*self.whitening.solve(right[serial], right[visits]))
        assert isinstance(alone, np.ndarray)
        found = self._solve_rest(right - scales.from_rows(by_row(weight, alone)) if alone.any() else right)
        on_serial, on_visits = local.from_rows(by_row(weight, scales.at_rows(found)))
        found[serial], found[visits] = self.whitening.solve(
            right[serial] - on_serial, right[visits] - on_visits
        )
        return found

    def solve_columns(self, right: Floats) -> Floats:
        """The block of H^-1 for the coefficients c, times a matrix."""
        return self._solve_rest(np.pad(right, [(0, self.design.n_effects - len(right)), (0, 0)]))[
            : len(right)
        ]

    @cached_property
    def own_precision(self) -> OwnPrecision:
        design, whitening = self.design, Whitening(self.scales.local, self.whitening.weight)
        return OwnPrecision(
            whitening, design.subject_columns @ self.scales.subject, design.subject, design.n_subjects
        )

    @property
    def row_variances(self) -> Floats:
        """The diagonal of A H^-1 A': the variance of each row's linear predictor.

        A visit's effect makes up for all but `kept` of the other effects' errors.
        """
        sd, kept = self.whitening.local.visit_sd, self.whitening.kept
        return self._row_variances if sd is None else kept**2 * self._row_variances + kept * sd**2

    @property
    def visit_variances(self) -> float:
        """The trace of H^-1 over the unit visit effects."""
        assert self.whitening.local.visit_sd is not None
        coupling = self.whitening.diagonal * self.whitening.local.visit_sd
        return float(np.sum(self.whitening.kept + coupling**2 * self._row_variances))

    @abstractmethod
    def _solve_rest(self, right: Floats) -> Floats:
        """Once the whitening's effects are eliminated. They are 0 in the result."""

    @property
    @abstractmethod
    def _row_variances(self) -> Floats:
        """Without the visits' own effects."""

    @property
    @abstractmethod
    def serial_covariances(self) -> Floats:
        """Of each row's linear predictor with its serial part. The visits must have no effects."""

    @abstractmethod
    def selected_inverse(self) -> SelectedInverse: ...

    @abstractmethod
    def shared_law(self) -> SharedLaw: ...
