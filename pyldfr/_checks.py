"""Small guards that every layer shares: names, optional packages, memory, and warnings."""

import contextlib
import difflib
import importlib
import inspect
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from pyldfr._installers import pip
from pyldfr._words import bare, setting
from pyldfr.errors import MissingDependencyError, OptionError, PyldfrWarning, TooLargeError

_OURS = (str(Path(__file__).parent), contextlib.__file__)  # contextlib wraps the public methods

_HELD: ContextVar[Callable[[Hashable, str, type[PyldfrWarning]], None] | None] = ContextVar(
    "held", default=None
)

# The names of an index that holds a file's own numbers for the rows.
FILE_INDEXES = {"line of the file": "line", "row of the file": "row"}

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A cgroup's files for its limit and its use, and the prefix in memory.stat that counts its children too.
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("memory.max", "memory.current", "")


def suggest(word: object, known: Iterable[object]) -> str:
    """A sentence with the nearest match to a misspelt word, or with the first few choices."""
    choices = {str(name).casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), choices, n=1)
    if nearest:
        return f"Did you mean {choices[nearest[0]]!r}?"
    return f"The choices are {listing(list(choices.values()), 8)}."


def listing(items: Iterable[object], limit: int = 3) -> str:
    """The first few items, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def name_rows(labels: pd.Index, limit: int = 3) -> str:
    """Some rows of a frame, for a message: "row 7", or "lines 9, 12" if its index is that of a file."""
    word = FILE_INDEXES.get(labels.name, "row")
    return f"{word}{'s' * (len(labels) > 1)} {listing(labels, limit)}"


def as_list(value: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if is_list_like(value) else [value]


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{setting(name, value)} is not an option. {suggest(value, choices)}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{bare(name)} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: object, *, one: bool = False) -> None:
    """A number strictly between 0 and 1, or exactly 1 where `one` allows it."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (one and value == 1)):
        raise OptionError(f"{bare(name)} must lie between 0 and 1, such as 0.95, not {value!r}.")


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


def require_memory(n_bytes: float, what: str, remedy: str = "") -> None:
    """Refuse, before allocating, what the memory at hand cannot hold."""
    if n_bytes < 2**26:
        return
    available = _available_memory()
    if n_bytes > available:
        sizes = f"about {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free"
        raise TooLargeError(f"{what} needs {sizes}. {remedy}".strip())


def _available_memory() -> float:
    """A container or a cluster job may have far less than the machine."""
    import psutil

    rooms = [float(psutil.virtual_memory().available), *_cgroup_rooms()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(limit - process.memory_info().vms)
    return max(min(rooms), 0.0)


def _cgroup_rooms() -> Iterator[float]:
    """What is left in the process's cgroup and in each one above it, whose limits bind it too."""
    for line in _read(_MEMBERSHIP).splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        # A container may have its own cgroup mounted as the root, while `path` is the host's name for it.
        for folder in (own, *own.parents):
            yield _cgroup_room(_CGROUPS / controllers / folder, *(_CGROUP_V1 if controllers else _CGROUP_V2))


def _cgroup_room(folder: Path, limit_file: str, use_file: str, prefix: str) -> float:
    """The limit less what is in use. The cache of files is not in use: the kernel drops it on demand."""
    limit = _read(folder / limit_file).strip()
    if not limit.isdigit():
        return math.inf
    stat = dict(line.partition(" ")[::2] for line in _read(folder / "memory.stat").splitlines())
    cache = sum(int(stat.get(prefix + name, stat.get(name, 0))) for name in ("active_file", "inactive_file"))
    return int(limit) - max(int(_read(folder / use_file) or 0) - cache, 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def warn(message: str, category: type[PyldfrWarning]) -> None:
    """Warn at the caller's own line, however deep inside the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    if (held := _HELD.get()) is not None and frame is not None and frame.f_back is not None:
        held((frame.f_back.f_code, frame.f_back.f_lineno), message, category)
        return
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def gathered(*, named: bool = True) -> Iterator[Callable[[str], None]]:
    """Warn once of each cause, however many files have it. What it yields takes the name of the next file.

    If `named`, the first file's name is put before the message.
    """
    files: list[str] = []
    held: dict[Hashable, list[tuple[str, type[PyldfrWarning], str]]] = defaultdict(list)
    token = _HELD.set(lambda cause, message, kind: held[cause].append((message, kind, files[-1])))
    try:
        yield files.append
    finally:
        _HELD.reset(token)
        for (message, kind, first), *others in held.values():
            names = dict.fromkeys(file for *_, file in others if file != first)
            more = f" The same holds in {listing(names, 8)}." if names else ""
            warn(f"{first}: " * named + message + more, kind)
