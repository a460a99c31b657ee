"""Captures warnings and failures for the report, whose reader never sees the terminal."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyldfr.errors import PyldfrError, PyldfrWarning

FAILURES = (PyldfrError, ArithmeticError, ValueError, MemoryError)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collects pyldfr's warnings, which are still shown as usual."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if issubclass(category, PyldfrWarning):
                messages.append(str(message))
            show(message, category, *where)

        warnings.showwarning = record  # type: ignore[assignment]
        yield messages


@contextmanager
def attempt(what: str, failures: list[str]) -> Iterator[None]:
    """If a computation fails, a sentence in `failures` says so, and the report goes on."""
    try:
        yield
    except FAILURES as error:
        failures.append(f"{what} could not be computed: {str(error).rstrip('.') or type(error).__name__}.")
