"""The response's distribution given the linear predictor.

A new family needs a subclass of `Distribution` in a file of its own, and `poisson.py` is the shortest
example. docs/contributing.md lists where it is then named.

Notation
    A response y has the linear predictor eta, the mean mu with g(mu) = eta for the link g, the dispersion
    phi, and the log-likelihood l(eta). Its score is l', and its weight is -l''.

Modules
    base          what a family must provide, and what follows from that
    kinds         what the families of counts share, and what those of measurements do
    links         from the mean to eta and back
    slopes        the likelihood's derivatives in the family's own parameters
    predictive    the distribution of a new response whose eta is uncertain
    gaussian, student_t, binomial, poisson, negative_binomial, gamma, tweedie, beta
"""

from pyldfr._families.base import Distribution
from pyldfr._families.beta import Beta
from pyldfr._families.binomial import Binomial
from pyldfr._families.gamma import Gamma
from pyldfr._families.gaussian import Gaussian
from pyldfr._families.negative_binomial import NegativeBinomial
from pyldfr._families.poisson import Poisson
from pyldfr._families.student_t import StudentT
from pyldfr._families.tweedie import Tweedie

__all__ = [
    "FAMILIES",
    "Beta",
    "Binomial",
    "Distribution",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Tweedie",
]

FAMILIES: dict[str, type[Distribution]] = {
    family.name: family
    for family in (Gaussian, StudentT, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie, Beta)
}
