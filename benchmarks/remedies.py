"""Follow the checks' advice on real data, as a user would, and score the bands on rows held out.

python benchmarks/remedies.py FOLDER

FOLDER holds fertility.csv, fitbit.csv and dti.csv, as benchmarks/README.md describes them.
"""

import ast
import re
import sys
import warnings
from pathlib import Path

import numpy as np
from common import show

import pyldfr

STUDIES = {
    "fertility": {"subject": "country", "time": "year", "response": "tfr", "curves": "logmx_*"},
    "fitbit": {"subject": "id", "time": "date", "response": "calories", "curves": "steps_*"},
    "dti": {"subject": "id", "time": "day", "response": "pasat", "curves": "cca_*"},
}
SETTING = r"\b(family|variance_by|serial|random|visit_effect)=(\[.*?\]|'.*?'|True)"
MOST_ROUNDS, PASAT_TOTAL = 4, 60


def interval_score(band, y):
    """A 95% band's length, and 40 times the distance by which it misses (Gneiting and Raftery 2007)."""
    missed = np.maximum(band["lower"] - y, 0) + np.maximum(y - band["upper"], 0)
    return float(np.nanmean(band["upper"] - band["lower"] + 40 * missed))


def follow(visits, columns, method):
    """Each round takes the advice of all failed checks. A fifth of the rows is held out from every step."""
    held = pyldfr.evaluation.split_random_visits(visits, subject=columns["subject"], size=0.2, seed=1)
    train, test, changes = visits[~held], visits[held], {}
    name, is_logged = columns["response"], False
    for _ in range(MOST_ROUNDS):
        model = pyldfr.LDFR(**columns, **changes, method=method, fpca="python", engine="python")
        model.fit(train, np.log(train[name]) if is_logged else None)
        failed = model.checks().drop("curves help").query("not ok")
        band, y = model.predict_interval(test, kind="observation"), test[name]
        band = np.exp(band) if is_logged else band * (PASAT_TOTAL if "trials" in changes else 1)
        yield {
            "arguments": ", ".join(f"{name}={value!r}" for name, value in changes.items())
            + ", log" * is_logged
            or "defaults",
            "failed checks": ", ".join(f"{name} ({value:.3g})" for name, value in failed["value"].items())
            or "none",
            "holds": float(y.between(band["lower"], band["upper"])[y.notna()].mean()),
            "interval score": interval_score(band, y),
        }
        advice = " ".join(failed["advice"])
        new = {name: ast.literal_eval(value) for name, value in re.findall(SETTING, advice)}
        new |= {"trials": "total"} if "`trials`" in advice else {}
        if new.items() <= changes.items() and (is_logged or "Fit the log" not in advice):
            return
        changes, is_logged = changes | new, is_logged or "Fit the log" in advice


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {}
    for name, columns in STUDIES.items():
        visits = pyldfr.read_visits(Path(sys.argv[1], f"{name}.csv")).assign(total=PASAT_TOTAL)
        for method in ("published", "adaptive"):
            rows |= {f"{name}, {method}, {k}": row for k, row in enumerate(follow(visits, columns, method))}
    show("Following the advice", rows)
