"""A positive response with the mean mu = exp(eta), the variance phi mu^2, and so the shape k = 1 / phi."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pyldfr._families.base import Derivatives, Distribution, OutOfSupport, Parameter
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import setting


class Gamma(Distribution):
    name, parameters, weights_are_precisions = "gamma", (Parameter("dispersion"),), True

    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]:
        remedy = f"Correct it, or choose another family. {setting('family', 'tweedie')} allows exact zeros."
        yield OutOfSupport(y <= 0, "is not positive", remedy)

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        k = 1 / self.phi
        return k * (np.log(k * y) - eta - y * self.mean(-eta)) - np.log(y) - special.gammaln(k)

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        weight = y * self.mean(-eta) / self.phi
        return Derivatives(weight - 1 / self.phi, weight, -weight)

    def variance(self, mean: Floats) -> Floats:
        return self.phi * mean**2

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammainc(1 / self.phi, y * self.mean(-eta) / self.phi)
