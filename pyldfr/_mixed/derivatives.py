"""The criterion's slopes and curvature, in the variances and in the logs of ranges and length scales.

Let K be the effects' covariance, and M = J S^-1 dK S^-T J its derivative as the unit effects see it. At the
mode F is stationary in the effects, so that only K's own places count. With V = H^-1 and g = M u,

    dF = tr M (J^-1 - V) - g' pull.

The first term is from log |H|, and times a variance it is those effects' degrees of freedom. `pull` is u,
but see the two criteria. M is J / v for a variance v, -dQ for a range, and the diagonal of d log(shares) for
a length scale. For the subjects' covariance D = L L' it is L^-1 dD L^-T, for each subject.

The curvature is 2 g' (J^-1 - V) g - tr M (J^-1 - V) M (J^-1 - V). The trace is cheap for the penalised
blocks. For the others it is near its expectation, which leaves the *average information* g' (J^-1 - V) g
(Gilmour, Thompson and Cullis 1995).
"""

import numpy as np

from pyldfr._mixed.equations import Equations
from pyldfr._mixed.variances import GROUP, SERIAL, VISIT, Variances, spans
from pyldfr._numerics.arrays import Floats


def slopes(equations: Equations, unit: Floats) -> tuple[Floats, Floats]:
    """For each parameter, tr M (J^-1 - V), and g as a column."""
    design, scales, spread = equations.design, equations.scales, equations.spread()
    names, places, prior_pull = design.variance_names, design.variance_places, scales.precision.times(unit)
    traces, moves = np.zeros(design.n_variances), np.zeros((len(unit), design.n_variances), order="F")

    left = {
        GROUP: spread.groups,
        VISIT: equations.visit_variances if design.has_visit_effect else 0,
    }  # tr J V
    left |= {name: spread.columns.diagonal[span].sum() for name, span in design.spans.items()}
    for j, (name, process) in enumerate(scales.processes.items(), len(names)):
        band = spread.serial if name == SERIAL else spread.columns.within(places[name])
        assert band is not None
        left[name], (moved, of_prior) = process.matrix.trace_with(band), process.slopes()
        traces[j], moves[places[name], j] = (
            moved.trace_with(band) - of_prior,
            -moved.times(unit[places[name]]),
        )
    for j, (name, span) in enumerate(places.items()):
        traces[j] = (span.stop - span.start - left[name]) / scales.variances[name]
        moves[span, j] = prior_pull[span] / scales.variances[name]

    if k := len(design.lengths):
        of_lengths, d = design.length_slopes(scales.variances), design.dense_width
        traces[-k:], moves[:d, -k:] = (
            (1 - spread.columns.diagonal[:d]) @ of_lengths,
            of_lengths * unit[:d, None],
        )

    inverse, own = np.linalg.inv(scales.subject), design.places.subjects
    learnt = design.n_subjects * np.eye(len(inverse)) - spread.subjects
    for j, name in enumerate(names[len(places) :], len(places)):
        move = inverse @ Variances({name: 1.0}, 0.0).covariance(design.subject_blocks) @ inverse.T
        traces[j], moves[own, j] = np.vdot(move, learnt), (unit[own].reshape(-1, len(move)) @ move).ravel()
    return traces, moves


def information(equations: Equations, moves: Floats) -> Floats:
    """g' (J^-1 - V) g. Further columns of `moves` do not act through the prior, and lack g' J^-1 g."""
    k = equations.design.n_variances
    innovations = equations.scales.innovations.solve(moves[:, :k], transposed=True)
    found = -moves.T @ equations.solve(moves)
    found[:k, :k] += innovations.T @ innovations
    return (found + found.T) / 2


def beyond_information(equations: Equations, average: Floats) -> Floats:
    """What the exact curvature has more than the average information, among the penalised blocks."""
    design, p, d = equations.design, equations.design.n_fixed, equations.design.dense_width
    within = np.zeros((d - p, len(design.blocks)))
    for j, (block, span) in enumerate(zip(design.blocks, spans(design.blocks), strict=True)):
        within[span, j] = 1 / equations.scales.variances[block.name]
    traces = within.T @ (np.eye(d - p) - equations.covariance[p:, p:d]) ** 2 @ within
    return average[: len(traces), : len(traces)] - traces
