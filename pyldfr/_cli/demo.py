"""`pyldfr demo`: a fit through R, R's verdict on it, and a report."""

import sys
from pathlib import Path

import pandas as pd

from pyldfr._cli.doctor import Require, check_running, required_backends
from pyldfr._cli.flags import Report, check_report
from pyldfr._models.ldfr import LDFR
from pyldfr._report import command_line, write_report
from pyldfr._verify import verify
from pyldfr._verify.report import in_brief
from pyldfr.datasets import simulate_sows
from pyldfr.errors import MissingDependencyError, OptionError

_REPORT = Path("pyldfr-demo.html")


def demo(report: Report = None, require: Require = None) -> None:
    """Fit the paper's sow model to a simulated study, have R check it, and write a report.

    The report is pyldfr-demo.html, unless --report names another file.
    """
    check_report(report)
    check_running(required_backends(require))
    print(
        "Simulated data: 200 sows in 20 groups, up to 21 days each, a temperature every half hour.\n",
        flush=True,
    )
    study = simulate_sows(200, n_groups=20, n_points=48, seed=1)
    model = LDFR(
        subject="sow",
        time="day",
        response="intake",
        curves="temp_*",
        by="parity",
        group="group",
        random="slope",
        n_resamples=50,  # for speed
    )
    print(model.fit(study.visits).summary())
    deviations = pd.DataFrame({"estimate": model.variances_, "truth": study.variances}) ** 0.5
    print("\nStandard deviations", deviations.round(2).to_string(), sep="\n")
    days = model.trajectories([1, 7, 14, 21], rows=study.visits[study.visits["sow"] == 1])
    print("\nSow 1's intake (kg), with 95% prediction bands", days.round(2).to_string(index=False), sep="\n")
    verdict = verify(model, study.visits, strict=True)
    print("\nR's verdict", in_brief(verdict), sep="\n", flush=True)

    try:
        check_report(path := report or _REPORT)
    except (MissingDependencyError, OptionError) as error:
        print(f"\nNo report was written. {error}")
        return
    command = command_line(sys.argv[1:], [path])
    write_report(model, study.visits, path, source="simulated data", command=command, verify=verdict)
    print(f"\nOpen the report in a browser: {path.resolve()}")
