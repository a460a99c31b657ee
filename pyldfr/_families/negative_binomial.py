"""A count with the mean mu = exp(eta) and the variance mu + mu^2 / theta; p = mu / (mu + theta)."""

import numpy as np
from scipy import special

from pyldfr._families.base import Derivatives, Parameter
from pyldfr._families.kinds import Counts, logit_of_beta
from pyldfr._numerics.arrays import Floats


class NegativeBinomial(Counts):
    name, parameters = "negative_binomial", (Parameter("theta", reach=16),)

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        return self.kernel(y, eta) - self.weights * (np.log(y + self.phi) + special.betaln(y + 1, self.phi))

    def kernel(self, y: Floats, eta: Floats) -> Floats:
        log_odds = eta - np.log(self.phi)
        return self.weights * (y * log_odds - (y + self.phi) * np.logaddexp(0, log_odds))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        theta, p = self.phi, special.expit(eta - np.log(self.phi))
        weight = self.weights * (y + theta) * p * (1 - p)
        return Derivatives(self.weights * (y - (y + theta) * p), weight, weight * (1 - 2 * p))

    def variance(self, mean: Floats) -> Floats:
        return mean + mean**2 / self.phi

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.betainc(self.phi, y + 1, special.expit(np.log(self.phi) - eta))

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        centre, variance = logit_of_beta(y + 1, self.phi)
        return np.log(self.phi) + centre, variance
