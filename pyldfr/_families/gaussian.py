"""y ~ N(eta, phi)."""

import numpy as np
from scipy import special

from pyldfr._families.base import Derivatives, Parameter
from pyldfr._families.kinds import Measurements
from pyldfr._numerics.arrays import Floats


class Gaussian(Measurements):
    name, parameters = "gaussian", (Parameter("residual", reach=25),)
    r_engines, is_quadratic, longer_tails = ("nlme", "mgcv"), True, ("family", "student_t")

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        return -((y - eta) ** 2 / self.phi + np.log(2 * np.pi * self.phi)) / 2

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        precision = 1 / self.variance(eta)
        return Derivatives((y - eta) * precision, precision, np.zeros_like(eta))

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean) * self.phi

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.ndtr((y - eta) / np.sqrt(self.phi))

    def predictive_quantile(self, eta: Floats, sd: Floats, z: Floats) -> Floats:
        return eta + z * self.predictive_sd(eta, sd)

    def quantile_residuals(self, y: Floats, eta: Floats, sd: Floats) -> Floats:
        return (y - eta) / self.predictive_sd(eta, sd)
