"""A table is limited by the memory that it needs, and by nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from pyldfr._support.memory import require_memory

REMEDY = "Keep fewer rows or columns, or use a coarser grid."
_BYTES_A_COLUMN = 4000  # for its name, and for pandas' objects while the frame is built


@contextmanager
def plain_allocator() -> Iterator[None]:
    """Arrow's own reserves a gigabyte of addresses at once, which counts against `ulimit -v`."""
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        if usual.backend_name != "system":  # Or another thread is reading, and will put it back.
            pa.set_memory_pool(usual)


def check_bytes(n_bytes: float, copies: float = 1) -> None:
    require_memory(n_bytes * copies, "The file", REMEDY)


def check_cells(n_cells: int, bytes_each: int) -> None:
    require_memory(n_cells * bytes_each, f"A table of {n_cells:,} cells", REMEDY)


def check_shape(n_rows: int, n_columns: int, bytes_each: int) -> None:
    n_bytes = int(n_columns) * (int(n_rows) * bytes_each + _BYTES_A_COLUMN)
    require_memory(n_bytes, f"A table of {n_rows:,} rows and {n_columns:,} columns", REMEDY)
