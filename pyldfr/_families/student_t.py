"""(y - eta) / sqrt(phi) has Student's t law with nu degrees of freedom. Below, r = y - eta and s = nu phi."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import special

from pyldfr._families.base import Derivatives, Parameter
from pyldfr._families.kinds import Measurements
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import setting
from pyldfr.errors import MisfitWarning, PyldfrWarning

_N_SCALES = 64


class StudentT(Measurements):
    # As in mgcv's scat, nu is at least 3, so that the variance is finite and moderate.
    name, parameters = "student_t", (Parameter("squared scale", reach=25), Parameter("df", 3.0, reach=11))
    is_concave = False

    @property
    def nu(self) -> float:
        return self.shape[0]

    def starting(self, y: Floats, offset: Floats) -> Self:
        return replace(super().starting(y, offset), shape=(8.0,))

    def starting_eta(self, y: Floats) -> Floats:
        """A wild response must not set the scale, nor begin as one that fits."""
        low, high = np.quantile(y, [0.02, 0.98])
        return np.clip(y, low, high) if low < high else y

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        nu, s = self.nu, self.nu * self.phi
        return -special.betaln(nu / 2, 0.5) - (np.log(s) + (nu + 1) * np.log1p((y - eta) ** 2 / s)) / 2

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        r, weight = y - eta, self.positive_weight(y, eta)
        share = r**2 * weight / (self.nu + 1)  # r^2 / (s + r^2)
        return Derivatives(
            weight * r, weight * (1 - 2 * share), 2 * r * weight**2 * (3 - 4 * share) / (self.nu + 1)
        )

    def expected_weight(self, eta: Floats) -> Floats:
        return np.ones_like(eta) * (self.nu + 1) / (self.nu + 3) / self.phi

    def positive_weight(self, y: Floats, eta: Floats) -> Floats:
        """The expected precision of the row's error, given r (Lange, Little and Taylor 1989)."""
        return (self.nu + 1) / (self.nu * self.phi + (y - eta) ** 2)

    def laplace_weight(self, y: Floats, eta: Floats) -> Floats:
        """It equals the weight to the third order in r."""
        s = self.nu * self.phi
        return (self.nu + 1) / s / (1 + (y - eta) ** 2 / s) ** 3

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean) * self.phi * self.nu / (self.nu - 2)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.stdtr(self.nu, (y - eta) / np.sqrt(self.phi))

    def cautions(self, y: Floats, eta: Floats) -> Iterator[tuple[str, type[PyldfrWarning] | None]]:
        if (tied := np.unique(y, return_counts=True)[1].max() / len(y)) > 0.5:
            yield (
                (
                    f"{tied:.0%} of the responses have one value, so Student's t takes the others for "
                    "outliers and ignores them. For an amount with many zeros, use "
                    f"{setting('family', 'tweedie')}."
                ),
                MisfitWarning,
            )
        elif self.nu < self.parameters[1].least + 0.01:
            yield (
                (
                    "The degrees of freedom are at their lower limit of 3. The tails may be longer still, "
                    "and bands for an observation then too narrow."
                ),
                None,
            )

    def predictive_cdf(self, y: Floats, eta: Floats, sd: Floats) -> Floats:
        """The error is N(0, phi / e^x), where x has the density exp(a (x - e^x)) and a = nu / 2."""
        a = self.nu / 2
        x = np.linspace(-7 / np.sqrt(a) - 24 / a, np.log1p(7 / np.sqrt(a) + 24 / a), _N_SCALES)
        shares = special.softmax(a * (x - np.exp(x)))
        return shares @ special.ndtr((y - eta) / np.sqrt(sd**2 + self.phi * np.exp(-x)[:, None]))
