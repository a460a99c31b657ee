"""The model that answers: an adaptive fit itself, and for any other fit its counterpart with priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import pandas as pd

from pyldfr._designs.formula import Formula, Values
from pyldfr._designs.frame import ModelFrame
from pyldfr._designs.priors import with_priors
from pyldfr._designs.regressors import Predictor, Trajectories
from pyldfr._designs.sharing import Stretches, is_few_series, with_processes, with_seasons
from pyldfr._fpca.adaptive import low_rank_dynamics
from pyldfr._fpca.components import MOST_MOVING, Components
from pyldfr._inference.linearised import Linearised
from pyldfr._mixed.design import Design
from pyldfr._mixed.reml import criterion_at, criterion_for, optimise, summarise
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats
from pyldfr._options import Serial
from pyldfr._visits.occasions import find_occasions

Builder: TypeAlias = Callable[[ModelFrame], tuple[Formula, Design]]

_TOLERANCE = 0.02  # in standard errors of the variances; it moves no interval by a visible amount


@dataclass(frozen=True)
class Reference:
    own: Model  # the model that was fitted
    model: Model  # the one that answers
    data: ModelFrame
    design: Design  # with the fitted variances as its start
    may_vary: bool  # whether the method lets gamma vary in time, whatever this fit found

    @staticmethod
    def of(own: Model, n_knots: int, adaptive: Builder | None, *, may_vary: bool) -> "Reference":
        """The rivals regress on the visit's own curve, and have no `adaptive` counterpart."""
        model, formula = own, own.formula
        if adaptive and own.predictors and not formula.priors:
            pairs = [_calibrated(own, p) for p in range(len(own.predictors))]
            visits = replace(own.visits, projections=tuple(scores for _, scores in pairs))
            model = replace(own, visits=visits, predictors=tuple(predictor for predictor, _ in pairs))
        trajectories = Trajectories.of(model.predictors, model.visits, len(own.schema.subjects))
        serial: Serial = "exponential" if formula.serial else "auto"
        data = ModelFrame(
            own.schema,
            model.responses,
            trajectories,
            formula.random,
            n_knots,
            serial,
            formula.visit_effect,
            bool(own.occasions),
        )
        if adaptive is None or model is own:
            if not formula.priors:
                formula = with_priors(with_seasons(with_processes(formula, data), data), data)
                has_series = is_few_series(data) and not own.distribution(data.rows).is_binary
                formula = replace(formula, serial=formula.serial or has_series)
            design = replace(
                formula.design(own.schema, trajectories, data.rows, data.known), start=own.fit.variances
            )
        else:
            formula, design = adaptive(data)
        if formula is not own.formula:
            criterion = criterion_for(design)
            fit = summarise(criterion, optimise(criterion, _TOLERANCE).estimate)
            model = replace(model, formula=formula, fit=fit)
        return Reference(own, model, data, replace(design, start=model.fit.variances), may_vary)

    @property
    def formula(self) -> Formula:
        return self.model.formula

    @cached_property
    def linearised(self) -> Linearised:
        criterion = criterion_at(self.design.with_groups_crossed(), self.model.fit.variances)
        return Linearised(criterion, criterion(self.model.fit.variances), self.stretches)

    @cached_property
    def stretches(self) -> Stretches | None:
        return Stretches.of(self.formula, self.data)

    def parts(self, p: int) -> Values:
        """The variables through which curve p acts."""
        kinds, values = ("trajectory", "departure", "features"), self.data.values(self.formula)
        return {r: table for r, table in values.items() if r.index == p and r.kind in kinds}


def _calibrated(model: Model, p: int) -> tuple[Predictor, Floats]:
    """The predictor as the adaptive method has it, and its scores."""
    predictor, visits = model.predictors[p], model.visits
    if model.components:
        kept = model.components[p]
    else:  # A file of format 1 or 2 holds only the components that its own fit used.
        marginal = predictor.fpca.marginal
        plain = replace(marginal, shrinkage=marginal.shrinkage**0)
        kept = Components(
            plain, min(predictor.fpca.n_leading, MOST_MOVING), visits.projections[p] / marginal.shrinkage
        )
    seen = pd.notna(kept.scores[:, 0])
    subject, grid = pd.factorize(visits.subject[seen])[0], predictor.fpca.dynamics.grid
    groupings = [(one.column, one.codes[seen]) for one in model.occasions]
    shared = find_occasions(groupings, subject, kept.readings(visits.time)[seen]) if groupings else None
    dynamics, _ = low_rank_dynamics(
        subject, visits.time[seen], kept.scores[seen], kept.n_leading, grid, shared
    )
    fpca = replace(predictor.fpca, marginal=kept.marginal, dynamics=dynamics, n_leading=kept.n_leading)
    return replace(predictor, fpca=fpca), kept.scores
