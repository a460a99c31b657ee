"""A count with the mean and the variance exp(eta)."""

from scipy import special

from pyldfr._families.base import Derivatives
from pyldfr._families.kinds import Counts, log_of_gamma
from pyldfr._numerics.arrays import Floats


class Poisson(Counts):
    name, longer_tails = "poisson", ("family", "negative_binomial")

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
        return log_of_gamma(y + 1)
