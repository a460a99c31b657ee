"""The criterion's slopes and curvature, in the variances and in the logs of ranges and length scales.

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

from dataclasses import replace

import numpy as np

from pyldfr._mixed.equations import Equations
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances
from pyldfr._numerics.arrays import Floats

_STEP = 1e-6


def slopes(equations: Equations, unit: Floats) -> tuple[Floats, Floats]:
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
    """g' (J^-1 - V) g. Further columns of `g` do not act through the prior, and lack g' J^-1 g."""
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
