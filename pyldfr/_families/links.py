"""Links g, with g(mean) = eta."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyldfr._numerics.arrays import Floats

_LARGEST_EXPONENT = 300  # so that the square of a mean is still a finite double


@dataclass(frozen=True)
class Link:
    name: str
    of: Callable[[Floats], Floats]  # mean -> eta, finite even at the edge of the means
    inverse: Callable[[Floats], Floats]  # eta -> mean
    slope: Callable[[Floats], Floats]  # eta -> d mean / d eta
    ratio: str | None = None  # what the exponential of a difference in eta is called
    multiplied: str = ""  # by that ratio, in a sentence about the response {}


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))


def _log(mean: Floats) -> Floats:
    return np.log(np.maximum(mean, 1e-300))


def _logit(mean: Floats) -> Floats:
    return special.logit(np.clip(mean, 1e-15, 1 - 1e-15))


def _logistic_density(eta: Floats) -> Floats:
    return special.expit(eta) * special.expit(-eta)


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LOG = Link("log", _log, _exp, _exp, "ratio of means", "the mean of {} is")
LOGIT = Link("logit", _logit, special.expit, _logistic_density, "odds ratio", "the odds of {} are")
