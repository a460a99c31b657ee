"""run.sh against a conda that only records its calls, and the remedies that pyldfr gives."""

import os
import platform
import shlex
import shutil
import subprocess
import sys

import pytest
from support import ROOT

from pyldfr._r import installation
from pyldfr._support import installers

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
        variables |= {"PATH": str(tools), "TOOLS": str(tools), "CALLS": str(calls)}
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


@pytest.fixture
def conda(tmp_path, monkeypatch):
    """Makes this Python's environment one of conda's, with some packages, on a machine with micromamba."""
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(shutil, "which", lambda name: name if name == "micromamba" else None)
    monkeypatch.setattr(installation, "find_rscript", lambda: str(tmp_path / "bin/Rscript"))

    def install(*packages):
        (tmp_path / "conda-meta").mkdir(exist_ok=True)
        for package in packages:
            (tmp_path / f"conda-meta/{package}-1.0-0.json").touch()

    return install


def test_a_conda_remedy_names_its_environment_and_all_that_must_stay(conda, tmp_path):
    conda("r-base", "r-refund", "r-mgcv", "r-nlme", "r-lme4", "rpy2")
    for remedy in (installation.install_rpy2("4.3.3"), installation.install_package("nlme")):
        words = shlex.split(remedy[remedy.index("micromamba install") :])
        assert words[words.index("-p") + 1] == str(tmp_path)
        assert {"r-refund", "r-mgcv>=1.9", "rpy2<3.7", "--force-reinstall", "--override-channels"} <= set(
            words
        )


def test_a_package_that_conda_never_had_is_simply_installed(conda, monkeypatch):
    conda("r-base", "r-base64enc", "r-mgcv", "r-nlme", "rpy2")
    words = shlex.split(installation.install_package("refund").partition("run: ")[2])
    assert {"r-refund", "r-lme4", "rpy2<3.7"} <= set(words)
    assert "--force-reinstall" not in words
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    assert installation.install_package("refund").startswith("Run install.packages")


def test_an_environment_that_has_r_only_needs_activating(conda, monkeypatch, tmp_path):
    conda("r-base", "r-refund")
    for found in (None, "/usr/bin/Rscript"):
        monkeypatch.setattr(installation, "find_rscript", lambda found=found: found)
        for remedy in (installation.install_r(), installation.install_package("refund")):
            assert f"export PATH={tmp_path}/bin" in remedy
            assert "install" not in remedy.replace(str(tmp_path), "")


def test_outside_conda_no_remedy_runs_it(conda):
    for remedy in (
        installation.install_r(),
        installation.install_rpy2("4.2"),
        installation.install_package("nlme"),
    ):
        assert "micromamba" not in remedy


@posix_only
def test_pips_command_reaches_this_python_from_any_shell():
    command = installers.pip("show", "pandas")
    assert (
        sys.prefix in subprocess.run(command, shell=True, capture_output=True, text=True, check=True).stdout
    )
