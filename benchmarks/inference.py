"""The level and power of tests(), and the coverage of the intervals, beside mgcv's tensor model.

The intervals are those of effect() and gamma_interval().
All data are simulated from the paper's sparse design, with curves of 41 points.
"""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import PYTHON, ar1, grid, run_parts, show
from scipy.integrate import trapezoid
from scipy.special import expit

from pyldfr import LDFR, Curve
from pyldfr.datasets import simulate_paper

POINTS, TIMES = np.linspace(0, 1, 41), np.linspace(0, 1, 11)
WAVES = np.c_[np.cos(2 * np.pi * POINTS), np.sin(2 * np.pi * POINTS)]  # the true span of the curves
# A change within the span of the curves, along both of its directions.
CHANGE = WAVES.sum(axis=1)
AR1 = 0.9  # at one of the 40 steps of time; about 0.65 between a subject's successive visits


def simulate(seed, subjects, family, delta, errors="independent"):
    """The visits, with a second response `null` that the curves do not act on; and gamma at TIMES."""
    study = simulate_paper(subjects, delta=delta, family=family, n_points=41, noise="low", seed=seed)
    visits, rng = study.visits.copy(), np.random.default_rng([seed, 1])
    eta = study.truth["linear_predictor"][visits.index].to_numpy()
    null = 1 + np.sin(3 * visits["time"].to_numpy()) + rng.normal(size=subjects + 1)[visits["id"]]
    for name, mean in (("y", eta), ("null", null)):
        noise = (
            ar1(visits, AR1, rng)
            if errors == "AR(1)"
            else rng.normal(size=len(visits)) * (family == "gaussian")
        )
        visits[name] = (
            mean + 0.5**0.5 * noise if family == "gaussian" else rng.binomial(1, expit(mean + noise))
        )
    return visits, study.gamma.to_numpy()[::4]


def fitted(visits, family, method, response="y"):
    arguments = PYTHON | {"curves": Curve("w_*", grid=POINTS), "response": response}
    return LDFR(**arguments, family=family, method=method).fit(visits)


def intervals(effect, band, gamma, span):
    """The effect is judged against the truth, and the band against the part of it within the `span`."""
    truth, gamma = trapezoid(gamma * CHANGE, POINTS), (span @ np.linalg.lstsq(span, gamma.T)[0]).T.ravel()
    holds = (effect["lower"] <= truth) & (truth <= effect["upper"])
    return {f"at {time:.1f}": float(flag) for time, flag in zip(TIMES, holds, strict=True)} | {
        "effect length": (effect["upper"] - effect["lower"]).mean(),
        "band holds": float(((band["lower"] <= gamma) & (gamma <= band["upper"])).all()),
        "band length": (band["upper"] - band["lower"]).mean(),
    }


def ours(seed, subjects, family, delta, errors, method):
    warnings.simplefilter("ignore")
    visits, gamma = simulate(seed, subjects, family, delta, errors)
    start = time.process_time()
    model = fitted(visits, family, method)
    fit_done = time.process_time()
    row = {"constant in time": float(model.tests()["p_value"][1] <= 0.05)} if delta < 1 else {}
    if errors == "independent" and delta != 0.25:
        row |= intervals(
            model.effect(CHANGE, TIMES),
            model.gamma_interval(TIMES, simultaneous=True),
            gamma,
            model.fpca_.eigenfunctions_,
        )
    if delta == 0:
        row["fits' time"] = (time.process_time() - fit_done) / (fit_done - start)
        row["no effect"] = float(fitted(visits, family, method, "null").tests()["p_value"][0] <= 0.05)
    return row


def tensor(seed, subjects, family, delta, errors):
    visits, gamma = simulate(seed, subjects, family, delta, errors)
    with tempfile.TemporaryDirectory() as folder:
        visits.to_csv(Path(folder, "visits.csv"), index=False)
        subprocess.run(
            ["Rscript", Path(__file__).resolve().with_name("tensor.R"), family], cwd=folder, check=True
        )
        effect, band, tests = (
            pd.read_csv(Path(folder, f"{name}.csv")) for name in ("effect", "band", "tests")
        )
    row = {"constant in time": float(tests["constant"][0] <= 0.05)} if delta < 1 else {}
    row |= {"no effect": float(tests["none"][0] <= 0.05)} if delta == 0 else {}
    return row | (intervals(effect, band, gamma, WAVES) if errors == "independent" and delta != 0.25 else {})


def cells(family, sizes):
    truths = [{"delta": 0, "errors": "independent"}, {"delta": 5, "errors": "independent"}]
    truths += [{"delta": 0, "errors": "AR(1)"}] if family == "gaussian" else []
    found = [size | truth for size in grid(family=[family], subjects=sizes) for truth in truths]
    power = {"family": family, "subjects": 100, "delta": 0.25, "errors": "independent"}
    return [*found, power] if family == "gaussian" and 100 in sizes else found


def report(title, results):
    keys = ["family", "subjects", "delta", "errors"]
    table = results.groupby(keys, sort=False).mean(numeric_only=True)
    at_times = table.filter(like="at ")
    table = table.drop(columns=[*at_times, "replicate"])
    table.insert(0, "effect holds", at_times.mean(axis=1))
    table.insert(1, "at its worst time", at_times.min(axis=1))
    show(f"{title}: {results['replicate'].nunique()} replicates", table)


def part(method, family, sizes, replicates):
    def run(study):
        if method == "mgcv":
            results = study(tensor, replicates, cells(family, sizes))
        else:
            results = study(ours, replicates, [cell | {"method": method} for cell in cells(family, sizes)])
        report(f"{method}, {family}", results)

    return run


if __name__ == "__main__":
    parts = {
        "gaussian": part("adaptive", "gaussian", [100], 300),
        "sizes": part("adaptive", "gaussian", [20, 300], 100),
        "binary": part("adaptive", "binomial", [100], 100),
        "mgcv-gaussian": part("mgcv", "gaussian", [20, 100], 12),  # 300 subjects would take a minute each.
        "mgcv-binary": part("mgcv", "binomial", [20], 12),
    }
    run_parts(__doc__, parts)
