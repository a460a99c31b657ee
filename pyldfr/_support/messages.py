"""The parts of a message, and how a warning is given.

A message names a setting as an argument in Python, and as a flag on the command line.
"""

import contextlib
import difflib
import inspect
import shlex
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

import pandas as pd

from pyldfr.errors import PyldfrWarning

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_OURS = (str(Path(__file__).parents[1]), contextlib.__file__)  # contextlib wraps the public methods

_HELD: ContextVar[Callable[[Hashable, str, type[PyldfrWarning]], None] | None] = ContextVar(
    "held", default=None
)

# The names of an index that holds a file's own numbers for the rows.
FILE_INDEXES = {"line of the file": "line", "row of the file": "row"}
_SWITCHES = {
    ("curves", None): "--no-curves",
    ("dayfirst", False): "--monthfirst",
    ("season", False): "--no-season",
    ("time_effect", False): "--no-time-effect",
    ("shared", True): "--shared all",
}


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def either(in_python: str, with_flags: str) -> str:
    return with_flags if _ON_COMMAND_LINE.get() else in_python


def quoted(name: str) -> str:
    return either(f"`{name}`", _flag(name))


def option(name: str) -> str:
    return either(f"the option {name}", _flag(name))


def bare(name: str) -> str:
    return either(name, _flag(name))


def setting(name: str, value: object) -> str:
    if value is None or isinstance(value, bool):
        flag = _SWITCHES.get((name, value), _flag(name) if value else f"no {_flag(name)}")
    else:
        values = value if isinstance(value, list) else [value]
        flag = " ".join(f"{_flag(name)} {shlex.quote(str(one))}" for one in values)
    return either(f"{name}={value!r}", flag)


def call(name: str) -> str:
    """A method of the model, or the command that does its work."""
    return either(f"{name}()", f"`pyldfr {'tests' if name == 'checks' else name}`")


def table_word() -> str:
    return either("frame", "file")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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


def only(share: float) -> str:
    """A small share, at the start of a sentence."""
    return f"Only {share:.0%}" if share >= 0.01 else "Less than 1%"


def name_rows(labels: pd.Index, limit: int = 3) -> str:
    """Some rows of a frame, for a message: "row 7", or "lines 9, 12" if its index is that of a file."""
    word = FILE_INDEXES.get(labels.name, "row")
    return f"{word}{'s' * (len(labels) > 1)} {listing(labels, limit)}"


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
