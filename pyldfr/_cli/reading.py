"""A file of visits as the command line reads it: only the columns in use, on the file's own line numbers."""

import re
import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._io.files.names import fold
from pyldfr._io.files.options import Table
from pyldfr._io.files.read import read_table
from pyldfr._models.internals import file_of, model_of, with_model
from pyldfr._models.loading import load
from pyldfr._models.regression import Regression
from pyldfr._support.messages import FILE_INDEXES, suggest
from pyldfr.errors import DataError, OptionError, PyldfrError, PyldfrWarning

_REMEMBERED = ("dayfirst", "date_order", "decimal", "encoding", "sheet")
_MOST_LABELS = 20
_INDEX_NAMES = {unit: name for name, unit in FILE_INDEXES.items()}


def read_for_fit(
    path: Path, names: list[str], patterns: list[str], **options: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The visits, and the options that reading them settled. Headers take the spelling of the flags."""
    table = read_table(path, columns=[*names, *patterns], **options)
    found = [fold(name) for name in table.names]
    for name in names:
        if fold(name) not in found:
            raise DataError(f"{path} has no column {name!r}. {suggest(name, table.names)}")
    frame = _respell(_numbered(table), names)
    for pattern in patterns:
        if fold(pattern) not in found and not any(fnmatchcase(name, fold(pattern)) for name in found):
            raise DataError(f"No column of {path} matches {pattern!r}. {suggest(pattern, table.names)}")
        # Letter case may differ from the pattern's: such a header takes the pattern's own beginning.
        start = re.split(r"[*?]", pattern)[0]
        alike = [name for name in frame.columns if str(name).casefold().startswith(start.casefold())]
        frame = _respell(frame, [start + str(name)[len(start) :] for name in alike if name not in names])
    settled = {name: value for name, value in table.settled.items() if name in _REMEMBERED}
    settled |= {"codes": options["codes"]} if options.get("codes") else {}
    used = set(map(fold, frame.columns))
    if patterns and (others := [name for name in table.names if fold(name) not in used]):
        for name, labels in _labels(path, others[:_MOST_LABELS], len(frame), options | settled):
            frame.insert(frame.shape[1], name, labels)
    return frame, settled


def _labels(path: Path, names: list[str], n_rows: int, options: dict[str, Any]) -> list[tuple[str, Any]]:
    """Unused columns as text, for the check of shared occasions to name. Their faults do not matter."""
    with warnings.catch_warnings(), suppress(PyldfrError):
        warnings.simplefilter("ignore", PyldfrWarning)
        options = options | {"text": names}
        frame = read_table(path, columns=names, **options).frame
        measures = (frame.apply(pd.to_numeric, errors="coerce") % 1 > 0).any()
        return (
            [(name, frame[name].array) for name in frame.columns[~measures]] if len(frame) == n_rows else []
        )
    return []


def read_for_model(path: Path, model: Regression, *, responses: bool, **options: Any) -> pd.DataFrame:
    """As the model's own file was read, wherever this one leaves a choice. What was text stays text."""
    schema = model_of(model).schema
    factors = {schema.subject: schema.subjects, schema.group: schema.groups}
    factors |= {variable.name: variable.levels for variable in schema.variables}
    text = [
        str(name)
        for name, levels in factors.items()
        if levels is not None and any(isinstance(level, str) for level in levels)
    ]
    names = [*factors, schema.time, model_of(model).response.name if responses else None]
    names += [name for layout in schema.curves for name in (*layout.columns, layout.grid_column)]
    names = [name for name in names if name is not None]
    remembered = file_of(model).get("options") or {}
    options |= {
        "text": text,
        "fallback": remembered,
        "codes": options.get("codes") or remembered.get("codes"),
    }
    table = read_table(path, columns=[str(name) for name in names], **options)
    # A column that is spelt another way must be seen, or its absence would pass for the user's wish.
    found = set(map(fold, table.names))
    absent = {_letters(name) for name in names if fold(name) not in found}
    if alike := [name for name in table.names if _letters(name) in absent and name not in table.frame]:
        table = read_table(path, columns=[*map(str, names), *alike], **options)
    return _respell(_numbered(table), names)


def save(model: Regression, path: Path, settled: dict[str, Any]) -> None:
    """With how its file was read. In Python its rows count from 0, as those of `read_visits` do."""
    lines = model_of(model).index
    assert lines is not None
    counted = replace(model_of(model), index=pd.RangeIndex(len(lines)))
    with_model(model, counted, {"options": settled, "lines": lines}).save(path)


def load_regression(path: Path) -> Regression:
    model = load(path)
    if not isinstance(model, Regression):
        raise OptionError(f"{path} holds a {type(model).__name__}, which has no response to predict.")
    file = file_of(model)
    return with_model(model, replace(model_of(model), index=file["lines"]), file) if file else model


def _numbered(table: Table) -> pd.DataFrame:
    numbers = np.arange(1, len(table.frame) + 1) if table.lines is None else table.lines
    table.frame.index = pd.Index(numbers, name=_INDEX_NAMES[table.unit])
    return table.frame


def _letters(name: Hashable) -> str:
    return re.sub(r"[\W\d_]", "", fold(name))


def _respell(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    taken = set(names)
    absent = {fold(name): name for name in taken if name not in frame.columns}
    frame.columns = [name if name in taken else absent.get(fold(name), name) for name in frame.columns]
    return frame
