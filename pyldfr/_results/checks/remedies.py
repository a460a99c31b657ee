"""What to do about a failed check. Each remedy is one that this model lacks, and can take."""

from collections.abc import Hashable

import numpy as np

from pyldfr._families.links import LOG
from pyldfr._mixed.variances import SERIAL
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results.model import Model
from pyldfr._support.messages import call, quoted, setting

_ALL_SERIAL = 100  # times the residual variance: the serial process has then taken over the noise
_LEAST_POWER, _GAMMA_POWER = 0.5, 1.75  # of the mean, in the variance


def _longer_tails(model: Model) -> str | None:
    remedy = model.family.longer_tails
    is_taken = model.formula.visit_effect and remedy == ("visit_effect", True)
    return None if remedy is None or is_taken or model.is_binary else setting(*remedy)


def for_outliers(model: Model) -> str:
    if model.fit.variances[SERIAL] > _ALL_SERIAL * model.family.error_variances().get("residual", np.inf):
        return (
            "If they are real, they are lasting jumps, which no family describes. Go by "
            f"{call('tests')}, which does not need normal errors."
        )
    if remedy := _longer_tails(model):
        return f"If they are real, use {remedy}."
    response, link = model.response.name, model.family.link
    if link.ratio and not model.family.at_edge(model.responses.response).any() and model.family.has_scale:
        return f"If they are real, fit the {link.name} of {response!r} with {setting('family', 'student_t')}."
    return (
        f"No family has longer tails for such a response, so fit again with {response!r} blank there, and "
        "compare."
    )


def for_correlation(model: Model) -> str:
    if not model.formula.serial:
        return f"Use {setting('serial', 'exponential')}."
    if model.formula.n_random < 2:
        return f"Use {setting('random', 'correlated')}."
    return (
        f"The model has a serial process and a slope already, so go by {call('tests')}, which does not need "
        "them."
    )


def for_wide_counts(model: Model) -> str:
    remedy = _longer_tails(model)
    return f"Use {remedy}." if remedy else "Look for a covariate that the model lacks, or for wrong counts."


def for_even_counts(model: Model) -> str:
    share = (
        f"Divide {model.response.name!r} by its {quoted('trials')}, and use"
        if model.schema.has("trials")
        else "Use"
    )
    if model.schema.has("offset"):
        share = f"Divide {model.response.name!r} by its exposure, drop the {quoted('offset')}, and use"
    return f"{share} {setting('family', 'gaussian')}, which has a variance of its own."


def for_variance(model: Model, column: Hashable) -> str:
    """The variance differs along this column."""
    taken = [spread.name for spread in model.schema.spreads]
    if column in taken:
        return (
            f"Cut {column!r} into a factor of five to ten levels, and give that as {quoted('variance_by')}."
        )
    remedy = setting("variance_by", [*taken, column] if taken else column)
    if model.family.parameters:
        return f"Use {remedy}."
    if model.schema.has("trials"):
        return f"Use {other}." if (other := _longer_tails(model)) else "Fit those parts of the data apart."
    return f"Use {setting('family', 'negative_binomial')} with {remedy}."


def for_mean_and_variance(model: Model, thirds: Ints, scales: Floats, *, has_outliers: bool) -> str:
    """The variance differs between the `thirds` of the fitted values, and so the family is wrong.

    The fitted values themselves are no remedy as `variance_by`: they hold each row's own error.
    """
    y, name, family = model.responses.response, model.response.name, model.family
    (low, of_low), (high, of_high) = (
        (y[part].mean(), scales[part].mean()) for part in (thirds == 0, thirds == thirds.max())
    )
    # variance = mean^power
    power = 2 * np.log(of_high / of_low) / np.log(high / low) if 0 < low < high else 0.0
    if not family.parameters:
        return for_wide_counts(model)
    if family.link.ratio is None and y.min() >= 0 and not model.schema.has("offset"):
        if y.min() > 0 and y.max() < 1:
            return f"Use {setting('family', 'beta')}."
        if power > _LEAST_POWER and y.min() > 0 and (has_outliers or not family.is_quadratic):
            return f"Fit the log of {name!r} with {setting('family', 'student_t')}."
        if power > _LEAST_POWER:
            return f"Use {setting('family', 'gamma' if power > _GAMMA_POWER and y.min() > 0 else 'tweedie')}."
        if power < 0 and not (y % 1).any() and not model.schema.spreads:
            return (
                f"If {name!r} is a score out of a total, use {setting('family', 'binomial')} with "
                f"{setting('visit_effect', True)}, and a column of that total as {quoted('trials')}."
            )
    if family.link is LOG and family.has_scale and not family.shape and power < 0:
        return f"Use {setting('family', 'tweedie')}."
    return (
        f"Give a column that tells high from low rows, such as a baseline value, as {quoted('variance_by')}."
    )
