"""A simulated study with the shape of the paper's section 6, whose own data are not public."""

import numpy as np
import pandas as pd

from pyldfr._data.curve_names import CLOCK_STARTS
from pyldfr._mixed.markov import Precision
from pyldfr._numerics.arrays import Floats
from pyldfr._support.memory import require_memory
from pyldfr._support.options import check_count
from pyldfr.datasets._simulation import Simulation, random_ranks, with_curves
from pyldfr.errors import OptionError

_N_DAYS, _DAY = 21, 1440
# The standard deviations are the paper's estimates. Every other number here is invented.
_DEVIATIONS = {"residual": 1.3, "subject": 0.71, "slope": 0.80, "group": 0.21}
_EIGENVALUES = np.array([2.0, 1.0, 0.65, 0.45, 0.35, 0.3, 0.27])
_VISIT_SHARE = 0.25  # of each eigenvalue, which belongs to the single day
_IN_TIME = np.array([0.5, 0.3, 0.2])  # of the rest: a level, half a wave and a whole wave
_LOGGER_SD = 0.3
_FIRST_DATE, _DAYS_APART = pd.Timestamp("2025-05-01"), 7  # of the groups in a barn
_SHOCK_SD, _NEXT_DAY = 0.5, 0.7  # the correlation of a barn's air, and of its shocks, on successive dates


def simulate_sows(
    n_sows: int = 475,
    *,
    n_groups: int = 21,
    n_points: int = 1440,
    missing: float = 0.1,
    barn: bool = False,
    seed: int | np.random.SeedSequence | None = None,
) -> Simulation:
    """Simulate lactating sows' daily feed intake (kg), and the air temperature (°C) through each day.

    The columns are `sow`, `group`, `parity` ("young" or "old"), `day` (1 to 21), `intake`, and
    `temp_0` to `temp_1439`, named by the minutes since 2 pm. A sow is seen on 7 to 21 days, 18 on
    average, and the temperature has seven components.

    Args:
        n_sows: The number of sows.
        n_groups: The groups in which they farrow.
        n_points: Readings a day. It must divide 1,440.
        missing: The share of days on which the logger fails, for up to four hours.
        barn: Whether the groups enter one barn, a week apart. There is then a column `date`. The sows of
            one date have the same air, each by her own logger, and that day's air is what acts. They also
            share a shock on each day. Air and shocks both last for some days. Otherwise each sow has her
            own weather.
        seed: For numpy's generator.
    """
    check_count("n_groups", n_groups)
    check_count("n_sows", n_sows, n_groups)
    check_count("n_points", n_points, 12)
    if _DAY % n_points or not 0 <= missing <= 1:
        raise OptionError(f"n_points must divide {_DAY}, and `missing` must lie from 0 to 1.")
    require_memory(24 * n_sows * _N_DAYS * n_points, "The simulation")

    rng = np.random.default_rng(seed)
    minutes, t = np.arange(0, _DAY, _DAY // n_points), np.linspace(0, 1, _N_DAYS)
    phase = 2 * np.pi * minutes / _DAY
    harmonics = [np.sqrt(2) * wave(k * phase) for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    eigenfunctions = np.array([np.ones(n_points), *harmonics])
    in_time = np.array([t**0, np.sqrt(2) * np.cos(np.pi * t), np.sqrt(2) * np.cos(2 * np.pi * t)])
    spread = np.sqrt(np.outer(_EIGENVALUES * (1 - _VISIT_SHARE), _IN_TIME))
    scores = np.einsum("ikl,lt->itk", rng.normal(0, spread, (n_sows, *spread.shape)), in_time)

    beta = _coefficient_functions(t)
    young = 2.5 + 4 * (1 - np.exp(-4 * t))
    alpha = np.array([young, young + 1.25 * (1 - np.exp(-10 * t))])
    group, old = np.arange(n_sows) * n_groups // n_sows, rng.integers(0, 2, n_sows)
    date, shock = _DAYS_APART * group[:, None] + np.arange(_N_DAYS), 0.0
    if barn:
        scores = _autoregressions(rng, date.max() + 1, np.sqrt(_EIGENVALUES))[date]
        shock = _autoregressions(rng, date.max() + 1, np.array([_SHOCK_SD]))[date, 0]
    mean = (
        alpha[old]
        + (scores * beta).sum(axis=2)
        + rng.normal(0, _DEVIATIONS["group"], (n_groups, 1))[group]
        + shock
    )
    mean += (
        rng.normal(0, _DEVIATIONS["subject"], (n_sows, 1))
        + rng.normal(0, _DEVIATIONS["slope"], (n_sows, 1)) * t
    )
    scores = scores.reshape(-1, len(_EIGENVALUES))
    truth = pd.DataFrame(
        {
            "sow": np.repeat(np.arange(n_sows) + 1, _N_DAYS),
            "group": np.repeat(group + 1, _N_DAYS),
            "parity": np.repeat(np.array(["young", "old"])[old], _N_DAYS),
            "day": np.tile(np.arange(_N_DAYS) + 1, n_sows),
            "intake": rng.normal(mean, _DEVIATIONS["residual"]).ravel(),
            "linear_predictor": mean.ravel(),
            "mean": mean.ravel(),
        }
        | {f"score_{k + 1}": score for k, score in enumerate(scores.T)}
    )

    counts = np.maximum(_N_DAYS + 1 - rng.geometric(0.25, (n_sows, 1)), 7)
    rows = np.flatnonzero(random_ranks(rng, n_sows, _N_DAYS) < counts)
    daily, cooling = scores[rows], np.zeros(1)
    if not barn:
        daily = daily + rng.normal(0, np.sqrt(_EIGENVALUES * _VISIT_SHARE), daily.shape)
        cooling = t[rows % _N_DAYS, None]
    curves = daily @ eigenfunctions + 25 + 3 * np.cos(phase - 0.5) - cooling
    curves += rng.normal(0, _LOGGER_SD, curves.shape)
    for row in np.flatnonzero(rng.random(len(rows)) < missing):
        start = rng.integers(n_points)
        curves[row, start : start + rng.integers(1, n_points // 6 + 1)] = np.nan
    if barn:
        truth.insert(4, "date", _FIRST_DATE + pd.to_timedelta(date.ravel(), "D"))
    visits = with_curves(truth.iloc[rows].loc[:, :"intake"], curves, [f"temp_{minute}" for minute in minutes])
    visits.attrs[CLOCK_STARTS] = {"temp": 14 * 60.0}

    days = pd.Index(np.arange(_N_DAYS) + 1, name="day")
    return Simulation(
        visits,
        visits.iloc[:0],
        truth,
        pd.DataFrame(alpha.T, days, ["young", "old"]),
        pd.DataFrame(beta @ eigenfunctions / np.ptp(minutes), days, minutes),
        pd.Series(_DEVIATIONS | ({"date": _SHOCK_SD} if barn else {}), name="variance") ** 2,
    )


def _autoregressions(rng: np.random.Generator, n_dates: int, sd: Floats) -> Floats:
    """A stationary autoregression for each standard deviation."""
    return Precision(np.r_[np.inf, np.ones(n_dates - 1)], -1 / np.log(_NEXT_DAY)).draw(rng, len(sd)) * sd


def _coefficient_functions(t: Floats) -> Floats:
    """beta_k(t), (times, 7): heat costs most in mid-lactation, and its timing matters early and late."""
    flat = np.ones_like(t)
    return np.transpose(
        [
            -0.1 - 0.3 * np.sin(np.pi * t),
            0.25 * np.cos(np.pi * t),
            -0.3 * t,
            0.15 * flat,
            0.1 * t,
            0 * t,
            0 * t,
        ]
    )
