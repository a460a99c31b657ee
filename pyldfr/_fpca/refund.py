"""refund as the back end of step 1: the call of fpca.lfda, what it can take, and its results in our types.

The R side is r_scripts/fpca.R. The numpy twin is marginal.py, with nonparametric.py and parametric.py.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyldfr._fpca.dynamics import Dynamics, Process, UnidentifiedDynamics
from pyldfr._fpca.expansion import N_INTERVALS
from pyldfr._fpca.marginal import Marginal
from pyldfr._fpca.nonparametric import N_BASIS, NO_NOISE, Schedule
from pyldfr._fpca.result import IN_NUMPY
from pyldfr._numerics.arrays import Floats, Ints, peak_signs
from pyldfr._numerics.splines import cubic_basis, interpolate
from pyldfr._r import session
from pyldfr._support.memory import require_memory
from pyldfr._support.messages import listing, setting
from pyldfr.errors import BackendError, RError

_LEAST_POINTS, _LEAST_SPLINE_POINTS = N_INTERVALS + 4, 7  # for fpca.lfda, and for its building blocks
_FAR_LEVEL = 10  # standard deviations of the curves
BELOW_ONE = 1 - 1e-9  # refund keeps components until their share exceeds `pve`, and none exceeds 1
METHODS = {"nonparametric": "fpca.sc", "linear": "lme"}


class RefundResult(NamedTuple):
    marginal: Marginal
    dynamics: Dynamics | None = None
    dynamics_by: str = IN_NUMPY
    restarted: tuple[int, ...] = ()  # the components, from 1, whose search stopped short at first


def run_refund(
    curves: Floats, subject: Ints, time: Floats, own: Marginal, kind: str | None, grid: Floats, **counts: Any
) -> RefundResult:
    """refund's estimates; with `kind` None, the marginal part alone.

    `own` is the numpy estimate. It gives the total and the noise variance, which refund does not report.
    """
    level = far_level(curves, own)
    arguments: dict[str, Any] = {"curves": curves - level, "time": time}
    try:
        if kind is None:
            result = session.call("ldfr_marginal", "running refund", **arguments, **counts)
        else:
            arguments |= {"subject": subject + 1, "dynamics": METHODS[kind], "n_times": len(grid)}
            result = session.call("ldfr_fpca", "running refund::fpca.lfda", **arguments, **counts)
    except RError as error:
        if kind == "nonparametric" and "error estimated to be zero" in str(error):
            raise UnidentifiedDynamics(NO_NOISE) from error
        raise
    marginal, dynamics = adapt(result, subject, time, own, kind, grid, level)
    if dynamics is None:
        return RefundResult(marginal)
    return RefundResult(marginal, dynamics, result["by"][0], restarted(result))


def curve_limit(basis: str, grid: Floats) -> str | None:
    """What refund cannot take in these curves at all, if anything."""
    if basis != "eigen":
        return "refund has no preset basis"
    if not np.allclose(np.diff(grid), 1 / (len(grid) - 1)):
        return "refund would treat the uneven grid as even"
    if len(grid) < _LEAST_SPLINE_POINTS:
        return f"refund's splines need curves of {_LEAST_SPLINE_POINTS} points"
    return None


def lfda_limit(kind: str | None, n_points: int, n_components: int, schedule: Schedule) -> str | None:
    """What fpca.lfda cannot take, if anything. refund's own building blocks can."""
    if n_points < _LEAST_POINTS:
        return f"fpca.lfda needs curves of at least {_LEAST_POINTS} points, and these have {n_points}"
    if n_components == 1:
        return "fpca.lfda fails with one component"
    return schedule_limit(kind, schedule)


def schedule_limit(kind: str | None, schedule: Schedule) -> str | None:
    """What fpca.lfda cannot take in these visit times, if anything."""
    if kind == "nonparametric" and schedule.has_repeats:
        return "two visits of a subject share a grid time, and fpca.lfda would drop one"
    if kind == "nonparametric" and schedule.paired.sum() < N_BASIS:
        return f"fpca.lfda needs {N_BASIS} distinct times for nonparametric dynamics"
    if kind == "linear" and len(schedule.subject) <= 2 * (schedule.subject.max() + 1):
        return "fpca.lfda needs more than two visits a subject, on average, for linear dynamics"
    return None


def check_memory(n_curves: int, n_points: int, n_subjects: int, n_times: int) -> None:
    # Copies of the curves, every subject's whole surface, and the mean's basis at every cell of the grid.
    cells = n_points * (14 * n_curves + 2 * n_subjects * n_times + 2 * n_times * (N_INTERVALS + 3) ** 2)
    require_memory(8 * cells, "refund", f"Use {setting('fpca', 'python')}.")


def far_level(curves: Floats, marginal: Marginal) -> float:
    """What to subtract for refund: nothing, unless the curves lie so far from zero that it loses digits."""
    level = float(np.nanmean(curves))
    return level if abs(level) > _FAR_LEVEL * marginal.total_variance**0.5 else 0.0


def restarted(result: dict[str, Any]) -> tuple[int, ...]:
    return tuple(k for k, flag in enumerate(result["restarted"], 1) if flag)


def restart_note(name: str, kind: str, components: tuple[int, ...]) -> str:
    search = "lme4's search" if kind == "linear" else "mgcv's search for the smoothness"
    return (
        f"In R, {search} stopped short for component {listing(components, 8)} of {name!r}, and was "
        "restarted. refund called directly would keep the poorer fit."
    )


def as_process(found: dict[str, Any], grid: Floats | None, sign: float = 1.0) -> Process:
    """R's process, for the scores times `sign`. Random lines have no grid."""
    times = np.array([0.0, 1.0]) if grid is None else grid
    return Process(
        interpolate(times, found["mean"][:, None] * sign),
        interpolate(times, found["loadings"]),
        float(found["noise"][0]),
    )


def adapt(
    result: dict[str, Any],
    subject: Ints,
    time: Floats,
    own: Marginal,
    kind: str | None,
    grid: Floats,
    level: float,
) -> tuple[Marginal, Dynamics | None]:
    """A result of ldfr_fpca() for the curves Y - level, in our types and the curves' units."""
    signs = peak_signs(result["eigenfunctions"])
    marginal = replace(
        own,
        mean=replace(cubic_basis(len(result["mean"]) - 3), coefficients=result["mean"] + level),
        eigenfunctions=result["eigenfunctions"] * signs,
        eigenvalues=result["eigenvalues"],
        shrinkage=result["shrinkage"],
    )
    if kind is None:
        return marginal, None
    processes = tuple(
        as_process(process, grid if kind == "nonparametric" else None, sign)
        for process, sign in zip(result["processes"], signs, strict=True)
    )
    dynamics = Dynamics(kind, processes, np.eye(len(signs)), grid)

    # The parts must give refund's own trajectories back, or a new release has changed their meaning.
    theirs = np.stack(result["trajectories"], axis=2) * signs
    paths = dynamics.given(subject, time, result["scores"] * signs, len(theirs))
    ours = paths.scores(np.repeat(np.arange(len(theirs)), len(grid)), np.tile(grid, len(theirs)))
    if np.median(np.abs(ours - theirs.reshape(ours.shape)), axis=0).max() > 1e-5 * own.total_variance**0.5:
        raise BackendError(
            "This release of refund gives trajectories that pyldfr cannot retrace. Use "
            f"{setting('fpca', 'python')}."
        )
    return marginal, dynamics
