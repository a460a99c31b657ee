"""Effects that belong to single visits, and the whitening of a subject's rows that they call for.

A row's linear predictor has the local part  sd_s m s(t) + sd_v v,  where v ~ N(0, 1) is the visit's own
effect, m is the row's loading, and the subject's process s has the correlation exp(-d / range). That
process is Markov, so its precision Q over the subject's distinct times is tridiagonal. With E the map
from those times to the rows, eliminating v and then s turns the weights W into

    W1 = W / (1 + sd_v^2 W),    W~ = W1 - sd_s^2 W1 E T^-1 E' W1,    T = Q + sd_s^2 E' W1 E.

W~ is the inverse covariance of a subject's working responses. T is tridiagonal too, so the cost of
everything here is linear in the visits (Rue and Held 2005, section 2.4).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyldfr._mixed.markov import Chain, Precision
from pyldfr._numerics.arrays import Floats, by_row, group_cross, weighted_squares
from pyldfr._numerics.banded import Tridiagonal


@dataclass(frozen=True)
class LocalEffects:
    """The prior of the local effects. By default there are none."""

    chain: Chain | None = None
    serial_sd: float = 0.0
    serial_range: float = 1.0
    visit_sd: Floats | None = None  # (N,)

    @property
    def exists(self) -> bool:
        return self.chain is not None or self.visit_sd is not None

    @cached_property
    def precision(self) -> Precision:
        assert self.chain is not None
        return Precision(self.chain.step, self.serial_range)

    def of_subjects(self, rows: slice) -> "LocalEffects":
        visit_sd = None if self.visit_sd is None else self.visit_sd[rows]
        return replace(self, chain=self.chain and self.chain.of_subjects(rows), visit_sd=visit_sd)

    def at_rows(self, serial: Floats, visits: Floats) -> Floats | float:
        """B x: the local part of eta, from the unit effects."""
        part = 0.0 if self.chain is None else self.serial_sd * (self.chain.to_rows @ serial)
        return part if self.visit_sd is None else part + by_row(self.visit_sd, visits)

    def from_rows(self, values: Floats) -> tuple[Floats, Floats]:
        """B' values."""
        serial = values[:0] if self.chain is None else self.serial_sd * (self.chain.to_nodes @ values)
        return serial, values[:0] if self.visit_sd is None else by_row(self.visit_sd, values)

    def precision_times(self, serial: Floats) -> Floats:
        return serial if self.chain is None else self.precision.matrix.times(serial)


class Whitening:
    """W~, factorised."""

    def __init__(self, local: LocalEffects, weight: Floats) -> None:
        self.local, self.weight = local, weight
        self.log_det = 0.0  # of B' W B + the prior's precision, over the prior's
        self.kept: Floats | float = 1.0  # W1 / W
        if local.visit_sd is not None:
            self.kept = 1 / (1 + local.visit_sd**2 * weight)
            self.log_det -= np.log(self.kept).sum()
        self.diagonal = weight * self.kept  # W1
        if local.chain is not None:
            prior = local.precision.matrix
            self._of_nodes = local.chain.to_nodes @ (local.chain.loading * self.diagonal)
            self._matrix = Tridiagonal(prior.diagonal + local.serial_sd**2 * self._of_nodes, prior.off)
            self._root = self._matrix.cholesky()
            self.log_det += 2 * np.log(self._root.diagonal).sum() - local.precision.log_det

    def of_subjects(self, rows: slice) -> "Whitening":
        if rows == slice(0, len(self.weight)):
            return self
        return Whitening(self.local.of_subjects(rows), self.weight[rows])

    def times(self, columns: Floats) -> Floats:
        """W~ columns."""
        chain = self.local.chain
        if chain is not None:
            columns = columns - self.local.serial_sd * (chain.to_rows @ self.serial_fit(columns))
        return self.diagonal[:, None] * columns

    def squares(self, columns: Floats) -> Floats:
        """columns' W~ columns. It is a sum of symmetric products, each at half the cost of a general one.

        A node's weighted mean has the variance 1 / w about the process, where w = E' W1 E. So the innovations
        R mean have the tridiagonal covariance R w^-1 R' + sd_s^2 I. The rest varies within nodes,
        independently.
        """
        chain = self.local.chain
        if chain is None:
            return weighted_squares(self.diagonal, columns)
        if self.diagonal.min() < 0:
            return columns.T @ self.times(columns)
        noise, root = 1 / np.maximum(self._of_nodes, 1e-150), self.local.precision.root
        shares = chain.loading * self.diagonal * noise[chain.node]  # of each row in its node's mean
        found = np.zeros(1)
        if len(chain.step) < len(columns):
            means = group_cross(shares[:, None], columns, chain.node, len(noise))[:, 0]
            within = by_row(np.sqrt(self.diagonal), columns - chain.to_rows @ means)
            found = within.T @ within
        # R times the averaging, as one sparse matrix.
        nodes = np.c_[chain.node, np.minimum(chain.node + 1, len(noise) - 1)]
        entries = shares[:, None] * np.c_[root.diagonal, np.append(root.before[1:], 0)][chain.node]
        steps = sparse.csc_matrix(
            (entries.ravel(), nodes.ravel(), 2 * np.arange(len(nodes) + 1)), (len(noise), len(nodes))
        )
        variances = root.diagonal**2 * noise + root.before**2 * np.roll(noise, 1) + self.local.serial_sd**2
        covariance = Tridiagonal(variances, (root.diagonal * noise)[:-1] * root.before[1:])
        whitened = covariance.cholesky().solve(steps @ columns)
        return whitened.T @ whitened + found

    def serial_fit(self, columns: Floats) -> Floats:
        """The unit process that each column would give as a working response: sd_s T^-1 E' W1 columns."""
        assert self.local.chain is not None
        chain = self.local.chain
        weights = (self.local.serial_sd * chain.loading * self.diagonal)[:, None]
        return self._solve(group_cross(weights, columns, chain.node, len(chain.step))[:, 0])

    def solve(self, serial: Floats, visits: Floats) -> tuple[Floats, Floats]:
        """The local block of H, solved for a right-hand side."""
        local = self.local
        if local.chain is not None:
            if local.visit_sd is not None:
                serial = serial - local.from_rows(by_row(self.diagonal * local.visit_sd, visits))[0]
            serial = self._solve(serial)
            if local.visit_sd is not None:
                coupling = local.serial_sd * local.visit_sd * self.weight
                visits = visits - by_row(coupling, local.chain.to_rows @ serial)
        return serial, visits if local.visit_sd is None else by_row(self.kept, visits)

    @cached_property
    def serial_covariance(self) -> Tridiagonal:
        """The band of T^-1. A diagonal entry is 1 / (the pivot from above + that from below - T_jj)."""
        root = self._root
        from_below = Tridiagonal(self._matrix.diagonal[::-1], self._matrix.off[::-1]).cholesky()
        variances = 1 / (root.diagonal**2 + from_below.diagonal[::-1] ** 2 - self._matrix.diagonal)
        return Tridiagonal(variances, -root.before[1:] / root.diagonal[:-1] * variances[1:])

    def _solve(self, right: Floats) -> Floats:
        return self._root.solve(self._root.solve(right), transposed=True)
