"""mgcv as the engine of step 2, for any family. The R side is r_scripts/gam.R."""

from typing import Any

from pyldfr._mixed.design import Design
from pyldfr._mixed.r_engines import Cost, REngine, design_for_r, n_searched, variances_for_r
from pyldfr._mixed.variances import Variances
from pyldfr._r import session
from pyldfr._r.installation import find_installation, version_key

SPREAD_HELD = "has no variance functions, and was given numpy's estimate of them as weights"
POSITIVE_WEIGHTS_LIMIT = "mgcv's form of Laplace's approximation has no proper optimum for this model"


class Mgcv(REngine):
    name = "mgcv"

    def call(self, design: Design, near: Variances, **arguments: Any) -> dict[str, Any]:
        if _has_pair(design):
            arguments["near"] = variances_for_r(design, near)
        return session.call(
            "ldfr_gam", "fitting the mixed model with mgcv", design=design_for_r(design, near), **arguments
        )

    def limit(self, design: Design) -> str | None:
        law = design.distribution
        if law.n_spread and not law.weights_are_precisions:
            return f"mgcv gives all rows of a {law.name} response the same dispersion"
        if design.chain is None:
            return None
        if "nlme" not in law.r_engines:
            return "Neither nlme nor mgcv has a serial process for a response that is not Gaussian"
        return "mgcv has no serial process"

    def version_limit(self, design: Design) -> str | None:
        """ldfr_gam() works around this limit for the families that have no scale."""
        if not design.distribution.has_scale or n_columns(design) <= len(design.response):
            return None
        is_old = version_key(find_installation().versions.get("mgcv", "9")) < (1, 9)
        return "mgcv before 1.9 refuses more coefficients than responses" if is_old else None

    def cost(self, design: Design) -> Cost:
        """The constants are from benchmarks/mgcv_cost.py. ldfr_gam() gives a fit with a start to gam."""
        n, width = len(design.response), n_columns(design)
        by_bam = design.distribution.is_quadratic and not _has_pair(design) and self.starts_alone(design)
        work = width**2 * (n + 20 * width) * 4e-9 if by_bam else width**2 * n * n_searched(design) * 5e-8
        return Cost(
            f"mgcv holds all effects as {width:,} dense columns", work, 8.0 * width * (8 * n + 20 * width)
        )

    def starts_alone(self, design: Design) -> bool:
        return super().starts_alone(design) and not design.distribution.n_spread

    def help_taken(self, design: Design, *, started: bool) -> str | None:
        if design.distribution.n_spread and not design.priors:
            return f"{SPREAD_HELD}. It started from numpy's optimum"
        paired = "has no correlated slope of its own, and searched around numpy's estimate of it"
        return super().help_taken(design, started=started) or (paired if _has_pair(design) else None)


def n_columns(design: Design) -> int:
    n, q = design.subject_columns.shape
    return (
        design.width + q * design.n_subjects + design.n_groups * design.grouped + n * design.has_visit_effect
    )


def _has_pair(design: Design) -> bool:
    return any(block.correlated for block in design.subject_blocks)
