"""Strict verdicts on real data, for both methods: python benchmarks/verification.py FOLDER [NAME ...]"""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from common import show

from pyldfr import LDFR, read_visits, verify

SETS = {  # the subject, the time, the response, the curves, and any further arguments
    "barley": ("line", "year", "yield", ["tmax_*", "rain_*"], {"crossed": "trial", "group": "site"}),
    "cgm": ("id", "night", "high", "gl_*", {"family": "binomial", "trials": "n"}),
    "chaffinch": (None, "year", "laying", "temp_*", {}),
    "chicago": ("summer", "day", "deaths", "lag_*", {"family": "poisson"}),
    "dti": ("id", "day", "pasat", "cca_*", {}),
    "fertility": ("country", "year", "tfr", "logmx_*", {}),
    "fitbit": ("id", "date", "calories", "steps_*", {}),
    "icu": ("ID", "day", "extubated", "sofa_*", {"family": "binomial", "covariates": "type"}),
    "lick": ("mouse", "session", "licks", "dopamine_*", {"family": "poisson"}),
    "nhanes": ("id", "day", "mvpa", "act_*", {"family": "negative_binomial"}),
    "oak": (None, "year", "MVA", "t_*", {}),
    "phenocam": ("site", "year", "greenup", "temp_*", {}),
    "victoria": (None, "date", "demand", "temp_*", {"covariates": "daytype", "period": "365.25D"}),
}


def verdict(name, visits, method):
    subject, when, response, curves, options = SETS[name]
    arguments = {"subject": subject, "time": when, "response": response, "curves": curves} | options
    model = LDFR(**arguments, method=method, fpca="python", engine="python").fit(visits)
    start, report = time.perf_counter(), verify(model, visits, strict=True)
    seconds = round(time.perf_counter() - start)
    print(name, method, seconds, report, sep="\n", file=sys.stderr, flush=True)
    unconfirmed = [f"{step}: {word}" for step, word in report.steps.items() if word != "confirmed"]
    unconfirmed += ["a subsample"] * ("whole study" in report.not_checked)
    return {"passed": report.passed, "not confirmed": "; ".join(unconfirmed), "seconds": seconds}


def main(folder, *names):
    rows = {}
    for name in names or SETS:
        visits = read_visits(Path(folder, f"{name}.csv"))
        rows |= {f"{name}, {method}": verdict(name, visits, method) for method in ("published", "adaptive")}
    show("A strict verdict on each fit", pd.DataFrame(rows).T.rename_axis("data"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
