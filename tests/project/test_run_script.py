"""run.sh against a conda that only records its calls."""

import os
import shutil
import subprocess

import pytest
from support import ROOT

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs a shell")

CONDA = """
echo "conda $*" >>"$CALLS"
[ -z "$UNSOLVABLE" ] || exit 1
mkdir -p "$5/bin" && cp "$TOOLS/record" "$5/bin/pyldfr" && cp "$TOOLS/record" "$5/bin/python"
"""
RECORD = 'echo "${0##*/} $*" >>"$CALLS"; [ "${0##*/}" != "$FAILING" ]'
# A system that has all of R but refund.
RSCRIPT = 'case "$2" in *refund*) exit 1 ;; *getRversion*) echo 4.2.2 ;; esac'
PYTHON = """
[ "$2" = venv ] || exit 0
mkdir -p .venv/bin && for name in pip python pyldfr; do cp "$TOOLS/record" .venv/bin/$name; done
"""


@pytest.fixture
def demo(tmp_path):
    """Runs `./run.sh demo` in a new checkout. Returns its exit code, its output, and the programs it ran."""
    tools, calls = tmp_path / "tools", tmp_path / "calls"
    tools.mkdir()
    for name in ("bash", "cat", "cksum", "cp", "cut", "dirname", "head", "mkdir", "rm", "tail", "touch"):
        (tools / name).symlink_to(shutil.which(name))
    for name, code in {"mamba": CONDA, "record": RECORD, "Rscript": RSCRIPT, "python3": PYTHON}.items():
        (tools / name).write_text(f"#!/bin/sh\n{code}\n")
        (tools / name).chmod(0o755)
    (tmp_path / "a checkout").mkdir()
    for name in ("run.sh", "environment.yml", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path / "a checkout")

    def run(folder="a checkout", **variables):
        calls.write_text("")
        variables |= {"HOME": str(tmp_path), "PATH": str(tools), "TOOLS": str(tools), "CALLS": str(calls)}
        done = subprocess.run(
            [tmp_path / folder / "run.sh", "demo"], env=variables, capture_output=True, text=True
        )
        return done.returncode, done.stdout, [line.split()[0] for line in calls.read_text().splitlines()]

    return run


MADE = ["conda", "python", "pyldfr"]


@posix_only
def test_the_environment_is_kept_until_its_file_changes_or_it_moves(demo, tmp_path):
    assert demo()[::2] == (0, MADE)
    assert demo() == (0, "", ["pyldfr"])
    with (tmp_path / "a checkout/environment.yml").open("a") as file:
        file.write("# changed\n")
    assert demo()[2] == MADE
    (tmp_path / "a checkout").rename(tmp_path / "moved")
    assert demo("moved")[2] == MADE


@posix_only
def test_an_interrupted_set_up_is_made_again(demo):
    assert demo(FAILING="python")[::2] == (1, ["conda", "python"])
    assert demo()[2] == MADE


@posix_only
def test_without_refund_it_goes_on_and_says_so_once(demo, tmp_path):
    code, said, ran = demo(UNSOLVABLE="yes")
    assert (code, ran[-1], said.count("refund will not run")) == (0, "pyldfr", 1)
    assert "install.packages" in said
    (tmp_path / "tools/mamba").unlink()
    code, said, ran = demo()
    assert (code, ran, said.count("\n")) == (0, ["pyldfr"], 1)
    assert "install micromamba, mamba or conda" in said


@posix_only
def test_a_path_with_a_space_gets_its_environment_elsewhere_and_the_demo_needs_refund(demo, tmp_path):
    demo()
    assert len(list(tmp_path.glob(".cache/pyldfr/*/pyldfr/bin"))) == 1
    assert "pyldfr demo --require r --require refund" in (tmp_path / "calls").read_text()
    assert demo(XDG_CACHE_HOME=str(tmp_path / "a cache"))[0] == 1
