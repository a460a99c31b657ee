"""Tests and intervals where subjects share their weather, or are a few long series. All data are simulated.

A design is as in studies.py. The peer is mgcv, which is told each design's true random effects but takes
their levels as independent. It needs R and rpy2.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import PYTHON, grid, run_parts, show
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import trapezoid
from scipy.signal import lfilter
from studies import of_subjects, peer, smooth_curves, visits

from pyldfr import LDFR

ONE_VISIT = {"part": "departure"}


def weather(rng, n, rho):
    """An autoregression with the variance 1."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 100))[100:]


def barn(rng, size, n=72, m=18, batch=8, wait=12, season=0.0, slow=False, binary=False):
    """Batches pass through one barn, and share each date's curve and its shock."""
    day = np.tile(np.arange(m), n) + wait * (np.arange(n).repeat(m) // batch)
    n_days = day.max() + 1
    wave = season * np.sin(2 * np.pi * np.arange(n_days) / 100)
    level = 2.5 * weather(rng, n_days, 0.7) + 5 * wave
    shock = 0.5 * weather(rng, n_days, 0.65) + wave
    if slow:  # No single exponential correlation describes this.
        shock = 0.35 * rng.normal(size=n_days) + 0.4 * weather(rng, n_days, 0.92)
    eta = (0.12 * size * level + shock)[day] + of_subjects(rng, 0.9, n, m)
    y = rng.logistic(eta) > 0 if binary else rng.normal(eta, 0.8)
    frame = visits(smooth_curves(rng, level)[day], y * 1, m)
    frame["date"] = pd.Timestamp("2025-03-01") + pd.to_timedelta(day, "D")
    arguments = {"crossed": "date", "family": "binomial" if binary else "gaussian"}
    return frame, arguments, ONE_VISIT | {"change": np.ones(30)}, 0.12 * size


def panel(rng, size, n=12, m=100):
    """All subjects are seen on the same days, and the fit is not told that they share them."""
    frame, _, question, truth = barn(rng, size, n, m, batch=n)
    return frame.drop(columns="date"), {}, question, truth


def sites(rng, size, n_sites=7, plots=9, m=9):
    """The plots at a site share each year's six monthly values, and that year's shock."""
    trial = np.arange(n_sites * plots).repeat(m) // plots * m + np.tile(np.arange(m), n_sites * plots)
    curves = rng.normal(size=(n_sites * m, 6)) + rng.normal(size=(n_sites * m, 1))
    y = (0.5 * size * trapezoid(curves) / 5 + rng.normal(0, 0.9, n_sites * m))[trial]
    frame = visits(curves[trial], rng.normal(y, 0.6), m).assign(trial=trial, site=trial // m)
    return frame, {"crossed": "trial", "group": "site"}, ONE_VISIT | {"change": np.ones(6)}, 0.5 * size


def city(rng, size, n=160, m=4, n_days=365):
    """Patients come on dates of their own, so that few meet. The fit is not told of those days."""
    day = np.sort([rng.choice(n_days, m, replace=False) for _ in range(n)]).ravel()
    level = 2.5 * weather(rng, n_days, 0.7)
    y = (0.12 * size * level + 0.5 * weather(rng, n_days, 0.8))[day] + of_subjects(rng, 0.9, n, m)
    frame = visits(smooth_curves(rng, level)[day], rng.normal(y, 0.8), m).assign(time=day)
    return frame, {}, ONE_VISIT | {"change": np.ones(30)}, 0.12 * size


def town(rng, size, n=1, n_days=1100, n_lags=14, theta=None, season=1.0):
    """Daily counts against the last days' temperatures. Both have a season, which is no effect."""
    wave = season * np.sin(2 * np.pi * np.arange(n_days + n_lags - 1) / 365.25 + np.c_[[0, 2.6]])
    series = [8 * wave[0] + 3 * weather(rng, wave.shape[1], 0.75) for _ in range(n)]
    curves = np.vstack([sliding_window_view(one, n_lags)[:, ::-1] for one in series])
    shock = np.concatenate([0.15 * wave[1, :n_days] + 0.09 * weather(rng, n_days, 0.55) for _ in range(n)])
    mean = np.exp(3.2 + shock + 0.03 * size * trapezoid(curves) / (n_lags - 1))
    y = rng.poisson(mean) if theta is None else rng.negative_binomial(theta, theta / (theta + mean))
    arguments = {"family": "poisson" if theta is None else "negative_binomial"}
    return visits(curves, y, n_days), arguments, ONE_VISIT | {"change": np.ones(n_lags)}, 0.03 * size


DESIGNS = {
    "barn": barn,
    "barn, slow shocks": partial(barn, slow=True),
    "barn, a season": partial(barn, season=1.0),
    "barn, binary": partial(barn, binary=True),
    "panel": panel,
    "sites": sites,
    "a city's patients": city,
    "one town": town,
    "four towns": partial(town, n=4, n_days=180),
}


def shared_study(seed, design):
    warnings.simplefilter("ignore")
    frame, arguments, _, _ = DESIGNS[design](np.random.default_rng([seed, 0]), 0)
    model = LDFR(**PYTHON, **arguments, method="adaptive").fit(frame)
    row = {"false effect": model.tests()["p_value"][0] < 0.05, "placebo helps": model.checks()["ok"].iloc[-1]}
    frame, arguments, question, truth = DESIGNS[design](np.random.default_rng([seed, 1]), 1)
    model = LDFR(**PYTHON, **arguments, method="adaptive").fit(frame)
    row["power"], row["false change"] = model.tests()["p_value"] < 0.05
    row = {name: float(found) for name, found in row.items()}
    shared = frame["time" if design in ("panel", "a city's patients") else arguments.get("crossed", "id")]
    ours = model.effect(**question, average=True).iloc[0, -2:]
    for name, (lower, upper) in {"": ours, "mgcv ": peer(frame, arguments, question, shared=shared)}.items():
        row |= {f"{name}holds": float(lower <= truth <= upper), f"{name}length": (upper - lower) / truth}
    return row


def one_alarm(seed, design):
    """Subjects who share their curves and nothing else, or not even those."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    frame = DESIGNS[design](rng, 1)[0]
    if design == "four towns":
        model = LDFR(**PYTHON, family="poisson")
    else:
        n, m = frame["id"].nunique(), frame["time"].nunique()
        frame["y"] = rng.normal(0.2 * frame.filter(like="w_").mean(axis=1) + of_subjects(rng, 1, n, m))
        model = LDFR(**PYTHON)
    checks = {
        method: model.set_params(method=method).fit(frame).checks() for method in ("adaptive", "published")
    }
    return {method: float(not table["ok"].get("shared occasions", True)) for method, table in checks.items()}


def levels(study):
    results = study(shared_study, 100, grid(design=list(DESIGNS)))
    groups = results.drop(columns="replicate").groupby("design", sort=False)
    table = groups.mean().assign(**groups[["length", "mgcv length"]].median())
    show(f"{results['replicate'].nunique()} replicates; lengths are medians, over the true effect", table, 2)


def alarms(study):
    results = study(one_alarm, 100, grid(design=["barn", "panel", "sites", "four towns"]))
    table = results.drop(columns="replicate").groupby("design", sort=False).mean()
    show("The share of studies without common shocks that fail the check of shared occasions", table, 2)


if __name__ == "__main__":
    run_parts(__doc__, {"levels": levels, "alarms": alarms})
