"""A fitted model in the notation of R's formulas."""

import numpy as np

from pyldfr._designs.specification import SCORE_ERROR, TIME_EFFECT
from pyldfr._designs.surfaces import ALONG_CURVE, IN_TIME
from pyldfr._model import Model

_RANDOM = {"intercept": "(1 | {id})", "slope": "(1 + {t} || {id})", "correlated": "(1 + {t} | {id})"}


def formula_of(model: Model) -> str:
    """Such as `y ~ alpha(day) + gamma(w, day) + age + (1 | id)`."""
    schema, formula, time = model.schema, model.formula, model.schema.time
    assert schema.response is not None
    by = {v.role: f", by = {v.name}" for v in schema.variables}
    blocks = [block.name for block in formula.blocks]
    terms = [f"alpha({time}{by.get('by', '')})"]
    for p, predictor in enumerate(model.predictors):
        own = [term for term in formula.terms if (r := term.regressor).is_of_curve and r.index == p]
        arguments = (
            f"{predictor.name}, {time}" if any(term.varies_in_time for term in own) else predictor.name
        )
        terms.append(f"gamma({arguments}{by.get('curves_by', '')})")
        terms += [f"delta({arguments})"] * (f"curve {predictor.name}: delta" in blocks)
        lags = sorted({term.regressor.lag for term in own} - {0.0})
        terms += [f"gamma({arguments}, lag {schema.clock.length(lag)})" for lag in lags]
        terms += [f"nonlinear({predictor.name})"] * any(term.transform for term in own)
    terms += [
        f"season({name.removeprefix('season of ')})" for name in blocks if name.startswith("season of ")
    ]
    kinds = {"covariate": "{}", "smooth": "s({})", "offset": "offset({})"}
    terms += [kinds[v.role].format(v.name) for v in schema.variables if v.role in kinds]

    terms += [f"(1 | {schema.group})"] * (schema.groups is not None)
    terms += [_RANDOM.get(formula.random, "").format(id=schema.subject, t=time)] * (formula.random != "none")
    for factor in formula.crossed:
        name = time if factor.variable is None else schema.variables[factor.variable].name
        if factor.name == TIME_EFFECT:
            terms.append(f"time effect({name})")
        else:
            terms.append(f"(1 | {name})" if factor.steps is None else f"process({name})")
    terms += [f"serial({time})"] * formula.serial + ["(1 | visit)"] * formula.visit_effect
    terms += [SCORE_ERROR] * (formula.score_error is not None)
    given = [f", {v.role} = {v.name}" for v in schema.variables if v.role in ("weights", "trials")]
    given += [f", variance by {spread.name}" for spread in schema.spreads]
    if formula.specification and formula.specification.period:
        given.append(f", period = {schema.clock.length(formula.specification.period)}")
    return f"{schema.response.name} ~ {' + '.join(terms)}{''.join(given)}"


def reasons(model: Model) -> dict[str, str]:
    """For each term that the user did not ask for."""
    stated = model.formula.specification
    return {} if stated is None else {f"Why {term}": reason for term, reason in stated.reasons.items()}


def length_scales(model: Model) -> dict[str, str]:
    """Of each curve's gamma, in the units of its grid and of the time."""
    found, ranges = {}, model.fit.variances.ranges
    for predictor, layout in zip(model.predictors, model.schema.curves, strict=True):
        if (along := ranges.get(f"curve {predictor.name}: {ALONG_CURVE}")) is not None:
            in_time = model.schema.clock.length(ranges[f"curve {predictor.name}: {IN_TIME}"])
            span = np.ptp(layout.grid) * np.pi / 2  # from the angle to s, at the curve's middle
            found[predictor.name] = f"{predictor.name} {along * span:.3g} {ALONG_CURVE} and {in_time} in time"
    return {"Length scales": "; ".join(found.values())} if found else {}
