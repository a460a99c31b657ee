"""Joining the curves with a table of outcomes, and counting what finds no partner."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyldfr._io.reshape.readings import ALL, Reading
from pyldfr._io.reshape.sources import Stack, find_files, read_source
from pyldfr._support.messages import gathered, listing, warn
from pyldfr.errors import DataError, DataWarning, OptionError


def read_outcomes(given: Any, keys: Sequence[Hashable], reading: Reading) -> Stack:
    table, *more = find_files(given)
    if more:
        raise OptionError(f"outcomes must be one table, not {len(more) + 1}.")
    # Another program wrote this file, so that the options only settle what its content leaves open.
    fallback = reading.pick("dayfirst", "date_order", "decimal", "encoding", "sheet")
    with gathered() as about:
        about(str(table) if isinstance(table, Path) else "")
        source = read_source(table, "The table of outcomes", keys, text=keys, fallback=fallback)
    source.require([key for key in keys if key != ALL])
    source = source.assign(ALL, 1) if ALL in keys else source
    return Stack.of([source]).complete_in(keys)


def one_row_a_visit(outcomes: Stack, keys: list[Hashable]) -> pd.DataFrame:
    if outcomes.frame.duplicated(keys).any():
        copies = outcomes.frame.astype(str).duplicated().to_numpy()
        outcomes = outcomes.without(copies, "repeat an earlier row of the outcomes")
    if (again := outcomes.frame.duplicated(keys).to_numpy()).any():
        raise DataError(
            "The outcomes have different rows for the same "
            f"{' and '.join(str(key) for key in keys if key != ALL)}: "
            f"{_examples(outcomes.frame.loc[again, keys])}, first in {outcomes.place(again)}. Keep one row "
            "of each, or summarise them."
        )
    return outcomes.frame


def join_outcomes(
    visits: pd.DataFrame,
    outcomes: pd.DataFrame,
    keys: list[Hashable],
    curves: list[str],
    notes: list[str],
    *,
    is_shared: bool,
) -> pd.DataFrame:
    """Every row of both tables. A shared logger's day without an outcome is nobody's visit."""
    if taken := [name for name in outcomes.columns if name in curves]:
        raise DataError(f"The outcomes already have the curve's columns {listing(taken)}. Remove them.")
    if both := [name for name in outcomes.columns if name in visits.columns and name not in keys]:
        warn(
            f"Both tables have {listing(both, 8)}. The readings' own got the prefix 'readings_'.", DataWarning
        )
        visits = visits.rename(columns={name: f"readings_{name}" for name in both})
    ours, theirs = (pd.MultiIndex.from_frame(table[keys]) for table in (visits, outcomes))
    measured = ours[visits[curves].notna().any(axis=1).to_numpy()]
    no_outcome, no_curve = ~measured.isin(theirs), ~theirs.isin(measured)
    if no_curve.all():
        cause = keys[1] if set(visits[keys[0]]) & set(outcomes[keys[0]]) else keys[0]
        raise DataError(
            f"No curve meets an outcome: the tables do not agree in {cause!r}. The curves have "
            f"{_examples(visits[keys])}; the outcomes have {_examples(outcomes[keys])}."
        )
    if not is_shared:
        _count(measured, no_outcome, theirs, "Curves without an outcome")
    elif no_outcome.any():
        notes.append(
            f"{no_outcome.sum():,} of the loggers' {len(measured):,} days have no outcome, and were left out."
        )
    _count(theirs, no_curve, measured, "Outcomes without a curve")
    joined = outcomes.merge(visits, on=keys, how="left" if is_shared else "outer")
    notes.append(f"{np.sum(~no_curve):,} of the {len(joined):,} visits have both a curve and an outcome.")
    return joined


def _count(rows: pd.MultiIndex, alone: np.ndarray, partners: pd.MultiIndex, what: str) -> None:
    if alone.any():
        strangers = rows.unique(0).difference(partners.unique(0), sort=False)
        whole = f" These subjects have no partner at all: {listing(strangers, 8)}." if len(strangers) else ""
        warn(
            f"{what}: {alone.sum():,} of {len(rows):,}, all kept: "
            f"{_examples(rows[alone].to_frame())}.{whole}",
            DataWarning,
        )


def _examples(keys: pd.DataFrame) -> str:
    rows = keys.drop(columns=ALL, errors="ignore").head(3).to_numpy(object)
    shown = [" at ".join(str(part).removesuffix(" 00:00:00") for part in row) for row in rows]
    return ", ".join(shown) + (f" and {len(keys) - 3:,} more" if len(keys) > 3 else "")
