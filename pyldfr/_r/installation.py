"""What is installed, found in a child process so that a broken R cannot take Python down with it."""

import importlib.metadata
import os
import platform
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from pyldfr._r.rscript import find_rscript, run_r, skips_local_profile
from pyldfr._r.rscript import version_key as version_key
from pyldfr._support.installers import conda_activate, conda_has, conda_install, in_conda, pip

# Each back end, and the R packages that its script loads.
PACKAGES = {"refund": ("refund", "mgcv", "lme4"), "nlme": ("nlme",), "mgcv": ("mgcv",)}

_REPORT = (
    'cat("@R", format(getRversion()), "\\n"); '
    'for (p in c("refund", "mgcv", "nlme", "lme4")) '
    'if (nzchar(system.file(package = p))) cat(paste0("@", p), format(packageVersion(p)), "\\n")'
)
_IN_QUOTES = r"\1`\2`"  # so that a sentence's full stop is not copied with its command
_CPP_LIBRARY = "libstdc++.so.6"
_ENGINES = ("r-base", "r-mgcv", "r-nlme")
_LAST_PYTHON_FOR_REFUND = (3, 12)
_ENVIRONMENT = "the conda environment of pyldfr's environment.yml, which has refund"


@dataclass(frozen=True)
class Obstacle:
    """Why a back end will not run, and what to do about it."""

    reason: str
    remedy: str
    lacks_r: bool = False

    def __str__(self) -> str:
        return f"{self.reason}. {re.sub(r'([Rr]un: )(.*)', _IN_QUOTES, self.remedy)}."


@dataclass(frozen=True)
class Installation:
    versions: dict[str, str] = field(default_factory=dict)  # of R, its packages and rpy2
    obstacle: Obstacle | None = None  # to starting R at all

    def package_obstacle(self, backend: str) -> Obstacle | None:
        for package in PACKAGES[backend]:
            if package not in self.versions:
                remedy = install_package(package)
                if skips_local_profile():
                    remedy += ". If ./.Rprofile names its library, as with renv, set R_PROFILE_USER=.Rprofile"
                return Obstacle(f"The R package {package} is not installed", remedy)
        if backend == "refund" and version_key(self.versions["mgcv"]) < (1, 9):
            reason = f"refund needs mgcv 1.9 or later, and R has {self.versions['mgcv']}"
            return Obstacle(reason, install_package("mgcv"))
        return None


def rpy2_requirement(r_version: str) -> str:
    """The releases of rpy2 that suit an R."""
    if version_key(r_version) < (4, 5):
        return "rpy2==3.5.17"
    return "rpy2>=3.6.7,<3.7"


@cache
def find_installation() -> Installation:
    home, rscript = os.environ.get("R_HOME"), find_rscript()
    if rscript is None and home:
        remedy = "Unset R_HOME, or set it to the folder that `R RHOME` prints"
        return Installation(obstacle=Obstacle(f"R_HOME is {home!r}, which holds no R", remedy))
    if rscript is None:
        return Installation(obstacle=Obstacle("R is not on the PATH", install_r(), lacks_r=True))
    try:
        run = run_r(_REPORT, timeout=120)
        output, complaint = run.stdout, run.stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        output, complaint = "", str(error)
    versions = dict(re.findall(r"@(\w+) (\S+)", output))
    if "R" not in versions:
        reason = f"{rscript} does not start ({complaint.strip()})"
        return Installation(obstacle=Obstacle(reason, install_r(), lacks_r=True))
    try:
        versions["rpy2"] = importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        return Installation(versions, Obstacle("rpy2 is not installed", install_rpy2(versions["R"])))
    return Installation(versions)


def start_obstacle(error: str, versions: dict[str, str]) -> Obstacle:
    """Why rpy2 could not start an R that runs by itself."""
    beside_r = (folder / "lib" / _CPP_LIBRARY for folder in Path(find_rscript() or "").parents)
    if _CPP_LIBRARY in error and (library := next(filter(Path.exists, beside_r), None)):
        return Obstacle(
            "A package from pip, such as pyarrow, loaded the system's C++ library, which is too old for "
            "conda's R",
            f"Before Python starts, run: export LD_PRELOAD={shlex.quote(str(library))}",
        )
    reason = f"rpy2 {versions['rpy2']} does not work with R {versions['R']} ({error[:200]})"
    return Obstacle(reason, install_rpy2(versions["R"]))


def install_rpy2(r_version: str) -> str:
    """The remedy for an rpy2 that is missing or does not suit this R."""
    if _has_unused_r():
        return _activate()
    # rpy2 3.6 is three distributions, which would shadow the files of 3.5.
    remove = pip("uninstall", "-y", "rpy2", "rpy2-rinterface", "rpy2-robjects")
    if _conda_has_rpy2():
        return f"Run: {remove} && {conda_install('rpy2', *_lacking(_ENGINES))}"
    return f"Run: {remove} && {pip('install', '--no-cache-dir', rpy2_requirement(r_version))}"


def install_package(name: str) -> str:
    """The remedy for an R package that is missing, old or broken."""
    if _has_unused_r():
        return _activate()
    # refund needs a newer mgcv than some systems have.
    names = 'c("mgcv", "refund")' if name == "refund" else f'"{name}"'
    in_r = f"un install.packages({names}) in R"
    if name == "refund" and _is_arm():
        return f"R{in_r}, as conda-forge lacks some of its dependencies on ARM"
    if not conda_has("r-base"):
        return f"Use {_ENVIRONMENT}, or r{in_r}" if name == "refund" else f"R{in_r}"
    if name == "refund" and not conda_has("r-refund"):
        return _refund_by_conda()
    return f"Run: {conda_install(f'r-{name}')}"


def install_r(*, refund: bool = False) -> str:
    if _has_unused_r():
        return _activate()
    if refund and _conda_has_rpy2() and not _is_arm():
        return _refund_by_conda()
    if _conda_has_rpy2():
        return f"Run: {conda_install(*_ENGINES, 'rpy2')} && {conda_activate()}"
    if platform.system() in ("Windows", "Darwin"):
        return "Install R with CRAN's installer, and then ask `pyldfr doctor` which rpy2 suits it"
    debian = "apt-get install r-base-core r-base-dev libtirpc-dev r-cran-nlme r-cran-mgcv"
    return f"Use {_ENVIRONMENT}. Or install R (Debian: {debian}), and ask `pyldfr doctor` which rpy2 suits it"


def _refund_by_conda() -> str:
    """conda-forge's refund needs an R for which it has no rpy2 under a later Python."""
    if sys.version_info[:2] > _LAST_PYTHON_FOR_REFUND:
        return f"conda-forge cannot add r-refund to this Python. Use {_ENVIRONMENT}"
    return f"Run: {conda_install(*_lacking([*_ENGINES, 'r-refund', 'r-lme4', 'rpy2']))} && {conda_activate()}"


def _lacking(packages: Iterable[str]) -> list[str]:
    return [package for package in packages if not conda_has(package)]


def _has_unused_r() -> bool:
    """Whether this conda environment has an R of its own, which is not the one found."""
    found = find_rscript()
    is_own = found is not None and Path(found).resolve().is_relative_to(Path(sys.prefix).resolve())
    return conda_has("r-base") and not is_own


def _activate() -> str:
    unset = "unset R_HOME && " if os.environ.get("R_HOME") else ""
    return f"Activate this Python's conda environment, which has its own R, or run: {unset}{conda_activate()}"


def _conda_has_rpy2() -> bool:
    return in_conda() and platform.system() != "Windows"


def _is_arm() -> bool:
    return platform.machine().lower() in ("arm64", "aarch64")
