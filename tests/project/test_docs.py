"""Every Python, R and shell block of the README and the manual runs, and prints what its page shows."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ROOT

import pyldfr

refresh = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/refresh.py")))

MARKS = {
    "README": [pytest.mark.r, pytest.mark.refund],
    "r-users": [pytest.mark.refund],
    "flights": [pytest.mark.r, pytest.mark.slow],
    "validation": [pytest.mark.r],
    "testing": [pytest.mark.r, pytest.mark.refund],
}
EXPECTED_WARNINGS = ["Fallback", "Dynamics", "Extrapolation"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = refresh.BLOCK.findall(page.read_text(encoding="utf-8"))
    known = {"python", "r", "sh", "console", "text", "output"}
    assert {language for language, _ in found} <= known
    return [(language, code) for language, code in found if language in languages]


@pytest.mark.filterwarnings(*(f"ignore::pyldfr.errors.{name}Warning" for name in EXPECTED_WARNINGS))
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=MARKS.get(page.stem, []))
        for page in PAGES
        if blocks(page, "python", "r", "sh")
    ],
)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for shown, printed in zip(refresh.outputs(text), refresh.outputs(refresh.run(text)), strict=True):
        assert refresh.agree(shown, printed), f"Run docs/refresh.py. The code now prints:\n{printed}"
    for name in refresh.pictures(text):
        assert Path(Path(name).name).exists()
        assert (page.parent / name).exists()


def test_refreshing_rewrites_the_output_and_the_pictures(tmp_path):
    code = 'import matplotlib.pyplot as plt\nplt.figure().savefig("a.png")\nprint(6 * 7)'
    template = f"```python\n{code}\n```\n\n```output\n%s\n```\n\n![A picture](a.png)\n"
    (page := tmp_path / "page.md").write_text(template % "stale")
    refresh.refresh(page)
    assert page.read_text() == template % "42"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("0.32", " 0.325", True),
        ("-0.00", "0.001", True),
        ("2.4.6", "1.26.0,\n    R 4.2", True),
        ("0.32", "0.37", False),
        ("0.32", "-0.32", False),
        ("6,205", "6,204", False),
        ("passed", "failed", False),
        ("passed", "passed 1", False),
    ],
)
def test_outputs_agree_only_up_to_rounding_and_versions(old, new, same):
    shown = "Versions   numpy 2.4.6\nChecks passed\n6,205 visits: 0.32 and -0.00\n"
    assert refresh.agree(shown, shown.replace(old, new)) == same


def test_the_commands_that_do_not_run_here_name_files_that_exist():
    commands = "".join(
        code for page in [*PAGES, ROOT / "benchmarks/README.md"] for _, code in blocks(page, "console")
    )
    files = set(re.findall(r"[\w/]+\.(?:py|sh|yml)\b", commands))
    assert "benchmarks/paper.py" in files
    assert [name for name in files if not (ROOT / name.lstrip("/")).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: pyldfr\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(pyldfr.__all__)
