"""The largest table that pyldfr takes on."""

from pyldfr._checks import require_memory
from pyldfr.errors import TooLargeError

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000

_REMEDY = "Keep fewer rows or columns, or use a coarser grid."


def check_bytes(n_bytes: int, copies: int = 1) -> None:
    if n_bytes > MAX_BYTES:
        raise TooLargeError(f"The file holds more than the limit of {MAX_BYTES / 1e6:,.0f} MB. {_REMEDY}")
    require_memory(n_bytes * copies, "The file", _REMEDY)


def check_cells(n_cells: int, bytes_each: int) -> None:
    if n_cells > MAX_CELLS:
        raise TooLargeError(f"The table has more than the limit of {MAX_CELLS:,} cells. {_REMEDY}")
    require_memory(n_cells * bytes_each, f"A table of {n_cells:,} cells", _REMEDY)


def check_shape(n_rows: int, n_columns: int, bytes_each: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise TooLargeError(f"The table has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}. {_REMEDY}")
    check_cells(n_rows * n_columns, bytes_each)
