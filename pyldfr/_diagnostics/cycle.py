"""Whether a response repeats from year to year, in a model that does not."""

import numpy as np
from scipy import special

from pyldfr._designs.specification import n_phases
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.waves import Waves
from pyldfr._visits.schema import Schema, Visits
from pyldfr._words import setting

_YEAR, _FEWEST_DAYS = 365.25, 728  # Two calendar years span a little less than two years.
_CHANCE, _LEAST_SHARE = 0.001, 0.05


def yearly_cycle(schema: Schema, rows: Visits) -> str:
    """Advice, if a yearly wave adds to a cubic trend and to the last month's mean, by an F test."""
    if schema.clock.kind not in ("date", "datetime") or schema.clock.span.days < _FEWEST_DAYS:
        return ""
    year = schema.clock.scale_lag(_YEAR)
    if n_phases(rows.time, year) < 12:
        return ""
    eta = schema.distribution(rows).starting_eta(rows.response) - schema.role(rows, "offset", 0.0)
    months, codes = np.unique(np.floor(12 * rows.time / year), return_inverse=True)
    means, time = np.bincount(codes, eta) / np.bincount(codes), (months + 0.5) * year / 12
    trend, wave = np.vander(time, 4), Waves.periodic(year, 1)(time)

    def left(*columns: Floats) -> float:
        known = np.column_stack(columns)
        return float(np.sum((means[1:] - known @ np.linalg.lstsq(known, means[1:], rcond=None)[0]) ** 2))

    if (freedom := len(months) - 8) < 1:
        return ""
    without, with_wave = left(trend[1:], means[:-1]), left(trend[1:], means[:-1], wave[1:])
    chance = special.betainc(freedom / 2, 1, min(with_wave / (without or 1.0), 1))
    explained = (left(trend[1:]) - left(trend[1:], wave[1:])) / len(months)
    if chance > _CHANCE or explained <= _LEAST_SHARE * eta.var():
        return ""
    return (
        f"The response has a yearly cycle. With {setting('period', '365.25D')}, the intercept and gamma "
        "repeat each year, and forecasts follow the season."
    )
