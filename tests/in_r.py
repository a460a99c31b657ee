"""What the tests of exports and of `verify` share. A whole run takes many seconds, so some skip a part."""

import os
import subprocess

from support import PYTHON

from pyldfr._export import script
from pyldfr._export.step_one import Curve
from pyldfr._verify import run

SMALL = PYTHON | {"n_knots": 3, "n_resamples": 20}  # for LDFR
CHEAP = SMALL | {"dynamics": "linear", "n_components": 2}
BARE = SMALL | {"curves": None}


def rscript(*arguments, cwd=None, **variables):
    """Plain Rscript, as a user without Python would run it."""
    command, environment = ["Rscript", *arguments], os.environ | variables
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)


def succeeds(*arguments, **options):
    done = rscript(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def skip_search(monkeypatch):
    """R starts from pyldfr's variances."""
    monkeypatch.setattr(script, "SEARCH_SECONDS", 0)


def skip_refund(monkeypatch):
    """R goes on from pyldfr's step 1, and repeats no resample."""
    monkeypatch.setattr(Curve, "limit", lambda _: "This test has no need of refund")


def add_r_code(monkeypatch, code):
    """`verify` reads the code after the export's own functions, which it may thus replace."""
    run_script = run.run_script

    def with_code(path, step):
        (path.parent / "r_scripts" / "zz.R").write_text(code)
        return run_script(path, step)

    monkeypatch.setattr(run, "run_script", with_code)


def differing(report):
    return set(report.table.query("verdict == 'DIFFERS'")["quantity"])


def notes(report):
    return " ".join(report.notes)
