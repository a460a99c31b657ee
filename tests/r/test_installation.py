"""The remedies that pyldfr gives for a missing R or package."""

import os
import platform
import shlex
import shutil
import subprocess
import sys

import pytest

from pyldfr._r import installation
from pyldfr._support import installers

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs a shell")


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


def test_a_python_that_cannot_have_refund_is_told_so(conda, monkeypatch):
    conda()
    monkeypatch.setattr(installation, "_LAST_PYTHON_FOR_REFUND", (3, 0))
    assert "cannot add r-refund to this Python" in installation.install_r(refund=True)


def test_a_package_that_conda_never_had_is_simply_installed(conda, monkeypatch):
    monkeypatch.setattr(installation, "_LAST_PYTHON_FOR_REFUND", (4, 0))
    conda("r-base", "r-base64enc", "r-mgcv", "r-nlme", "rpy2")
    words = shlex.split(installation.install_package("refund").partition("Run: ")[2])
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


def test_a_c_library_that_is_too_old_is_not_blamed_on_rpy2(conda, tmp_path):
    """pip's pyarrow loads the system's library, after which no new rpy2 would help."""
    conda("r-base", "rpy2")
    (library := tmp_path / "lib/libstdc++.so.6").parent.mkdir()
    library.touch()
    versions = {"R": "4.3.3", "rpy2": "3.5.11"}
    error = "cannot load library 'libR.so': /lib/libstdc++.so.6: version `CXXABI_1.3.15' not found"
    assert shlex.split(installation.start_obstacle(error, versions).remedy)[-1] == f"LD_PRELOAD={library}"
    assert "rpy2<3.7" in installation.start_obstacle("undefined symbol: R_getVar", versions).remedy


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
