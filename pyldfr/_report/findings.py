"""The tests, the effects and the checks, as plain sentences. Nothing here is HTML."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyldfr._models.internals import analysis_of, model_of, tested
from pyldfr._models.ldfr import LDFR
from pyldfr._report import contrasts, sizes
from pyldfr._report.capture import attempt
from pyldfr._results.checks.assumptions import DEPARTURES, LINEARITY
from pyldfr._results.checks.residual_checks import SHARED_OCCASIONS
from pyldfr._results.inference.hypotheses import CONSTANT_IN_TIME, EVIDENCE, NO_EFFECT
from pyldfr._support.messages import setting
from pyldfr._verify import Verification, report
from pyldfr.plot._axes import response_label

_STRONG, _FLOOR = 0.001, 1e-4  # p-values; the tests give none below the floor
_CURVES_HELP = "curves help"
_CHECKS = {  # what each says when it passes, and when it fails
    "outliers": ("No response lies far from the model.", "Some responses lie far from the model."),
    "serial correlation": (
        "Successive responses are no more alike than the model expects.",
        "Successive responses are more alike than the model allows.",
    ),
    "dispersion": (
        "The counts scatter about as much as the model expects.",
        "The counts do not scatter as the model expects.",
    ),
    "unequal variance": ("The variance around the model is about constant.", "The variance is not constant."),
    SHARED_OCCASIONS: (
        "The model allows well enough for what subjects with the same curve share.",
        "Subjects share more than the model allows.",
    ),
    DEPARTURES: (
        "As the published method assumes, no effect of a single visit's own curve shows.",
        "The published method's assumption does not hold.",
    ),
    LINEARITY: ("No bend in the association shows.", "The association bends."),
    "bootstrap": ("", "The bootstrap does not suit this study."),
    _CURVES_HELP: (
        "The model does better with the curves than without.",
        "The curves do not clearly improve the model.",
    ),
}
_AGAINST_THE_TESTS = (  # that check's words, where the tests point the other way
    "The curves improve the fit, but the tests need fewer assumptions than that check, so go by the tests.",
    "The association that the tests found does not clearly improve this model's predictions.",
)


@dataclass
class Finding:
    headline: str
    sentences: list[str] = field(default_factory=list)
    points: list[str] = field(default_factory=list)
    remark: str = ""
    caution: bool = False
    answers: dict[str, list[str]] = field(default_factory=dict)  # of each method, if both are given


def p_text(p: float) -> str:
    if p <= _FLOOR * (1 + 1e-9):
        return "p ≤ 0.0001"
    if p >= 0.1:
        return f"p = {p:.2f}"
    return f"p = {p:.3f}" if p >= 0.01 else f"p = {p:.4f}"


def of_terms(model: LDFR) -> list[Finding]:
    """One finding for each curve, and one for all the other terms."""
    fitted, failures = model_of(model), list[str]()
    table = pd.DataFrame(columns=["term", "hypothesis", "p_value"])
    with attempt("The tests", failures):
        table = model.tests()
    found = [Finding("The tests are missing", failures, caution=True)] if failures else []
    for predictor in fitted.predictors:
        own = table[table["term"] == predictor.name].drop_duplicates("hypothesis")
        table = table.drop(own.index)
        found.append(
            _of_curve(model, predictor.name, dict(zip(own["hypothesis"], own["p_value"], strict=True)))
        )
    if not fitted.predictors:
        found.append(
            Finding(
                "This model has no curves",
                [f"It follows {response_label(fitted)} over time."] * fitted.schema.has_time,
            )
        )
    if len(table):
        points = [
            _of_variable(model, term, p) for term, p in zip(table["term"], table["p_value"], strict=True)
        ]
        how = "Each is tested in the adaptive model, with the rest taken into account."
        found.append(Finding("Other variables", [how], points))
    return found


def _evidence(p: float, claim: str) -> str:
    if np.isnan(p):
        return f"It could not be tested whether {claim}."
    strength = "no clear"
    if p < EVIDENCE:
        strength = "strong" if p < _STRONG else "some"
    return f"There is {strength} evidence that {claim} ({p_text(p)})."


def _of_variable(model: LDFR, term: Hashable, p: float) -> str:
    roles = {variable.role for variable in model_of(model).schema.variables if variable.name == term}
    if not roles or (roles <= {"curves_by", "by"} and "curves_by" in roles and model.by != term):
        return _evidence(p, f"the curves' association differs between the levels of {model.curves_by}")
    verdict = _evidence(p, f"{term} is associated with {response_label(model_of(model))}")
    return " ".join([verdict, *(sizes.of_covariate(model, term) if p < EVIDENCE else [])])


def _of_curve(model: LDFR, curve: str, tests: dict[str, float]) -> Finding:
    fitted, response = model_of(model), response_label(model_of(model))
    p_effect, p_constant = tests.get(NO_EFFECT, np.nan), tests.get(CONSTANT_IN_TIME, np.nan)
    if analysis_of(model).tested.shared_advice:
        return Finding(
            f"The association of {curve} with {response} cannot be judged from this fit",
            [
                "Different subjects have the same curves at some visits, and share other influences there "
                "too. That can look like an association. The failed check below says how to allow for it. "
                "Until then, the maps overstate the evidence."
            ],
            caution=True,
        )
    matters = p_effect < EVIDENCE
    varies = matters and p_constant < EVIDENCE
    if np.isnan(p_effect):
        headline = f"The association of {curve} with {response} is untested"
    elif varies:
        headline = f"{curve} is associated with {response}, in a way that changes over time"
    elif matters:
        headline = f"{curve} is associated with {response}"
    else:
        headline = f"No clear evidence that {curve} is associated with {response}"
    sentences = [_evidence(p_effect, f"the curve {curve} is associated with {response}")]
    if p_effect >= EVIDENCE:
        sentences.append("That does not show that there is no association: the study may have missed one.")
    if fitted.schema.has_time:
        sentences.append(_evidence(p_constant, "the association changes over the study"))
    if matters and p_constant >= EVIDENCE:
        sentences.append("It may still change, by less than this study can detect.")
    if p_effect >= EVIDENCE > p_constant:
        sentences.append("The two tests disagree, so take this as a hint only.")
    if p_effect >= EVIDENCE:
        sentences.append("Read the sizes below as what the data allow, and not as findings.")

    borrows_tests = tested(model) is not model
    if borrows_tests:
        sentences.append("These p-values are from the adaptive model, as the paper has no tests.")

    finding = Finding(headline, sentences)
    with attempt("The size of the association", finding.points):
        quoted = contrasts.quoted_fit(model)
        change = contrasts.overall(quoted, curve)
        finding.remark = sizes.remark(quoted, change)
        if quoted is not model:
            sentences.append(
                "So are the sizes and the maps, as the published method's assumptions do not hold here. "
                "The table has both methods' answers."
            )
            finding.answers = {
                "The adaptive method": sizes.answer(quoted, change),
                "The published method, not to be quoted": [
                    *sizes.answer(model, change),
                    analysis_of(model).caution,
                ],
            }
        elif borrows_tests:
            sentences.append("The sizes and the maps are the published method's.")
        for by in list(fitted.schema.levels("curves_by")) or [None]:
            prefix = "" if by is None else f"For {model.curves_by} {by}: "
            points = sizes.points(quoted, change, by, matters=matters, varies=varies)
            finding.points += [prefix + point for point in points]
    return finding


def of_checks(model: LDFR) -> Finding:
    finding = Finding("The checks are missing", caution=True)
    with attempt("The checks", finding.sentences):
        checks = model.checks()
        checks = checks[checks["value"].notna() | ~checks["ok"]]
        words = {name: _CHECKS.get(name, (f"Passed: {name}.", f"Failed: {name}.")) for name in checks.index}
        advice = checks["advice"].to_dict()
        if _CURVES_HELP in words and checks["ok"][_CURVES_HELP] != _finds_a_curve(model):
            words[_CURVES_HELP], advice[_CURVES_HELP] = _AGAINST_THE_TESTS, _other_method(model)
        passed = " ".join(words[name][0] for name in checks.index[checks["ok"]])
        failed = [f"{words[name][1]} {advice[name]}".strip() for name in checks.index[~checks["ok"]]]
        if not failed:
            return Finding("The model passed its checks", [passed])
        headline = f"The model failed {len(failed)} of its {len(checks)} checks"
        sentences = ["Read the findings with care. The remedies are for whoever runs the analysis."]
        return Finding(headline, sentences, failed, passed, caution=True)
    return finding


def _finds_a_curve(model: LDFR) -> bool:
    tests = model.tests()
    of_curves = tests["term"].isin([predictor.name for predictor in model_of(model).predictors])
    return bool((tests["p_value"][of_curves & (tests["hypothesis"] == NO_EFFECT)] < EVIDENCE).any())


def _other_method(model: LDFR) -> str:
    return (
        ""
        if tested(model) is model
        else f"The published method uses only what lasts. Try {setting('method', 'adaptive')}."
    )


def of_verification(result: Verification) -> Finding:
    sentences = [
        report.headline(result),
        "R was asked to repeat each step: the curves' patterns (components), their course over time "
        "(dynamics), the regression, its intervals and its tests. "
        "This checks the arithmetic, not whether the model suits the data.",
    ]
    headline = "R agrees in the steps that it repeated" if result.passed else "R has not confirmed the fit"
    return Finding(
        headline, sentences, report.verdicts(result), " ".join(report.remarks(result)), not result.passed
    )
