"""What is installed, which back ends will run, and the remedy for each that will not."""

import importlib.metadata
from typing import Annotated

import typer

from pyldfr._r import session
from pyldfr._r.backends import python_versions
from pyldfr._r.installation import PACKAGES, find_installation, install_package, install_r
from pyldfr._support.installers import pip
from pyldfr._support.options import check_choice
from pyldfr.errors import BackendError

REQUIRED = {"r": ("nlme", "mgcv"), "refund": ("refund",)}  # the back ends behind each word of --require
Require = Annotated[
    list[str] | None, typer.Option(help="r (nlme and mgcv) or refund: exit with 1 if it will not run.")
]
_EXTRAS = {
    "matplotlib": "plots and reports",
    "openpyxl": "xlsx",
    "pyreadstat": "Stata, SAS and SPSS",
    "rdata": ".rds and .RData",
    "xlrd": "xls",
}


def diagnose() -> str:
    versions = python_versions() | dict.fromkeys(["R", "refund", "mgcv", "nlme", "lme4"], "not found")
    versions |= {"rpy2": _version("rpy2") or "not found"} | find_installation().versions
    lines = ["Installed", *(f"  {name:<12}{version}" for name, version in versions.items())]
    lines += ["", "Back ends", f"  {'python':<12}runs (steps 1 and 2)"]
    for backend in PACKAGES:
        why = problem(backend)
        state = f"runs (step {1 if backend == 'refund' else 2})" if why is None else f"will not run. {why}"
        lines.append(f"  {backend:<12}{state}")
    lines += ["", "Extras"]
    for package, purpose in _EXTRAS.items():
        state = _version(package) or f"not found; for {purpose}, run: {pip('install', package)}"
        lines.append(f"  {package:<12}{state}")
    return "\n".join(lines)


def required_backends(require: list[str] | None) -> list[str]:
    for name in require or []:
        check_choice("require", name, tuple(REQUIRED))
    return [backend for name in require or [] for backend in REQUIRED[name]]


def check_running(backends: list[str]) -> None:
    if failing := {backend: why for backend in backends if (why := problem(backend))}:
        reasons = " ".join(" ".join(dict.fromkeys(failing.values())).split())
        raise BackendError(
            f"These back ends were required, and will not run: {', '.join(failing)}. {reasons}"
        )


def problem(backend: str) -> str | None:
    if (obstacle := session.obstacle(backend)) is not None:
        remedy = install_r(refund=backend == "refund") if obstacle.lacks_r else obstacle.remedy
        return f"{obstacle.reason}.\n{'':<14}{remedy}"
    for package in PACKAGES[backend]:
        try:
            session.call("ldfr_load", f"loading {package}", package=package)
        except BackendError as error:
            return f"{error}\n{'':<14}{install_package(package)}"
    return None


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
