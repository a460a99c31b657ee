"""R repeats a fit, and the two are compared.

There is one route: the fit is exported, and its script runs in a new R. That script has the comparisons, and
_export/answers.py their tolerances.

Modules
    run       the export, the script, and what numpy checks where R cannot
    report    the differences, and the verdicts that follow from them
"""

from pyldfr._verify.report import Verification
from pyldfr._verify.run import verify

__all__ = ["Verification", "verify"]
