"""y successes in n trials, each with the probability p = 1 / (1 + exp(-eta))."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pyldfr._families.base import Derivatives, OutOfSupport
from pyldfr._families.kinds import Counts, logit_of_beta
from pyldfr._families.links import LOGIT
from pyldfr._numerics.arrays import Floats
from pyldfr._support.messages import quoted


class Binomial(Counts):
    name, link, has_classes = "binomial", LOGIT, True

    @property
    def is_binary(self) -> bool:
        return bool(np.all(self.trials == 1))

    @classmethod
    def refusals(cls, *, trials: bool, visit_effect: bool, variance_by: bool) -> Iterator[str]:
        yield from super().refusals(trials=False, visit_effect=visit_effect, variance_by=variance_by)
        if visit_effect and not trials:
            yield (
                f"{quoted('visit_effect')} is for counts, or successes of several {quoted('trials')}. A "
                "single trial cannot show it."
            )

    def out_of_support(self, y: Floats) -> Iterator[OutOfSupport]:
        yield from super().out_of_support(y)
        remedy = f"Use 0 and 1, or name a {quoted('trials')} column."
        yield OutOfSupport(y > self.trials, "exceeds the number of trials", remedy)

    def starting_eta(self, y: Floats) -> Floats:
        return special.logit((y + 0.5) / (self.trials + 1))

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        n = self.trials
        ways = 0.0 if self.is_binary else -np.log1p(n) - special.betaln(y + 1, n - y + 1)
        return self.weights * ways + self.kernel(y, eta)

    def kernel(self, y: Floats, eta: Floats) -> Floats:
        return self.weights * (y * eta - self.trials * np.logaddexp(0, eta))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        n, p, q = self.trials, special.expit(eta), special.expit(-eta)
        weight = self.weights * n * p * q
        return Derivatives(self.weights * (y * q - (n - y) * p), weight, weight * (q - p))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean) / self.trials

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        n, q = self.trials, special.expit(-eta)
        return np.where(y >= n, 1.0, q if self.is_binary else special.betainc(np.maximum(n - y, 1), y + 1, q))

    def crossing(self, y: Floats) -> tuple[Floats, Floats]:
        centre, variance = logit_of_beta(y + 1, np.maximum(self.trials - y, 1))
        return np.where(y >= self.trials, np.inf, centre), variance

    def plausible_range(self, y: Floats, offset: Floats) -> tuple[float, float]:
        return -np.inf, np.inf
