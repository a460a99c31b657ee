"""A file's bytes, unpacked, and never more of them than the limits allow."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyldfr._files.limits import check_bytes
from pyldfr.errors import DataError, PyldfrError, PyldfrWarning, TooLargeError

_CHUNK = 2**22
_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def load_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError("This is a folder. Name a file in it.")
        check_bytes(path.stat().st_size, copies=2)
        with path.open("rb") as stream:
            content = io.BytesIO()
            while chunk := stream.read(_CHUNK):  # A pipe does not tell its size.
                content.write(chunk)
                check_bytes(content.tell())
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror or error}.") from None
    return _unpack(content.getvalue())


def _unpack(content: bytes) -> bytes:
    for magic, unpacker in _PACKERS.items():
        if re.match(magic, content):
            with failures_as_damage("compressed file"), unpacker(io.BytesIO(content)) as stream:
                # Measured first and kept second, since a small file may unpack to any size.
                while stream.read(_CHUNK):
                    check_bytes(stream.tell(), copies=2)
                stream.seek(0)
                return stream.read()
    return content


@contextmanager
def failures_as_damage(kind: str) -> Iterator[None]:
    """Parsers meet damaged bytes with errors of every type, so that no shorter list would do."""
    try:
        yield
    except (PyldfrError, PyldfrWarning):
        raise
    except MemoryError:
        raise TooLargeError(f"The {kind} does not fit in the memory at hand.") from None
    except Exception as error:
        reason = str(error).strip()[:200] or type(error).__name__
        raise DataError(f"The {kind} is damaged or of an unknown kind ({reason}). Save it again.") from error
