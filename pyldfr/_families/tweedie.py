"""An amount with the mean mu = exp(eta) and the variance phi mu^p, for a power p between 1 and 2.

It is a sum of a Poisson number of gamma variables, and so can be exactly 0 (Jørgensen 1987). Their number has
the mean lambda = mu^(2-p) / (phi (2-p)), and each has the shape alpha = (2-p) / (p-1) and the scale
mu / (lambda alpha).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import special

from pyldfr._families.base import Derivatives, Distribution, OutOfSupport, Parameter
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import quoted, setting
from pyldfr.errors import MisfitWarning, PyldfrWarning

_CLEAR_Z = 3.0
_SMALL_COUNT = 20  # larger counts are as good as continuous
_REACH = 8  # of a sum over the number, in standard deviations


class Tweedie(Distribution):
    # The power has the limits of mgcv's tw. A change of units moves phi by their ratio to the power 2 - p.
    name, parameters = "tweedie", (Parameter("dispersion", reach=20), Parameter("power", 1.01, 1.99, 9))

    @property
    def p(self) -> float:
        return self.shape[0]

    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]:
        yield OutOfSupport(y < 0, "is negative", "Correct it, or choose another family than 'tweedie'.")

    def starting(self, y: Floats, offset: Floats) -> Self:
        return replace(self, dispersion=float(y.var() / y.mean() ** 1.5), shape=(1.5,))

    def _number(self, eta: Floats) -> Floats:
        """lambda."""
        return self.mean((2 - self.p) * eta) / (self.phi * (2 - self.p))

    def kernel(self, y: Floats, eta: Floats) -> Floats:
        return -self.weights * (
            self._number(eta) + y * self.mean((1 - self.p) * eta) / self.phi / (self.p - 1)
        )

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        """The kernel, and the log of sum_j z^j / (j! Gamma(j alpha) y) (Dunn and Smyth 2005).

        Its terms peak at the lambda that goes with mu = y, with p - 1 times that as their variance.
        """
        seen, alpha, series = y > 0, (2 - self.p) / (self.p - 1), np.zeros(len(y))
        peak = self._number(self.link.of(y))[seen]
        log_z = (1 + alpha) * np.log(peak) + alpha * np.log(alpha)
        first, stride, n_terms = _terms(peak, np.sqrt(peak * (self.p - 1)), self.p)
        j = first + stride * np.arange(n_terms.max(initial=1))[:, None]
        terms = j * log_z - special.gammaln(j + 1) - special.gammaln(j * alpha)
        series[seen] = special.logsumexp(terms, axis=0) + np.log(stride / y[seen])
        return self.kernel(y, eta) + self.weights * series

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        p, size = self.p, self.weights / self.phi
        up, down = size * y * self.mean((1 - p) * eta), size * self.mean((2 - p) * eta)
        return Derivatives(up - down, (p - 1) * up + (2 - p) * down, (2 - p) ** 2 * down - (p - 1) ** 2 * up)

    def variance(self, mean: Floats) -> Floats:
        return self.phi * mean**self.p

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        """The gamma laws of the sum, averaged over the number."""
        alpha, number = (2 - self.p) / (self.p - 1), self._number(eta)
        x, number = np.broadcast_arrays(y * alpha * number * self.mean(-eta), number)
        first, stride, n_terms = _terms(number, np.sqrt(number), self.p)
        total, n_terms = np.exp(-number), n_terms * (x > 0)
        for k in range(n_terms.max(initial=0)):
            at = n_terms > k
            j = first[at] + k * stride[at]
            chance = stride[at] * np.exp(special.xlogy(j, number[at]) - number[at] - special.gammaln(j + 1))
            total[at] += chance * special.gammainc(j * alpha, x[at])
        return total

    def _quantile(self, eta: Floats, sd: Floats, z: Floats) -> Floats:
        quantiles = np.zeros(len(eta))
        rows = np.flatnonzero(self.predictive_cdf(quantiles, eta, sd) < special.ndtr(z))
        quantiles[rows] = Distribution._quantile(self.take(rows), eta[rows], sd[rows], z[rows])
        return quantiles

    def _mass(self, up_to: Floats, y: Floats, eta: Floats, sd: Floats) -> Floats:
        return up_to * (y == 0)

    def cautions(self, y: Floats, eta: Floats) -> Iterator[tuple[str, type[PyldfrWarning] | None]]:
        weights = np.broadcast_to(self.weights, y.shape)
        if np.ptp(weights) > 0:
            # Exposures would leave each weighted deviance the same size, and frequencies each plain one.
            ranks = np.argsort(np.argsort(self.deviances(y, eta) / weights))
            if np.corrcoef(np.log(weights), ranks)[0, 1] * np.sqrt(len(y)) < -_CLEAR_Z:
                yield (
                    "The responses with small weights vary most, as they would if the weights were "
                    "exposures. A Tweedie's weights are frequencies, and its bands are too narrow for those "
                    "rows. Model the total amount instead, with the log of the exposure as "
                    f"{quoted('offset')}.",
                    MisfitWarning,
                )
        # Near the power 1 the density is a row of peaks, which can settle on the values of a count.
        if self.p < self.parameters[1].least + 0.01:
            is_count = not (y % 1).any() and np.median(y) < _SMALL_COUNT
            yield (
                (
                    "The power is at its lower limit, so the variance grows no faster than the mean. For "
                    "counts, this fit's AIC and dispersion cannot be trusted: use "
                    f"{setting('family', 'negative_binomial')}."
                ),
                MisfitWarning if is_count else None,
            )

    def deviances(self, y: Floats, eta: Floats) -> Floats:
        return np.where(y > 0, super().deviances(y, eta), -2 * self.kernel(y, eta))


def _terms(peak: Floats, sd: Floats, p: float) -> tuple[Floats, Floats, Floats]:
    """A sum's first j, stride and number of terms. Where they change slowly, a few stand for all."""
    stride = np.maximum(np.floor(np.sqrt(peak) * min(np.sqrt(p - 1) / 1.2, 0.3)), 1)
    first = np.maximum(np.floor(peak - _REACH * sd), 1)
    return first, stride, np.ceil((peak + _REACH * (sd + 1) - first) / stride).astype(np.int64)
