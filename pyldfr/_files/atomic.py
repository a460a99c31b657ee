"""Writing a file so that a reader sees the old one or the new one, and never half of either."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary stream whose bytes take the place of `path` when the block ends without an error."""
    target = Path(path)
    if target.exists() and not target.is_file():
        # A pipe or a device such as /dev/stdout must be written to, not replaced.
        with target.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(target))  # A symbolic link keeps pointing at the new file.
    # Unlike tempfile, which makes private files, a plain open() follows the umask.
    draft = target.with_name(f".pyldfr-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            with suppress(OSError):  # A file that its owner made private stays private.
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            draft.replace(target)
        except PermissionError as error:  # Windows would name the draft, and not the file that is held open.
            raise PermissionError(
                error.errno, "Close the file if another program has it open", str(path)
            ) from None
    finally:
        draft.unlink(missing_ok=True)
