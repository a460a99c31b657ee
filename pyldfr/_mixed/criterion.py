"""Minus twice the restricted log-likelihood, plus the penalty of any priors, with its derivatives.

It is exact for Gaussian responses, and Laplace's approximation for the others (Wood 2011). The derivatives
are in the design's `variance_names`, the logs of the ranges and of the length scales, and the family's free
parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyldfr._checks import require_memory
from pyldfr._mixed.by_levels import ByLevels, LevelSums, Order
from pyldfr._mixed.by_subjects import BySubjects
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.sums import Sums
from pyldfr._mixed.variances import SERIAL, Variances
from pyldfr._mixed.whitening import Local
from pyldfr._numerics.arrays import Floats


@dataclass(frozen=True)
class Evaluation:
    value: float
    variances: Variances
    effects: Floats  # b
    gradient: Floats
    trace_term: Floats  # the gradient's positive part: from log |H|, and from the priors
    of_priors: Floats  # their part of the gradient
    curvature: Callable[[], tuple[Floats, Floats]]  # the information, and `beyond_information`
    equations: Callable[[], Equations]  # those whose inverse is the covariance of the effects
    penalty: float  # the priors' part of the value


class _Penalty(NamedTuple):
    """Minus twice the log of the priors. Its gradient is up - down."""

    value: float
    up: Floats
    down: Floats
    bend: Floats  # its information
    with_unit: Floats  # the parameters whose priors move with the unit, and 0 for the others


def serial_freedom(design: Design) -> float:
    """a, in the penalty a log(1 + serial / residual) of a model with priors.

    At a short range the likelihood cannot tell a serial process from noise, and could leave no residual.
    """
    has_both = design.chain is not None and design.distribution.weights_are_precisions
    return (4 + len(design.response) / 100) * (has_both and bool(design.priors))


class Criterion:
    """The parts that all families share. `sums` holds A' W A near the optimum, and sets the units."""

    mode_tolerance = 1e-14  # what one more Newton step would gain, where the effects' mode takes steps
    is_profiled = False  # whether the residual variance is, so that the others are ratios to it
    has_positive_weights = False  # whether log |H| takes the family's positive weights; see laplace.py
    noise = 1.0  # roughly, the variance to which the optimiser's are ratios

    def __init__(self, design: Design, weight: Floats, values: Floats) -> None:
        self.design, self.priors, self._order = design, Priors(design.priors), Order.of(design)
        self._lengths = Priors(design.lengths)
        width = design.width if self._order is None else len(self._order.wide)
        n_own = (
            design.n_subjects * design.subject_columns.shape[1] if self._order is None else design.n_effects
        )
        what = f"A design of {len(weight):,} rows by {design.width:,} columns"
        require_memory(8 * width * (5 * n_own + 8 * width), what, "Use fewer components or levels.")
        self.sums, self._right = self._sums(design, Local(), weight, values)
        squares = np.diag(self.sums.columns)[: design.n_fixed]
        self.fixed_units = np.sqrt(len(design.response) / np.where(squares > 0, squares, 1.0))
        self._with_prior = [design.variance_names.index(name) for name in self.priors.names]
        # Whether A' W~ A changes with the variances, and not only with the weights.
        self._is_whitened = design.has_visit_effect or (design.chain is not None and self._order is None)

    def __call__(self, variances: Variances) -> Evaluation:
        raise NotImplementedError

    def linear_predictor(self, estimate: Evaluation) -> Floats:
        return self.design.offset + self.design.given(estimate.variances).at_rows(estimate.effects)

    def value_at(self, variances: Variances) -> float:
        """The criterion with no variance profiled out. The design must have no priors."""
        return self(variances).value

    def _sums(
        self, design: Design, local: Local, weight: Floats, values: Floats
    ) -> tuple[Sums | LevelSums, Floats]:
        if self._order is None:
            return Sums.of(design, local, weight, values)
        order = self._order if design is self.design else self._order.for_columns_of(design)
        return LevelSums.of(order, design, local, weight, values)

    @staticmethod
    def _factorised(sums: Sums | LevelSums, scales: Scales) -> Equations:
        return BySubjects(sums, scales) if isinstance(sums, Sums) else ByLevels(sums, scales)

    def _prior(self, variances: Variances, size: int, unit: float = 1.0) -> _Penalty:
        """The derivatives are in the variances over `unit`, and in the logs of the length scales."""
        design, priors, (up, down, bend) = self.design, self.priors, np.zeros((3, size))
        if not design.priors:
            return _Penalty(0.0, up, down, bend, bend)
        v, j = priors.of(variances.named), self._with_prior
        x, value = v / unit, priors.penalty(v).sum()
        up[j], down[j], bend[j] = priors.push(v) / x, priors.below / x, priors.curvature(v) / x**2
        with_unit = np.zeros(size)
        with_unit[j] = x

        lengths, n = self._lengths, design.n_variances
        scales, j = lengths.of(variances.ranges), list(range(n - len(lengths.names), n))
        value += lengths.penalty(scales).sum()
        up[j], down[j], bend[j] = lengths.push(scales), lengths.below, lengths.curvature(scales)

        if a := serial_freedom(design):
            k, whole = design.variance_names.index(SERIAL), variances[SERIAL] + variances.dispersion
            value += a * np.log(whole / variances.dispersion)
            up[k] = a * unit / whole
            # As the residual vanishes the likelihood is linear in it, and so curves as much as this pulls.
            bend[k] = up[k] * unit / variances[SERIAL]
            if not self.is_profiled:  # The log of the dispersion is the family's first parameter.
                down[n] = a * variances[SERIAL] / whole
        return _Penalty(float(value), up, down, bend, with_unit)

    def _log_det(self, equations: Equations) -> float:
        """log |H| - p log(2 pi), with the fixed effects in the design's own units."""
        return equations.log_det - np.log(2 * np.pi * self.fixed_units**2).sum()
