"""How much memory is free, so that work which needs more is refused before it starts."""

import math
from collections.abc import Iterator
from pathlib import Path

from pyldfr.errors import TooLargeError

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A cgroup's files for its limit and its use, and the prefix in memory.stat that counts its children too.
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("memory.max", "memory.current", "")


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
