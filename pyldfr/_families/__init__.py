"""The response's distribution given the linear predictor eta.

A family is one class in its own file, its name in FAMILIES, and its entry in r_scripts/design.R.

base        what a family must say, and what follows from that
kinds       what counts have in common, and what measurements do
links       from the mean to eta and back
slopes      derivatives in the family's own parameters
predictive  the law of a new response whose eta is uncertain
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
