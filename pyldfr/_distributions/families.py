"""The five families.

A row's weight w divides the variance of a Gaussian or gamma response, and multiplies the
log-likelihood of a count, as R's prior weights do.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pyldfr._distributions.base import Derivatives, Distribution, Violation
from pyldfr._distributions.links import IDENTITY, LOGIT
from pyldfr._numerics.arrays import Floats
from pyldfr._words import quoted


class Gaussian(Distribution):
    """y ~ N(eta, residual / w)."""

    name, link, parameter = "gaussian", IDENTITY, "residual"
    is_gaussian, is_discrete = True, False

    @property
    def unit(self) -> float:
        return float(np.sqrt(self.dispersion / np.mean(self.weights)))

    def serial_loading(self) -> Floats | float:
        """As in lme, a weight divides the variance of the whole error, its serial part too."""
        return 1 / np.sqrt(self.weights)

    def violations(self, y: Floats) -> Iterator[Violation]:
        yield from ()

    def starting_eta(self, y: Floats) -> Floats:
        return y

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        return -((y - eta) ** 2 / self.variance(eta) + np.log(2 * np.pi * self.variance(eta))) / 2

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        precision = 1 / self.variance(eta)
        return Derivatives((y - eta) * precision, precision, np.zeros_like(eta))

    def variance(self, mean: Floats) -> Floats:
        return np.full_like(mean, self.dispersion) / self.weights

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.ndtr(self.quantile_residuals(y, eta))

    def predictive_mean(self, eta: Floats, sd: Floats) -> Floats:
        return eta

    def predictive_sd(self, eta: Floats, sd: Floats) -> Floats:
        return np.sqrt(sd**2 + self.variance(eta))

    def predictive_quantile(self, eta: Floats, sd: Floats, z: Floats) -> Floats:
        return eta + z * self.predictive_sd(eta, sd)

    def plausible_range(self, y: Floats, offset: Floats) -> tuple[float, float]:
        low, high = np.min(y - offset), np.max(y - offset)
        return low - (high - low) / 2, high + (high - low) / 2

    def quantile_residuals(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) / np.sqrt(self.variance(eta))


class Binomial(Distribution):
    """y successes in n trials, each with the probability p = 1 / (1 + exp(-eta))."""

    name, link, has_trials = "binomial", LOGIT, True

    def violations(self, y: Floats) -> Iterator[Violation]:
        yield from super().violations(y)
        remedy = f"Use 0 and 1, or name a {quoted('trials')} column."
        yield Violation(y > self.trials, "exceeds the number of trials", remedy)

    def starting_eta(self, y: Floats) -> Floats:
        return special.logit((y + 0.5) / (self.trials + 1))

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        n = self.trials
        ways = 0.0 if np.all(n == 1) else -np.log1p(n) - special.betaln(y + 1, n - y + 1)
        return self.weights * (ways + y * eta - n * np.logaddexp(0, eta))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        n, p, q = self.trials, special.expit(eta), special.expit(-eta)
        weight = self.weights * n * p * q
        return Derivatives(self.weights * (y * q - (n - y) * p), weight, weight * (q - p))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean) / self.trials

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        n = self.trials
        return np.where(y >= n, 1.0, special.betainc(np.maximum(n - y, 1), y + 1, special.expit(-eta)))

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        centre, variance = _logit_of_beta(y + 1, np.maximum(self.trials - y, 1))
        return np.where(y >= self.trials, np.inf, centre), variance

    def plausible_range(self, y: Floats, offset: Floats) -> tuple[float, float]:
        return -np.inf, np.inf


class Poisson(Distribution):
    """A count with the mean and the variance exp(eta)."""

    name = "poisson"

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        return self.weights * (y * eta - self.mean(eta) - special.gammaln(y + 1))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        weight = self.weights * self.mean(eta)
        return Derivatives(self.weights * y - weight, weight, weight)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammaincc(y + 1, self.mean(eta))

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        return _log_of_gamma(y + 1)


class NegativeBinomial(Distribution):
    """A count with the mean mu = exp(eta) and the variance mu + mu^2 / theta; p = mu / (mu + theta)."""

    name, parameter = "negative_binomial", "theta"

    @property
    def theta(self) -> float:
        return self.dispersion

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        theta, log_odds = self.theta, eta - np.log(self.theta)
        ways = -np.log(y + theta) - special.betaln(y + 1, theta)
        return self.weights * (ways + y * log_odds - (y + theta) * np.logaddexp(0, log_odds))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        p = special.expit(eta - np.log(self.theta))
        weight = self.weights * (y + self.theta) * p * (1 - p)
        return Derivatives(self.weights * (y - (y + self.theta) * p), weight, weight * (1 - 2 * p))

    def dispersion_slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        theta, log_odds = self.theta, eta - np.log(self.theta)
        p, size = special.expit(log_odds), self.weights * theta
        score, weight, weight_slope = self.derivatives(y, eta)
        level = size * (special.digamma(y + theta) - special.digamma(theta) - np.logaddexp(0, log_odds))
        return level - score, weight - size * p, size * p * (1 - p) - weight_slope

    def variance(self, mean: Floats) -> Floats:
        return mean + mean**2 / self.theta

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.betainc(self.theta, y + 1, special.expit(np.log(self.theta) - eta))

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        centre, variance = _logit_of_beta(y + 1, self.theta)
        return np.log(self.theta) + centre, variance


class Gamma(Distribution):
    """A positive response with the mean exp(eta) and the shape w / dispersion."""

    name, parameter, is_discrete = "gamma", "dispersion", False

    @property
    def shape(self) -> Floats | float:
        return self.weights / self.dispersion

    def violations(self, y: Floats) -> Iterator[Violation]:
        yield Violation(y <= 0, "is not positive", self._other_family)

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        shape = self.shape
        return shape * (np.log(shape * y) - eta - y * self.mean(-eta)) - np.log(y) - special.gammaln(shape)

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        weight = self.shape * y * self.mean(-eta)
        return Derivatives(weight - self.shape, weight, -weight)

    def dispersion_slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        shape, (score, weight, _) = self.shape, self.derivatives(y, eta)
        return score + shape * (special.digamma(shape) - np.log(shape * y) + eta), -score, -weight

    def variance(self, mean: Floats) -> Floats:
        return mean**2 / self.shape

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammainc(self.shape, self.shape * y * self.mean(-eta))

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        centre, variance = _log_of_gamma(self.shape)
        return np.log(self.shape) + self.link.of(y) - centre, variance


def _log_of_gamma(shape: Floats | float) -> tuple[Floats, Floats]:
    """The mean and the variance of the log of a gamma variable."""
    return special.digamma(shape), special.polygamma(1, shape)


def _logit_of_beta(a: Floats, b: Floats | float) -> tuple[Floats, Floats]:
    """Those of the logit of a beta variable, which is the difference of two such logs."""
    (first, of_first), (second, of_second) = _log_of_gamma(a), _log_of_gamma(b)
    return first - second, of_first + of_second


FAMILIES: dict[str, type[Distribution]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma)
}
