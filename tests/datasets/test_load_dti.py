"""`load_dti`, against the real refund and against an R that lacks it."""

import subprocess
import sys

import pytest

from pyldfr.datasets._dti import load_dti
from pyldfr.errors import BackendError, RError

SUMS = 'data(DTI, package = "refund"); cat(sum(DTI$cca, na.rm = TRUE), sum(is.na(DTI$rcst)))'


@pytest.mark.refund
def test_the_data_are_those_of_refund():
    r = subprocess.run(["Rscript", "-e", SUMS], capture_output=True, text=True, check=True)
    total, gaps = map(float, r.stdout.split())

    dti = load_dti()
    curves = [f"cca_{i}" for i in range(1, 94)] + [f"rcst_{i}" for i in range(1, 56)]
    assert list(dti) == ["id", "visit", "day", "case", "sex", "pasat", *curves]
    assert (len(dti), dti["id"].nunique(), dti["pasat"].isna().sum()) == (382, 142, 42)
    assert dti.loc[0, ["id", "visit", "day", "case", "sex"]].tolist() == [1001, 1, 0, 0, "female"]
    assert dti.filter(like="cca_").sum().sum() == pytest.approx(total)
    assert dti.filter(like="rcst_").isna().sum().sum() == gaps
    assert "Johns Hopkins University and the Kennedy-Krieger Institute" in dti.attrs["credit"]


def test_without_r(monkeypatch, tmp_path):
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BackendError, match=r"R is not on the PATH.*environment"):
        load_dti()


def test_a_wrong_r_home_is_not_passed_over(monkeypatch, tmp_path):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    with pytest.raises(BackendError, match=r"R_HOME is .* holds no R"):
        load_dti()


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for Rscript is a shell script")
@pytest.mark.parametrize(
    ("status", "error", "message"),
    [(3, BackendError, "refund, which is missing.*environment"), (1, RError, "R's own words")],
)
def test_an_r_that_fails(monkeypatch, tmp_path, status, error, message):
    rscript = tmp_path / "bin" / "Rscript"
    rscript.parent.mkdir()
    rscript.write_text(f'#!/bin/sh\necho "R\'s own words" >&2\nexit {status}\n')
    rscript.chmod(0o755)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    with pytest.raises(error, match=message):
        load_dti()
