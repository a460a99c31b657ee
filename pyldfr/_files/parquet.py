"""Parquet files."""

import re
from typing import Any

import pandas as pd
import pyarrow as arrow
import pyarrow.compute as compute

from pyldfr._files.layout import check_names
from pyldfr._files.limits import check_bytes, check_cells, check_shape
from pyldfr._files.options import Options, Table
from pyldfr._files.source import failures_as_damage
from pyldfr._files.typed import assemble
from pyldfr._numerics.runtime import progress

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # pandas' row labels


def read_parquet(content: bytes, options: Options) -> Table:
    from pyarrow import parquet

    with failures_as_damage("Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(content))
        stored = file.schema_arrow
        names = {field.name: _name(field, stored.names) for field in stored}
        names = {own: name for own, name in names.items() if name is not None}
        wanted = [own for own, name in names.items() if options.wants(name)] or list(names)[:1]
        check_names(name for name in stored.names if name in wanted)
        _check_size(file.metadata, len(wanted) / max(len(names), 1))
        schema = [stored.field(name) for name in wanted]
        texts = [field.name for field in schema if field.type in (arrow.string(), arrow.large_string())]
        # A repeated text is stored once, so it is measured before it is spelt out in every row.
        file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=texts, pre_buffer=False)
        table = file.read(wanted, use_threads=False)  # Arrow aborts if it lacks the memory for a thread.
        table.validate(full=True)
        check_bytes(sum(_text_size(chunk) for name in texts for chunk in table[name].chunks), copies=3)

        columns = []
        for field in progress(schema, "Reading"):
            column = table[field.name]
            if field.name in texts:
                column = column.cast(field.type)
            elif arrow.types.is_decimal(field.type):
                column = column.cast(arrow.string()).cast(arrow.float64())  # A direct cast rounds twice.
            # Objects keep long ids exact where a gap would turn them into floats.
            exact = options.keeps_text(field.name)
            values = column.to_pandas(date_as_object=False, integer_object_nulls=exact, use_threads=False)
            columns.append((names[field.name], values))
        index = _range_index(stored.pandas_metadata)
        return assemble(columns + index, options, [*names.values(), *dict(index)])


def _name(field: Any, taken: list[str]) -> Any:
    """pandas' unnamed row labels are kept if they are times, under the name that reset_index() gives them."""
    if not _UNNAMED_INDEX.fullmatch(field.name):
        return field.name
    if not (arrow.types.is_temporal(field.type) or "period" in f"{field.type}{field.metadata}"):
        return None
    return "index" if "index" not in taken and field.name == "__index_level_0__" else field.name.strip("_")


def _check_size(metadata: Any, share: float) -> None:
    """`share` is that of the columns which are read."""
    check_shape(metadata.num_rows, round(metadata.num_columns * share), bytes_each=24)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    check_cells(round(share * sum(chunk.num_values for chunk in chunks)), bytes_each=24)  # inside arrays too
    check_bytes(share * sum(chunk.total_uncompressed_size for chunk in chunks), copies=2)


def _text_size(chunk: Any) -> int:
    return compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0


def _range_index(pandas_metadata: dict[str, Any] | None) -> list[tuple[str, Any]]:
    """pandas stores an index of evenly spaced ids as a note, and not as a column."""
    columns = []
    for index in (pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            values = pd.RangeIndex(index["start"], index["stop"], index["step"])
            check_cells(len(values), bytes_each=32)
            columns.append((str(index["name"]), values))
    return columns
