"""How a message names a setting: as an argument in Python, and as a flag on the command line."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_SWITCHES = {
    ("curves", None): "--no-curves",
    ("dayfirst", False): "--monthfirst",
    ("season", False): "--no-season",
    ("time_effect", False): "--no-time-effect",
    ("shared", True): "--shared all",
}


@contextmanager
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
