"""The command line. Exit codes: 0 for success, 1 for an error or a failed verification, 2 for bad usage.

Modules
    commands      the list of commands, with `predict` and `verify`
      fit           `fit`
      inference     `tests`, `effect`, `exposure-response`, `gamma` and `windows`
      reshape       `reshape`
      demo          `demo`
      doctor        `doctor`
    flags         the flags that commands share, and the parsing of their values
    reading       a file of visits, read for a fit or as a saved model's own file was
"""

import io
import sys
import warnings

from pyldfr._cli.commands import app
from pyldfr._support.messages import on_command_line
from pyldfr.errors import PyldfrError


def main() -> None:
    """A user's mistake gets one line, and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Redirected on Windows, it may lack a column's letters.
            stream.reconfigure(errors="backslashreplace")
    try:
        with on_command_line(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
            app(prog_name="pyldfr", windows_expand_args=False)  # A pattern of columns is not one of files.
    except PyldfrError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
