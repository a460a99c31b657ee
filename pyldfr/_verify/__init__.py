"""Have R repeat each step of a fit, and compare.

Each step is given the inputs that it had in the fit, so that a difference shows in its own step alone.

    report        the differences, and the verdicts that follow from them
    step_one      the mean and eigenfunctions, and the dynamics, against refund
    stored        what the model keeps of its curves, against the curves
    regression    the mixed model, against nlme and mgcv
    adaptive      an adaptive fit's mixed model, intervals and tests, against its exported script
"""

import math
import warnings

from pyldfr._data.columns import as_frame
from pyldfr._export import is_stated_adaptive
from pyldfr._models.internals import analysis_of, model_of
from pyldfr._models.regression import Regression
from pyldfr._numerics.runtime import single_threaded
from pyldfr._results.fitted_rows import OtherCurvesError, fitted_frame, visit_of_rows
from pyldfr._support.options import Table
from pyldfr._verify.regression import check_adaptive, check_regression
from pyldfr._verify.report import COMPONENTS, INTERVALS, TESTS, Findings, Verification
from pyldfr._verify.step_one import check_step_one, check_stored
from pyldfr.errors import OptionError, PyldfrWarning

__all__ = ["Verification", "verify"]


@single_threaded()
def verify(model: Regression, visits: Table) -> Verification:
    """Have R repeat each step of `model` on its `visits`, and compare the results.

    refund repeats the mean and eigenfunctions, and the dynamics. nlme and mgcv repeat the regression, on a
    subsample of the subjects if all of them would take minutes. For an adaptive fit, R also repeats the
    intervals and the tests. The report has a verdict for each step, and names what was not checked.
    """
    if not isinstance(model, Regression):
        raise OptionError(f"verify takes a fitted LDFR, LPFR, LPEER or LFPCR, not a {type(model).__name__}.")
    own = model_of(model)
    findings = Findings(dict(own.backend.versions), not_checked=_not_checked(model))
    try:
        frame = fitted_frame(own, as_frame(visits))
        places = visit_of_rows(own, frame)
    except OtherCurvesError as error:
        findings.compare(COMPONENTS, "python", [{"raw scores": math.inf}])
        findings.notes.append(str(error))
        return findings.report()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyldfrWarning)  # The fit gave them already.
        options = analysis_of(model).method.step_one
        for p, layout in enumerate(own.schema.curves):
            curves = layout.read(frame)
            assert curves is not None
            check_stored(own, p, curves, places, findings)
            check_step_one(own, p, curves, own.visits.take(places), options, findings)
        (check_adaptive if is_stated_adaptive(own) else check_regression)(model, frame, findings)
    return findings.report()


def _not_checked(model: Regression) -> dict[str, str]:
    if analysis_of(model).method.keeps_curves:
        return {
            INTERVALS: "Those of effects and of gamma are from a bootstrap in numpy. The script of to_r() "
            "repeats a few of its resamples.",
            TESTS: "They are from the adaptive model, which was not fitted here.",
        }
    reason = "R repeats them for an adaptive LDFR of this release."
    return {} if is_stated_adaptive(model_of(model)) else dict.fromkeys((INTERVALS, TESTS), reason)
