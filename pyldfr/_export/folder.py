"""Writing an export, without harm to a file of the user's or to an earlier export.

An export lists its files with their checksums, and so does R for those that it writes. A file is replaced or
removed only if it is listed there, and unchanged.
"""

import hashlib
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pyldfr._io.files.write import write_csv
from pyldfr._support.messages import listing
from pyldfr.errors import OptionError

Files: TypeAlias = dict[str, pd.DataFrame | str | Path]  # by their paths in the folder

_OURS, _RS = "pyldfr/exported.csv", "pyldfr/written.csv"
_TABLES = (
    "results coefficients fixed_effects variances tests intercept effect effect_of_one_visit average gamma "
    "exposure_response simultaneous optimum agreement"
)
_WRITTEN_BY_R = ("fit.rds", "session.txt", "remarks.txt", *(f"{name}.csv" for name in _TABLES.split()))


def write_folder(files: Files, folder: Path) -> None:
    own, wanted = _own_files(folder), [*files, *_WRITTEN_BY_R, _OURS, _RS]
    taken = [name for name in wanted if (folder / name).exists() or (folder / name).is_symlink()]
    if foreign := [name for name in taken if name not in own]:
        raise OptionError(
            f"The export would overwrite {listing(foreign)} in {folder}, which pyldfr did not write, or "
            "which has been changed since. Name a new folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".pyldfr-") as name:
            draft, earlier = Path(name, "new"), Path(name, "old")
            _write(files, draft)
            moves = [(folder / name, earlier / name) for name in own]
            _move(moves + [(draft / name, folder / name) for name in (*files, _OURS)])
    except OSError as error:
        raise OptionError(f"Cannot write to {folder}: {error.strerror}.") from error


def _own_files(folder: Path) -> set[str]:
    own = set()
    for name in (_OURS, _RS):
        with suppress(OSError, ValueError):  # Without a readable list, nothing is proved.
            listed = pd.read_csv(folder / name, usecols=["file", "md5"], dtype=str)
            own |= {
                name,
                *(file for file, md5 in listed.itertuples(index=False) if _is_intact(folder, file, md5)),
            }
    return own


def _is_intact(folder: Path, file: str, md5: str) -> bool:
    path = (folder / str(file)).resolve()
    return path.is_relative_to(folder.resolve()) and path.is_file() and _checksum(path) == md5


def _checksum(path: Path) -> str:
    """MD5, because base R has it."""
    return hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest()


def _write(files: Files, folder: Path) -> None:
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Path):
            shutil.copyfile(content, path)
        elif isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            write_csv(content, path)
    write_csv(
        pd.DataFrame({"file": list(files), "md5": [_checksum(folder / x) for x in files]}), folder / _OURS
    )


def _move(moves: list[tuple[Path, Path]]) -> None:
    """All of them or, if one fails, none."""
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise
