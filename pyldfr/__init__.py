"""Longitudinal dynamic functional regression: a repeated response on a curve whose effect changes in time."""

from pyldfr import datasets, errors, evaluation
from pyldfr._estimators.base import load
from pyldfr._estimators.fpca import LongitudinalFPCA
from pyldfr._estimators.ldfr import LDFR
from pyldfr._estimators.rivals import LPEER, LPFR
from pyldfr._files import read_visits, visits_from_logger, visits_from_long
from pyldfr._version import __version__
from pyldfr._visits.curves import Curve

__all__ = [
    "LDFR",
    "LPEER",
    "LPFR",
    "Curve",
    "LongitudinalFPCA",
    "__version__",
    "datasets",
    "errors",
    "evaluation",
    "load",
    "read_visits",
    "visits_from_logger",
    "visits_from_long",
]
