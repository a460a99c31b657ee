"""A file's bytes, unpacked, and never more of them than the memory holds."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from pyldfr._checks import listing
from pyldfr._files.limits import check_bytes
from pyldfr._numerics.runtime import progress
from pyldfr.errors import DataError, PyldfrError, PyldfrWarning

_CHUNK = 2**22
_CLUTTER = re.compile(r"/$|(?:^|/)(?:__MACOSX/|\.\w|readme|licen[cs]e)", re.IGNORECASE)
_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(pa.PythonFile(packed, "r"), "zstd"),
}


def load_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError("This is a folder. Name a file in it.")
        check_bytes(size := path.stat().st_size, copies=1.25)
        with path.open("rb") as stream:
            content = stream.read() if size else _drain(stream, lambda: 1)  # A pipe does not tell its size.
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror or error}.") from None
    packed = io.BytesIO(content)
    for magic, unpacker in _PACKERS.items():
        if re.match(magic, content):
            with failures_as_damage("compressed file"), unpacker(packed) as stream:
                return _unzip(_drain(stream, lambda: packed.tell() / len(content)))
    return _unzip(content)


def _drain(stream: Any, share_done: Callable[[], float]) -> bytes:
    """A small file may unpack to any size, so the size is forecast on the way."""
    content = io.BytesIO()
    for chunk in progress(iter(lambda: stream.read(_CHUNK), b""), "Unpacking"):
        content.write(chunk)
        if content.tell() % (16 * _CHUNK) == 0:
            check_bytes(content.tell() / share_done(), copies=1.25)
    return content.getvalue()


def _unzip(content: bytes) -> bytes:
    """The one file in a zip archive. A workbook is an archive too, and stays whole."""
    if not content.startswith(b"PK\3\4"):
        return content
    with failures_as_damage("workbook or zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        if "[Content_Types].xml" in names:
            return content
        if len(names) != 1:
            raise DataError(
                f"This zip archive holds {listing(names) or 'nothing'}, and not one table or an .xlsx "
                "workbook. Unpack it, or save it as .xlsx."
            )
        check_bytes(archive.getinfo(names[0]).file_size, copies=1.25)
        with archive.open(names[0]) as stream:
            return _drain(stream, lambda: 1)


@contextmanager
def failures_as_damage(kind: str) -> Iterator[None]:
    """Parsers meet damaged bytes with errors of every type, so that no shorter list would do."""
    try:
        yield
    except (PyldfrError, PyldfrWarning, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip()[:200] or type(error).__name__
        raise DataError(f"The {kind} is damaged or of an unknown kind ({reason}). Save it again.") from error
