"""The time of a whole analysis, beside mgcv's; and how it grows. Linux only.

    python benchmarks/analysis.py peer [FOLDER]
    python benchmarks/analysis.py growth
    python benchmarks/analysis.py report

An analysis is an adaptive fit, tests() and one effect(). Times are processor seconds on one core. FOLDER
holds the real data sets that benchmarks/README.md describes; without it only the simulated ones are run.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sharing
import studies
from common import PYTHON, show

from pyldfr import LDFR
from pyldfr._report import write_report
from pyldfr.datasets import simulate_paper

REAL = {  # subject, time, response, curves, family
    "nhanes": ("id", "day", "mvpa", "act_", "negative_binomial"),
    "lick": ("mouse", "session", "licks", "dopamine_", "poisson"),
    "fertility": ("country", "year", "tfr", "logmx_", "gaussian"),
    "chicago": ("summer", "day", "deaths", "lag_", "poisson"),
}


def data_sets(folder):
    for name, (subject, when, response, stem, family) in REAL.items() if folder else ():
        frame = pd.read_csv(Path(folder) / f"{name}.csv").dropna(subset=response)
        curves = frame.filter(regex=f"^{stem}").rename(columns=lambda c, stem=stem: c.replace(stem, "w_"))
        yield (
            name,
            frame[[subject, when, response]].set_axis(["id", "time", "y"], axis=1).join(curves),
            family,
        )
    yield "384 patients, simulated", studies.relapse(np.random.default_rng(0), 1, n=384, m=10)[0], "binomial"
    days = sharing.town(np.random.default_rng(0), 1, n_days=5088, n_lags=26, theta=40)[0]
    yield "14 years of days, simulated", days, "negative_binomial"
    years = days.assign(id=days["time"] // 364, time=days["time"] % 364)
    yield "the same, with years as subjects", years, "negative_binomial"


def analyse(frame, **arguments):
    times = [time.process_time()]
    model = LDFR(subject="id", time="time", response="y", curves="w_*", method="adaptive", **arguments)
    for step in (lambda: model.fit(frame), model.tests, lambda: model.effect(1, average=True)):
        step()
        times.append(time.process_time())
    return dict(zip(["fit", "tests", "effect"], np.diff(times), strict=True))


def in_mgcv(frame, family):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        command = ["Rscript", Path(__file__).with_name("analysis.R"), file.name, family]
        one_core = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=one_core).stdout)


def peer(folder=None):
    rows = {}
    for name, frame, family in data_sets(folder):
        ours = min((analyse(frame, family=family) for _ in range(2)), key=lambda row: sum(row.values()))
        theirs = in_mgcv(frame, family)
        rows[name] = {"rows": len(frame), **ours, "mgcv": theirs, "ratio": sum(ours.values()) / theirs}
    show("Processor seconds, the better of two runs", rows, 2)
    print(
        f"\nThe ratios' geometric mean is {np.exp(np.mean([np.log(r['ratio']) for r in rows.values()])):.2f}."
    )


def growth():
    """Memory is the peak of what Python and numpy allocate, in a further run."""
    rng, rows = np.random.default_rng(0), {}
    panels = {f"{n} subjects, {m:,} dates": (n, m, 0) for n, m in [(12, 365), (12, 3650), (120, 365)]}
    for name, (n, m, wait) in (
        panels | {f"{n:,} sows, 21 days each": (n, 21, 14) for n in (100, 1000)}
    ).items():
        frame, arguments, _, _ = sharing.barn(rng, 1, n=n, m=m, batch=n // 10 if wait else n, wait=wait)
        for serial in ("auto", "exponential") if n == 12 else ("auto",):
            seconds = sum(analyse(frame, **arguments, serial=serial).values())
            tracemalloc.start()
            analyse(frame, **arguments, serial=serial)
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            rows[name + ", serial" * (serial != "auto")] = {"seconds": seconds, "peak MB": peak}
    show("Growth with a shared process", rows, 1)


def report():
    """Each run has a new fit, so that its tests and intervals are timed too."""
    visits, rows = simulate_paper(40, seed=1).visits, {}
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        for method in ("published", "adaptive"):
            times = []
            for _ in range(5):
                model, start = LDFR(**PYTHON, method=method).fit(visits), time.process_time()
                write_report(model, visits, page, source="simulated data", command="")
                times.append(time.process_time() - start)
            rows[method] = {"pictures": page.read_text().count("<img"), "seconds": min(times)}
    show("The report of 40 subjects, the best of five runs", rows, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"peer": peer, "growth": growth, "report": report}[sys.argv[1]](*sys.argv[2:])
