"""Minus twice the restricted log-likelihood, plus the penalty of any priors, with its derivatives.

It is exact for Gaussian responses, and Laplace's approximation for the others (Wood 2011). The derivatives
are in the design's `variance_names`, the logs of the ranges and of the length scales, and the family's free
parameters.

The criterion's slopes and curvature, in the variances and in the logs of ranges and length scales.

Let K be the effects' covariance, and M = J S^-1 dK S^-T J its derivative as the unit effects see it. At the
mode F is stationary in the effects, so that only K's own places count. With V = H^-1 and g = M u,

    dF = tr M (J^-1 - V) - g' r.

The first term is from log |H|, and times a variance it is those effects' degrees of freedom. The score r is
u, but see the two criteria. M is J / v for a variance v, -dQ for a range, and the diagonal of d log(shares)
for a length scale. For the subjects' covariance D = L L' it is L^-1 dD L^-T, for each subject.

The curvature is 2 g' (J^-1 - V) g - tr M (J^-1 - V) M (J^-1 - V). The trace is cheap for the penalised
blocks and their length scales. For the others it is near its expectation, which leaves the *average
information* g' (J^-1 - V) g (Gilmour, Thompson and Cullis 1995).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyldfr._mixed.by_levels import ByLevels, LevelSums, Order
from pyldfr._mixed.by_subjects import BySubjects, Sums
from pyldfr._mixed.design import Design
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.scales import Scales
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Priors, Variances
from pyldfr._mixed.whitening import LocalEffects
from pyldfr._numerics.arrays import Floats
from pyldfr._support.memory import require_memory

_STEP = 1e-6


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
    steps_left = np.inf  # of the searches for the variances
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
        self.sums, self._right = self._sums(design, LocalEffects(), weight, values)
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

    def held_at(self, variances: Variances) -> Evaluation:
        """The effects and their equations, with no variance profiled out."""
        return self(variances)

    def _sums(
        self, design: Design, local: LocalEffects, weight: Floats, values: Floats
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


def variance_slopes(equations: Equations, unit: Floats) -> tuple[Floats, Floats]:
    """For each parameter, tr M (J^-1 - V), and g as a column."""
    design, scales, selected = equations.design, equations.scales, equations.selected_inverse()
    names, places, j_u = design.variance_names, design.variance_places, scales.precision.times(unit)
    traces, g = np.zeros(design.n_variances), np.zeros((len(unit), design.n_variances), order="F")

    # tr J V, for each variance.
    left = {GROUP: selected.groups, VISIT: equations.visit_variances if design.has_visit_effect else 0}
    left |= {name: selected.columns.diagonal[span].sum() for name, span in design.spans.items()}
    for j, (name, process) in enumerate(scales.processes.items(), len(names)):
        band = selected.serial if name == SERIAL else selected.columns.within(places[name])
        assert band is not None
        left[name], (of_range, of_prior) = process.matrix.trace_with(band), process.slopes()
        traces[j] = of_range.trace_with(band) - of_prior
        g[places[name], j] = -of_range.times(unit[places[name]])
    for j, (name, span) in enumerate(places.items()):
        traces[j] = (span.stop - span.start - left[name]) / scales.variances[name]
        g[span, j] = j_u[span] / scales.variances[name]

    if k := len(design.lengths):
        of_lengths, d = design.smoothing_slopes(scales.variances)[:, -k:], design.dense_width
        traces[-k:] = (1 - selected.columns.diagonal[:d]) @ of_lengths
        g[:d, -k:] = of_lengths * unit[:d, None]

    inverse, own = np.linalg.inv(scales.subject), design.places.subjects
    learnt = design.n_subjects * np.eye(len(inverse)) - selected.subjects
    for j, name in enumerate(names[len(places) :], len(places)):
        m = inverse @ Variances({name: 1.0}, 0.0).covariance(design.subject_blocks) @ inverse.T
        traces[j], g[own, j] = np.vdot(m, learnt), (unit[own].reshape(-1, len(m)) @ m).ravel()
    return traces, g


def information(equations: Equations, g: Floats) -> Floats:
    """g' (J^-1 - V) g. MarkovErrors columns of `g` do not act through the prior, and lack g' J^-1 g."""
    k = equations.design.n_variances
    innovations = equations.scales.innovations.solve(g[:, :k], transposed=True)
    found = -g.T @ equations.solve(g)
    found[:k, :k] += innovations.T @ innovations
    return (found + found.T) / 2


def beyond_information(equations: Equations, unit: Floats) -> Floats:
    """The exact curvature less the average information, in the logs of the smoothing parameters.

    With R = I - V, the slope in the logs of the dense columns' prior variances is s = diag(R) - u^2, and the
    curvature is diag(s) + 2 R u u' - R^2, entry by entry. The information is R u u'.
    """
    design, variances, d = equations.design, equations.scales.variances, equations.design.dense_width
    learnt, u, slopes = np.eye(d) - equations.covariance[:, :d], unit[:d], design.smoothing_slopes(variances)
    s = np.diag(learnt) - u**2
    excess = slopes.T @ (np.diag(s) + learnt * (np.outer(u, u) - learnt)) @ slopes
    for j, name in enumerate(design.lengths, len(design.blocks)):  # The spectra bend too.
        longer = replace(variances, ranges={**variances.ranges, name: variances.ranges[name] * (1 + _STEP)})
        excess[j] += s @ (design.smoothing_slopes(longer) - slopes) / _STEP
    return excess
