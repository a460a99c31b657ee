"""Laws of the response, as functions of the linear predictor eta."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from pyldfr._numerics.arrays import Floats


class Derivatives(NamedTuple):
    """Of each row's log-likelihood l, with respect to eta."""

    score: Floats  # l'
    weight: Floats  # -l''
    weight_slope: Floats  # -l'''


class Family(ABC):
    """`y` is the response, `n` the number of trials, and `d` the dispersion."""

    link = "log"
    discrete = True
    has_dispersion = False

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, 300))

    def mean_slope(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def rough_eta(self, y: Floats, n: Floats) -> Floats:
        """A linear predictor near the data, to start from."""
        return np.log((y + y.mean()) / 2)

    def expected_weight(self, eta: Floats, n: Floats, d: float) -> Floats:
        """The weight is linear in y, so that its expectation is its value at the mean."""
        return self.derivatives(n * self.mean(eta), eta, n, d).weight

    def dispersion_slopes(self, y: Floats, eta: Floats, d: float) -> tuple[Floats, Floats, Floats]:
        """Derivatives of l, of its score and of its weight with respect to log d."""
        raise NotImplementedError

    def cdf(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        raise NotImplementedError

    @abstractmethod
    def log_likelihood(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats: ...

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats, n: Floats, d: float) -> Derivatives: ...

    @abstractmethod
    def variance(self, mean: Floats, n: Floats, d: float) -> Floats:
        """Of y / n."""


class Gaussian(Family):
    link = "identity"
    discrete = False
    has_dispersion = True

    def mean(self, eta: Floats) -> Floats:
        return eta

    def mean_slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def log_likelihood(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return -((y - eta) ** 2 / d + np.log(2 * np.pi * d)) / 2

    def derivatives(self, y: Floats, eta: Floats, n: Floats, d: float) -> Derivatives:
        return Derivatives((y - eta) / d, np.full_like(eta, 1 / d), np.zeros_like(eta))

    def variance(self, mean: Floats, n: Floats, d: float) -> Floats:
        return np.full_like(mean, d)


class Binomial(Family):
    link = "logit"

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def mean_slope(self, eta: Floats) -> Floats:
        return special.expit(eta) * special.expit(-eta)

    def rough_eta(self, y: Floats, n: Floats) -> Floats:
        return special.logit((y + 0.5) / (n + 1))

    def log_likelihood(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        ways = 0.0 if (n == 1).all() else -np.log1p(n) - special.betaln(y + 1, n - y + 1)
        return ways + y * eta - n * np.logaddexp(0, eta)

    def derivatives(self, y: Floats, eta: Floats, n: Floats, d: float) -> Derivatives:
        p, q = special.expit(eta), special.expit(-eta)
        return Derivatives(y * q - (n - y) * p, n * p * q, n * p * q * (q - p))

    def variance(self, mean: Floats, n: Floats, d: float) -> Floats:
        return mean * (1 - mean) / n

    def cdf(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return np.where(y >= n, 1.0, special.betainc(np.maximum(n - y, 1), y + 1, special.expit(-eta)))


class Poisson(Family):
    def log_likelihood(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return y * eta - self.mean(eta) - special.gammaln(y + 1)

    def derivatives(self, y: Floats, eta: Floats, n: Floats, d: float) -> Derivatives:
        mean = self.mean(eta)
        return Derivatives(y - mean, mean, mean)

    def variance(self, mean: Floats, n: Floats, d: float) -> Floats:
        return mean

    def cdf(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return special.gammaincc(y + 1, self.mean(eta))


class NegativeBinomial(Family):
    has_dispersion = True

    def log_likelihood(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        odds = eta - np.log(d)
        return y * odds - (y + d) * np.logaddexp(0, odds) - np.log(y + d) - special.betaln(y + 1, d)

    def derivatives(self, y: Floats, eta: Floats, n: Floats, d: float) -> Derivatives:
        p = special.expit(eta - np.log(d))
        weight = (y + d) * p * (1 - p)
        return Derivatives(y - (y + d) * p, weight, weight * (1 - 2 * p))

    def dispersion_slopes(self, y: Floats, eta: Floats, d: float) -> tuple[Floats, Floats, Floats]:
        odds = eta - np.log(d)
        p = special.expit(odds)
        score, weight, weight_slope = self.derivatives(y, eta, np.ones_like(y), d)
        level = d * (special.digamma(y + d) - special.digamma(d) - np.logaddexp(0, odds)) - score
        return level, weight - d * p, d * p * (1 - p) - weight_slope

    def variance(self, mean: Floats, n: Floats, d: float) -> Floats:
        return mean + mean**2 / d

    def cdf(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return special.betainc(d, y + 1, special.expit(np.log(d) - eta))


class Gamma(Family):
    discrete = False
    has_dispersion = True

    def log_likelihood(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return (np.log(y / d) - eta - y * self.mean(-eta)) / d - np.log(y) - special.gammaln(1 / d)

    def derivatives(self, y: Floats, eta: Floats, n: Floats, d: float) -> Derivatives:
        weight = y * self.mean(-eta) / d
        return Derivatives(weight - 1 / d, weight, -weight)

    def dispersion_slopes(self, y: Floats, eta: Floats, d: float) -> tuple[Floats, Floats, Floats]:
        score, weight, _ = self.derivatives(y, eta, np.ones_like(y), d)
        return score + (special.digamma(1 / d) - np.log(y / d) + eta) / d, -score, -weight

    def variance(self, mean: Floats, n: Floats, d: float) -> Floats:
        return d * mean**2

    def cdf(self, y: Floats, eta: Floats, n: Floats, d: float) -> Floats:
        return special.gammainc(1 / d, y * self.mean(-eta) / d)


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
}
