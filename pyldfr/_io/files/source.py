"""From a path to the file's content: read, unpacked and, if it is text, decoded to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pyarrow as pa

from pyldfr._io.files.limits import check_bytes
from pyldfr._io.files.options import Options
from pyldfr._io.files.text import strings
from pyldfr._numerics.runtime import progress
from pyldfr._support.messages import listing, option, warn
from pyldfr.errors import DataError, DataWarning, PyldfrError, PyldfrWarning

_CHUNK = 2**22
_CLUTTER = re.compile(r"/$|(?:^|/)(?:__MACOSX/|\.\w|readme|licen[cs]e)", re.IGNORECASE)
_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(pa.PythonFile(packed, "r"), "zstd"),
}
# Among all that charset-normalizer knows, it takes some Western text for another script.
_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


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


def to_utf8(content: bytes, options: Options) -> bytes:
    """In the encoding that was named. Otherwise in UTF-8, or else as charset-normalizer finds it."""
    is_utf8 = _is_utf8(content) and b"\0" not in content[:400]
    named = options.encoding if is_utf8 else options.encoding or options.fallback.get("encoding")
    if content.startswith(codecs.BOM_UTF8):
        named = "utf-8"
    if not is_utf8 or codecs.lookup(named or "utf-8").name != "utf-8":
        check_bytes(len(content), copies=4)
        text = _decode(content, named) if named else _decode_unnamed(content, options)
        content = text.encode(errors="replace")
        if named and not text.isascii():
            options.settled["encoding"] = named
    _refuse_binary(content)
    return content.rstrip(b"\x1a")  # DOS programs end a file with Ctrl-Z.


def _decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"Line {line} is not valid {encoding.upper()}. Save the file as UTF-8, or name its encoding with "
            f"{option('encoding')}, such as 'cp1252', 'cp1251', 'gbk' or 'cp932'."
        ) from None


def _decode_unnamed(content: bytes, options: Options) -> str:
    found = charset_normalizer.from_bytes(content, cp_isolation=_WIDE if b"\0" in content else _NARROW).best()
    if found is None:
        _refuse_binary(content[:4096])
        return _decode(content, "utf-8")
    text, name = str(found), found.encoding.replace("_", "-")
    odd = re.search(r".{0,10}[^\0-\x7f].{0,9}", text)
    sample = f": line {text.count(chr(10), 0, odd.start()) + 1} has {odd[0]!r}" if odd else ""
    warn(
        f"The file is not UTF-8, and was read as {name}{sample}. Set {option('encoding')} to confirm or to "
        "correct that.",
        DataWarning,
    )
    if name == "cp1252":
        options.settled["encoding"] = name
    return text


@contextmanager
def failures_as_damage(kind: str) -> Iterator[None]:
    """Parsers raise errors of every type on damaged bytes, so that no shorter list would do."""
    try:
        yield
    except (PyldfrError, PyldfrWarning, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip()[:200] or type(error).__name__
        raise DataError(f"The {kind} is damaged or of an unknown kind ({reason}). Save it again.") from error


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


def _is_utf8(content: bytes) -> bool:
    try:
        strings(np.array([0, len(content)]), content).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _refuse_binary(content: bytes) -> None:
    if np.frombuffer(content, np.uint8).min(initial=9) < 9:
        position = min(found for code in range(9) if (found := content.find(code)) >= 0)
        line = content.count(b"\n", 0, position) + 1
        raise DataError(
            f"Line {line} holds the control character {chr(content[position])!r}, so this is not plain text. "
            "The formats that can be read are CSV, TSV, Excel, Parquet, and those of R, Stata, SAS and SPSS."
        )
