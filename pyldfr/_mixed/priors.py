"""Proper priors for variances and length scales.

A variance v has a beta prime law: with x = v / mode, minus twice the log density of log v is

    phi = (a + b) log((b + a x) / (b + a)) - a log x.

It is 0 at the mode. Far below, it falls by a for each unit of log v, and far above it rises by b. In the
criterion's own terms these are degrees of freedom, so the data overrule a small a or b at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyldfr._numerics.arrays import Floats


@dataclass(frozen=True)
class Prior:
    mode: float
    below: float  # a
    above: float  # b


class Priors:
    """Those of several variances, as arrays in the order of `names`."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.names = list(priors)
        table = [(prior.mode, prior.below, prior.above) for prior in priors.values()]
        self.mode, self.below, self.above = np.reshape(table, (-1, 3)).T

    def of(self, values: Mapping[str, float]) -> Floats:
        return np.array([values[name] for name in self.names])

    def penalty(self, v: Floats) -> Floats:
        """phi."""
        a, b, x = self.below, self.above, v / self.mode
        return (a + b) * np.log1p(a * (x - 1) / (a + b)) - a * np.log(x)

    def push(self, v: Floats) -> Floats:
        """The derivative of phi in log v is this less a."""
        a, b, x = self.below, self.above, v / self.mode
        return (a + b) * a * x / (b + a * x)

    def curvature(self, v: Floats) -> Floats:
        """Its second derivative."""
        push = self.push(v)
        return push * (1 - push / (self.below + self.above))
