"""Scalar-on-function regression for longitudinal data, in which a curve's effect may change over time.

The data have one row for each visit: the subject, the time, the response, and the curve in columns such as
`w_0`, `w_1` and so on. `LDFR` is the model, `verify` has R repeat it, and `report` writes it up.

Examples:
    >>> import pyldfr
    >>> visits = pyldfr.datasets.simulate_paper(seed=1).visits
    >>> model = pyldfr.LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive")
    >>> model.fit(visits).tests()["hypothesis"].tolist()
    ['no effect', 'constant in time']
    >>> list(model.effect(1, window=(0, 0.5), average=True))
    ['estimate', 'se', 'lower', 'upper']
"""

from pyldfr import datasets, errors, evaluation, plot, testing
from pyldfr._data.curves import Curve
from pyldfr._io.files import read_visits
from pyldfr._io.reshape import reshape, visits_from_logger, visits_from_long
from pyldfr._models.base import _unpickle as _unpickle
from pyldfr._models.comparison import LFPCR, LPEER, LPFR
from pyldfr._models.fpca import LongitudinalFPCA
from pyldfr._models.ldfr import LDFR
from pyldfr._models.loading import load
from pyldfr._report import report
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
    "report",
    "reshape",
    "testing",
    "verify",
    "visits_from_logger",
    "visits_from_long",
]
