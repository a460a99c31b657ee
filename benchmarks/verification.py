"""R's verdict on an adaptive fit of each real data set: python benchmarks/verification.py FOLDER"""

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
    "lick": ("mouse", "session", "licks", "dopamine_*", {"family": "poisson"}),
    "nhanes": ("id", "day", "mvpa", "act_*", {"family": "negative_binomial"}),
    "phenocam": ("site", "year", "greenup", "temp_*", {}),
    "victoria": (
        None,
        "date",
        "demand",
        "temp_*",
        {"covariates": "daytype", "period": "365.25D", "nonlinear": True},
    ),
}


def main(folder):
    rows = {}
    for name, (subject, when, response, curves, options) in SETS.items():
        visits = read_visits(Path(folder, f"{name}.csv"))
        model = LDFR(
            subject=subject, time=when, response=response, curves=curves, method="adaptive", **options
        )
        model.fit(visits)
        start, report = time.perf_counter(), verify(model, visits)
        seconds, table = time.perf_counter() - start, report.table
        limits = table.query("step == 'intervals' and quantity != 'simultaneous band'")["difference"].max()
        rows[name] = {
            "responses": int(visits[response].count()),
            **{step: report.steps.get(step) for step in ("components", "regression", "intervals", "tests")},
            "limits, in standard errors": f"{limits:.0e}",
            "p-values": table.query("step == 'tests'")["difference"].max(),
            "seconds": round(seconds),
        }
    show("The largest differences from R", pd.DataFrame(rows).T.rename_axis("data"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
