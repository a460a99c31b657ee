"""Commands that install into the running Python's environment, whether or not that is activated."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

from pyldfr.errors import MissingDependencyError

# micromamba removes an installed package that a command does not name, if that allows newer versions.
_KEPT = {"r-base": "", "r-refund": "", "r-mgcv": ">=1.9", "r-nlme": "", "r-lme4": "", "rpy2": "<3.7"}


def in_conda() -> bool:
    """Of the Python that is running: CONDA_PREFIX may belong to the shell alone."""
    return Path(sys.prefix, "conda-meta").is_dir()


def conda_has(package: str) -> bool:
    """By conda's own record, which outlives a removal by pip or by R."""
    records = Path(sys.prefix, "conda-meta").glob(f"{package}-*.json")
    return any(record.stem.rsplit("-", 2)[0] == package for record in records)


def conda_install(*packages: str) -> str:
    """It names the rest of R too, so that all of it stays."""
    named = dict.fromkeys([*packages, *filter(conda_has, _KEPT)])
    again = ["--force-reinstall"] if any(map(conda_has, packages)) else []
    where = ["-p", sys.prefix, "--override-channels", "-c", "conda-forge"]
    return _command(_conda(), "install", *where, *again, *(name + _KEPT.get(name, "") for name in named))


def conda_activate() -> str:
    """Putting the environment first on the PATH needs no shell hook, and works without conda itself."""
    if platform.system() == "Windows":
        return _command("conda", "activate", sys.prefix)
    return f'export PATH={shlex.quote(str(Path(sys.prefix, "bin")))}:"$PATH"'


def pip(action: str, *arguments: str) -> str:
    """An environment that uv made has no pip of its own."""
    if importlib.util.find_spec("pip") is None and shutil.which("uv"):
        rest = [word for word in arguments if word != "-y"]
        return _command("uv", "pip", action, "--python", sys.executable, *rest)
    python = Path(sys.executable).name
    return _command(
        python if shutil.which(python) == sys.executable else sys.executable, "-m", "pip", action, *arguments
    )


def _conda() -> str:
    """A shell's hook sets these variables, where the program itself is not on the PATH."""
    on_path = filter(shutil.which, ("micromamba", "mamba", "conda"))
    return next(on_path, None) or os.environ.get("MAMBA_EXE") or os.environ.get("CONDA_EXE") or "conda"


def _command(*words: str) -> str:
    if platform.system() != "Windows":
        return shlex.join(words)
    return " ".join(
        f'"{word}"' if set(word) & set("<>") else subprocess.list2cmdline([word]) for word in words
    )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingDependencyError(
            f"This needs the package {package}, part of pyldfr's extra [{extra}]. "
            f"Run: {pip('install', package)}"
        ) from error
