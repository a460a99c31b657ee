"""Every choice about a model's terms that its user left open, each with its reason.

A term that may be needed is there, and its variance may vanish. Two costly ones are left out where a pilot
fit shows that they would change next to nothing.

Whether a response repeats from year to year, in a model that does not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pyldfr._data.schema import Schema, Visits
from pyldfr._numerics.arrays import Floats
from pyldfr._numerics.fourier import FourierBasis
from pyldfr._numerics.seasons import FEWEST_TIMES
from pyldfr._support.messages import quoted, setting
from pyldfr._support.options import Choice, Serial
from pyldfr.errors import DataError

TIME_EFFECT, SEASON, SERIAL, SCORE_ERROR = "time effect", "season", "serial", "score error"

_TIMES_PER_KNOT, _MOST_KNOTS = 10, 100  # of a long series' intercept function
_KNOTS_PER_WAVE = 4  # An effect is harder to see than the intercept, and gets fewer functions of time.
# The time effect costs the cube of its levels, or else their number times the square of the subjects'.
_CHEAP_LEVELS, _AFFORDABLE = 128, 4e6
_MOST_HARMONICS, _PHASES = 10, 48  # of a period, and the parts of it in which visits are counted
_SHARED = 3  # visits at one time, for its effect to be told from noise
_SERIAL_Z = 2.33
_NEGLIGIBLE = 0.01  # of the noise's variance
_YEAR, _FEWEST_DAYS = 365.25, 728  # Two calendar years span a little less than two years.
_CHANCE, _LEAST_SHARE = 0.001, 0.05


@dataclass(frozen=True)
class Specification:
    n_knots: int  # of the intercept function
    n_waves: int  # of gamma's change in time
    period: float | None  # as a share of the study
    n_harmonics: int
    n_time_levels: int  # of the time effect, or 0
    season: bool
    serial: bool
    score_error: bool = False
    reasons: Mapping[str, str] = field(default_factory=dict)  # for each term that was not asked for

    def harmonics(self, decay: float = 0, most: int = _MOST_HARMONICS) -> list[FourierBasis]:
        """Of the period, if there is one."""
        return (
            []
            if self.period is None
            else [FourierBasis.periodic(self.period, min(self.n_harmonics, most), decay)]
        )

    def with_serial(self, z: float, robustness: float) -> "Specification":
        """`z` is the pilot residuals' correlation over its standard error.

        `robustness` is the weight that the intervals give to whole subjects' residuals. Near 1 they hold with
        or without the process. Near 0 they rest on it, and it is left out only if its variance would be 0.
        """
        if z <= _SERIAL_Z * robustness:
            return self
        why = f"Successive residuals are correlated (z = {z:.1f})."
        if z <= _SERIAL_Z:
            why = (
                "With so few subjects, the intervals would be too narrow if a serial correlation were missed."
            )
        reason = f"{why} {setting('serial', 'none')} leaves it out."
        return replace(self, serial=True, reasons={**self.reasons, SERIAL: reason})

    def with_score_error(self, share: float) -> "Specification":
        """`share` is the most that an error of the trajectories could add to the noise's variance."""
        if share <= _NEGLIGIBLE:
            return self
        reason = "Trajectories have an effect of their own, and are estimated with an error."
        return replace(self, score_error=True, reasons={**self.reasons, SCORE_ERROR: reason})


def specify(
    schema: Schema,
    rows: Visits,
    n_knots: int,
    period: float | None,
    *,
    time_effect: Choice,
    season: Choice,
    serial: Serial,
) -> Specification:
    """From the arguments, and from who was seen when. No response or curve is read."""
    times, counts = np.unique(rows.time, return_counts=True)
    n_subjects, reasons = len(np.unique(rows.subject)), {}
    can_share = n_subjects > 1 and len(times) > 2 and not _is_crossed(schema, rows)
    if time_effect is True and not can_share:
        raise DataError(
            f"{setting('time_effect', True)} needs several subjects, three times, and no crossed column that "
            "is the time already."
        )
    if season is True and (len(times) < FEWEST_TIMES or not schema.curves):
        raise DataError(f"{setting('season', True)} needs curves at {FEWEST_TIMES} or more times.")
    if time_effect == "auto" and can_share:
        reasons[TIME_EFFECT] = (
            "What befalls all subjects at one time is one event, and not many. "
            f"{setting('time_effect', False)} leaves it out."
        )
    if season == "auto" and schema.curves and len(times) >= FEWEST_TIMES:
        reasons[SEASON] = (
            "A trend or a cycle in both the curves and the response is no evidence of an effect. "
            f"{setting('season', False)} leaves it out."
        )
    per_subject = min(len(times), len(rows) // n_subjects)
    knots = max(min(n_knots, len(times) - 2), min(per_subject // _TIMES_PER_KNOT, _MOST_KNOTS))
    waves = min(len(times) - 1, max((n_knots + 5) // 2, knots // _KNOTS_PER_WAVE))
    # A trend is slower than the period, or it would take the season, and lose it in a forecast.
    slowest = knots + waves if period is None else int(np.ceil(1 / period))
    return Specification(
        n_knots=min(knots, slowest),
        n_waves=min(waves, slowest),
        period=period,
        n_harmonics=0 if period is None else _n_harmonics(times, period),
        n_time_levels=_n_time_levels(counts, n_subjects) * (time_effect is True or TIME_EFFECT in reasons),
        season=season is True or SEASON in reasons,
        serial=serial == "exponential",
        reasons=reasons,
    )


def n_phases(times: Floats, period: float) -> int:
    """In how many of the period's 48 parts there are visits."""
    return len(np.unique(np.round(times / period * _PHASES) % _PHASES))


def _n_harmonics(times: Floats, period: float) -> int:
    if (phases := n_phases(times, period)) < 3:
        raise DataError(
            f"The visits fall at {phases} places in the {quoted('period')}, and a season needs 3."
        )
    return min((phases - 1) // 2, _MOST_HARMONICS)


def _n_time_levels(counts: Floats, n_subjects: int) -> int:
    """One for each time. Neighbours are pooled where few subjects meet, or where both are very many."""
    visible = 3 * np.sqrt(len(counts)) + np.count_nonzero(counts >= min(_SHARED, n_subjects))
    return int(min(len(counts), visible, max(_CHEAP_LEVELS, _AFFORDABLE / n_subjects**2)))


def _is_crossed(schema: Schema, rows: Visits) -> bool:
    """Whether a crossed column has one level for each time."""
    n_times = len(np.unique(rows.time))
    return any(
        variable.role == "crossed"
        and len(np.unique(levels)) == n_times == len(np.unique(levels + 1j * rows.time))
        for variable, levels in zip(schema.variables, rows.variables.T, strict=True)
    )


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
    trend, wave = np.vander(time, 4), FourierBasis.periodic(year, 1)(time)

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
