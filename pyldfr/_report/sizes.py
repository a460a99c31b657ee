"""The size of a curve's association, as plain sentences."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyldfr._models.internals import model_of, tested
from pyldfr._models.ldfr import LDFR
from pyldfr._report import contrasts
from pyldfr._report.contrasts import Contrast
from pyldfr._results.inference import exposure
from pyldfr._results.model import Model
from pyldfr._support.options import Part
from pyldfr.plot._axes import response_label, time_names, window_label

_HIGH = 0.99  # the quantile of the curves' averages that is quoted from the exposure-response curve
_MOST_WINDOWS = 4
_MOST_LEVELS = 5  # of a factor, for each to have a sentence; the table of covariates has them all
_VAGUE = 1000  # a ratio whose limits differ so many times over has no size worth quoting
_ONCE = {"trajectory": "", "departure": " at one visit only"}
_UNSEEN = {
    "trajectory": "Such differences hardly last, so the data say little of a lasting change.",
    "departure": "Such differences persist or move only gradually, so the data say little of a change at one "
    "visit alone.",
}


def remark(model: LDFR, change: Contrast) -> str:
    if np.ndim(change.amount):
        text = (
            "These curves hardly rise or fall as a whole, so their commonest change of shape is quoted. "
            "The patterns are drawn in the last section."
        )
    else:
        text = (
            f"A change of {change.amount:,g} is {change.in_sds:.1f} standard deviations of the average of "
            f"{change.curve}, over all the rows."
        )
    if contrasts.visit_word(model_of(model)) == "visit":
        text += " Unless one visit is named, a change is a lasting one."
    text += " All else in the model is held equal."
    if model.nonlinear:
        text += " The model is nonlinear: sizes are averages, and do not scale."
    return text


def answer(model: LDFR, change: Contrast) -> list[str]:
    """The average between-subject effect, which is the one that both methods estimate."""
    fitted, found = model_of(model), []
    if not any(term.size for term in fitted.formula.terms if term.regressor.is_of_curve):
        return ["It gives no estimate, as nothing of these curves lasts."]
    for by in list(fitted.schema.levels("curves_by")) or [None]:
        size = _in_words(fitted, *_numbers(model, change, by, None, "trajectory"))
        level = "" if by is None else f" and for {model.curves_by} {by}"
        always = f" at every {contrasts.visit_word(fitted)}" * fitted.schema.has_time
        found.append(f"With {change.words}{always}{level}, {size}.")
    return found


def of_covariate(model: LDFR, name: Hashable) -> list[str]:
    """From the fit that made the tests."""
    fitted, table = model_of(tested(model)), tested(model).coefficients_[["estimate", "lower", "upper"]]
    table = table if fitted.family.link.ratio is None else np.exp(table)
    leads = {}
    for variable in fitted.schema.variables:
        if variable.name == name and variable.role == "covariate":
            if (levels := variable.levels) is None:
                leads = {str(name): "With one unit more"}
            elif len(levels) <= _MOST_LEVELS:
                leads = {f"{name}[{x}]": f"For {x} against {levels[0]}" for x in levels[1:]}
    return [f"{lead}, {_in_words(fitted, *table.loc[row])}." for row, lead in leads.items()]


def points(model: LDFR, change: Contrast, by: Hashable, *, matters: bool, varies: bool) -> list[str]:
    """`matters` and `varies` are the tests' verdicts, with which the sentences must agree."""
    n_signs, places = _windows(model, change.curve, by, varies=varies) if matters else (0, [])
    if not change.occurs(model):
        return places
    part, *others = parts = contrasts.parts(model, change.curve)
    overall = {each: _numbers(model, change, by, None, each) for each in parts}
    size = _in_words(model_of(model), *overall[part])
    found = [f"With {change.words}{_ONCE[part]}, {size}{_on_average(model)}."]
    if varies:
        reverses, course = _course(model, change, by, part)
        found = [*course, *found] if reverses else [*found, *course]
    found += [
        f"With that change{_ONCE[other]}, {_in_words(model_of(model), *overall[other])}." for other in others
    ]
    if model.nonlinear and matters and by is None and not np.ndim(change.amount):
        found.append(_exposure(model, change.curve))
    if contrasts.has_two_parts(model, change.curve):
        found += [sentence for each, sentence in _UNSEEN.items() if each not in parts]

    is_clear = any(not _holds_no_change(model_of(model), *limits) for _, *limits in overall.values())
    if is_clear and not matters:
        found.append(
            "By itself, an interval here would point to an association. But the test allows for all the "
            "changes that could have been quoted, so take that as a hint only."
        )
    if n_signs > 1:
        lead = "The curve acts in opposite directions in different places, so their sum says little."
        return [lead, *places, *found]
    if matters and not is_clear and (other := tested(model)) is not model:
        part = contrasts.parts(other, change.curve)[0]
        size = _in_words(model_of(other), *_numbers(other, change, by, None, part))
        found.append(f"By the adaptive model, which made the test, with that change{_ONCE[part]}, {size}.")
    elif matters and not is_clear:
        found.append(
            "The evidence comes from other changes than one of the whole curve"
            + (", or from some times only." if varies else ".")
        )
    return [*places, *found] if n_signs and not is_clear else [*found, *places]


def _course(model: LDFR, change: Contrast, by: Hashable, part: Part) -> tuple[bool, list[str]]:
    """For an association that the test found to change: whether its sign does, and its two extremes."""
    fitted, times = model_of(model), contrasts.extremes(model, change, by, part)
    sizes = [_numbers(model, change, by, times[[j]], part) for j in range(len(times))]
    found = [
        f"At {_when(model, times[[j]])}, with {change.words}{_ONCE[part]}, {_in_words(fitted, *size)}."
        for j, size in enumerate(sizes)
    ]
    difference = change.effect(model, times[[-1]], by=by, part=part, versus_time=times[0])
    if _holds_no_change(fitted, *difference.iloc[0, -2:]):
        unclear = "These two do not clearly differ. What changes is the effect of other shapes."
        return False, [*found, unclear]
    null = 0 if fitted.family.link.ratio is None else 1
    reverses = max(size[1] for size in sizes) > null > min(size[2] for size in sizes)
    lead = "The association changes its direction, so its average says little. " * reverses
    return reverses, [f"{lead}These are its extremes, which may overstate the difference.", *found]


def _exposure(model: LDFR, curve: str) -> str:
    fitted = model_of(model)
    averages = exposure.averages(fitted, fitted.find(curve))
    usual, high = exposure.quantile(averages, 0.5), exposure.quantile(averages, _HIGH)
    table = model.exposure_response(high, usual, curve=curve, ratio=fitted.family.link.ratio is not None)
    size = _in_words(fitted, *table.iloc[0, [-4, -2, -1]])
    return f"Where {curve} averages a high {high:g}, and not the usual {usual:g}, {size}."


def _windows(model: LDFR, curve: str, by: Hashable, *, varies: bool) -> tuple[int, list[str]]:
    """How many signs the curve's windows have, and a sentence for each of the widest."""
    for part in contrasts.parts(model, curve):
        if found := contrasts.windows(model, curve, by, part):
            widest = sorted(found, key=lambda one: np.ptp(one[0].window or 0))[-_MOST_WINDOWS:]
            said = [_of_window(model, one[0], by, part, rises=one[1]) for one in found if one in widest]
            said[-1] += " The data chose where to look, so such sizes may overstate."
            return len({rises for _, rises in found}), said + (_clearest(model, curve, by) if varies else [])
    if clearest := _clearest(model, curve, by):
        return 0, clearest
    sentence = f"No single part of the {'present ' * bool(model.lags)}curve stands out from the uncertainty."
    if (hint := contrasts.pointwise_window(model, curve, by)) is not None:
        sentence += (
            f" Judged one point at a time, which is less strict, the association is clearest"
            f"{_where(model, hint)}."
        )
    return 0, [sentence]


def _of_window(model: LDFR, rise: Contrast, by: Hashable, part: Part, *, rises: bool) -> str:
    fitted = model_of(model)
    direction = f"{'more' if rises else 'less'} {response_label(fitted)}"
    place = f"More {rise.curve}{_where(model, rise)} goes with {direction}."
    if not rise.occurs(model):
        return f"{place} No size is quoted, as the curves hardly change there alone."
    size = _in_words(fitted, *_numbers(model, rise, by, None, part))
    return f"{place} With {rise.words}{_ONCE[part]}, {size}{_on_average(model)}."


def _where(model: LDFR, rise: Contrast) -> str:
    layout = model_of(model).schema.curves[model_of(model).find(rise.curve)]
    return window_label(layout, rise.window) + " along the curve" * (not layout.is_lags)


def _on_average(model: LDFR) -> str:
    return ", on average over the study" * model_of(model).schema.has_time


def _clearest(model: LDFR, curve: str, by: Hashable) -> list[str]:
    """Of the place and the time at which the map is most clear of zero, if it is anywhere."""
    for part in contrasts.parts(model, curve) if model_of(model).schema.has_time else []:
        if (clearest := contrasts.clearest_window(model, curve, by, part)) is None:
            continue
        rise, time = clearest
        place = f"The association is clearest{_where(model, rise)}, at {_when(model, time)}."
        if not rise.occurs(model):
            return [f"{place} No size is quoted for that window, as the curves hardly change there alone."]
        size = _in_words(model_of(model), *_numbers(model, rise, by, time, part))
        caution = "As the clearest place was picked, this may overstate."
        return [f"{place} With {rise.words}{_ONCE[part]}, {size}. {caution}"]
    return []


def _when(model: LDFR, time: pd.Index) -> str:
    return f"{model.time} {time_names(time)[0]}"


def _numbers(model: LDFR, change: Contrast, by: Hashable, time: pd.Index | None, part: Part) -> list[float]:
    """The estimate and its limits at one time, or else on average."""
    table = change.effect(model, time, by=by, average=time is None, part=part)
    return table.iloc[0, [-4, -2, -1]].astype(float).tolist()


def _holds_no_change(model: Model, lower: float, upper: float) -> bool:
    return lower <= (0 if model.family.link.ratio is None else 1) <= upper


def _in_words(model: Model, estimate: float, lower: float, upper: float) -> str:
    if not np.isfinite([estimate, lower, upper]).all():
        return "the data give no finite estimate"
    response, ratio = response_label(model), model.family.link.ratio
    if ratio is not None and upper > _VAGUE * lower:
        return f"the {ratio} is too uncertain to quote (95% interval: {lower:.3g} to {upper:.3g})"
    # Two digits of the margin; of a ratio, the smaller margin.
    margin = max(estimate - lower, 1e-12)
    decimals = int(np.clip(1 - np.floor(np.log10(margin)), 0, 12))

    def spell(value: float, sign: str = "") -> str:
        tiny = ratio is not None and value < 10.0**-decimals
        text = f"{value:{sign}.2g}" if abs(value) >= 1e9 or tiny else f"{value:{sign},.{decimals}f}"
        return text.replace("-", "\N{MINUS SIGN}")

    if ratio is None:
        interval = f"95% interval for the change: {spell(lower, '+')} to {spell(upper, '+')}"
        claim = f"{response} is {spell(abs(estimate))} {'higher' if estimate >= 0 else 'lower'}"
    else:
        interval = f"95% interval: {spell(lower)} to {spell(upper)}"
        claim = f"{model.family.link.multiplied.format(response)} multiplied by {spell(estimate)}"
    if _holds_no_change(model, lower, upper):
        interval += ", which includes no change"
    return f"{claim} ({interval})"
