"""A fit that is not the paper's, with the design that its tests and intervals need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyldfr._designs.clusters import TimeBlocks, time_blocks
from pyldfr._designs.formula import Formula, Values
from pyldfr._designs.frame import ModelFrame
from pyldfr._estimates.intervals import Asked, Errors
from pyldfr._inference.linearised import Linearised
from pyldfr._mixed.design import Design
from pyldfr._mixed.reml import criterion_at
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats


@dataclass(frozen=True)
class Reference:
    model: Model
    data: ModelFrame
    design: Design  # with the fitted variances as its start
    may_vary: bool  # whether the method lets gamma vary in time, whatever this fit found

    @staticmethod
    def of(model: Model, n_knots: int, *, may_vary: bool) -> "Reference":
        trajectories = model.trajectories()
        data = ModelFrame(model.schema, model.responses, trajectories, model.formula.random, n_knots)
        design = model.formula.design(model.schema, trajectories, data.rows, data.known)
        return Reference(model, data, replace(design, start=model.fit.variances), may_vary)

    @property
    def formula(self) -> Formula:
        return self.model.formula

    @cached_property
    def linearised(self) -> Linearised:
        criterion = criterion_at(self.design.with_groups_crossed(), self.model.fit.variances)
        return Linearised(criterion, criterion(self.model.fit.variances), self.time_blocks)

    @cached_property
    def time_blocks(self) -> list[TimeBlocks]:
        return time_blocks(self.formula, self.data.rows)

    def parts(self, p: int) -> Values:
        """The variables through which curve p acts."""
        values = self.data.values(self.formula)
        return {r: table for r, table in values.items() if r.index == p and r.is_linear_part}

    def errors(self, asked: Asked) -> Errors:
        """The root mean squared error: a cluster-robust variance, and what the smoothing adds to it."""
        fit, surface = self.linearised, asked(self.model)
        contrasts = surface.contrasts[:, :, : fit.design.dense_width]
        used = np.flatnonzero(contrasts.any(axis=(0, 1)))
        some = contrasts[:, :, used]

        def variance(covariance: Floats) -> Floats:
            return surface.variance(
                np.tensordot(some, covariance[np.ix_(used, used)], 1) @ some.swapaxes(1, 2)
            )

        smoothing = np.c_[fit.smoothing_root, fit.bias]
        robust = np.max([variance(sandwich) for sandwich in fit.sandwiches], axis=0)
        se = np.sqrt(robust + variance(smoothing @ smoothing.T) + surface.further)

        # Satterthwaite's degrees of freedom: the least of the model's and of each clustering's.
        whole = variance(fit.covariance) + 1e-300
        of_model = sum((variance(part) / whole) ** 2 / n for part, n in fit.components)
        of_clusters = max(one.trust.weight**2 / one.trust.freedom for one in fit.clusterings)
        freedom = 1 / np.maximum(of_model, of_clusters + 1e-9)

        root, estimate = np.c_[fit.root, smoothing], surface.at(self.model.fit.coefficients)
        return Errors(estimate, se, freedom, lambda t, s: surface.functions[s] @ (contrasts[t] @ root))
