"""What `variance_by` says: the columns along which the log of the residual variance changes."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from pyldfr._checks import listing
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.splines import Spline, interpolate
from pyldfr._words import quoted
from pyldfr.errors import DataError

_N_KNOTS = 5  # of a natural cubic spline, at quantiles of the distinct values
_N_NODES = 60  # of the broken line that holds it
_FEWEST_RESPONSES, _MOST_LEVELS = 5, 500


@dataclass(frozen=True)
class DispersionModel:
    """Functions of one column, with mean zero in the fit. They are constant beyond its range."""

    name: Hashable
    variable: int | None  # None for the time
    ends: tuple[float, float]  # of the values, or of a factor's codes
    basis: Spline

    @staticmethod
    def learn(
        name: Hashable, variable: int | None, values: Floats, levels: pd.Index | None
    ) -> "DispersionModel":
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            raise DataError(f"Column {name!r} needs at least two values for {quoted('variance_by')}.")
        if levels is not None and len(levels) > _MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels):,} levels. {quoted('variance_by')} takes {_MOST_LEVELS}."
            )
        if (levels is not None or len(distinct) <= _N_KNOTS) and (few := counts < _FEWEST_RESPONSES).any():
            which = f"level {listing(levels[few])}" if levels is not None else "a value"
            raise DataError(
                f"Column {name!r} has fewer than {_FEWEST_RESPONSES} responses at {which}, too few for a "
                f"variance. Join such levels with others, or leave {quoted('variance_by')} out."
            )
        nodes = (distinct - distinct[0]) / np.ptp(distinct)
        table = np.eye(len(nodes)) if levels is not None or len(nodes) <= _N_KNOTS else None
        if table is None:  # The spline is in the ranks, so that a long tail of values cannot swing it.
            ranks = np.linspace(0, 1, min(_N_NODES, len(nodes)))
            table = CubicSpline(np.linspace(0, 1, _N_KNOTS), np.eye(_N_KNOTS), bc_type="natural")(ranks)
            nodes = np.quantile(nodes, ranks)
        centre = interpolate(nodes, table)((values - distinct[0]) / np.ptp(distinct)).mean(axis=0)
        return DispersionModel(
            name,
            variable,
            (float(distinct[0]), float(distinct[-1])),
            interpolate(nodes, (table - centre)[:, 1:]),
        )

    def columns(self, values: Floats) -> Floats:
        """An unknown value is infinite, and has the typical variance."""
        return (
            self.basis((values - self.ends[0]) / (self.ends[1] - self.ends[0])) * ~np.isinf(values)[:, None]
        )
