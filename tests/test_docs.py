"""Every Python, R and shell block of the README and the manual runs, in the order of its page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT

import pyldfr

NEEDS = {"dti": "refund", "r-users": "refund", "command-line": "r", "validation": "r"}
EXPECTED_WARNINGS = ["Fallback", "Dynamics", "Extrapolation"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    assert {language for language, _ in found} <= {"python", "r", "sh", "console", "text"}
    return [(language, code) for language, code in found if language in languages]


@pytest.mark.filterwarnings(*(f"ignore::pyldfr.errors.{name}Warning" for name in EXPECTED_WARNINGS))
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.stem, marks=[getattr(pytest.mark, NEEDS[page.stem])] if page.stem in NEEDS else []
        )
        for page in PAGES
        if blocks(page, "python", "r", "sh")
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in blocks(page, "python", "r", "sh"):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            Path("block").write_text(code, encoding="utf-8")
            command = ["Rscript", "block"] if language == "r" else ["bash", "-e", "block"]
            run = subprocess.run(command, capture_output=True, text=True)
            assert run.returncode == 0, run.stdout + run.stderr
    plt.close("all")


def test_the_commands_that_do_not_run_here_name_files_that_exist():
    commands = "".join(code for page in PAGES for _, code in blocks(page, "console"))
    files = set(re.findall(r"[\w/]+\.(?:py|sh|yml)\b", commands))
    assert "benchmarks/paper.py" in files
    assert [name for name in files if not (ROOT / name.lstrip("/")).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: pyldfr\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(pyldfr.__all__)
