"""Longitudinal dynamic functional regression: a repeated response on a curve whose effect changes in time."""

from pyldfr import datasets, errors, evaluation, plot, testing
from pyldfr._data.curves import Curve
from pyldfr._io.files import read_visits
from pyldfr._io.reshape import reshape, visits_from_logger, visits_from_long
from pyldfr._models.base import _unpickle as _unpickle
from pyldfr._models.comparison import LFPCR, LPEER, LPFR
from pyldfr._models.fpca import LongitudinalFPCA
from pyldfr._models.ldfr import LDFR
from pyldfr._models.loading import load
from pyldfr._support import __version__
from pyldfr._verify import Verification, verify

__all__ = [
    "LDFR",
    "LFPCR",
    "LPEER",
    "LPFR",
    "Curve",
    "LongitudinalFPCA",
    "Verification",
    "__version__",
    "datasets",
    "errors",
    "evaluation",
    "load",
    "plot",
    "read_visits",
    "reshape",
    "testing",
    "verify",
    "visits_from_logger",
    "visits_from_long",
]
