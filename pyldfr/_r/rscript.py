"""R as a child process: which Rscript is started, and with what environment.

The embedded R starts with the same options and profile, so that both see the same packages.
"""

import importlib
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from pyldfr._numerics.runtime import waiting

OPTIONS = ("--no-restore", "--no-save")
_SOURCE = (
    'setwd(Sys.getenv("PYLDFR_FOLDER")); '
    'invisible(local({source(file.path(Sys.getenv("PYLDFR_SCRIPTS"), "design.R"), TRUE); '
    "ldfr_plain_options()})); "
    'source(Sys.getenv("PYLDFR_SCRIPT"))'
)


def run_r(code: str, timeout: float | None = None, **variables: str) -> subprocess.CompletedProcess[str]:
    """The one launcher of Rscript. Paths reach the `code` as environment variables, and so stay text."""
    return subprocess.run(
        [str(find_rscript()), *OPTIONS, "-e", "eval(parse(text = Sys.getenv('PYLDFR_CODE')))"],
        env=probe_environment() | variables | {"PYLDFR_CODE": code},
        capture_output=True,
        text=True,
        errors="replace",
        input="",
        timeout=timeout,
    )


def run_script(
    script: Path, step: str, folder: Path | None = None, **variables: str
) -> subprocess.CompletedProcess[str]:
    """In its own `folder` or another, wherever R's profile may lead. `step` says what the script does."""
    paths = {
        "PYLDFR_SCRIPT": script,
        "PYLDFR_FOLDER": folder or script.parent,
        "PYLDFR_SCRIPTS": scripts_folder(),
    }
    with waiting(f"R is {step}"):
        return run_r(
            _SOURCE, None, **{name: str(path.resolve()) for name, path in paths.items()}, **variables
        )


def scripts_folder() -> Path:
    """r_scripts/: inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "r_scripts" if (package / "r_scripts").is_dir() else package.parent / "r_scripts"


def find_rscript() -> str | None:
    """In rpy2's order: R_HOME, the PATH, and then Windows's registry."""
    if home := os.environ.get("R_HOME"):
        return _rscript_in(home)
    if on_path := shutil.which("Rscript"):
        return on_path
    home = _registered_home()
    return _rscript_in(home) if home else None


def profile_setting() -> dict[str, str]:
    """Keeps R from preferring ./.Rprofile. No option would do, as rpy2 runs an Rscript of its own."""
    return {"R_PROFILE_USER": os.environ.get("R_PROFILE_USER", "~/.Rprofile")}


def skips_local_profile() -> bool:
    local = Path(".Rprofile")
    if "R_PROFILE_USER" in os.environ or not local.is_file():
        return False
    return local.resolve() != (Path.home() / local).resolve()


def probe_environment() -> dict[str, str]:
    """With the libraries of the user's own rpy2 session, if there is one, as that R will do the work."""
    environment = os.environ | profile_setting()
    embedded = sys.modules.get("rpy2.rinterface_lib.embedded")
    if embedded is not None and embedded.isready():
        from rpy2 import rinterface

        environment["R_LIBS"] = os.pathsep.join(rinterface.baseenv[".libPaths"]())
        environment["R_PROFILE_USER"] = os.devnull
    return environment


def _rscript_in(home: str) -> str | None:
    places = (Path(home, "bin", name) for name in ("Rscript", "Rscript.exe", "x64/Rscript.exe"))
    return next((str(place) for place in places if place.is_file()), None)


def _registered_home() -> str | None:
    """The newest R that was installed for this user, or else for the machine."""
    try:
        winreg = importlib.import_module("winreg")
    except ImportError:
        return None
    for hive in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
        with suppress(OSError), winreg.OpenKeyEx(hive, r"Software\R-core\R") as key:
            names = [winreg.EnumKey(key, j) for j in range(winreg.QueryInfoKey(key)[0])]
            if releases := [name for name in names if re.fullmatch(r"\d+(\.\d+)*", name)]:
                with winreg.OpenKeyEx(key, max(releases, key=version_key)) as newest:
                    return str(winreg.QueryValueEx(newest, "InstallPath")[0])
    return None


def version_key(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", version)[:3])
