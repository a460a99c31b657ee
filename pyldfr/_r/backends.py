"""The rule for back ends: "auto" takes R where it can, and one that was named runs or raises."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from pyldfr._r import session
from pyldfr._r.installation import PACKAGES, find_installation
from pyldfr._support import __version__
from pyldfr._support.messages import setting, warn
from pyldfr.errors import BackendError, FallbackWarning, PyldfrError, PyldfrWarning


@dataclass(frozen=True)
class Backend:
    """What ran."""

    fpca: str  # "refund" or "python"; both, joined by "+", if the predictors differ
    engine: str | None  # "nlme", "mgcv" or "python"; None for step 1 on its own
    versions: dict[str, str]

    @staticmethod
    def of(fpcas: list[str], engine: str | None) -> "Backend":
        versions = python_versions()
        packages = [package for name in [*fpcas, engine or ""] for package in PACKAGES.get(name, ())]
        if packages:
            versions |= {name: find_installation().versions[name] for name in ["R", "rpy2", *packages]}
        return Backend("+".join(dict.fromkeys(fpcas)) or "none", engine, versions)


def python_versions() -> dict[str, str]:
    libraries = {module.__name__: module.__version__ for module in (np, scipy, pd)}
    return {"pyldfr": __version__, "Python": platform.python_version(), **libraries}


@dataclass
class FitLog:
    """What one fit decided by itself. The summary repeats it."""

    notes: list[str] = field(default_factory=list)
    quiet: bool = False  # for a fit that the user did not ask for, and is not warned of
    _fallbacks: list[tuple[str, str]] = field(default_factory=list)  # each an argument and a reason

    def note(self, message: str, category: type[PyldfrWarning] | None = None) -> None:
        self.notes.append(message)
        if category is not None and not self.quiet:
            warn(message, category)

    def takes_r(self, argument: str, asked: str, backend: str, limit: str | None = None) -> bool:
        """Whether `backend` will run. `limit` is what it cannot take in this job, if anything."""
        problem = f"{limit}." if limit else session.obstacle(backend)
        if problem is not None:
            advice = f" Use {setting(argument, 'python')}." if limit and asked != "auto" else ""
            prefix = "" if asked == "auto" else f"{setting(argument, asked)} cannot run. "
            self.give_way(argument, asked, BackendError(f"{prefix}{problem}{advice}"))
        return problem is None

    def give_way(self, argument: str, asked: str, error: PyldfrError) -> None:
        """R cannot do the job: note it under "auto", and raise otherwise."""
        if asked != "auto":
            raise error
        self._fallbacks.append((argument, str(error).rstrip(".") + "."))

    @contextmanager
    def tentative(self) -> Iterator[None]:
        """Forget the fallbacks of an attempt that is given up."""
        before = len(self._fallbacks)
        try:
            yield
        except Exception:
            del self._fallbacks[before:]
            raise

    def announce(self) -> None:
        """One warning for all that did not run in R."""
        if self._fallbacks:
            taken = " and ".join(dict.fromkeys(f"{argument}='python'" for argument, _ in self._fallbacks))
            reasons = " ".join(dict.fromkeys(reason for _, reason in self._fallbacks))
            self.note(f"Used {taken} instead of R. {reasons} Passing {taken} silences this.", FallbackWarning)
