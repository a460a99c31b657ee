"""The adaptive method's dynamics of all the scores."""

import numpy as np

from pyldfr._fpca import support
from pyldfr._fpca.dynamics import Dynamics, Process
from pyldfr._fpca.low_rank import LowRank
from pyldfr._fpca.thin import with_estimation_variance
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._numerics.runtime import progress
from pyldfr._visits.occasions import Occasions

_RANK_TOLERANCE = 1e-6  # of singular values; drops splines that the visit times cannot tell apart


def low_rank_dynamics(
    subject: Ints,
    time: Floats,
    scores: Floats,
    n_leading: int,
    grid: Floats,
    occasions: Occasions | None,
    named: tuple[str, list[Process]] | None = None,
) -> tuple[Dynamics, bool]:
    """The dynamics, and whether some are random lines. `named` has another kind for the leading scores."""
    low_rank = LowRank(subject, time, occasions.codes if occasions else None)
    rotation, leading = np.eye(scores.shape[1]), scores[:, :n_leading]
    kind, processes = named or ("low-rank", [])
    has_lines = False
    if named is None:
        mean = low_rank.values @ np.linalg.lstsq(low_rank.values, leading, rcond=_RANK_TOLERANCE)[0]
        rotation[:n_leading, :n_leading] = turn = low_rank.separating_rotation(leading - mean)
        for score in progress((leading @ turn).T, "dynamics"):
            process = low_rank.fit(score, moving=True)
            # Two visits identify one free loading, but the two of a random line.
            line = support.likelier_line(subject, time, score, process) if low_rank.most_rank == 1 else None
            processes.append(line or process)
            has_lines |= line is not None
    steady = [low_rank.fit(score, moving=False) for score in progress(scores[:, n_leading:].T, "dynamics")]
    return with_estimation_variance(Dynamics(kind, (*processes, *steady), rotation, grid), time), has_lines
