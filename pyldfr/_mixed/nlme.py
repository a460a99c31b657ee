"""nlme as the engine of step 2, for a Gaussian response. The R side is r_scripts/lme.R."""

from typing import Any

import numpy as np

from pyldfr._mixed.design import Design
from pyldfr._mixed.r_engines import Cost, REngine, design_for_r, n_searched
from pyldfr._mixed.variances import Variances
from pyldfr._r import session

# Seconds for each variance and unit of work, from timed fits; good to a factor of about three.
_PER_CORRELATION, _PER_COLUMN, _PER_LEVEL = 1e-7, 1e-7, 2e-7


class Nlme(REngine):
    name = "nlme"

    def call(self, design: Design, near: Variances, **arguments: Any) -> dict[str, Any]:
        return session.call(
            "ldfr_lme", "fitting the mixed model with nlme", design=design_for_r(design, near), **arguments
        )

    def limit(self, design: Design) -> str | None:
        tied = "nlme's serial process cannot take two responses of a subject at one time"
        return tied if has_tied_times(design) else None

    def cost(self, design: Design) -> Cost:
        """Only a serial process and crossed factors count: without them, nlme is linear in the rows.

        Its optimiser takes differences, so the evaluations grow with the number of variances.
        """
        n, width, visits = len(design.response), design.width, np.bincount(design.subject).astype(float)
        costs = [("", 0.0, 0.0)]
        if design.chain is not None:
            # Each evaluation factorises every subject's correlation matrix, and decomposes all columns again.
            work = _PER_CORRELATION * (visits**3).sum() + _PER_COLUMN * width * (n * width + visits @ visits)
            reason = (
                f"nlme holds a dense correlation matrix for each subject, of up to {visits.max():,.0f} visits"
            )
            costs.append((reason, work, 8.0 * (10 * visits @ visits + 12 * n * width)))
        if design.crossed:
            reason = f"nlme holds the crossed effects as {width - design.dense_width:,} dense columns"
            costs.append((reason, _PER_LEVEL * width**3, 8.0 * width * (12 * n + 20 * width)))
        reasons, seconds, n_bytes = zip(*costs, strict=True)
        return Cost(reasons[np.argmax(seconds)], n_searched(design) * sum(seconds), max(n_bytes))


def has_tied_times(design: Design) -> bool:
    return design.chain is not None and len(design.chain.step) < len(design.response)
