"""The paper's model (section 2.2): alpha(t) + sum_k xi_ik(t) beta_k(t), in truncated linear splines."""

import numpy as np

from pyldfr._designs.baseline import LINE, Study, baseline_terms
from pyldfr._designs.formula import Formula, Input, Term
from pyldfr._designs.sources import Source
from pyldfr._mixed.design import Design
from pyldfr._numerics.splines import truncated_lines


def published_design(study: Study, lags: list[float]) -> tuple[Formula, Design]:
    """The K coefficient functions of a predictor share one variance, and each lag has its own."""
    terms, bends = baseline_terms(study), truncated_lines(study.time_knots())
    for p, predictor in enumerate(study.knowledge.predictors):
        for number, lag in enumerate([0.0, *lags]):
            scores = (Input(Source("trajectory", p, lag), np.eye(predictor.n_components)),)
            label = f"curve {predictor.name}" + (f", lag {number}" if number else "")
            terms += [Term(label, scores, LINE), Term(label, scores, bends, label)]
    return study.build(Formula.of(terms, study.random))
