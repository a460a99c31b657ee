"""Two ways to split a fit's error into independent contributions: by subjects, and by stretches of time.

Take columns T at the rows, and unit effects x with H x = S'A'W T, or with H x = a for a contrast a of the
effects (and then T = 0). The score of T, or the error of the contrast, is

    (T - A S x)' W e  +  x' J u,

for the rows' true errors e and the true unit effects u. Both sums have independent terms: one for each row,
and one for each effect's innovation. A view gathers the rows, and the effects that lie within one unit, into
units. Their residuals then show how much each unit varies, whatever the model says. The other effects tie
units together, and are drawn from their prior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyldfr._designs.sharing import Stretches
from pyldfr._mixed.equations import Equations
from pyldfr._mixed.scales import Scales
from pyldfr._numerics.arrays import Flags, Floats, Ints, by_row, row_dot, spread_by_group

_MOST_UNITS = 150  # more subjects are pooled: unions of independent subjects are independent too
_SERIES_TERMS = 6  # of (1 - h)^(-1/2); stopping early keeps a subject with the leverage 1 finite


@dataclass(frozen=True)
class View:
    scales: Scales
    rows: Any  # (units, N): each row's score, in its unit
    innovations: Any  # (units, effects): the same for the effects within a unit
    shared: Flags  # the other effects
    freedom: int  # of the units' spread

    @property
    def n_units(self) -> int:
        return self.rows.shape[0]

    def split(self, x: Floats, columns: Floats | None = None) -> tuple[Floats, Floats]:
        """Each unit's part, and the loadings on the shared effects' innovations (0 for the others)."""
        design, seen, steps = (
            self.scales.design,
            self.scales.stretch.times(x),
            self.scales.innovations.times(x),
        )
        if self.innovations is None:
            seen, own = by_row(self.shared, seen), 0.0
        else:
            own = self.innovations @ steps
        own -= self.rows @ design.columns @ seen[: design.dense_width]
        own -= self.rows @ design.sparse_columns @ seen[design.dense_width :]
        return own if columns is None else own + self.rows @ columns, by_row(self.shared, steps)


def by_subjects(equations: Equations, scores: Floats) -> View:
    """A subject's own effects are part of its errors, whose covariance is V. The groups must be crossed.

    A fit leans towards each subject, and so shrinks its residuals. They get their size back as
    (I - H_i)^(-1/2) V^-1 e_i, where H_i = V^-1 C_i cov(c) C_i' (Bell and McCaffrey 2002).
    """
    design, scales, d = equations.design, equations.scales, equations.design.dense_width
    n_units = min(design.n_subjects, _MOST_UNITS)
    unit, term, total = design.subject % n_units, scores, scores.copy()
    for k in range(1, _SERIES_TERMS):
        rows = _gathered(term, unit, n_units)
        sums = (
            np.c_[rows @ design.columns, (rows @ design.indicators).toarray()]
            if design.crossed
            else rows @ design.columns
        )
        moves = equations.solve_columns((sums * scales.columns).T).T * scales.columns
        fitted = row_dot(design.columns, moves[unit, :d])
        for levels, block in zip(design.crossed_levels, design.crossed, strict=True):
            fitted += moves[unit, design.spans[block.name].start + levels]
        term = equations.own_precision.times(fitted[:, None])[:, 0] * (1 - 1 / (2 * k))
        total += term
    shared = np.arange(design.n_effects) < design.width
    return View(scales, _gathered(total, unit, n_units), None, shared, max(design.n_subjects - 2, 1))


def by_stretches(equations: Equations, scores: Floats, stretches: Stretches) -> View:
    """The local effects and the shared process lie within stretches, and the subjects' own effects do not."""
    design, scales, n_units = equations.design, equations.scales, int(stretches.of_levels[-1]) + 1
    unit = np.full(design.n_effects, -1)
    if stretches.process is not None:
        unit[design.spans[stretches.process]] = stretches.of_levels
    if design.chain is not None:
        unit[design.places.serial][design.chain.node] = stretches.of_rows
    if design.has_visit_effect:
        unit[design.places.visits] = stretches.of_rows
    scores = scores * np.sqrt(n_units / (n_units - 1))  # for the effect that was fitted to them
    # At the mode, J u = S'A' scores.
    innovations = scales.innovations.solve(scales.from_rows(scores), transposed=True) * (unit >= 0)
    rows, within = (
        _gathered(scores, stretches.of_rows, n_units),
        _gathered(innovations, unit.clip(0), n_units),
    )
    # The intercept, its line in time and the effect all differ between stretches (Donald and Lang 2007).
    return View(scales, rows, within, unit < 0, n_units - 3)


def _gathered(values: Floats, unit: Ints, n_units: int) -> sparse.csc_matrix:
    return spread_by_group(values[:, None], unit, n_units)
