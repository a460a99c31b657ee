"""A share with the mean mu = 1 / (1 + exp(-eta)) and the variance mu (1 - mu) / (1 + phi).

Its shapes are a = mu phi and b = (1 - mu) phi (Ferrari and Cribari-Neto 2004).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import special

from pyldfr._families import predictive
from pyldfr._families.base import Derivatives, Distribution, OutOfSupport, Parameter
from pyldfr._families.links import LOGIT
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import quoted, setting


class Beta(Distribution):
    name, link, parameters, is_concave = "beta", LOGIT, (Parameter("precision"),), False

    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]:
        yield OutOfSupport((y < 0) | (y > 1), "is not between 0 and 1", "Divide a percentage by 100.")
        n, n_ends = np.count_nonzero(~np.isnan(y)), np.count_nonzero((y == 0) | (y == 1))
        if (y == 1).any() and (y == 0).any():
            amounts = ""
        elif (y == 0).any():
            amounts = f" If the zeros are real, use {setting('family', 'tweedie')}."
        else:
            amounts = f" If the ones are real, fit one less the share with {setting('family', 'tweedie')}."
        remedy = (
            f"A beta response never is, and {n_ends:,} of these {n:,} are. If the share is a count out of a "
            f"total, give the count with {setting('family', 'binomial')} and the total as {quoted('trials')}."
            f"{amounts} If they were only rounded, move them inwards by half of the last digit."
        )
        yield OutOfSupport((y == 0) | (y == 1), "is exactly 0 or 1", remedy)

    def starting(self, y: Floats, offset: Floats) -> Self:
        return replace(self, dispersion=float(max(y.mean() * (1 - y.mean()) / y.var() - 1, 1)))

    def _shapes(self, eta: Floats) -> tuple[Floats, Floats]:
        eta = np.clip(eta, -50, 50)
        return self.phi * special.expit(eta), self.phi * special.expit(-eta)

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        a, b = self._shapes(eta)
        return self.weights * ((a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        """l has the derivatives l1, l2 and l3 in a, and a has a1, a1 turn and a1 bend in eta."""
        a, b = self._shapes(eta)
        l1 = special.logit(y) - special.digamma(a) + special.digamma(b)
        l2, l3 = -special.zeta(2, a) - special.zeta(2, b), 2 * (special.zeta(3, a) - special.zeta(3, b))
        a1, turn = a * b / self.phi, (b - a) / self.phi
        bend, size = 1 - 6 * a1 / self.phi, self.weights * a1
        return Derivatives(
            size * l1, -size * (l2 * a1 + l1 * turn), -size * (l3 * a1**2 + 3 * l2 * a1 * turn + l1 * bend)
        )

    def expected_weight(self, eta: Floats) -> Floats:
        a, b = self._shapes(eta)
        return self.weights * (a * b / self.phi) ** 2 * (special.zeta(2, a) + special.zeta(2, b))

    def positive_weight(self, y: Floats, eta: Floats) -> Floats:
        return np.sqrt((self.derivatives(y, eta).weight ** 2 + self.expected_weight(eta) ** 2) / 2)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean) / (1 + self.phi)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.betainc(*self._shapes(eta), y)

    def plausible_range(self, y: Floats, offset: Floats) -> tuple[float, float]:
        return -np.inf, np.inf

    def _best_eta(self, y: Floats) -> Floats:
        """Where the score is 0, which is not at the mean y."""
        return predictive.root(
            lambda rows, eta: -self.take(rows).derivatives(y[rows], eta).score / self.take(rows).weights,
            self.link.of(y),
            np.ones(len(y)) / (1 + self.phi),
        )
