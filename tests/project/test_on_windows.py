"""What Windows does differently, as far as another system can imitate it."""

import os
import subprocess
import sys

import pytest
from support import PYTHON

import pyldfr
from pyldfr._io.files.write import write_csv

FIT = [
    "fit",
    "temp_visits.csv",
    "--subject",
    "sow",
    "--time",
    "day",
    "--curves",
    "temp_*",
    "--response",
    "Δy",
]
AS_ON_WINDOWS = """
import os, runpy, types, typer.core
typer.core.os = types.SimpleNamespace(**vars(os) | {"name": "nt"})
runpy.run_module("pyldfr", run_name="__main__")
"""


def test_patterns_stay_patterns_and_output_survives_a_code_page(tmp_path):
    visits = pyldfr.datasets.simulate_sows(20, n_groups=2, n_points=24, seed=1).visits
    visits.rename(columns={"intake": "Δy"}).to_csv(tmp_path / "temp_visits.csv", index=False)
    command = [
        sys.executable,
        "-c",
        AS_ON_WINDOWS,
        *FIT,
        "--fpca",
        PYTHON["fpca"],
        "--engine",
        PYTHON["engine"],
    ]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, capture_output=True, check=True, cwd=tmp_path, env=environment)
    assert rb"\u0394y: gaussian" in done.stdout


def test_a_file_that_another_program_holds_open_is_named(tmp_path, monkeypatch):
    def locked(source, target):
        raise PermissionError(13, "Access is denied", str(source), None, str(target))

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError) as caught:
        write_csv(pyldfr.datasets.simulate_sows(20, n_groups=2, n_points=24).visits, tmp_path / "out.csv")
    assert str(caught.value.filename) == str(tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())
