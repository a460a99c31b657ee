"""What the families of counts have in common, and what those of measurements do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from pyldfr._families.base import Distribution, OutOfSupport
from pyldfr._families.links import IDENTITY
from pyldfr._families.predictive import NORMAL_REACH
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import quoted, setting

MAD_OF_NORMAL = 0.6745


class Counts(Distribution):
    """Whole numbers from 0, whose variance follows from their mean."""

    has_scale = False
    longer_tails: ClassVar[tuple[str, object]] = "visit_effect", True

    @classmethod
    def refusals(cls, *, trials: bool, visit_effect: bool, variance_by: bool) -> Iterator[str]:
        yield from super().refusals(trials=trials, visit_effect=False, variance_by=variance_by)
        if variance_by and not cls.parameters:
            yield (
                f"The variance of a {cls.name} response follows from its mean, so {quoted('variance_by')} "
                f"has nothing to change. Counts can use it with {setting('family', 'negative_binomial')}."
            )

    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]:
        remedy = f"Correct it, or choose another family than {self.name!r}."
        yield OutOfSupport((y < 0) | (y % 1 > 0), "is not a count", remedy)

    def _quantile(self, eta: Floats, sd: Floats, z: Floats) -> Floats:
        """By bisection on a log scale, from Markov's bound, until the bracket holds one count."""
        share = special.ndtr(z)
        high = np.log1p(self.trials * self.mean(eta + NORMAL_REACH * sd) / (1 - share)) + 1
        low = np.full(len(eta), -1.0)

        def count(log: Floats) -> Floats:
            return np.floor(np.exp(log))

        while len(rows := np.flatnonzero((count(high) > count(low) + 1) & (high - low > 1e-9))):
            middle = (low[rows] + high[rows]) / 2
            below = self.take(rows).predictive_cdf(count(middle), eta[rows], sd[rows]) < share[rows]
            low[rows[below]], high[rows[~below]] = middle[below], middle[~below]
        return np.where(self.predictive_cdf(count(low), eta, sd) < share, count(high), count(low))

    def _mass(self, up_to: Floats, y: Floats, eta: Floats, sd: Floats) -> Floats:
        return up_to - (y > 0) * self.predictive_cdf(np.maximum(y - 1, 0), eta, sd)


class Measurements(Distribution):
    """y = eta plus a symmetric error, whose squared scale is the dispersion over the row's weight."""

    link, weights_are_precisions = IDENTITY, True

    @property
    def unit(self) -> float:
        return float(np.sqrt(self.dispersion / (np.mean(self.weights) if np.size(self.weights) else 1)))

    def error_variances(self) -> dict[str, float]:
        return {"residual": float(self.variance(np.zeros(1))[0])}

    def serial_loading(self) -> Floats | float:
        """As in lme, weights and ratios scale the whole error, its serial part too."""
        return np.sqrt(self.ratios / self.weights)

    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]:
        yield from ()

    def starting(self, y: Floats, offset: Floats) -> Self:
        sizes = np.abs(y - offset - np.median(y - offset)) * np.sqrt(self.weights)
        return replace(self, dispersion=float((np.median(sizes) or sizes.mean() or 1.0) / MAD_OF_NORMAL) ** 2)

    def starting_eta(self, y: Floats) -> Floats:
        return y

    def predictive_mean(self, eta: Floats, sd: Floats) -> Floats:
        return eta

    def predictive_sd(self, eta: Floats, sd: Floats) -> Floats:
        return np.sqrt(sd**2 + self.variance(eta))

    def plausible_range(self, y: Floats, offset: Floats) -> tuple[float, float]:
        low, high = np.min(y - offset), np.max(y - offset)
        return low - (high - low) / 2, high + (high - low) / 2


def log_of_gamma(shape: Floats | float) -> tuple[Floats, Floats]:
    """The mean and the variance of the log of a gamma variable."""
    return special.digamma(shape), special.polygamma(1, shape)


def logit_of_beta(a: Floats, b: Floats | float) -> tuple[Floats, Floats]:
    """Those of the logit of a beta variable, which is the difference of two such logs."""
    (first, of_first), (second, of_second) = log_of_gamma(a), log_of_gamma(b)
    return first - second, of_first + of_second
