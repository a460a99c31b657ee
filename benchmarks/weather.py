"""Seasons, lags and thresholds, beside mgcv and dlnm.

    python benchmarks/weather.py real FOLDER
    python benchmarks/weather.py towns [--replicates N]

FOLDER holds victoria.csv and chaffinch.csv, and the towns are simulated. The peers of the real studies run in
Rscript, or in the program that the variable RSCRIPT names. That R needs dlnm (r-dlnm in conda-forge).
"""

import io
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import run_parts, show
from numpy.lib.stride_tricks import sliding_window_view
from sharing import weather

from pyldfr import LDFR, Curve, read_visits

YEAR, THRESHOLD, SLOPE = "365.25D", 21, 0.025
LAGS = np.array([0.45, 0.3, 0.15, 0.1, 0, 0, 0])


def real(folder):
    rows, days = {}, read_visits(Path(folder, "victoria.csv"))
    model = LDFR(time="date", response="demand", curves="temp_*", covariates="daytype", period=YEAR)
    model.set_params(method="adaptive", nonlinear=True)
    past, future = days[days["date"] < "2014"], days[days["date"] >= "2014"]
    band = model.fit(past).predict_interval(future)
    rows["Victoria, error in 2014: pyldfr"] = [np.sqrt(np.mean((band["mean"] - future["demand"]) ** 2))]
    rows["its 95% bands hold"] = [future["demand"].between(band["lower"], band["upper"]).mean()]
    rows["its p-value for a constant effect"] = [model.tests()["p_value"][1]]
    for serial in ("auto", "none"):
        curve = model.set_params(serial=serial).fit(days).exposure_response(30, 16)
        rows[f"Victoria, 30 degrees against 16: pyldfr, serial={serial}"] = curve.iloc[0, [1, 3, 4]]

    years = read_visits(Path(folder, "chaffinch.csv"))
    model = LDFR(time="year", response="laying", curves=Curve("temp_*", discrete=True), method="adaptive")
    effect = model.fit(years).effect(1, window=(0, 46), average=True)
    rows["chaffinch, a degree at lags 0 to 46: pyldfr"] = effect.iloc[0, [0, 2, 3]]
    errors = model.fit(years[:-12]).predict(years[-12:]) - years["laying"][-12:]
    rows["chaffinch, error in the last 12 years: pyldfr"] = [np.sqrt(np.mean(errors**2))]

    command = [os.environ.get("RSCRIPT", "Rscript"), Path(__file__).with_name("weather.R"), folder]
    peers = pd.read_csv(
        io.BytesIO(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout), index_col=0
    )
    ours = pd.DataFrame(map(list, rows.values()), list(rows), peers.columns)
    table = pd.concat([ours, peers]).rename_axis("figure")
    show("Real studies", table.map(lambda x: "" if np.isnan(x) else f"{x:.3g}"))


def town(rng, size, n_days=1200):
    """Daily deaths, with a season and a serial process. Heat above the threshold acts for four days."""
    wave = np.cos(2 * np.pi * np.arange(n_days + len(LAGS) - 1) / 365.25 + 0.3)
    lags = sliding_window_view(14 - 9 * wave + 3 * weather(rng, len(wave), 0.72), len(LAGS))[:, ::-1]
    eta = 4.8 + 0.15 * wave[-n_days:] + 0.03 * weather(rng, n_days, 0.5)
    deaths = rng.poisson(np.exp(eta + size * SLOPE * np.maximum(lags - THRESHOLD, 0) @ LAGS))
    dates = pd.date_range("2018-01-01", periods=n_days)
    return pd.DataFrame(lags).add_prefix("lag_").assign(date=dates, deaths=deaths)


def one_town(seed):
    warnings.simplefilter("ignore")
    columns = {"time": "date", "response": "deaths", "curves": Curve("lag_*", discrete=True)}
    model = LDFR(**columns, family="poisson", period=YEAR, method="adaptive")
    tests = model.fit(town(np.random.default_rng([seed, 0]), 0)).tests()
    row = dict(zip(["false effect", "false change"], 1.0 * (tests["p_value"] < 0.05), strict=True))
    model.set_params(nonlinear=True).fit(town(np.random.default_rng([seed, 1]), 1))
    curve = model.exposure_response([2, 5, 8, 11, 17, 19, 21, 23, 25, 27], 14)
    truth = SLOPE * np.maximum(curve["value"] - THRESHOLD, 0)
    holds = truth.between(curve["lower"], curve["upper"])
    return row | {
        "the curve's band holds": holds.mean(),
        "at the hottest value": float(holds.iloc[-1]),
        "its length there, over the effect": (curve["upper"] - curve["lower"]).iloc[-1] / truth.iloc[-1],
    }


def towns(study):
    results = study(one_town, 50, [{}])
    means = results.drop(columns="replicate").mean().rename_axis("figure").to_frame("mean")
    show(f"Simulated towns: {len(results)} replicates", means, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    real(sys.argv[2]) if sys.argv[1:2] == ["real"] else run_parts(__doc__, {"towns": towns})
