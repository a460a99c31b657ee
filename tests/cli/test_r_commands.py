"""The commands that hand a model to R, and the one that asks whether R will run."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from in_r import BARE, skip_refund, succeeds
from support import PYTHON, misspecified

from pyldfr import LDFR, LPFR

pytestmark = misspecified


@pytest.mark.r
def test_to_r_prints_a_command_that_repeats_the_fit(run, visits):
    LDFR(**BARE).fit(visits).save("m")
    code, out, _ = run("to-r m visits.csv -o export")
    program, script = shlex.split(out.partition(": ")[2])
    assert (code, program) == (0, "Rscript")
    assert "R agrees" in succeeds(script).stdout


def test_to_r_keeps_the_file_that_it_read(run, visits):
    LDFR(**BARE).fit(visits).save("m")
    before = Path("visits.csv").read_bytes()
    code, _, err = run("to-r m visits.csv -o .")
    assert (code, Path("visits.csv").read_bytes()) == (1, before)
    assert "would overwrite" in err


@pytest.mark.r
def test_verify_exits_with_its_verdict(run, visits, monkeypatch):
    skip_refund(monkeypatch)
    LPFR(**PYTHON, dynamics="linear", n_knots=2, n_basis=5).fit(visits).save("m")
    code, out, _ = run("verify m visits.csv -o report.txt")
    assert (code, out[:6]) == (0, "PASSED")
    assert Path("report.txt").read_text(encoding="utf-8") == out
    code, out, _ = run("verify m visits.csv --strict")
    assert (code, out[:10]) == (1, "NOT PASSED")
    assert "named twice" in run("verify m visits.csv -o visits.csv")[2]
    visits.assign(w_5=visits["w_5"] * 2).to_csv("other.csv", index=False)
    code, out, _ = run("verify m other.csv")
    assert (code, out[:6]) == (1, "FAILED")


@pytest.mark.r
def test_doctor_passes_a_required_back_end_that_runs(run):
    code, out, _ = run("doctor --require r")
    assert code == 0
    assert re.search(r"nlme +runs", out)


@pytest.mark.parametrize(
    ("required", "code"), [([], 0), (["--require", "r"], 1), (["--require", "refund"], 1)]
)
def test_without_r_doctor_fails_only_if_it_is_required(required, code, no_r):
    command = [sys.executable, "-m", "pyldfr", "doctor", *required]
    done = subprocess.run(command, env=no_r, capture_output=True, text=True, check=False)
    assert done.returncode == code
    assert ("were required, and will not run" in done.stderr) == bool(code)


def test_doctor_refuses_a_back_end_that_it_does_not_know(run):
    code, out, err = run("doctor --require refnud")
    assert (code, out) == (1, "")
    assert "refund" in err
