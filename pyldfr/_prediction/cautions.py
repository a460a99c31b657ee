"""Warnings for predictions that the fit cannot support."""

import numpy as np

from pyldfr._checks import listing, warn
from pyldfr._model import Model
from pyldfr._numerics.arrays import Flags, Floats
from pyldfr._prediction.queries import Query
from pyldfr._words import bare, setting
from pyldfr.errors import ExtrapolationWarning


def few_subjects(model: Model) -> str | None:
    """Unpenalised effects of trajectories are learnt between subjects, and can outnumber them."""
    fixed = [term for term in model.formula.terms if term.variance is None]
    n_effects = sum(term.size for term in fixed if term.regressor.is_trajectory)
    n_subjects = np.count_nonzero(np.bincount(model.visits.subject[model.visits.usable]))
    if n_effects < n_subjects:
        return None
    return (
        f"The curves have {n_effects} unpenalised effects for {n_subjects} subjects, so predictions for new "
        f"subjects may be far off. Use a smaller {bare('n_components')}, or {setting('method', 'adaptive')}."
    )


def check_predictions(model: Model, query: Query, eta: Floats) -> None:
    is_new = query.rows.subject >= len(model.schema.subjects)
    if is_new.any() and (caution := few_subjects(model)):
        warn(caution, ExtrapolationWarning)
    wild = _far_outside(model, eta - model.schema.role(query.rows, "offset", 0.0))
    if wild.any():
        who = listing(query.schema.subjects[np.unique(query.rows.subject[wild])])
        warn(
            f"Predictions lie far outside all the fitted responses ({wild.sum():,}, for subject {who}). "
            "Their curves or covariates are unlike those of the fit. Check them, or use fewer components.",
            ExtrapolationWarning,
        )


def _far_outside(model: Model, eta: Floats) -> Flags:
    """`eta` is without the offset."""
    used = model.visits.usable
    y, offset = model.visits.response[used], model.schema.role(model.visits, "offset", 0.0)[used]
    low, high = model.family.plausible_range(y, offset)
    return (eta < low) | (eta > high)
