"""Reading one column of the user's frame, with errors that name the column and the row."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._numerics.arrays import Flags, Floats
from pyldfr._support.messages import listing, name_rows, suggest, table_word, warn
from pyldfr.errors import DataError, DataWarning


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        # Column by column, since polars' own conversion needs pyarrow.
        return pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The dictionary does not make a table: {error}") from None
    raise DataError(f"Expected a DataFrame with one row a visit, not {type(data).__name__}.")


def _from_polars(series: Any) -> Any:
    exact = series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count())
    return series.to_numpy() if exact else pd.Series(series.to_list())


def subject_ids(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Without a column of them, all rows are one subject's."""
    return pd.Series(1, frame.index) if name is None else get_column(frame, name, "subject")


def with_column(frame: pd.DataFrame, name: Hashable, given: Any, argument: str) -> pd.DataFrame:
    """The frame with values that were passed apart from it, one for each row."""
    values = given.array if isinstance(given, pd.Series) else np.asarray(given).squeeze()
    if values.shape != (len(frame),):
        raise DataError(
            f"{argument} must have one value for each of the {len(frame):,} rows, "
            f"not the shape {values.shape}."
        )
    index = given.index if isinstance(given, pd.Series | pd.DataFrame) else frame.index
    if not index.equals(frame.index) and set(index) == set(frame.index):
        warn(
            f"The index of {argument} has the frame's labels in another order, and values are paired "
            f"with rows by position. Pass {argument}.loc[frame.index] to pair them by label, "
            f"or {argument}.to_numpy() to keep this.",
            DataWarning,
        )
    frame = frame.copy(deep=False)
    frame[name] = values
    return frame


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    return name in frame.columns or name in frame.index.names


def get_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    if not isinstance(name, Hashable) or name not in frame.columns:
        if isinstance(name, Hashable) and name is not None and name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), frame.index, name=name)
        raise DataError(
            f"The {role} column {name!r} is not in the {table_word()}. {suggest(name, frame.columns)}"
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(
            f"The {table_word()} has {values.shape[1]} columns named {name!r}. Rename all but one."
        )
    return values


def plain(values: pd.Series) -> pd.Series:
    """A categorical's own values."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(object).infer_objects()
    return values


def refuse(values: pd.Series, bad: Flags, problem: str, remedy: str) -> None:
    """Raise if any row is `bad`, naming the first few."""
    if bad.any():
        rows = name_rows(values.index[bad])
        first = values.iloc[int(bad.argmax())]
        shown = "" if pd.isna(first) is True else f" (such as {listing([first])})"
        raise DataError(f"Column {values.name!r} {problem} in {rows}{shown}. {remedy}")


def complete(values: pd.Series) -> pd.Series:
    refuse(values, values.isna().to_numpy(), "has no value", "Fill it in, or leave those rows out.")
    return values


def to_numbers(values: pd.Series) -> Floats:
    """Floats, with NaN for what is missing."""
    values = plain(values)
    if values.dtype.kind in "mMc":
        raise DataError(f"Column {values.name!r} must hold real numbers, not {values.dtype}.")
    parsed = values
    if values.dtype.kind not in "biuf":
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        text = (parsed.isna() & values.notna()).to_numpy()
        refuse(values, text, "is not a number", "Correct it, or mark it as missing.")
    numbers = parsed.to_numpy(dtype=float, na_value=np.nan)
    refuse(values, np.isinf(numbers), "is infinite", "Correct it, or mark it as missing.")
    return numbers


def holds_numbers(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float", "decimal")
    return values.dtype.kind in "iuf"


def sorted_levels(values: pd.Series) -> pd.Index:
    """The distinct values: in a categorical's own order, or else sorted."""
    levels = pd.Index(values.dropna().unique())
    try:
        return levels.sort_values()
    except TypeError:
        return levels[np.argsort(levels.map(str))]
