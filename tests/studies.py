"""Simulated studies with a known truth, and the questions that several files ask of them."""

import warnings

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from support import PYTHON, respond

from pyldfr._report import findings


def table(curves, y, n_visits):
    rows = np.arange(len(y))
    frame = pd.DataFrame({"id": rows // n_visits, "time": rows % n_visits, "y": y})
    return frame.join(pd.DataFrame(curves).add_prefix("w_"))


def rain(seed=0, lasting=0.0):
    """Ten independent monthly values a year, beside any lasting level. The fourth month adds 0.4 a unit."""
    rng = np.random.default_rng(seed)
    curves = rng.normal(size=(50 * 7, 10)) + lasting * rng.normal(size=(50, 1)).repeat(7, axis=0)
    return table(curves, rng.normal(0.4 * curves[:, 3] + rng.normal(size=50).repeat(7), 0.5), 7)


def sites(seed=0):
    """Sites differ in their curves' level alone. One more unit of it takes 2 off the response."""
    rng = np.random.default_rng(seed)
    shapes = np.cos(np.pi * np.outer(np.arange(1, 5), np.linspace(0, 1, 30)))
    level = rng.normal(0, 2, 50).repeat(5)
    curves = level[:, None] + rng.normal(size=(250, 4)) @ shapes + rng.normal(0, 0.1, (250, 30))
    return table(curves, rng.normal(rng.normal(0, 2, 50).repeat(5) - 2 * level), 5)


def assert_holds(found, truth, length):
    assert ((found["lower"] < truth) & (truth < found["upper"])).all(), found
    assert (found["upper"] - found["lower"]).max() < length, found


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(one.message) for one in caught)


def said(model):
    found = [*findings.of_terms(model), findings.of_checks(model)]
    return " ".join(text for one in found for text in (one.headline, *one.sentences, *one.points, one.remark))


BARE = PYTHON | {"curves": None, "covariates": "x", "n_knots": 0}


def study(family, n=40, m=8, seed=0, spread=lambda frame: 1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(n).repeat(m), "time": np.tile(np.linspace(0, 1, m), n)})
    frame = frame.assign(x=rng.normal(size=n * m), w=rng.uniform(0.5, 1.5, n * m), n=6)
    frame["arm"] = rng.choice(["a", "b", "c"], n)[frame["id"]]
    eta = (0.3 + 0.5 * frame["time"] + 0.4 * frame["x"] + rng.normal(0, 0.5, n)[frame["id"]]).to_numpy()
    return frame.assign(eta=eta, y=respond(rng, family, eta, 6, spread(frame)))


START, DAY = pd.Timestamp("2025-01-01"), pd.Timedelta(days=1)


def lasting(rng, n, rho):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 99))[99:]


def barn(seed=0, effect=0.0, n=24, m=20, batch=6, wait=15, rho=0.8):
    """Batches in one barn. A date's shock has the variance 1, and the correlation rho with the next one's."""
    rng, subject, time = np.random.default_rng(seed), np.arange(n).repeat(m), np.tile(np.arange(m), n)
    day = time + wait * (subject // batch)
    air = np.c_[lasting(rng, day.max() + 1, 0.85), 0.4 * rng.normal(size=day.max() + 1)]
    curves = air @ np.vander(np.linspace(-1, 1, 8), 2, increasing=True).T + rng.normal(0, 0.02, (len(air), 8))
    shock = lasting(rng, len(air), rho)
    y = rng.normal(effect * air[day, 0] + shock[day] + rng.normal(size=n)[subject], 0.5)
    frame = pd.DataFrame(
        {"id": subject, "time": time, "date": START + day * DAY, "y": y, "shock": shock[day]}
    )
    return frame.join(pd.DataFrame(curves[day]).add_prefix("w_"))


def town(seed=0, effect=0.0, n_days=700, season=0.0):
    rng, wave = np.random.default_rng(seed), np.sin(np.arange(n_days + 5) * 2 * np.pi / 120)
    curves = sliding_window_view(lasting(rng, n_days + 5, 0.7) + 3 * (season > 0) * wave, 6)[:, ::-1]
    y = rng.normal(effect * curves.mean(axis=1) + season * wave[5:] + 0.5 * lasting(rng, n_days, 0.6), 0.7)
    return pd.DataFrame({"time": START + np.arange(n_days) * DAY, "y": y}).join(
        pd.DataFrame(curves).add_prefix("w_")
    )
