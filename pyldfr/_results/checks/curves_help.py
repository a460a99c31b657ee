"""Whether a model is any better than the same model without its curves."""

from dataclasses import replace

import numpy as np

from pyldfr._mixed.design import Design, MixedFit
from pyldfr._mixed.reml import criterion_at, criterion_for, optimise, summarise
from pyldfr._results.checks.residual_checks import Check
from pyldfr._results.fitted_rows import design_of
from pyldfr._results.model import Model
from pyldfr._support.messages import call, setting
from pyldfr._terms.formula import Formula
from pyldfr._terms.regressors import Trajectories

_LEAST_GAIN = 4.0  # in AIC; curves without any effect pass this about once in fifty
_SAFE_GAIN = 10.0  # for each parameter of the curves: overfitting cannot explain so much
_N_FOLDS = 5
_TOLERANCE = 0.05  # of the fit without curves, which moves its likelihood by about 0.001


def curves_help(model: Model) -> Check:
    """The gain in AIC. It flatters many effects from few subjects, so a small one is cross-validated."""
    if not model.predictors:
        return Check("curves help", np.nan)
    formula = model.formula.without_curves()
    bare = formula.design(model.schema, Trajectories((), []), model.responses)
    criterion = criterion_for(replace(bare, start=model.fit.variances) if bare.processes else bare)
    criterion.has_positive_weights = model.fit.has_positive_weights
    without = summarise(criterion, optimise(criterion, _TOLERANCE).estimate)
    # Both likelihoods must be of one kind.
    if without.has_positive_weights and not model.fit.has_positive_weights:
        criterion = criterion_at(design_of(model, model.visits), model.fit.variances)
        model = replace(model, fit=summarise(criterion, optimise(criterion, _TOLERANCE).estimate))
    n_parameters = _count(model.fit, model.formula) - _count(without, formula)
    gain = 2 * (model.fit.log_likelihood - without.log_likelihood - n_parameters)
    if gain < _LEAST_GAIN:
        finding = f"The model is no better than one without curves (they gain {gain:,.1f} in AIC)"
    elif (
        gain < _SAFE_GAIN * n_parameters
        and bare.n_subjects > 1
        and (_held_out(design_of(model, model.visits), model.fit) > _held_out(bare, without))
    ):
        finding = "The model predicts subjects that it has not seen worse than one without curves"
    else:
        return Check("curves help", gain)
    uses_own_curve = any(r.moves_with_departure for r in model.formula.widths)
    remedy = (
        f"Use {setting('curves', None)}."
        if uses_own_curve
        else f"Try {setting('method', 'adaptive')}. If that does no better, use {setting('curves', None)}."
    )
    return Check("curves help", gain, f"{finding}, so gamma may be noise. {remedy}")


def against_the_tests(own: Check) -> Check:
    advice = (
        f"{call('tests')} finds an effect of a curve, but it is too small to improve the predictions clearly "
        f"(the curves gain {own.value:,.1f} in AIC). Keep the curves, and go by the tests."
    )
    return replace(own, advice=advice)


def unjudged(own: Check) -> Check:
    advice = (
        "This cannot be judged while subjects share errors that the model lacks. Follow the advice on "
        "shared occasions first."
    )
    return Check(own.name, own.value, advice)


def _count(fit: MixedFit, formula: Formula) -> int:
    """The parameters, less the variances that REML has switched off, and those that a prior keeps on."""
    with_prior = [block for block in formula.blocks + formula.subject_blocks if block.name in formula.priors]
    return fit.n_parameters - len(fit.at_boundary) - len(with_prior)


def _held_out(design: Design, fit: MixedFit) -> float:
    """-2 log p(a fold's responses | the others'), summed over folds of subjects, at the fitted variances.

    The probability is the ratio of two restricted likelihoods: that of all rows, and that of the others.
    """
    design = replace(design, priors={})
    total = criterion_at(design, fit.variances).value_at(fit.variances)
    n_folds = min(_N_FOLDS, design.n_subjects)
    rests = (design.of_subjects(np.arange(design.n_subjects) % n_folds != k) for k in range(n_folds))
    return sum(total - criterion_at(rest, fit.variances).value_at(fit.variances) for rest in rests)
